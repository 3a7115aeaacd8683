"""scripts/run and the batch scripts, with stand-ins for the programs that they start."""

import os
import shutil
import subprocess

import pytest

from tests.launch import ROOT

# A launcher that signals the script which started it, and ends with 75 if it gets SIGUSR1 in return.
WARNED = 'trap "exit 75" USR1; sleep 0.2; kill -USR1 $PPID; for _ in {1..100}; do sleep 0.1; done; exit 1'


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def call(tmp_path):
    def run(script, *arguments, stdout=subprocess.PIPE, **variables):
        environment = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "PARPORO_SETUP_DIR": str(tmp_path)}
        command = ["bash", ROOT / script, *arguments]
        streams = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True}
        return subprocess.run(command, env=environment | variables, cwd=tmp_path, timeout=120, **streams)

    return run


@pytest.fixture
def run(call, tmp_path):
    """scripts/run on a machine that is set up, where mpiexec prints its arguments and its variables."""
    program(tmp_path / "venv/bin/python", "echo alone")
    program(tmp_path / "bin/mpiexec", 'printf "%s\\n" "$@"; env')
    (tmp_path / "venv/launcher").write_text("mpiexec")
    (tmp_path / "venv/whole").write_text(str(tmp_path))
    for extra in ("plot", "formats"):
        (tmp_path / f"venv/ready-{extra}").write_text(f"{tmp_path}\n{(ROOT / 'pyproject.toml').read_text()}")
    return lambda *arguments, **variables: call("scripts/run", *arguments, **variables)


def test_run_passes_its_arguments_on_unchanged(run, tmp_path):
    lines = run("-n", "2", "my case.toml", "--set", "mesh.cells=[2, 2]").stdout.splitlines()
    python = str(tmp_path / "venv/bin/python")
    assert lines[:8] == ["-n", "2", python, "-m", "parporo", "my case.toml", "--set", "mesh.cells=[2, 2]"]
    assert run().stdout == "alone\n"


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs util-linux")
def test_run_turns_sigterm_into_the_signal_that_mpiexec_passes_on(run, tmp_path):
    program(tmp_path / "bin/mpiexec", WARNED.replace("kill -USR1", "kill -TERM"))
    assert run("-n", "2").returncode == 75


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs util-linux")
def test_run_keeps_a_closed_pipe_from_the_launcher_and_stops_the_run(run, tmp_path):
    stop = 'echo chatter >&2; echo "parporo: full" >&2; exit 75'
    program(tmp_path / "bin/mpiexec", f"trap '{stop}' USR1; for _ in {{1..200}}; do echo; sleep 0.05; done")
    reader, writer = os.pipe()
    os.close(reader)
    done = run("-n", "2", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (75, "parporo: full\n")


def test_ranks_on_other_hosts_are_given_their_variables(run, tmp_path):
    program(tmp_path / "bin/remote", 'shift 2; exec env -i "$@"')
    program(tmp_path / "venv/bin/python", "env")
    lines = run("-n", "2", PARPORO_MPIEXEC="remote", PETSC_OPTIONS="-a b", SECRET="1").stdout.splitlines()
    assert {f"PYTHONPATH={ROOT}", "OMP_NUM_THREADS=1", "PETSC_OPTIONS=-a b"} <= set(lines)
    assert "SECRET=1" not in lines


@pytest.mark.parametrize("script", ["job", "long", "scaling"])
@pytest.mark.parametrize(
    ("variables", "ranks"),
    [({"SLURM_TASKS_PER_NODE": "8(x3),4"}, 28), ({"SLURM_TASKS_PER_NODE": "8(x4)", "SLURM_NTASKS": "5"}, 5)],
)
def test_batch_jobs_use_all_that_slurm_allots(call, tmp_path, script, variables, ranks):
    for path in ("bin/srun", "scripts/studies/scaling.py"):
        program(tmp_path / path, 'echo "$* "')
    assert f" {ranks} " in call(f"slurm/{script}.sbatch", "a", PARPORO_ROOT=".", **variables).stdout


def test_waiting_ranks_yield_except_under_a_scheduler(run):
    assert "OMPI_MCA_mpi_yield_when_idle=1" in run("-n", "64").stdout
    assert "OMPI_MCA_mpi_yield_when_idle" not in run("-n", "64", SLURM_JOB_ID="7").stdout


def test_shared_memory_is_chosen_only_off_a_cluster_and_never_over_the_user(run):
    assert "OMPI_MCA_btl=self,vader" in run("-n", "2").stdout
    assert "OMPI_MCA_btl=tcp" in run("-n", "2", OMPI_MCA_btl="tcp").stdout
    inherited = {"OMPI_MCA_btl": "self,vader", "PARPORO_DEFAULTS": "OMPI_MCA_btl"}
    assert "OMPI_MCA_btl" not in run("-n", "2", SLURM_JOB_ID="7", **inherited).stdout
    assert "OMPI_MCA_btl" not in run("-n", "2", PARPORO_MPIEXEC="mpiexec --hostfile hosts").stdout
    spread = {"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "OMPI_COMM_WORLD_SIZE": "2"}
    assert "OMPI_MCA_btl" not in run("-n", "2", **spread).stdout


@pytest.mark.parametrize("arguments", [["-n"], ["-n", "0"], ["-n", "case.toml"]])
def test_run_refuses_a_bad_rank_count(run, arguments):
    done = run(*arguments)
    assert done.returncode == 2
    assert "positive number of ranks" in done.stderr


@pytest.mark.parametrize(
    ("srun", "restarts", "status", "requeued"),
    [
        ("exit 0", 0, 0, False),
        ("exit 3", 0, 3, False),
        ("exit 137", 0, 137, False),
        ("exit 75", 0, 0, True),
        ("exit 75", 100, 75, False),
        (WARNED, 0, 0, True),
        ("sleep 0.2; kill -TERM $PPID; sleep 0.2; exit 75", 0, 75, False),
    ],
    ids=["finished", "failed", "killed", "stopped", "too often", "warned", "cancelled"],
)
def test_long_job_requeues_only_a_run_that_ran_out_of_time(call, tmp_path, srun, restarts, status, requeued):
    program(tmp_path / "bin/srun", f'echo "$*"; {srun}')
    program(tmp_path / "bin/scontrol", 'echo "scontrol $*"')
    done = call("slurm/long.sbatch", "a.toml", SLURM_JOB_ID="7", SLURM_RESTART_COUNT=str(restarts))
    assert "-m parporo a.toml --resume" in done.stdout
    assert (done.returncode, "scontrol requeue 7" in done.stdout) == (status, requeued)
