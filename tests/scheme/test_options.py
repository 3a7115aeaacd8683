"""PETSc options override the defaults, and wrong ones are bad input."""

import re

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parporo.errors import InputError, ParporoError, SolverError
from parporo.linalg.options import Options
from scripts.studies.verify_orders import manufactured
from tests.scheme.runs import EXAMPLES, assert_same, changed, solution, solved, unknowns

CASE = changed(
    manufactured(2, 1, "simplex", "hencky-mises", 0.5, 4), solver={"linear": "fieldsplit", "tolerance": 1e-10}
)


def krylov(simulation):
    return simulation.solver.jacobian.linear.ksp


def inner(simulation, field):
    return krylov(simulation).getPC().getFieldSplitSubKSP()[field]


@pytest.fixture(scope="module")
def expected():
    return solution(MPI.COMM_SELF, CASE)


@pytest.mark.mpi(ranks=[1, 2])
@pytest.mark.parametrize(
    ("options", "part", "kinds"),
    [
        ("", lambda run: krylov(run).getPC(), ["fieldsplit"]),
        ("-pc_type lu", lambda run: krylov(run).getPC(), ["lu", "redundant"]),
        ("-pc_type asm -sub_pc_type lu", lambda run: krylov(run).getPC(), ["asm"]),
        ("-ksp_type gcr", krylov, ["gcr"]),
        ("-fieldsplit_displacement_pc_type gamg", lambda run: inner(run, 0).getPC(), ["gamg"]),
        ("-fieldsplit_pressure_pc_type bjacobi", lambda run: inner(run, 1).getPC(), ["bjacobi"]),
        ("-fieldsplit_displacement_ksp_type gmres", lambda run: inner(run, 0), ["gmres"]),
        ("-pc_fieldsplit_type multiplicative", lambda run: krylov(run).getPC(), ["fieldsplit"]),
        ("-snes_type newtontr", lambda run: run.solver.newton.snes, ["newtontr"]),
        ("-snes_linesearch_type basic", lambda run: run.solver.newton.snes, ["newtonls"]),
        ("-snes_linesearch_type cp", lambda run: run.solver.newton.snes, ["newtonls"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_solver_is_used_and_finds_the_solution(comm, expected, options, part, kinds):
    with solved(comm, CASE, options) as simulation:
        assert part(simulation).getType() in kinds
        assert simulation.statistics.rejected_steps == 0
        assert_same(unknowns(simulation), expected, 1e-7)


def test_arguments_override_the_case_and_do_not_outlive_it(comm):
    with solved(
        comm, changed(CASE, solver={"options": "-ksp_type gcr -pc_type lu"}), "-ksp_type bcgs"
    ) as run:
        assert (krylov(run).getType(), krylov(run).getPC().getType()) == ("bcgs", "lu")
    with solved(comm, CASE) as run:
        assert (krylov(run).getType(), krylov(run).getPC().getType()) == ("fgmres", "fieldsplit")


@pytest.mark.mpi(ranks=[1, 2])
@pytest.mark.parametrize(
    "name",
    [
        "pc_type",
        "ksp_type",
        "snes_type",
        "snes_linesearch_type",
        "pc_fieldsplit_type",
        "fieldsplit_displacement_pc_type",
        "fieldsplit_pressure_mg_levels_pc_type",
        "ksp_rtol",
    ],
)
def test_a_misspelt_value_is_bad_input(comm, name):
    with pytest.raises(InputError, match="(?i)mistake"):
        solution(comm, CASE, f"-{name} mistake")


def test_options_on_the_command_line(run_parporo):
    case = [EXAMPLES / "hencky.toml", "--set", "mesh.cells=[4,4]", "--set", "time.steps=1"]
    views = ["-ksp_view", "-snes_view", "-snes_monitor", "-snes_linesearch_type", "cp"]
    printed = run_parporo(*case, "--set", "solver.linear=fieldsplit", *views, ranks=None).stdout
    for text in (
        "SNES Function norm",
        "type: cp",
        "Schur",
        "fieldsplit_displacement_",
        "fieldsplit_pressure_",
    ):
        assert text in printed
    message = run_parporo(*case, "-pc_type", "mistake", ranks=2, status=2).stderr
    assert message.count("parporo:") == 1
    assert "mistake" in message
    assert "Traceback" not in message


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ("-ksp_max_it 1", SolverError, "reached its limit.*solver.linear"),
        ("-snes_max_it 0", SolverError, "Newton's method reached its limit"),
        ("-snes_max_it 0 -snes_error_if_not_converged", SolverError, "did not converge.*without the options"),
        ("-pc_type lu -pc_factor_mat_solver_type absent", InputError, "absent.*has the package"),
        ("-pc_type lu -pc_factor_mat_solver_type petsc -pc_factor_zeropivot 1e9", SolverError, "singular"),
        ("-snes_monitor ascii:/no/such/file", InputError, "Cannot open"),
    ],
)
def test_a_failure_is_told_in_plain_words(comm, options, kind, words):
    with pytest.raises(kind, match=words) as caught:
        solution(comm, changed(CASE, mesh={"cells": [2, 2]}), options)
    assert not re.search(r"VERGED|error code|\.c:", str(caught.value))


def test_running_out_of_memory_is_told_in_plain_words():
    matrix = PETSc.Mat()
    with pytest.raises(ParporoError, match="^out of memory.*more nodes"), Options().active():
        # More than a process can address, so that no memory is touched.
        matrix.createDense((2**26, 2**26), comm=MPI.COMM_SELF).setUp()
    matrix.destroy()


def unread(notes):
    return [re.search("read them: (.*?)\\. ", note)[1] for note in notes if "PETSc" in note]


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("linear", "options", "names"),
    [
        ("fieldsplit", "-ksp_tpye gcr -snes_max_it 30 -snes_moniter", ["-ksp_tpye, -snes_moniter"]),
        ("fieldsplit", "-KSP_type gcr -fieldsplit_pressure_mg_levels_ksp_max_it 3 -snes_view :/dev/null", []),
        ("fieldsplit", "-prefix_push fieldsplit_pressure_ -pc_type bjacobi -sub_pc_type icc -prefix_pop", []),
        ("fieldsplit", "-ksp_type bcgs -ksp_gmres_restart 50", ["-ksp_gmres_restart"]),
        (
            "direct",
            "-fieldsplit_pressure_pc_type jacobi -log_view",
            ["-fieldsplit_pressure_pc_type, -log_view"],
        ),
    ],
)
def test_options_that_petsc_never_reads_are_noted_once(comm, linear, options, names):
    # Nothing is solved in the first step, so no solver has read its options by then.
    exact = {"displacement": ["max(t - 0.5, 0)*x*y", 0], "pressure": 0}
    solver = {"linear": linear, "options": options}
    with solved(comm, changed(CASE, exact=exact, time={"end": 1, "steps": 4}, solver=solver)) as run:
        assert unread(run.notes) == names


def test_only_the_misspelt_option_of_a_command_line_and_its_file_is_noted(run_parporo, tmp_path):
    (tmp_path / "options").write_text("-snes_monitor\n-snes_rtoll 1e-3\n")
    case = [EXAMPLES / "hencky.toml", "--set", "mesh.cells=[2,2]", "--set", "time.steps=2"]
    options = ["-log_view", "-options_view", "-options_file", tmp_path / "options", "-ksp_tpye", "cg"]
    result = run_parporo(*case, *options, ranks=None)
    assert unread([" ".join((result.stdout + result.stderr).split())]) == ["-ksp_tpye, -snes_rtoll"]
