# shellcheck shell=bash
# How jobs run. On a cluster, use something like "slurm.pl --mem 2G" or "queue.pl --mem 2G".
export train_cmd=run.pl
export decode_cmd=run.pl
