"""Start-up checks of MPI and PETSc, and `doctor`."""

import pytest

from parporo import stack
from parporo.errors import InputError


@pytest.fixture
def launched(monkeypatch):
    def set_variables(**variables):
        for _, *names in stack.LAUNCHERS:
            for name in names:
                monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


@pytest.mark.parametrize(
    ("rank", "size", "fix"),
    [
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "the mpiexec that came with Some MPI"),
        ("PMI_RANK", "PMI_SIZE", "the mpiexec that came with Some MPI"),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "srun --mpi=list"),
    ],
)
def test_processes_that_each_think_they_are_alone_are_refused(launched, rank, size, fix):
    launched(**{rank: 3, size: 4})
    assert stack.launcher_rank() == 3
    stack.check_launcher(4, "Some MPI")
    with pytest.raises(InputError, match=f"4 processes .*{fix}"):
        stack.check_launcher(1, "Some MPI")


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_PROCID": 0, "SLURM_NTASKS": 4},  # a batch script
        {"SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PTY_PORT": 1},  # an interactive shell
        {"SLURM_PROCID": 1, "SLURM_STEP_NUM_TASKS": 4, "PMI_RANK": 0, "PMI_SIZE": 1},  # mpiexec -n 1
    ],
)
def test_one_rank_inside_a_larger_allocation_is_allowed(launched, variables):
    launched(**variables)
    stack.check_launcher(1, "Some MPI")
    assert stack.launcher_rank() == 0


def test_two_mpi_libraries_are_refused_but_not_the_parts_of_one():
    def mapped(*paths):
        return stack.mpi_libraries(f"7f00-7f01 r-xp 00000000 fe:00 42    {path}" for path in paths)

    one = ["/usr/lib/libmpi.so.40.30.4"] * 2 + ["/usr/lib/libmpi_mpifh.so.40", "/usr/lib/libmpichfort.so.12"]
    assert mapped(*one) == ["/usr/lib/libmpi.so.40.30.4"]
    with pytest.raises(InputError, match="/my env/lib/libmpich.so.12 and /usr/lib/libmpi.so.40.30.4"):
        stack.check_one_mpi(mapped(*one, "/my env/lib/libmpich.so.12"))


@pytest.mark.parametrize(
    ("version", "scalar", "message"),
    [
        ((3, 18, 0), "complex128", "computes in complex128"),
        ((3, 24, 1), "float32", "computes in float32"),
        ((3, 9, 4), "float64", "3.9.4 is too old"),
    ],
)
def test_unusable_petsc_is_refused(version, scalar, message):
    with pytest.raises(InputError, match=message):
        stack.check_petsc(version, scalar)


def test_doctor_finds_this_stack_sound(run_parporo):
    from petsc4py import PETSc

    report = run_parporo("doctor", ranks=None).stdout
    assert ".".join(map(str, PETSc.Sys.getVersion())) in report
    assert "starts 2 ranks" in report


@pytest.mark.parametrize(
    ("source", "diagnosis"),
    [
        ("raise ValueError('numpy.dtype size changed')", "pip install 'numpy<2'"),
        ("import os; os._exit(139)", "ended with status 139"),
    ],
)
def test_doctor_survives_a_broken_petsc4py(run_parporo, tmp_path, source, diagnosis):
    (tmp_path / "petsc4py.py").write_text(source)  # the working directory comes first on the path
    report = run_parporo("doctor", ranks=None, status=2).stdout
    assert diagnosis in report
    assert "scipy" in report


def test_a_run_without_petsc4py_ends_with_one_message(run_parporo, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ModuleNotFoundError(name='petsc4py')")
    errors = run_parporo(ranks=2, status=2).stderr
    assert errors.count("petsc4py is not installed") == 1
    assert "Traceback" not in errors
