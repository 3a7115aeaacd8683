#!/usr/bin/env bash
# A whole scaling study in one allocation, so that every run sees the same nodes. From the checkout:
#
#     sbatch --ntasks=256 --exclusive --time=1:00:00 slurm/scaling.sbatch strong --cells 96 96 96
#
# The arguments are those of scripts/studies/scaling.py. The rank counts double from 1 up to --ntasks, unless
# --ranks gives others. With --slurm that script submits one job for each count instead, and leaves no node idle.
#     PARPORO_ROOT     the checkout (the folder you submit from)
#     PARPORO_MPIEXEC  the launcher (srun), for example "srun --mpi=pmix" or "mpiexec"
#
#SBATCH --job-name=parporo-scaling
#SBATCH --output=%x-%j.log
set -euo pipefail

# Without --ntasks, Slurm gives only the tasks that each node has room for, such as 128(x3),64.
tasks=${SLURM_NTASKS:-${SLURM_TASKS_PER_NODE:-${SLURM_JOB_NUM_NODES:-1}}}
tasks=$(($(tr ',x' '+*' <<<"$tasks" | tr -d '()')))

study=${PARPORO_ROOT:-$SLURM_SUBMIT_DIR}/scripts/studies/scaling.py
if [[ ! -x $study || $# == 0 ]]; then
    echo "usage, from the checkout or with PARPORO_ROOT set: sbatch slurm/scaling.sbatch strong|weak ..." >&2
    exit 2
fi

counts=()
for ((ranks = 1; ranks < tasks; ranks *= 2)); do counts+=("$ranks"); done
export PARPORO_MPIEXEC=${PARPORO_MPIEXEC:-srun}
exec "$study" "$1" --ranks "${counts[@]}" "$tasks" "${@:2}"
