#!/usr/bin/env bash
# A one-node Slurm on the loopback interface, for trying Kaldi's slurm.pl. It needs root, and
# Debian's slurm-wlm. Everything that it makes stays in <dir>; the system's Slurm is not touched.
# Usage: eval "$(tools/slurm.sh start <dir>)"; ...; tools/slurm.sh stop <dir>
set -euo pipefail
PATH=$PATH:/usr/sbin

if [ $# -ne 2 ] || [[ $1 != start && $1 != stop ]]; then
  echo "Usage: $0 start|stop <dir>" >&2
  exit 1
fi
dir=$(realpath -m "$2")
port=${SLURM_TEST_PORT:-16817}
export SLURM_CONF=$dir/slurm.conf

stop() {
  local name pid
  [ ! -f "$dir/slurmctld.pid" ] || timeout 5 scancel --partition=shared 2>/dev/null || true
  for name in slurmd slurmctld munged; do
    pid=$(cat "$dir/$name.pid" 2>/dev/null) || continue
    if grep -qsaF "$dir/" "/proc/$pid/cmdline"; then # An old id may be another process's by now.
      kill "$pid"
      for _ in $(seq 100); do
        grep -qsaF "$dir/" "/proc/$pid/cmdline" || break
        sleep 0.1
      done
    fi
    rm -f "$dir/$name.pid"
  done
}

start() {
  mkdir -p "$dir/state" "$dir/spool"
  chmod 755 "$dir"
  (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
  cat >"$SLURM_CONF" <<END
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket=$dir/munge.socket
SlurmUser=root
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=shared Nodes=localhost Default=YES State=UP
END
  munged --key-file="$dir/munge.key" --socket="$dir/munge.socket" --pid-file="$dir/munged.pid" \
    --log-file="$dir/munged.log" --seed-file="$dir/munge.seed"
  on_loopback slurmctld -c -f "$SLURM_CONF"
  on_loopback slurmd -N localhost -f "$SLURM_CONF"
  for _ in $(seq 100); do
    [ "$(sinfo --noheader --format=%T 2>/dev/null)" != idle ] || return 0
    sleep 0.2
  done
  echo "$0: the node did not come up; see the logs in $dir" >&2
  return 1
}

# Slurm listens on the address of the host's name, so give each daemon the name localhost.
on_loopback() {
  unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@"
}

stop
if [ "$1" = start ]; then
  trap stop EXIT
  start >&2
  trap - EXIT
  printf 'export SLURM_CONF=%q\n' "$SLURM_CONF"
fi
