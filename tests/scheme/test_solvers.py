"""Every way to the solution gives the same one: solvers, shared operators and numbers of ranks."""

from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

from parporo.geometry import grouping
from parporo.kernels import sweep
from parporo.linalg import face_matrices as blocks
from parporo.linalg import linear_solver as linear
from scripts.studies.solver_iterations import Variant
from scripts.studies.verify_orders import manufactured
from tests.scheme.runs import assert_same, built, changed, solution, solved, unknowns


def with_solver(settings, name):
    return changed(settings, solver={"linear": name, "tolerance": 1e-11})


@cache
def direct_solution(*case):
    return solution(MPI.COMM_WORLD, with_solver(manufactured(*case), "direct"))


@pytest.mark.mpi(ranks=[1, 3], covering=2)
@pytest.mark.parametrize("total_pressure", [False, True])
@pytest.mark.parametrize("matrix_storage", ["aij", "baij", "sbaij", "cells"])
@pytest.mark.parametrize(
    ("dimension", "degree", "shape", "law", "storage", "cells"),
    [
        (2, 2, "cartesian", "linear", 0.0, 8),
        (2, 1, "voronoi", "damage", 0.0, 5),
        (3, 1, "simplex", "hencky-mises", 0.5, 2),
    ],
)
def test_fieldsplit_gives_the_direct_solution(
    comm, monkeypatch, dimension, degree, shape, law, storage, cells, matrix_storage, total_pressure
):
    case = (dimension, degree, shape, law, storage, cells)
    settings, expected = manufactured(*case), direct_solution(*case)
    monkeypatch.setattr(linear, "TOTAL_PRESSURE_RATIO", 0.0 if total_pressure else np.inf)
    monkeypatch.setattr(linear, "face_storage", lambda *_: matrix_storage)
    with solved(comm, with_solver(settings, "fieldsplit")) as simulation:
        assert (
            simulation.solver.jacobian.linear.condensed.block
            == (1 + total_pressure) * simulation.system.space.modes
        )
        assert_same(unknowns(simulation), expected, 1e-8)


@pytest.mark.parametrize("name", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    ("dimension", "shape", "law", "cells"),
    [
        (2, "cartesian", "linear", 5),
        (2, "simplex", "damage", 4),
        (3, "simplex", "linear", 2),
        (3, "cartesian", "damage", 3),
    ],
)
def test_congruent_cells_share_the_operators_they_would_have_alone(
    comm, monkeypatch, dimension, shape, law, cells, name
):
    settings = with_solver(manufactured(dimension, 1 + (dimension == 2), shape, law, 0.5, cells), name)
    settings = changed(settings, mesh={"size": [1.1, 0.7, 0.9][:dimension]})
    results = []
    for fewest, shared in ((4, True), (10**6, False)):
        monkeypatch.setattr(grouping, "FEWEST_COPIES", fewest)
        with solved(comm, settings) as simulation:
            assert all(
                (len(batch.shapes.weights) == 1) == shared for batch in simulation.system.space.batches
            )
            results.append(unknowns(simulation))
    assert_same(*results, 1e-8)


