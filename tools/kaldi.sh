# shellcheck shell=bash
# Sourced from the checkout's top: `use_kaldi` puts Kaldi's programs on PATH. If they are not there
# already, it installs conda-forge's build into .kaldi, with micromamba, mamba or conda. With none
# of those it says so and succeeds. It fails if the install does, or if the programs do not run.

use_kaldi() {
  local installer
  if command -v latgen-faster-mapped >/dev/null; then
    return
  elif [ ! -e .kaldi/installed ]; then
    # An installer's shell set-up may leave it off PATH, and name it in one of these variables.
    for installer in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" ""; do
      if command -v "$installer" >/dev/null; then break; fi
    done
    if [ -z "$installer" ]; then
      echo "Kaldi's programs are not on PATH, nor micromamba, mamba or conda to install them." >&2
      return
    fi
    echo "Installing Kaldi's programs into .kaldi with $installer. They take about 300 MB." >&2
    rm -rf .kaldi
    "$installer" create --yes --quiet --prefix "$PWD/.kaldi" --override-channels \
      --channel conda-forge 'kaldi=5.5.1172=cpu*' >&2 || return
    .kaldi/bin/latgen-faster-mapped --help 2>/dev/null || return
    touch .kaldi/installed
  fi
  export PATH=$PATH:$PWD/.kaldi/bin
  latgen-faster-mapped --help 2>/dev/null
}
