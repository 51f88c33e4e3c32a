#!/bin/sh
# A stand-in for Kaldi's launchers, with their contract: [--option value]... JOB=a:b <log> <command>.
# Like them, it pastes the words into shell code unquoted, and replaces every JOB.
while [ "${1#--}" != "$1" ]; do shift 2; done
range=${1#JOB=} log=$2
shift 2
pids=
for job in $(seq "${range%:*}" "${range#*:}"); do
  sh -c "$(echo "$* >$log 2>&1" | sed "s/JOB/$job/g")" &
  pids="$pids $!"
done
status=0
for pid in $pids; do wait "$pid" || status=1; done
exit $status
