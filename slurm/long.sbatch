#!/usr/bin/env bash
# A run longer than the queue's time limit. It checkpoints and requeues itself until it has finished:
#
#     sbatch --ntasks=64 --time=24:00:00 slurm/long.sbatch case.toml --output results
#
# The job inherits your shell's modules and environment, and reads three variables:
#     PARPORO_JOB_PYTHON    the Python that has parporo (python3); from a checkout, its scripts/python
#     PARPORO_MPIEXEC       the launcher (srun), for example "srun --mpi=pmix" or "mpiexec"
#     PARPORO_MAX_REQUEUES  when to give up (100)
#
# The warning comes five minutes before the limit. If a step and a checkpoint take longer than that, give
# sbatch an earlier one: --signal=B:USR1@900. A cancelled or failed run is not requeued.
#
#SBATCH --job-name=parporo
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@300
set -uo pipefail

# Without --ntasks, Slurm gives only the tasks that each node has room for, such as 128(x3),64.
tasks=${SLURM_NTASKS:-${SLURM_TASKS_PER_NODE:-${SLURM_JOB_NUM_NODES:-1}}}
tasks=$(($(tr ',x' '+*' <<<"$tasks" | tr -d '()')))

# shellcheck disable=SC2162 # a backslash protects a space in a path
read -a launcher <<<"${PARPORO_MPIEXEC:-srun}"
"${launcher[@]}" -n "$tasks" "${PARPORO_JOB_PYTHON:-python3}" -m parporo "$@" --resume &
run=$!

warned=false cancelled=false
trap 'warned=true interrupted=true; echo "the time limit is near"; kill -USR1 "$run"' USR1
# Slurm sends SIGTERM to the ranks too. After pre-emption it requeues the job itself.
trap 'cancelled=true interrupted=true' TERM

# A trapped signal ends `wait` early, with the run still going.
interrupted=true status=0
while $interrupted; do
    interrupted=false
    wait "$run"
    status=$?
done

# Where srun kills the other ranks as soon as one exits, a signal's status can hide the 75.
if ! $cancelled && { ((status == 75)) || { $warned && ((status > 128)); }; }; then
    if ((${SLURM_RESTART_COUNT:-0} < ${PARPORO_MAX_REQUEUES:-100})); then
        echo "stopped early; requeueing job $SLURM_JOB_ID"
        scontrol requeue "$SLURM_JOB_ID" && exit 0
    fi
    echo "stopped early and not requeued; submit the same command to continue" >&2
fi
exit "$status"
