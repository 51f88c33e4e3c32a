#!/usr/bin/env bash
# Any stage of kaldi-bayes, in the manner of steps/. A link called train_prior.sh runs train-prior.
# Its options, their defaults and the usage text all come from that command's --help.

_words=("$@") && set --
# shellcheck source=kaldi_bayes/recipe/common.sh
. "$(dirname "$0")/common.sh"
set -- "${_words[@]}"

_command=$(basename "$0" .sh | tr _ -)
_help=$(kaldi-bayes "$_command" --help)

if [ $# -eq 0 ] || [ "$1" = --help ] || [ "$1" = -h ]; then
  sed -E "s/^(  --cmd)= {0,${#cmd}}/\1=$cmd/; s/(--[a-z0-9-]+)=/\1 /g" \
    <<<"${_help//"kaldi-bayes $_command"/$0}" >&2
  exit $(($# == 0))
fi
echo "$0 $*" # For the log, as Kaldi's scripts do.

_names=() _defaults=()
while IFS="=" read -r _name _default; do
  _names+=("$_name") _defaults+=("$_default")
  [ "$_name" = cmd ] || printf -v "${_name//-/_}" %s "$_default"
done < <(sed -nE 's/^  --([a-z0-9-]+=[^ ]*).*/\1/p' <<<"$_help")

# shellcheck source=/dev/null
. "$parse_options"

_flags=()
for _i in "${!_names[@]}"; do
  _name=${_names[_i]//-/_}
  # Here --config names a file of shell variables, as in steps/, and it has been read.
  [[ $_name = config || ${!_name} = "${_defaults[_i]}" ]] || _flags+=("--${_names[_i]}=${!_name}")
done
exec kaldi-bayes "$_command" "${_flags[@]}" "$@"
