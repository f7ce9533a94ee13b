#!/bin/sh
# Runs a command beside a one-node Slurm, in namespaces that have only loopback and end with the command.
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -eu
[ -n "${IN_NAMESPACE:-}" ] || IN_NAMESPACE=1 exec unshare --net --pid --mount-proc --uts --fork --kill-child "$0" "$@"

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, getaddrinfo believes that there is no IPv4
state=$PWD/slurm
mkdir -p "$state/spool"
mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" --pid-file "$state/munge.pid" \
    --log-file "$state/munge.log" --seed-file "$state/munge.seed"
echo CgroupPlugin=cgroup/v1 > "$state/cgroup.conf"
cat > "$state/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$state/jobs.log
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES
CONF
export SLURM_CONF="$state/slurm.conf"
slurmctld
slurmd -N localhost
"$@"
