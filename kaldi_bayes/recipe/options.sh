# shellcheck shell=bash
# Stands in for utils/parse_options.sh in a recipe that has no Kaldi. Source it.

_words=("$@")
for _i in "${!_words[@]}"; do
  [ "${_words[_i]}" = --config ] || continue
  [ -r "${_words[_i + 1]}" ] || die "missing config '${_words[_i + 1]}'"
  # shellcheck source=/dev/null
  . "${_words[_i + 1]}"
done
while [[ ${1:-} == --* ]]; do
  _name=${1#--} && _name=${_name//-/_}
  [[ $_name =~ ^[a-z][a-z0-9_]*$ && $# -ge 2 ]] || die "options take the form --name value, not $1"
  [ -n "${!_name+set}" ] || die "invalid option $1"
  printf -v "$_name" %s "$2"
  shift 2
done
