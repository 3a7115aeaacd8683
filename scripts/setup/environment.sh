# shellcheck shell=bash
# Sourced by the scripts. `enter_environment EXTRA...` installs what is missing, and then sets $python,
# the array $mpiexec, the variables that MPI needs, and PARPORO_FORWARDED, the names of those that ranks need.

root=$(CDPATH='' cd -P -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd)
if [[ -n ${PARPORO_SETUP_DIR:-} ]]; then
    setup=$PARPORO_SETUP_DIR
    [[ $setup == /* ]] || setup=$PWD/$setup
elif [[ -w $root/.venv-scripts || (! -e $root/.venv-scripts && -w $root) ]]; then
    setup=$root/.venv-scripts
else
    setup=${XDG_CACHE_HOME:-$HOME/.cache}/parporo
fi
python=$setup/venv/bin/python

say() { printf 'parporo: %s\n' "$*" >&2; }

fail() {
    say "$@"
    exit 2
}

# What an installation depends on. It is copied into a stamp when the installation is whole.
recipe() { printf -v recipe '%s\n%s' "$setup" "$(<"$root/pyproject.toml")"; }

is_installed() {
    local extra recipe
    recipe
    [[ -x $python && -f $setup/venv/whole ]] || return 1
    # Naming another interpreter than the one in use asks for a new set-up.
    [[ -z ${PARPORO_PYTHON:-} || (-f $setup/venv/asked && $(<"$setup/venv/asked") == "$PARPORO_PYTHON") ]] || return 1
    for extra in "$@"; do
        [[ -f $setup/venv/ready-$extra && $(<"$setup/venv/ready-$extra") == "$recipe" ]] || return 1
    done
}

# Export NAME=VALUE unless the user has set NAME. The names are listed in PARPORO_DEFAULTS, so that a batch
# job submitted from here can drop what was only meant for this machine.
default() {
    [[ -z ${!1+set} ]] || return 0
    export "$1=$2" PARPORO_DEFAULTS="${PARPORO_DEFAULTS:-} $1"
}

is_default() { [[ " ${PARPORO_DEFAULTS:-} " == *" $1 "* ]]; }

enter_environment() {
    is_installed "$@" || "$root/scripts/setup/install" "$@" || exit

    local name
    for name in ${PARPORO_DEFAULTS:-}; do unset "$name"; done
    unset PARPORO_DEFAULTS
    export PATH=$setup/venv/bin:$PATH PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
    default OMP_NUM_THREADS 1
    if ((EUID == 0)); then
        default OMPI_ALLOW_RUN_AS_ROOT 1
        default OMPI_ALLOW_RUN_AS_ROOT_CONFIRM 1
    fi

    # Under a scheduler, a host file or the user's own launcher, placement and transport are the site's business.
    local elsewhere=${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${PE_HOSTFILE:-}${FLUX_URI:-}${OAR_JOB_ID:-}
    elsewhere+=${PARPORO_MPIEXEC:-}${OMPI_MCA_orte_default_hostfile:-}${PRTE_MCA_prte_default_hostfile:-}
    # The same holds if this is itself one rank of a job on several hosts.
    [[ ${OMPI_COMM_WORLD_LOCAL_SIZE:-} == "${OMPI_COMM_WORLD_SIZE:-}" ]] || elsewhere+=hosts
    if [[ -z $elsewhere ]]; then
        default OMPI_MCA_rmaps_base_oversubscribe 1
        default PRTE_MCA_rmaps_default_mapping_policy :oversubscribe
        # Two runs at once would otherwise both be bound to the first cores.
        default OMPI_MCA_hwloc_base_binding_policy none
        default PRTE_MCA_hwloc_default_binding_policy none
        # A waiting rank gives its core up: other ranks, or other programs, may need it.
        default OMPI_MCA_mpi_yield_when_idle 1
        default I_MPI_WAIT_MODE 1
        # Shared memory alone: probing for network fabrics slows every start.
        default OMPI_MCA_pml ob1
        default OMPI_MCA_btl self,vader
    else
        # Open MPI starts a rank on another host with a login's environment, and none of this shell's modules.
        local needed='^((LD_LIBRARY_)?PATH|LD_PRELOAD|CC|LANG|XDG_CACHE_HOME|PYTHON.*'
        needed+='|(LC|PARPORO|PETSC|MPI4PY|OMP|OPENBLAS|MKL|BLIS|HDF5)_.*)$'
        local forwarded=()
        for name in $(compgen -e); do [[ ! $name =~ $needed ]] || forwarded+=("$name"); done
        default PARPORO_FORWARDED "${forwarded[*]}"
    fi
    default PARPORO_MPIEXEC "$(<"$setup/venv/launcher")"
    # shellcheck disable=SC2034,SC2162 # for the caller; a backslash protects a space in a path
    read -a mpiexec <<<"$PARPORO_MPIEXEC"
}
