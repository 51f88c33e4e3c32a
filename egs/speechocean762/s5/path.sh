# shellcheck shell=bash
# Export KALDI_ROOT to use Kaldi. Rescoring an existing experiment does not need it.
if [ -n "${KALDI_ROOT:-}" ]; then
  # shellcheck source=/dev/null
  . "$KALDI_ROOT/tools/config/common_path.sh"
  export PATH=$PWD/utils:$KALDI_ROOT/tools/openfst/bin:$PATH
fi
export LC_ALL=C
