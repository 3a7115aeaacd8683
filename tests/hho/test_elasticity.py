"""The HHO operators against the paper's definitions and propositions."""

from dataclasses import replace

import numpy as np
import pytest

from tests.hho.paper import Monomials, Polynomial, symmetric
from tests.hho.specimens import CASES, TILT, Specimen, assert_close, single_cell, specimen

each_cell = pytest.mark.parametrize(("name", "degree"), CASES)


def random_unknowns(item, seed):
    """Unrelated polynomials of degree k on the cell and on each face."""
    random = np.random.default_rng(seed)
    inside, *on_faces = (
        Polynomial(item.cell.basis, random, item.dimension) for _ in range(1 + len(item.cell.faces))
    )
    return inside, on_faces


@each_cell
def test_the_operators_are_the_papers(name, degree):
    item = specimen(name, degree)
    cell, points = item.cell, item.points
    fields = [random_unknowns(item, seed) for seed in (0, 1)]
    first, second = (item.interpolate(*field) for field in fields)
    assert_close(item.strain(first, points), cell.strain(*fields[0])(points))
    assert_close(item.reconstruction(first, points), cell.reconstruction(*fields[0])(points), 1e-8)

    strain = item.elastic.strain(first)
    stabilization = item.elastic.forces(first, strain, 0 * strain, item.face_weights)
    expected = sum(
        face.rule.integral(one * other).sum() / face.diameter
        for face, one, other in zip(cell.faces, *(cell.residuals(*field) for field in fields))
    )
    assert np.vdot(stabilization, second) == pytest.approx(expected, rel=1e-7)

    work = item.elastic.forces(first, strain, strain, 0 * item.face_weights)
    one, other = (cell.strain(*field)(cell.rule.points) for field in fields)
    assert np.vdot(work, second) == pytest.approx(cell.rule.integral(one * other).sum(), rel=1e-9)


@each_cell
def test_the_strain_norm_is_the_papers(name, degree):
    item = specimen(name, degree)
    cell, (inside, on_faces) = item.cell, random_unknowns(item, 2)
    expected = cell.rule.integral(symmetric(inside.gradient(cell.rule.points)) ** 2).sum()
    for face, value in zip(cell.faces, on_faces):
        at = face.rule.points
        expected += face.rule.integral((value(at) - inside(at)) ** 2).sum() / face.diameter
    unknowns = item.interpolate(inside, on_faces)
    norm = item.elastic.strain_norm_squared(unknowns, item.shapes.derivatives, item.face_weights)
    assert norm[0] == pytest.approx(expected, rel=1e-10)


@each_cell
def test_the_gradient_commutes_with_interpolation(name, degree):
    """With a field of degree k + 2, whose strain the projection does change."""
    item = specimen(name, degree)
    cell = item.cell
    field = Polynomial(
        cell.rule.monomials(degree + 2, item.dimension), np.random.default_rng(3), item.dimension
    )
    projected = cell.rule.projection(cell.basis, symmetric(field.gradient(cell.rule.points)))
    assert_close(item.strain(item.interpolate(field), item.points), projected(item.points))


def assert_reproduces_its_degree(item, basis, tolerance):
    field = Polynomial(basis, np.random.default_rng(4), item.dimension)
    unknowns = item.interpolate(field)
    assert_close(item.reconstruction(unknowns, item.points), field(item.points), tolerance)
    assert abs(item.residuals(unknowns)).max() < tolerance * abs(unknowns).max()


@each_cell
def test_degree_k_plus_one_is_rebuilt_and_not_stabilised(name, degree):
    item = specimen(name, degree)
    assert_reproduces_its_degree(item, item.cell.higher, 1e-10)


@pytest.mark.parametrize("name", ["triangle", "trapezium", "horseshoe", "triangle cone", "hanging frustum"])
@pytest.mark.parametrize("placing", ["flat", "tiny", "far"])
def test_shape_size_and_place_cost_few_digits(name, placing):
    mesh = single_cell(name)
    dimension = mesh.dimension
    points = {
        "flat": (mesh.points * [1e-3, 1, 1][:dimension]) @ TILT[:dimension, :dimension],
        "tiny": 1e-6 * mesh.points,
        "far": 100 * mesh.points + [5e5, 6e6, -2e3][:dimension],
    }[placing]
    basis = Monomials(4, points.mean(axis=0), np.eye(dimension) / np.ptp(points, axis=0).max())
    assert_reproduces_its_degree(Specimen(replace(mesh, points=points), 3), basis, 1e-8)


@each_cell
def test_only_rigid_motions_have_no_energy(name, degree):
    item = specimen(name, degree)
    size = item.dimension * item.elastic.gradient.shape[1]
    units = np.eye(size).reshape(1, size, item.dimension, -1)
    strains = item.elastic.strain(units)
    matrix = item.elastic.forces(units, strains, strains, item.face_weights).reshape(size, size)
    assert_close(matrix, matrix.T)
    scales = np.diag(matrix) ** -0.5
    energies = np.linalg.eigvalsh(scales[:, None] * matrix * scales)
    rigid = item.dimension * (item.dimension + 1) // 2
    assert abs(energies[:rigid]).max() < 1e-12
    assert energies[rigid] > 1e-7
