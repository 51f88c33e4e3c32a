# shellcheck shell=bash
# Sourced by the scripts here, in the recipe's directory, with no arguments in "$@".

# shellcheck source=/dev/null
[ ! -f path.sh ] || . ./path.sh
set -eo pipefail

die() {
  echo "$0: $*" >&2
  exit 1
}

command -v kaldi-bayes >/dev/null || die "kaldi-bayes is not on PATH. Add its directory in path.sh."

# Without Kaldi's utils/, a stand-in is $parse_options, and jobs are local processes.
# shellcheck disable=SC2034
if [ -f utils/parse_options.sh ]; then
  parse_options=utils/parse_options.sh cmd=run.pl
else
  parse_options=$(dirname "${BASH_SOURCE[0]}")/options.sh cmd=
fi

_variables() { compgen -v | grep '^[a-z]' | grep -vxE 'argpos(_plus1)?|name|oldval|was_bool' | sort; }

# Turn each leading "--name value" into a variable, and leave the other words in _arguments.
# Messages spell options as --name=value, or as a bare --name if that is among $_switches. Kaldi's
# parser refuses both, so they are respelt first.
read_options() {
  local _options=() _before _stray
  while [[ ${1:-} == --* ]]; do
    if [[ $1 == *=* ]]; then
      _options+=("${1%%=*}" "${1#*=}") && shift
    elif [[ " ${_switches:-} " == *" ${1//_/-} "* && ${2:-} != true && ${2:-} != false ]]; then
      _options+=("$1" true) && shift
    else
      [ $# -ge 2 ] || die "$1 needs a value"
      _options+=("$1" "$2") && shift 2
    fi
  done
  _arguments=("$@") _before=$(_variables)
  set -- "${_options[@]}"
  set +eo pipefail # Kaldi's scripts run a --config file so, and its last test may well be false.
  # shellcheck source=/dev/null
  . "$parse_options"
  set -eo pipefail +u
  for _stray in $(comm -13 <(echo "$_before") <(_variables)); do
    echo "WARNING ($0) $_stray, in the --config file, matches no option." >&2
  done
}
