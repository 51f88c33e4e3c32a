# shellcheck shell=bash
# Sourced from the checkout's top: `use_venv <pip install arguments>` makes .venv if need be,
# installs into it and puts it first on PATH. PYTHON chooses the interpreter.

use_venv() {
  local python=${PYTHON:-python3} stamp
  if [ ! -x .venv/bin/pip ]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
      echo "kaldi-bayes needs Python 3.10 or later. Set PYTHON to such an interpreter." >&2
      return 1
    fi
    "$python" -m venv --clear .venv
  fi
  # Install again only for other requirements, or after the checkout has moved.
  stamp=.venv/installed-$(echo "$PWD $*" | cat - pyproject.toml | cksum | cut -d ' ' -f 1)
  if [ ! -e "$stamp" ]; then
    echo "Installing into .venv: $*" >&2
    .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"
    touch "$stamp"
  fi
  export PATH="$PWD/.venv/bin:$PATH"
}