@pytest.mark.mpi(ranks=[1, 3], covering=2)
@pytest.mark.parametrize("kernels", ["compiled", "numpy"])
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("total_pressure", [False, True])
@pytest.mark.parametrize("case", [(2, 2, "voronoi", "damage", 0.0, 3), (3, 1, "voronoi", "linear", 0.5, 2)])
def test_swept_blocks_are_the_assembled_ones(comm, monkeypatch, case, total_pressure, factored, kernels):
    monkeypatch.setattr(linear, "TOTAL_PRESSURE_RATIO", 0.0 if total_pressure else np.inf)
    monkeypatch.setattr(blocks, "factoring_pays", lambda *_: factored)
    if kernels == "numpy":
        monkeypatch.setattr(sweep, "library", lambda: None)
    products = []
    for storage in ("aij", "cells"):
        monkeypatch.setattr(linear, "face_storage", lambda *_, storage=storage: storage)
        with built(comm, with_solver(manufactured(*case), "fieldsplit")) as simulation:
            random, system = np.random.default_rng(comm.rank), simulation.system
            tangents = system.tangents(0.01 * random.normal(size=system.space.size))
            solver = simulation.solver.jacobian.linear
            solver.condensed.assemble(tangents)
            solver.condensed.set_weight(0.3, np.zeros(system.space.cell_count))
            argument, result = solver.condensed.nest.createVecs()
            argument.array[:] = random.normal(size=argument.getLocalSize())
            solver.condensed.nest.mult(argument, result)
            products.append(np.concatenate(comm.allgather(result.array)))
    np.testing.assert_allclose(*products, rtol=0, atol=1e-12 * abs(products[0]).max())


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("case", [(2, 2, "voronoi", "linear", 0.0, 3), (3, 1, "simplex", "linear", 0.5, 1)])
def test_restriction_is_the_transpose_of_prolongation(comm, case):
    with built(comm, with_solver(manufactured(*case), "fieldsplit")) as simulation:
        matrix = simulation.solver.jacobian.linear.condensed.vertex_displacements.prolongation
        (vertices, faces), (restricted, prolonged) = matrix.createVecs(), matrix.createVecs()
        for vector in (vertices, faces):
            vector.array[:] = np.random.default_rng(comm.rank).random(vector.getLocalSize())
        matrix.mult(vertices, prolonged)
        matrix.multTranspose(faces, restricted)
        assert abs(faces.dot(prolonged)) > 0.01
        assert faces.dot(prolonged) == pytest.approx(vertices.dot(restricted), rel=1e-12)


@pytest.mark.parametrize(
    ("cells", "changes", "method"),
    [
        ((16, 16), {}, "direct"),
        ((48, 48), {}, "fieldsplit"),
        ((48, 48), {"flattening": 32}, "fieldsplit"),
        ((48, 48), {"flattening": 32, "shape": "simplex"}, "fieldsplit"),
        ((48, 48), {"flattening": 32, "shape": "voronoi"}, "direct"),
        ((48, 48), {"poisson_ratio": 0.49}, "direct"),
        ((9, 9, 9), {"poisson_ratio": 0.49}, "fieldsplit"),
    ],
)
def test_auto_factorises_small_problems_and_those_hard_for_multigrid(comm, cells, changes, method):
    with built(comm, with_solver(Variant(0, cells, **changes).settings(), "auto")) as simulation:
        assert linear.choose_method(simulation.system, simulation.options) == method


def transient(dimension, degree, shape, law, storage, cells):
    settings = manufactured(dimension, degree, shape, law, storage, cells)
    exact = {
        "displacement": [f"(0.5 + t*t) * ({part})" for part in settings["exact"]["displacement"]],
        "pressure": f"exp(-t) * {settings['exact']['pressure']}",
    }
    return changed(
        settings, exact=exact, time={"end": 0.5, "steps": 2}, probe=[{"name": "a", "at": [0.5] * dimension}]
    )


def assert_as_on_one_rank(comm, settings):
    def results(group):
        with solved(group, settings) as simulation:
            summary = simulation.summary()
            probe = summary["probes"]["a"]
            return unknowns(simulation), [
                *summary["errors"].values(),
                *probe["displacement"],
                probe["pressure"],
            ]

    fields, figures = results(comm)
    expected_fields, expected_figures = comm.bcast(results(MPI.COMM_SELF) if comm.rank == 0 else None)
    assert_same(fields, expected_fields, 1e-8)
    assert figures == pytest.approx(expected_figures, rel=1e-6)


@pytest.mark.mpi(ranks=[2, 3, 8])
@pytest.mark.parametrize(
    ("case", "name"),
    [
        ((2, 2, "voronoi", "hencky-mises", 0.0, 5), "direct"),
        ((3, 1, "simplex", "linear", 0.5, 2), "fieldsplit"),
    ],
)
def test_results_do_not_depend_on_the_ranks(comm, case, name):
    assert_as_on_one_rank(comm, with_solver(transient(*case), name))


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("name", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    "case",
    [
        (2, 1, "simplex", "damage", 0.0, 1),
        (2, 2, "cartesian", "linear", 0.0, 1),
        (3, 1, "cartesian", "linear", 0.5, 1),
    ],
)
def test_more_ranks_than_cells(comm, case, name):
    assert_as_on_one_rank(comm, with_solver(transient(*case), name))
