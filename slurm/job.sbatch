#!/usr/bin/env bash
# One run of parporo. Give the size, the time and your site's options to sbatch:
#
#     sbatch --ntasks=64 --time=2:00:00 slurm/job.sbatch case.toml --output results
#
# The job inherits your shell's modules and environment, and reads two variables:
#     PARPORO_JOB_PYTHON  the Python that has parporo (python3); from a checkout, its scripts/python
#     PARPORO_MPIEXEC     the launcher (srun), for example "srun --mpi=pmix" or "mpiexec"
#
# A minute before the time limit the run is told to write a checkpoint. It then ends with status 75, and the
# same command with --resume continues it.
#
#SBATCH --job-name=parporo
#SBATCH --output=%x-%j.log
#SBATCH --signal=B:USR1@60
set -euo pipefail

# Without --ntasks, Slurm gives only the tasks that each node has room for, such as 128(x3),64.
tasks=${SLURM_NTASKS:-${SLURM_TASKS_PER_NODE:-${SLURM_JOB_NUM_NODES:-1}}}
tasks=$(($(tr ',x' '+*' <<<"$tasks" | tr -d '()')))

# shellcheck disable=SC2162 # a backslash protects a space in a path
read -a launcher <<<"${PARPORO_MPIEXEC:-srun}"
# The launcher takes this shell's place, so it gets the warning, and passes it on to the ranks.
exec "${launcher[@]}" -n "$tasks" "${PARPORO_JOB_PYTHON:-python3}" -m parporo "$@"
