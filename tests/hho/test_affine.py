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
from parporo.linalg.condensation import block_order
from parporo.mesh.distribute import distribute
from tests.hho.specimens import single_cell


def both_ways(dimension, degree, flatness=1.0):
    """Seeded simplices, each a mesh of its own, turned every way."""
    random = np.random.default_rng(degree)
    for _ in range(3):
        mesh = single_cell("triangle" if dimension == 2 else "triangle cone")
        turn = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
        points = mesh.points * np.append(np.ones(dimension - 1), flatness) @ turn * np.sign(np.linalg.det(turn))
        points[:, 0] *= np.sign(np.linalg.det(turn)) if dimension == 2 else 1.0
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
    names = "points weights normals tangents face_diameters traces derivatives vertex_values corner_fit thickness"
    for affine, integrated in both_ways(dimension, degree, flatness):
        for name in names.split():
            assert_same(getattr(affine, name), getattr(integrated, name))
        for name in ("centres", "whitening", "coefficients"):
            assert_same(getattr(affine.basis, name), getattr(integrated.basis, name))
        assert_same(affine.basis(affine.points), integrated.basis(affine.points))
        assert_same(affine.values(), integrated.values())
        assert_same(affine.facets.traces, integrated.facets.traces)
        for name, componentwise in product(("gradient", "leading", "traces"), (False, True)):
            operators = (elastic_operators(shapes, componentwise) for shapes in (affine, integrated))
            factored, formed = (getattr(part, name) for part in operators)
            assert_same(factored, formed)
            assert_same(multiply(np.eye(formed.shape[1])[None], factored), formed)
            assert_same(multiply(np.eye(formed.shape[2])[None], factored.swapaxes(1, 2)), formed.swapaxes(1, 2))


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
