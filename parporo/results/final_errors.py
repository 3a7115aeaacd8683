"""How far the reported strain and pressure are from an exact solution, in L² at one time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.calculus import differentiate
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.functions import COORDINATES
from parporo.geometry.affine import TurnedBasis
from parporo.geometry.basis import monomials
from parporo.geometry.products import multiply
from parporo.geometry.quadrature import box_rule, simplex_rule
from parporo.geometry.reference import ReferenceSimplex
from parporo.model.sealed import SealedBodies
from parporo.parallel.collective import collective
from parporo.problem.problem import Exact
from parporo.results.fields import Fields
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space

# Gauss points each way, beyond the degree k. The error of a field of degree k+1 is mostly of degree k+2, so
# it vanishes at the cells' own k+2 points. One more integrates its square exactly.
EXTRA_POINTS = 3
# Few enough for the monomials to stay in cache.
POINTS_AT_ONCE = 16_384

# From (rows, components, modes) to (rows, components, points).
Values = Callable[[Floats], Floats]


def final_errors(
    space: Space, fields: Fields, exact: Exact, time: float, sealed: SealedBodies
) -> dict[str, float | None]:
    """`strain_l2` and `pressure_l2`, relative; None where the exact field is zero. Collective.

    Where nothing fixes the pressure's level, a difference in level is no error.
    """
    entries = _strain_entries(space)
    strain = fields.polynomials("strain")[:, [i for i, _ in entries], [j for _, j in entries]]
    pressure = fields.polynomials("pressure")[:, None]
    twice = np.array([1.0 if i == j else 2.0 for i, j in entries])
    # By cell: the squares of the error and of the exact field, for both; then the pressure error's integral.
    sums, shift = np.zeros((space.cell_count, 5)), np.zeros(space.cell_count)
    for _ in range(2 if sealed.floating.any() else 1):
        shift += sealed.uniform(sealed.totals(sums[:, 4] / space.cell_roots), sealed.floating)
        with collective(space.comm):
            formula = _exact_fields(space, exact, entries)
            for batch, rows, points, weights, values in _rules(space):
                cells = batch.cells[rows]
                true = formula.sample(_site(batch, rows, points))(time).swapaxes(0, 1)
                true = np.broadcast_to(true, (len(rows), len(entries) + 1, weights.shape[1]))
                strains, pressures = values(strain[cells]), values(pressure[cells])
                errors = pressures[:, 0] - true[:, -1] - (shift[cells] / space.cell_roots[cells])[:, None]
                parts = twice @ (strains - true[:, :-1]) ** 2, twice @ true[:, :-1] ** 2
                for column, part in enumerate([*parts, errors**2, true[:, -1] ** 2, errors]):
                    sums[cells, column] = (part * weights).sum(axis=1)
        sealed.pores.only(sums[:, 2:])
    roots = np.sqrt(np.maximum(space.sum(sums[:, :4].sum(axis=0)), 0.0)).reshape(2, 2).tolist()
    pairs = zip(("strain_l2", "pressure_l2"), roots, strict=True)
    return {name: error / size if size else None for name, (error, size) in pairs}


def _strain_entries(space: Space) -> list[tuple[int, int]]:
    in_plane = [(i, j) for i in range(space.dimension) for j in range(i + 1)]
    return in_plane + [(2, 2)] * space.axisymmetric


def _exact_fields(space: Space, exact: Exact, entries: list[tuple[int, int]]) -> Formula:
    """Those entries of the strain, and then the pressure."""
    assert isinstance(exact.displacement, Formula) and isinstance(exact.pressure, Formula)
    moved = exact.displacement.nodes
    slopes = [differentiate(moved, axis) for axis in COORDINATES[: space.dimension]]
    strain = [
        0.5 * (slopes[i][j] + slopes[j][i]) if i < space.dimension else moved[0] / COORDINATES[0]
        for i, j in entries
    ]
    return Formula("exact", [*strain, *exact.pressure.nodes], (len(entries) + 1,))


def _site(batch: Batch, rows: Integers, points: Floats) -> Site:
    places = np.ascontiguousarray((batch.origins[rows, :, None] + points).swapaxes(0, 1))
    return Site(lambda: places, batch.cells[rows], batch.mesh.cell_data, batch.material)


def _rules(space: Space) -> Iterator[tuple[Batch, Integers, Floats, Floats, Values]]:
    """Runs of rows, with points (rows or 1, dimension, points) from each origin, and weights."""
    count = space.degree + EXTRA_POINTS
    for batch in space.batches:
        start, length = 0, 1
        while start < len(batch):
            rows = np.arange(start, min(start + length, len(batch)))
            if isinstance(basis := batch.shapes.basis.take(rows), TurnedBasis):
                nodes, shares, table = _reference_rule(basis.reference, count)
                points = basis.jacobians @ nodes + basis.centres[..., None]
                weights = basis.roots[:, 0] ** 2 * shares
                values = partial(_values, basis.turn[:] / basis.roots, table)
            else:
                points, weights = _rule(space, batch, rows[: len(basis.centres)], count)
                powers = monomials(basis.whitening @ (points - basis.centres[..., None]), basis.degree)
                values = partial(_values, basis.coefficients, powers)
            origins = batch.origins[rows, None]
            yield batch, rows, points, space.weight.times(weights, points.swapaxes(1, 2), origins), values
            start, length = start + length, max(1, POINTS_AT_ONCE // weights.shape[1])


def _values(coefficients: Floats, table: Floats, field: Floats) -> Floats:
    """The modes are `coefficients @ table`, and are never formed."""
    return multiply(field @ coefficients[:, : field.shape[2]], table)


@cache
def _reference_rule(reference: ReferenceSimplex, count: int) -> tuple[Floats, Floats, Floats]:
    """Its points, their weights, and its modes there."""
    nodes, shares = simplex_rule(reference.dimension, count)
    points = reference.vertices.T @ nodes
    return points, shares, reference.basis(points[None])


def _rule(space: Space, batch: Batch, rows: Integers, count: int) -> tuple[Floats, Floats]:
    local, dimension, sides = space.mesh.local, space.dimension, batch.facet_sides[rows]
    loops = local.faces.padded(sides.ravel() // 2).reshape(*sides.shape, -1)
    cells, origins = batch.cells[rows], batch.origins[rows, None]
    vertices = np.sort(loops.reshape(len(rows), -1), axis=1)
    first = np.diff(vertices, axis=1, prepend=-1) > 0
    nodes, shares = simplex_rule(dimension, count)
    if (first.sum(axis=1) == dimension + 1).all():
        corners = local.points[vertices[first].reshape(len(rows), -1)] - origins
        return corners.swapaxes(1, 2) @ nodes, space.mesh.geometry.cell_measures[cells, None] * shares
    if sides.shape[1] == 2 * dimension and vertices.shape[1] == dimension * 2**dimension:
        groups = vertices.reshape(len(rows), -1, dimension)
        if (first.sum(axis=1) == 2**dimension).all() and (groups == groups[..., :1]).all():
            # A box, in which a vertex's place says which of the faces at the first vertex it is off.
            on = (loops[..., None] == groups[:, None, None, :, 0]).any(axis=2)
            places = 2 ** np.arange(dimension) @ ~on[on[..., 0]].reshape(len(rows), dimension, -1)
            if (np.sort(places, axis=1) == np.arange(2**dimension)).all():
                corners = np.take_along_axis(groups[..., 0], np.argsort(places, axis=1), axis=1)
                points, weights = box_rule(local.points[corners] - origins, count)
                return points, weights * np.sign(weights.sum(axis=1, keepdims=True))
    # Signed simplices from the centroid, over a fan on each facet.
    fan = [[0, 1]] if dimension == 2 else [[0, i, i + 1] for i in range(1, loops.shape[2] - 1)]
    centres = space.mesh.geometry.cell_centres[cells, None]
    arms = local.points[loops[:, :, fan]] - centres[:, None, None]
    signs = (1 - 2 * (sides % 2)) * (np.diff(sides, axis=1, prepend=-1) != 0)
    measures = (np.linalg.det(arms) * signs[..., None]).reshape(len(rows), -1, 1) / (
        dimension * (dimension - 1)
    )
    points = (np.moveaxis(arms, 4, 1) @ nodes[:dimension]).reshape(len(rows), dimension, -1)
    return points + (centres - origins).swapaxes(1, 2), (measures * shares).reshape(len(rows), -1)
