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

# Source "$parse_options" to turn each leading "--name value" into a variable. Without Kaldi's
# utils/, a stand-in does that, and jobs are local processes.
# shellcheck disable=SC2034
if [ -f utils/parse_options.sh ]; then
  parse_options=utils/parse_options.sh cmd=run.pl
else
  parse_options=$(dirname "${BASH_SOURCE[0]}")/options.sh cmd=
fi
