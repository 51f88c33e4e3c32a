#!/usr/bin/env bash
# Takes the place of steps/align_fmllr_lats.sh. It is align.sh with --lattices true.

if [ $# -eq 0 ] || [ "$1" = --help ] || [ "$1" = -h ]; then
  echo "$0 is align.sh with --lattices true, and takes the same options." >&2
  exec "$(dirname "$0")/align.sh" "$@"
fi
exec "$(dirname "$0")/align.sh" --lattices true "$@"
