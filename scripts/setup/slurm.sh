# shellcheck shell=bash
# Sourced by scripts/checks/slurm inside its private namespaces: a two-node Slurm, its files in one folder.

start_slurm() {
    local folder=$1 node
    start_hosts "$folder" node1 node2

    mkdir -p "$folder/state" "$folder"/spool/node{1,2}
    (umask 077 && head -c 1024 /dev/urandom >"$folder/munge.key")
    munged --force --socket="$folder/munge.socket" --key-file="$folder/munge.key" \
        --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"

    export SLURM_CONF=$folder/slurm.conf
    # cred_expire is also how long a requeued job has to wait.
    cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=check
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,bf_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
TmpFS=$folder/spool/%n
NodeName=node1 CPUs=3
NodeName=node2 CPUs=2
PartitionName=check Nodes=ALL Default=YES State=UP
CONFIGURATION
    # Later releases want systemd for their cgroups unless told to do without.
    if dpkg --compare-versions "$(slurmd -V | sed 's/.* //')" ge 24.05; then
        echo CgroupPlugin=disabled >"$folder/cgroup.conf"
    else
        echo CgroupPlugin=cgroup/v1 >"$folder/cgroup.conf"
    fi
    slurmctld
    for node in node1 node2; do "$folder/agent" "$node" "SLURM_CONF=$SLURM_CONF $(command -v slurmd)"; done
    eventually 30 nodes_are_idle || fail "Slurm did not start; its logs are in $folder"
}

nodes_are_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }

# job_field JOB NAME
job_field() { scontrol --oneliner show job "$1" | grep -oP "\b$2=\K\S*"; }

has_ended() { [[ $(job_field "$1" JobState) =~ ^(COMPLETED|FAILED|CANCELLED|TIMEOUT|NODE_FAIL)$ ]]; }
