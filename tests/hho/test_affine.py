"""Simplices take their operators from the reference. They must equal those that are integrated."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI

from parporo.geometry.affine import SimplexShapes
from parporo.geometry.cells import cell_shapes
from parporo.geometry.faces import canonical_faces
from parporo.geometry.grouping import group_cells
from parporo.geometry.products import multiply
from parporo.geometry.weight import UNIT
from parporo.hho.elasticity import elastic_operators
from parporo.hho.matrices import elastic_matrix
from parporo.linalg.condensation import (
    FactoredElimination,
    PressureBlock,
    block_order,
    condense,
    condense_definite,
)
from parporo.mesh.distribute import distribute
from parporo.spaces.space import Space
from tests.hho.specimens import single_cell


def both_ways(dimension, degree, flatness=1.0):
    """Seeded simplices, each a mesh of its own, turned every way."""
    random = np.random.default_rng(degree)
    for _ in range(3):
        mesh = single_cell("triangle" if dimension == 2 else "triangle cone")
        turn = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
        turn[:, 0] *= np.sign(np.linalg.det(turn))
        points = mesh.points * np.append(np.ones(dimension - 1), flatness) @ turn
        whole = distribute(MPI.COMM_SELF, replace(mesh, points=points + 3.0))
        local, geometry = whole.local, whole.geometry
        loops, turned = canonical_faces(local)
        (group,) = group_cells(local, geometry, loops, np.zeros(1, dtype=int), degree, UNIT)
        assert group.affine
        integrated = cell_shapes(local, geometry.cell_centres, turned, group, degree, UNIT)
        yield SimplexShapes(local.points, group, degree), integrated


def assert_same(first, second):
    assert first.shape == second.shape
    assert abs(first[:] - second).max() <= 1e-9 * abs(second).max()


@pytest.mark.parametrize("flatness", [1.0, 0.1])
@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (2, 6), (3, 1), (3, 2), (3, 4)])
def test_bases_rules_and_operators_are_those_integrated(dimension, degree, flatness):
    names = (
        "points weights normals tangents face_diameters traces derivatives vertex_values corner_fit thickness"
    )
    for affine, integrated in both_ways(dimension, degree, flatness):
        for name in names.split():
            assert_same(getattr(affine, name), getattr(integrated, name))
        for name in ("centres", "whitening", "coefficients"):
            assert_same(getattr(affine.basis, name), getattr(integrated.basis, name))
        assert_same(affine.basis(affine.points), integrated.basis(affine.points))
        assert_same(affine.low_derivatives, integrated.low_derivatives)
        assert_same(affine.values(), integrated.values())
        assert_same(affine.facets.traces, integrated.facets.traces)
        given = np.arange(1), [affine.face_modes, affine.face_modes, dimension, 1][: degree + 2]
        assert_same(affine.normal_traces(*given), integrated.normal_traces(*given))
        for name, componentwise in product(("gradient", "leading", "traces"), (False, True)):
            operators = (elastic_operators(shapes, componentwise) for shapes in (affine, integrated))
            factored, formed = (getattr(part, name) for part in operators)
            assert_same(factored, formed)
            assert_same(multiply(np.eye(formed.shape[1])[None], factored), formed)
            assert_same(
                multiply(np.eye(formed.shape[2])[None], factored.swapaxes(1, 2)), formed.swapaxes(1, 2)
            )


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("componentwise", [True, False])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_matrix_is_the_forces_of_each_unknown(dimension, componentwise, uniform):
    shapes, random = next(both_ways(dimension, 2))[1], np.random.default_rng(0)
    elastic = elastic_operators(shapes, componentwise)
    size = elastic.components * (1 if uniform else elastic.modes)
    stiffness = np.kron(random.normal(size=(1, size, size)), np.eye(elastic.modes if uniform else 1))
    weights = random.uniform(1, 9, (1, 1, elastic.traces.shape[2]))
    order = block_order(dimension, elastic.modes, dimension + 1, shapes.face_modes)
    units = np.eye(len(order))[order].reshape(1, len(order), dimension, -1)
    strains = elastic.strain(units)
    forces = elastic.forces(units, strains, strains @ stiffness, weights).reshape(1, len(order), -1)
    assert_same(elastic_matrix(elastic, weights, stiffness, order), forces[..., order])


def test_a_sliver_integrates_its_own_operators():
    mesh = single_cell("triangle cone")
    for flatness, affine in ((1.0, True), (1e-4, False)):
        whole = distribute(MPI.COMM_SELF, replace(mesh, points=mesh.points * [1, 1, flatness]))
        (batch,) = Space(whole, 2, np.zeros(1, dtype=int)).batches
        assert isinstance(batch.shapes, SimplexShapes) == affine


@pytest.mark.parametrize("dimension", [2, 3])
def test_eliminating_through_the_operators_equals_the_stored_response(dimension):
    shapes, random = next(both_ways(dimension, 2))[0], np.random.default_rng(0)
    elastic = elastic_operators(shapes, dimension == 3)
    modes, identity = elastic.modes, elastic.identity
    tangent = np.eye(identity.shape[2]) + 50 * identity.swapaxes(1, 2) @ identity
    coupling = PressureBlock.total(tangent, 0.8 * np.eye(modes)[None], np.ones(1), identity)
    weights = random.uniform(1, 9, (1, 1, elastic.traces.shape[2]))
    given = elastic.take(slice(None)), weights, coupling
    order = block_order(dimension, modes, dimension + 1, shapes.face_modes)
    (general, stored), (definite, factor, _) = (
        condense(*given, order, False),
        condense_definite(*given, order),
    )
    assert_same(definite, general)
    factored = FactoredElimination(elastic, weights, coupling.stiffness, coupling.pushes(elastic), factor)
    forces, pressure = random.normal(size=(1, 1, dimension * modes)), random.normal(size=(1, 1, 2 * modes))
    faces = random.normal(size=(1, dimension + 1, dimension * shapes.face_modes))
    found, wanted = (
        [*way.eliminate(forces, 2 * modes), *way.recover(forces, faces, pressure)]
        for way in (factored, stored)
    )
    for first, second in zip(found, wanted, strict=True):
        assert_same(first.reshape(second.shape), second)
    assert_same(factored.inverse, stored.inverse)


def test_large_arrays_are_kept_for_one_batch_at_a_time():
    first, second, _ = (shapes for shapes, _ in both_ways(3, 1))
    traces = first.traces
    assert first.traces is traces
    assert second.traces is not traces and "traces" not in vars(first)
    assert np.array_equal(first.traces, traces)
