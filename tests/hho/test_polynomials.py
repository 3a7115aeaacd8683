"""Quadrature and bases."""

from dataclasses import replace

import numpy as np
import pytest

from parporo.geometry.faces import canonical_faces, face_rule
from parporo.geometry.quadrature import gauss
from tests.hho.specimens import CASES, NAMES, TILT, Specimen, assert_close, single_cell, specimen

each_cell = pytest.mark.parametrize(("name", "degree"), CASES)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_gauss_rules_have_full_order(power):
    for count in range(1, 11):
        nodes, weights = gauss(count, power)
        exponents = np.arange(2 * count)
        assert_close(weights @ nodes[:, None] ** exponents, 1 / (exponents + power + 1), 1e-13)


def test_the_horseshoe_against_its_closed_form():
    """The unit square less [0.2, 0.8] x [0.2, 1], tilted."""
    item = specimen("horseshoe", 3)
    x, y = np.linalg.solve(TILT[:2, :2], item.points.T)
    exact = (1 - (0.8**4 - 0.2**4) * (1 - 0.2**6)) / (4 * 6) * np.linalg.det(TILT[:2, :2])
    assert item.shapes.weights[0] @ (x**3 * y**5) == pytest.approx(exact, rel=1e-12)


@each_cell
def test_rules_are_exact_for_products_of_the_two_degrees(name, degree):
    item = specimen(name, degree)
    cell = item.cell
    tests = cell.rule.monomials(2 * degree + 1, item.dimension)
    assert_close(
        item.shapes.weights[0] @ tests(item.points), cell.rule.integral(tests(cell.rule.points)), 1e-12
    )
    faces, _ = canonical_faces(item.space.mesh.local)
    corners = item.space.mesh.local.points[faces.padded(np.arange(len(faces)))]
    rule = face_rule(corners, degree)
    for face in cell.faces:
        points = corners[face.number, 0] + rule.points[face.number].reshape(item.dimension, -1).T
        expected = face.rule.integral(tests(face.rule.points))
        assert_close(rule.weights[face.number].ravel() @ tests(points), expected)
        assert rule.diameters[face.number] == pytest.approx(face.diameter)


@each_cell
def test_bases_are_orthonormal(name, degree):
    item = specimen(name, degree)
    rule, modes = item.cell.rule, item.shapes.modes
    values = item.modes(rule.points)
    assert_close((values.T * rule.weights)[:modes] @ values, np.eye(modes, values.shape[1]))
    # A face's modes are orthonormal and span P^k exactly if Parseval's identity holds for every trace.
    for face in item.cell.faces:
        traces = item.shapes.traces[0, :modes, item.batch.faces[0] == face.number][0]
        values = item.modes(face.rule.points)[:, :modes]
        assert_close(traces @ traces.T, (values.T * face.rule.weights) @ values)


@pytest.mark.parametrize("name", NAMES)
def test_bases_do_not_depend_on_the_numbering(name):
    mesh = single_cell(name)
    order = np.random.default_rng(0).permutation(len(mesh.faces))
    faces = mesh.faces.take(order)
    if mesh.dimension == 3:
        rolled = [np.roll(loop, 1) for loop in np.split(faces.values, faces.offsets[1:-1])]
        faces = replace(faces, values=np.concatenate(rolled))
    first, second = specimen(name, 2), Specimen(replace(mesh, faces=faces), 2)
    assert_close(second.shapes.traces, first.shapes.traces)
