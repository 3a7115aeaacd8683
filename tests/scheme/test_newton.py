"""The Jacobian, static condensation and Newton's method."""

import numpy as np
import pytest

from parporo.errors import SolverError
from parporo.spaces.projection import TimeRule
from scripts.studies.verify_orders import LAWS, manufactured
from tests.scheme.runs import (
    assert_same,
    built,
    changed,
    free_unknowns,
    matrix_of,
    solution,
    solved,
)

NONLINEAR = ["hencky-mises", "damage"]


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("dimension", "degree", "shape"), [(2, 2, "voronoi"), (3, 1, "simplex")])
def test_the_jacobian_against_differences(comm, dimension, degree, shape, law):
    with built(comm, manufactured(dimension, degree, shape, law, 0.5, 5 - dimension)) as simulation:
        system, space = simulation.system, simulation.system.space
        at, along = 0.005 * np.random.default_rng(comm.rank).standard_normal((2, space.size))
        differences = (
            system.evaluate(at + 1e-5 * along, 0.3) - system.evaluate(at - 1e-5 * along, 0.3)
        ) / 2e-5
        derivative = system.product(along, 0.3, system.tangents(at))
        assert space.norm(derivative - differences) < 1e-8 * space.norm(derivative)
        at_rest = system.product(along, 0.3, system.tangents(space.zeros()))
        assert (space.norm(at_rest - differences) > 1e-3 * space.norm(derivative)) == (law != "linear")


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize("law", NONLINEAR)
@pytest.mark.parametrize(("dimension", "storage"), [(2, 0.0), (3, 0.5)])
def test_newton_converges_quadratically(comm, dimension, storage, law, linear):
    solver = {"linear": linear, "reuse_jacobian": False, "tolerance": 1e-13}
    with built(
        comm, changed(manufactured(dimension, 1, "voronoi", law, storage, 6 - dimension), solver=solver)
    ) as run:
        norms = []
        run.solver.newton.snes.setMonitor(lambda _, __, norm: norms.append(norm))
        run.run()
    # The last three residuals that stand clear of round-off.
    earlier, later = np.diff(np.log([norm for norm in norms if norm > 1e-13][-3:]))
    assert later / earlier == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("law", NONLINEAR)
def test_keeping_the_jacobian_changes_no_result(comm, law):
    exact = {"displacement": ["t*sin(x + y)", "t*t*x*y"], "pressure": "cos(t + x)"}
    settings = changed(manufactured(2, 1, "simplex", law, 0.5, 3), exact=exact, time={"steps": 6})
    kept, renewed = (
        solution(comm, changed(settings, solver={"reuse_jacobian": reuse})) for reuse in (True, False)
    )
    assert_same(kept, renewed, 1e-9)


def test_a_failure_discards_the_kept_jacobian(comm):
    with solved(comm, manufactured(2, 1, "simplex", "damage", 0.5, 2)) as run:
        solver, space = run.solver, run.system.space
        assert solver.jacobian.tangents is not None
        with pytest.raises(SolverError, match="not finite"):
            solver.newton.solve(lambda vector: vector * np.nan, space.zeros(), space.zeros(), space.zeros())
        assert solver.jacobian.tangents is None


def solve_uncondensed(system, step):
    """One step by dense Newton iterations on every unknown, with a multiplier for the mean pressure."""
    space, loads = system.space, system.loads(TimeRule.average(0, step))
    vector, right, free = space.zeros(), loads.force.copy(), free_unknowns(space)
    space.split(vector).faces[system.supports.faces] = loads.held
    space.split(right).pressure[:] = step * loads.supply
    mean = space.zeros()
    space.split(mean).pressure[:, 0] = np.sqrt(space.mesh.geometry.cell_measures)
    border = mean[free, None] if not system.storage.any() else np.zeros((free.sum(), 0))
    for _ in range(1 if system.linear else 6):
        tangents = system.tangents(vector)
        matrix = matrix_of(lambda unit, at=tangents: system.product(unit, step, at), space.size)[free][
            :, free
        ]
        matrix = np.block([[matrix, border], [border.T, 0 * border.T @ border]])
        defect = np.pad((right - system.evaluate(vector, step))[free], (0, border.shape[1]))
        vector[free] += np.linalg.solve(matrix, defect)[: free.sum()]
    return space.split(vector)


@pytest.mark.parametrize(
    ("dimension", "degree", "shape", "law", "storage"),
    [(2, 1, "voronoi", "damage", 0.0), (2, 2, "simplex", "linear", 0.5), (3, 1, "cartesian", "linear", 0.0)],
)
def test_condensed_and_uncondensed_solves_agree(comm, dimension, degree, shape, law, storage):
    settings = manufactured(dimension, degree, shape, law, storage, 2)
    exact = {"displacement": [f"t*0.2*({part})" for part in settings["exact"]["displacement"]]}
    exact["pressure"] = "t*sin(x - 2*y)"
    with built(comm, changed(settings, exact=exact, boundary=[], time={"end": 0.5})) as simulation:
        expected = solve_uncondensed(simulation.system, 0.5)
        simulation.run()
        assert_same(simulation.system.space.split(simulation.state.vector), expected, 1e-8)
