"""The paper's definitions, one cell at a time, in monomials and with a quadrature of their own.

Slow and plain on purpose: nothing here comes from parporo. Points are (points, dimension).
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np


class Monomials:
    """Of the coordinates `axes @ (x - centre)`."""

    def __init__(self, degree, centre, axes):
        self.centre, self.axes = centre, axes
        self.powers = np.array([p for p in product(range(degree + 1), repeat=len(axes)) if sum(p) <= degree])

    def __len__(self):
        return len(self.powers)

    def __call__(self, points):
        """(points, monomials)."""
        return self._raise(points, self.powers)

    def slopes(self, points):
        """(points, monomials, dimension)."""
        units = np.eye(len(self.axes), dtype=int)
        lowered = [self._raise(points, np.maximum(self.powers - unit, 0)) for unit in units]
        return (np.stack(lowered, axis=2) * self.powers) @ self.axes

    def _raise(self, points, powers):
        coordinates = (points - self.centre) @ self.axes.T
        table = np.cumprod([np.ones_like(coordinates)] + [coordinates] * powers.max(), axis=0)
        return np.prod([table[powers[:, axis], :, axis] for axis in range(powers.shape[1])], axis=0).T


@dataclass
class Rule:
    points: np.ndarray
    weights: np.ndarray

    def integral(self, values):
        return np.tensordot(self.weights, values, 1)

    def monomials(self, degree, rank):
        """Fitted to the `rank` directions in which the shape extends."""
        centre = self.points.mean(axis=0)
        _, spreads, axes = np.linalg.svd(self.points - centre, full_matrices=False)
        return Monomials(degree, centre, axes[:rank] * np.sqrt(len(self.points)) / spreads[:rank, None] / 2)

    def projection(self, basis, values):
        """The L² projection of values (points, ...), as a function of points."""
        modes = basis(self.points)
        tests = modes.T * self.weights
        coefficients = np.linalg.solve(tests @ modes, tests @ values.reshape(len(values), -1))
        return lambda points: (basis(points) @ coefficients).reshape(len(points), *values.shape[1:])


def _cone(apex, rule, heights, power, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    radii = (nodes + 1) / 2
    points = apex + radii[:, None, None] * (rule.points - apex)
    return Rule(
        points.reshape(-1, len(apex)), np.outer(weights / 2 * radii**power, rule.weights * heights).ravel()
    )


def _joined(rules):
    return Rule(
        np.concatenate([rule.points for rule in rules]), np.concatenate([rule.weights for rule in rules])
    )


class Face:
    """`corners` turn so that the normal points out of the cell."""

    def __init__(self, number, corners, count):
        self.number = number
        self.diameter = np.linalg.norm(corners[:, None] - corners, axis=2).max()

        def segment(start, end):
            return _cone(start, Rule(end[None], np.ones(1)), 1.0, 0, count)

        if corners.shape[1] == 2:
            areas, pieces = [(corners[1] - corners[0])[::-1] * [1, -1]], [segment(*corners)]
        else:
            edges = list(pairwise(corners[1:]))
            areas = [np.cross(start - corners[0], end - corners[0]) for start, end in edges]
            pieces = [_cone(corners[0], segment(*edge), 1.0, 1, count) for edge in edges]
        self.normal = sum(areas) / np.linalg.norm(sum(areas))
        self.rule = _joined(
            [Rule(piece.points, piece.weights * (area @ self.normal)) for piece, area in zip(pieces, areas)]
        )


class Cell:
    """Its rules are exact to degree 2k + 2, and to `extra` more pairs of degrees."""

    def __init__(self, mesh, number, degree, extra=0):
        self.degree, self.dimension = degree, mesh.dimension
        count = degree + 3 + extra
        self.faces = []
        for face, side in np.argwhere(mesh.face_cells == number):
            corners = mesh.points[mesh.faces.take(np.array([face])).values]
            self.faces.append(Face(face, corners[::-1] if side else corners, count))
        apex = np.mean([face.rule.points.mean(axis=0) for face in self.faces], axis=0)
        self.rule = _joined(
            [
                _cone(apex, face.rule, (face.rule.points - apex) @ face.normal, self.dimension - 1, count)
                for face in self.faces
            ]
        )
        self.basis, self.higher = (self.rule.monomials(k, self.dimension) for k in (degree, degree + 1))

    def project_on(self, face, values):
        return face.rule.projection(face.rule.monomials(self.degree, self.dimension - 1), values)

    def face_gradient(self, on_faces, tests):
        """The sum over the faces of the integral of test * v_F ⊗ n, (tests, dimension, dimension)."""
        return sum(
            np.multiply.outer(
                (tests(face.rule.points).T * face.rule.weights) @ value(face.rule.points), face.normal
            )
            for face, value in zip(self.faces, on_faces)
        )

    def strain(self, inside, on_faces):
        """G v, as a function of points. The unknowns are functions too, giving (points, dimension)."""
        points, weights = self.rule.points, self.rule.weights
        moments = self.face_gradient(on_faces, self.basis)
        moments -= np.einsum(
            "p,pi,pmj->mij", weights, inside(points), self.basis.slopes(points), optimize=True
        )
        modes = self.basis(points)
        coefficients = np.tensordot(np.linalg.inv((modes.T * weights) @ modes), symmetric(moments), 1)
        return lambda at: np.tensordot(self.basis(at), coefficients, 1)

    def reconstruction(self, inside, on_faces):
        """r v: its three conditions as one consistent system."""
        points, weights, dimension = self.rule.points, self.rule.weights, self.dimension
        slopes, identity = self.higher.slopes(points), np.eye(dimension)
        products = np.einsum("p,pma,pnb->manb", weights, slopes, slopes, optimize=True)
        stiffness = (np.einsum("mana,ij->minj", products, identity) + products.swapaxes(1, 3)) / 2
        work = np.einsum(
            "p,pij,pmj->mi", weights, self.strain(inside, on_faces)(points), slopes, optimize=True
        )
        means = np.einsum("ij,n->inj", identity, self.rule.integral(self.higher(points)))
        gradients = np.einsum("ij,nb->ibnj", identity, self.rule.integral(slopes))
        turn = self.face_gradient(on_faces, lambda at: np.ones((len(at), 1)))[0]
        rows = [stiffness, means, gradients - gradients.swapaxes(0, 1)]
        right = [work, self.rule.integral(inside(points)), turn - turn.T]
        coefficients = np.linalg.lstsq(
            np.concatenate([row.reshape(-1, work.size) for row in rows]),
            np.concatenate([side.ravel() for side in right]),
            rcond=None,
        )[0]
        return lambda at: self.higher(at) @ coefficients.reshape(work.shape)

    def residuals(self, inside, on_faces):
        """Δ_TF v at the points of each face's rule."""
        rebuilt, points = self.reconstruction(inside, on_faces), self.rule.points
        in_cell = self.rule.projection(self.basis, rebuilt(points) - inside(points))
        return [
            self.project_on(face, rebuilt(at) - value(at))(at) - in_cell(at)
            for face, value, at in zip(self.faces, on_faces, (face.rule.points for face in self.faces))
        ]


def symmetric(tensors):
    return (tensors + tensors.swapaxes(-1, -2)) / 2


class Polynomial:
    """A random field with the given shape of components."""

    def __init__(self, basis, random, *shape):
        self.basis, self.coefficients = basis, random.standard_normal((len(basis), *shape))

    def __call__(self, points):
        return self.basis(points) @ self.coefficients

    def gradient(self, points):
        return np.einsum("pmj,m...->p...j", self.basis.slopes(points), self.coefficients)
