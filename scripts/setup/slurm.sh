# shellcheck shell=bash
# Sourced by scripts/check_slurm inside its private namespaces: a one-node Slurm with all its files in a folder.

start_slurm() {
    local folder=$1
    hostname localhost
    ip link set lo up
    # With 127.0.0.1 alone, getaddrinfo(AI_ADDRCONFIG) takes IPv4 for unconfigured.
    ip address add 127.0.0.2/8 dev lo

    mkdir -p "$folder/state" "$folder/spool"
    (umask 077 && head -c 1024 /dev/urandom >"$folder/munge.key")
    munged --force --socket="$folder/munge.socket" --key-file="$folder/munge.key" \
        --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"

    export SLURM_CONF=$folder/slurm.conf
    # cred_expire is also how long a requeued job has to wait.
    cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,bf_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=check Nodes=localhost Default=YES State=UP
CONFIGURATION
    # Later releases want systemd for their cgroups unless told to do without.
    if dpkg --compare-versions "$(slurmd -V | sed 's/.* //')" ge 24.05; then
        echo CgroupPlugin=disabled >"$folder/cgroup.conf"
    else
        echo CgroupPlugin=cgroup/v1 >"$folder/cgroup.conf"
    fi
    slurmctld
    slurmd
    eventually 30 node_is_idle || fail "Slurm did not start; its logs are in $folder"
}

node_is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }

# eventually SECONDS COMMAND...
eventually() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}

# job_field JOB NAME
job_field() { scontrol --oneliner show job "$1" | grep -oP "\b$2=\K\S*"; }

has_ended() { [[ $(job_field "$1" JobState) =~ ^(COMPLETED|FAILED|CANCELLED|TIMEOUT|NODE_FAIL)$ ]]; }
