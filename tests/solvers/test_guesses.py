"""Starting values, and when a Jacobian is kept."""

import numpy as np
import pytest

from parporo.case import build_case
from parporo.errors import InputError
from parporo.simulation import Analysis
from parporo.solvers import newton
from parporo.solvers.guess import Extrapolation, FirstStages
from parporo.solvers.projection import Projection
from parporo.solvers.secants import Corrections, Secants
from parporo.spaces.sparse import check_index_range
from scripts.studies.solver_iterations import Variant


@pytest.fixture
def space(comm):
    case = build_case(comm, Variant(0, (2, 1)).settings())
    simulation = Analysis(case.problem, case.mesh)
    yield simulation.system.space
    simulation.close()


@pytest.mark.mpi
@pytest.mark.parametrize("spoiled", [[], [0.5], [0.55, 0.7]], ids=["clean", "same time", "rejected step"])
def test_extrapolation_continues_a_cubic(space, spoiled):
    coefficients = np.random.default_rng(1).uniform(1, 2, (4, space.size))

    def cubic(time):
        return (time / 10) ** np.arange(4) @ coefficients

    extrapolation = Extrapolation(space)
    for time in (0.0, 0.1, 0.3, 0.4):
        extrapolation.record(time, cubic(time))
    for time in spoiled:
        extrapolation.record(time, cubic(time) + 1.0)
    extrapolation.record(0.5, cubic(0.5))
    np.testing.assert_allclose(extrapolation.predict(0.6, np.ones(space.size)), cubic(0.6), rtol=1e-11)


@pytest.mark.mpi
def test_extrapolation_does_not_follow_a_jump(space):
    extrapolation = Extrapolation(space)
    for time, value in enumerate([0.0, 0.0, 0.0, 0.0, 1.0]):
        extrapolation.record(time, np.full(space.size, value))
    np.testing.assert_array_equal(extrapolation.predict(5.0, np.ones(space.size)), 1.0)


@pytest.mark.mpi
@pytest.mark.parametrize("changed", [False, True])
def test_projection_finds_a_solution_in_the_span_of_earlier_ones(space, changed):
    random = np.random.default_rng(2)
    diagonal, earlier = random.uniform(1, 9, space.size), random.normal(size=(3, space.size))
    projection = Projection(space)
    for vector in earlier:
        projection.record(vector, vector, diagonal * vector)
    if changed:
        diagonal = diagonal**2
        projection.forget()
    wanted = [0.5, -2.0, 3.0] @ earlier
    guess = projection.predict(diagonal * wanted, np.ones(space.size), lambda vector: diagonal * vector)
    np.testing.assert_allclose(guess, wanted, atol=1e-11)


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_keeping_the_jacobian_saves_assemblies_and_changes_no_result(comm, linear):
    settings = Variant(0, (6, 6)).settings()
    settings["material"] = [{"law": "damage", "shear_modulus": 1.0, "poisson_ratio": 0.25, "mobility": 0.01}]
    settings["boundary"][2]["traction"] = [0.0, "-t"]
    settings["time"]["steps"] = 40
    runs = []
    for reuse in (True, False):
        case = build_case(comm, settings | {"solver": {"linear": linear, "reuse_jacobian": reuse}})
        simulation = Analysis(case.problem, case.mesh)
        simulation.run()
        runs.append((simulation.state.vector, simulation.statistics.jacobians))
        simulation.close()
    (kept, few), (renewed, many) = runs
    assert few < many / 2
    assert np.linalg.norm(kept - renewed) < 1e-6 * np.linalg.norm(renewed)


def test_indices_past_petscs_range_are_refused():
    from petsc4py import PETSc

    largest = int(np.iinfo(PETSc.IntType).max)
    check_index_range(largest)
    with pytest.raises(InputError, match="--with-64-bit-indices"):
        check_index_range(largest + 1)


def test_the_opening_continues_a_parabola_through_the_first_state_and_then_retires():
    opening = FirstStages()
    opening.begin(1.0, np.array([1.0]))
    assert opening.predict(2.0) is None
    for time in (4.0, 2.0, 3.0):  # The first is of a rejected step.
        opening.record(time, np.array([time**2 if time < 4 else 0.0]))
    np.testing.assert_allclose(opening.predict(5.0), [25.0])
    opening.record(5.0, np.array([25.0]))
    assert opening.predict(6.0) is None


@pytest.mark.mpi
def test_secants_solve_equations_with_three_eigenvalues_in_three_steps(space):
    diagonal = np.resize([1.0, 1.7, 2.6], space.size)
    secants, vector = Secants(space), np.ones(space.size)
    for _ in range(4):
        step, left = secants.split(vector, diagonal * vector)
        vector = vector - step - left
    assert space.norm(vector) < 1e-8


@pytest.mark.mpi(ranks=[1, 3])
def test_a_law_that_outgrows_its_first_jacobian_gets_other_matrices_and_keeps_the_users_monitor(comm):
    settings = Variant(0, (4, 4)).settings()
    settings["mesh"] |= {"shape": "simplex", "perturbation": 0.2}
    law = {"law": "hencky-mises", "shear_modulus": "1 + 1000*dev", "lame_lambda": 2.0, "mobility": 0.01}
    vectors = []
    for linear in ("direct", "fieldsplit"):
        case = build_case(comm, settings | {"material": [law], "solver": {"linear": linear}})
        simulation, seen = Analysis(case.problem, case.mesh), set()
        system = simulation.system
        ksp = simulation.solver.jacobian.linear.ksp
        ksp.setMonitor(lambda *_, seen=seen, system=system: seen.add(system.symmetric))
        simulation.run()
        vectors.append(simulation.state.vector)
        simulation.close()
    assert seen == {True, False}
    np.testing.assert_allclose(*vectors, atol=1e-7)


@pytest.mark.mpi
def test_corrections_recall_the_latest_steps_and_no_others(space):
    generator = np.random.default_rng(2)
    diagonal, steps = generator.uniform(1, 9, space.size), 1e-9 * generator.normal(size=(5, space.size))
    past = Corrections(space, 4, np.float32)
    for step in [*steps, steps[-1], 0 * steps[0]]:
        past.add(step, diagonal * step)
    wanted = [1.0, -2.0, 0.5] @ steps[2:]
    found, left = past.best(diagonal * wanted)
    assert space.norm(found - wanted) + space.norm(left) < 1e-4 * space.norm(wanted)
    assert space.norm(past.best(diagonal * steps[1])[1]) > 0.5 * space.norm(diagonal * steps[1])


@pytest.mark.parametrize(("lame", "share"), [(2.0, 0.8), (1e7, 1.05)], ids=["soft", "incompressible"])
def test_past_corrections_spare_short_steps_iterations_and_never_add_any(comm, monkeypatch, lame, share):
    settings = Variant(0, (6, 6)).settings() | {"solver": {"linear": "fieldsplit"}}
    law = {"law": "hencky-mises", "shear_modulus": "2 - exp(-dev)", "lame_lambda": lame, "mobility": 0.01}
    settings["boundary"][2]["traction"] = [0.0, "-t**2"]
    settings["time"]["steps"] = 60
    runs = []
    for near in (newton.NEAR, 0.0):
        monkeypatch.setattr(newton, "NEAR", near)
        case = build_case(comm, settings | {"material": [law]})
        simulation = Analysis(case.problem, case.mesh)
        simulation.run()
        runs.append((simulation.state.vector, simulation.statistics.linear_iterations))
        simulation.close()
    (recalled, few), (plain, many) = runs
    assert few < share * many
    assert np.linalg.norm(recalled - plain) < 1e-6 * np.linalg.norm(plain)
