# Runs a command beside a private one-node Slurm. Start it as root, in a network namespace with only loopback.
set -eu
state=$(mktemp -d)
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
head -c 128 /dev/urandom > "$state/key"
chmod 600 "$state/key"
started=()
trap 'kill "${started[@]}"; wait; rm -rf "$state"' EXIT
# getaddrinfo ignores IPv4 on a host whose only such address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
munged --foreground --force --socket="$state/munge.socket" --key-file="$state/key" --pid-file="$state/munge.pid" \
  --seed-file="$state/seed" 2> munge.log &
started+=($!)
until [ -S "$state/munge.socket" ]; do sleep 0.1; done
slurmctld -D -i 2> controller.log &
started+=($!)
slurmd -D -N localhost 2> node.log &
started+=($!)
for _ in $(seq 60); do
  [ "$(sinfo --noheader --format=%T 2> /dev/null)" = idle ] && break
  sleep 0.5
done
timeout 200 "$@"
