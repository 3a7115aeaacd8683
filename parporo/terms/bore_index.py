"""Each well's connections to its cells, calibrated so that the bore has the exact pressure.

The dG pressure at a well is finite, and depends on the degree, the cells' shapes and its place among them. So
the same form is solved around the well in uniform rock, where the exact pressure is known. What the result
lacks of that at the bore's wall is the resistance between the bore and each cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.geometry.quadrature import gauss
from parporo.problem.problem import Well
from parporo.spaces.points import by_batch
from parporo.spaces.space import Space
from parporo.spelling import describe_point
from parporo.terms.bore_field import BoreField, Mirror, nearest_on
from parporo.terms.bore_patch import Columns, Patch, beside, gathered
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting
from parporo.terms.well_pieces import mean_mobilities, well_pieces

# The patch has so many rings of face neighbours, and all cells within so many of the well's cell widths.
RINGS, WIDTHS = 3, 1.7
# Images are kept up to so many widths away, and walls are mirrors up to so many.
IMAGE_WIDTHS, MIRROR_WIDTHS = 3.0, 1.0
# Rock with less than this share of the mobility at the nearest part of the well is a wall.
WALL = 0.05
# Facets whose normals have a larger cosine belong to one wall, however it is warped.
SAME_WALL = 0.9
# A wall is no mirror if the rock or the well rises beyond its plane at a steeper slope.
WARP = 0.15
# The share of its largest principal value that a mobility is given where it has none.
LEAST_MOBILITY = 1e-8
# The least ln(r_eq / radius) + skin. The calibration is no more accurate than this.
LEAST_RESISTANCE = 0.02
# The step of the difference that gives the exact flux, in widths.
DIFFERENCE = 1e-5
# A wall's quadrature cannot follow the flux where the well meets it, so that is blurred, by so many widths.
BLUR = 0.1
# Gauss points for the mean of the exact pressure along a piece.
ALONG = 8
# Places that differ by less than this part of the path, or of the radius, are the same.
SAME_PLACE = 1e-7


class Connections(NamedTuple):
    """A row for each piece of a well in an owned cell.

    modes: (pieces, modes), their means along it. indices: its rate under a unit difference in pressure.
    places: how far along the path its middle is. fraction: the part of the bore's girth in the mesh.
    """

    cells: Integers
    modes: Floats
    indices: Floats
    places: Floats
    fraction: float


def connect(setting: Setting, darcy: DarcyForm, well: Well, mobilities: Floats) -> Connections:
    """`mobilities` is each owned cell's mean, (cells, dimension, dimension). Collective."""
    space, path = setting.space, np.array(well.path, dtype=float)
    assert well.radius is not None
    _check_shape(space, well, path)
    cells, starts, ends, lengths = well_pieces(space, well)
    whole = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    kept = setting.pores.well_weights(well.key, cells, lengths, whole) > 0
    cells, starts, ends = cells[kept], starts[kept], ends[kept]
    nodes, weights = gauss(space.degree // 2 + 1)
    modes, corners = np.zeros((len(cells), space.modes)), [np.zeros(0)] * len(cells)
    for number, places, rows in by_batch(space, cells):
        points = starts[places, :, None] + (ends - starts)[places, :, None] * nodes
        modes[places] = space.batches[number].modes_at(rows, points) @ weights
        for place, vertices in zip(places, space.batches[number].corners(rows), strict=True):
            corners[place] = vertices
    mine = {"id": space.mesh.cells.ids[cells], "ends": np.stack([starts, ends], axis=1), "modes": modes}
    mine |= {"mobility": mobilities[cells], "rank": np.full(len(cells), space.comm.rank)}
    pieces = gathered(space, [mine | {"row": np.arange(len(cells))}])
    indices, places, fractions = np.zeros(len(cells)), np.zeros(len(cells)), []
    for run in _runs(path, pieces):
        part = {name: column[run] for name, column in pieces.items()}
        calibration, own = _Calibration(space, well, path, part), part["rank"] == space.comm.rank
        rows = part["row"][own]
        indices[rows] = calibration.indices(darcy, cells[rows], corners, mobilities)[own]
        places[rows] = calibration.places[own]
        fractions.append(calibration.fraction)
    return Connections(cells, modes, indices, places, max(fractions))


def _runs(path: Floats, pieces: Columns) -> list[Integers]:
    """The pieces that are calibrated together. Closed rock parts them, and so do ends in tight rock."""
    ends = pieces["ends"]
    if len(path) == 1:
        return [np.arange(len(ends))]
    places, halves = nearest_on(legs_of(path), ends.mean(axis=1))[1], _lengths(ends) / 2
    order = np.argsort(places, kind="stable")
    reached = np.maximum.accumulate((places + halves)[order])
    gaps = np.flatnonzero((places - halves)[order][1:] > reached[:-1] + SAME_PLACE * reached[-1]) + 1
    sizes, runs = np.trace(pieces["mobility"], axis1=1, axis2=2), []
    for run in np.split(order, gaps):
        first, last = run[sizes[run] > WALL * np.average(sizes[run], weights=halves[run])][[0, -1]]
        sides = (places[run] > (places + halves)[last]).astype(int) - (places[run] < (places - halves)[first])
        runs += [np.sort(run[sides == side]) for side in np.unique(sides)]
    return runs


def cell_mobilities(setting: Setting) -> Floats:
    """For `connect`. Collective."""
    return mean_mobilities(setting.space, setting.problem.materials, np.arange(setting.space.cell_count))


def _check_shape(space: Space, well: Well, path: Floats) -> None:
    if not space.weight.uniform:
        fits = len(path) > 1 and abs(path[:, 0]).max() <= SAME_PLACE * (well.radius or 0.0)
        needs = "in a body of revolution must be a `path` along the axis, x = 0"
    elif space.dimension == 2:
        fits, needs = len(path) == 1, "in plane strain crosses the plane, so give `at` in place of `path`"
    else:
        fits, needs = len(path) > 1, "in 3D needs a `path` in place of `at`"
    if not fits:
        raise InputError(f"{well.key}.radius: a well with a radius {needs}")


class _Calibration:
    """The same on all ranks. Lengths are scaled to make the well's mean mobility the identity."""

    def __init__(self, space: Space, well: Well, path: Floats, pieces: Columns) -> None:
        self._space, self._well, self._pieces, self.fraction = space, well, pieces, 1.0
        self._ring, self._line, ends = not space.weight.uniform, len(path) > 1, pieces["ends"]
        self._lengths, self.places = np.ones(len(ends)), np.zeros(len(ends))
        self._shares, segments = np.full(len(ends), 1 / len(ends)), path[None, [0, 0]]
        if self._line:
            segments = self._follow(path)
        tensors = self._solid(pieces["mobility"])
        sizes = np.trace(tensors, axis1=1, axis2=2)[:, None, None]
        tensors = tensors + LEAST_MOBILITY * sizes * np.eye(tensors.shape[1])
        values, axes = np.linalg.eigh(np.tensordot(self._lengths * self._shares, tensors, 1))
        values /= np.exp(np.log(values).mean())
        self._shape, self._stretch = (axes * values) @ axes.T, (axes / np.sqrt(values)) @ axes.T
        across = self._across(self._padded(ends))
        # Each piece's mobility across the well, and the same of the uniform rock.
        self._real, self._uniform = (
            np.sqrt(np.linalg.det(across @ part @ across.swapaxes(1, 2))) for part in (tensors, self._shape)
        )
        self._ends, self._segments = self._scaled(ends), self._scaled(segments)
        circles = (
            self._across(self._segments) @ self._stretch @ self._across(self._padded(segments)).swapaxes(1, 2)
        )
        self._radii = np.linalg.svd(circles, compute_uv=False).mean(axis=1) * well.radius
        self._strengths = _lengths(segments) / _lengths(self._segments) if self._line else np.ones(1)

    def _follow(self, path: Floats) -> Floats:
        """Place the pieces along the path, and give its straight open stretches."""
        ends, knots = self._pieces["ends"], np.append(0.0, np.cumsum(_lengths(legs := legs_of(path))))
        self._lengths, self.places = _lengths(ends), nearest_on(legs, ends.mean(axis=1))[1]
        first, last = self.places - self._lengths / 2, self.places + self._lengths / 2
        self._shares = 1 / ((first <= self.places[:, None]) & (self.places[:, None] <= last)).sum(axis=1)
        stretches: list[list[float]] = []
        leg_of, leg = np.searchsorted(knots, self.places), -1
        for row in np.lexsort((first, leg_of)):
            if leg_of[row] == leg and first[row] < stretches[-1][1] + SAME_PLACE * knots[-1]:
                stretches[-1][1] = max(stretches[-1][1], last[row])
            else:
                stretches.append([first[row], last[row]])
            leg = leg_of[row]
        return np.stack([np.interp(stretches, knots, column) for column in path.T], axis=-1)

    def _solid(self, tensors: Floats) -> Floats:
        """Around the axis, the radial mobility acts along z too."""
        return tensors[:, [0, 1, 0], [0, 1, 0], None] * np.eye(3) if self._ring else tensors

    def _padded(self, points: Floats) -> Floats:
        return np.concatenate([points, 0 * points[..., :1]], axis=-1) if self._ring else points

    def _scaled(self, points: Floats) -> Floats:
        return np.asarray(self._padded(points - np.array(self._well.path[0])) @ self._stretch)

    def _across(self, ends: Floats) -> Floats:
        """(segments, 2, dimension), two unit vectors square to each."""
        if not self._line:
            return np.broadcast_to(np.eye(2), (len(ends), 2, 2))
        return np.asarray(np.linalg.svd(np.diff(ends, axis=1))[2][:, 1:])

    def indices(self, darcy: DarcyForm, cells: Integers, corners: list[Floats], mobilities: Floats) -> Floats:
        """Of all the pieces. `cells` and their `corners` are those of this rank's. Collective."""
        space, pieces, dimension = self._space, self._pieces, self._space.dimension
        widths, across = np.zeros(len(self.places)), self._across(self._ends)
        for piece in np.flatnonzero(pieces["rank"] == space.comm.rank):
            flat = self._scaled(corners[pieces["row"][piece]]) @ across[piece].T
            widths[piece] = np.linalg.norm(flat - flat[:, None], axis=2).max()
        widths = space.sum(widths)
        chosen, rock = self._choose(cells, widths, mobilities)
        patch = Patch(space, darcy, chosen, self._shape[:dimension, :dimension])
        rim = {name: patch.sides[name][patch.rim] for name in ("id", "normal", "centre", "drained")}
        cuts = space.mesh.faces.ids[np.flatnonzero(beside(space, rock).all(axis=1) & self._touching(chosen))]
        cut = np.isin(rim["id"] // 2, np.concatenate(space.comm.allgather(cuts)))
        centres = np.concatenate(space.comm.allgather(space.mesh.geometry.cell_centres[chosen]))
        distances = nearest_on(self._segments, self._scaled(rim["centre"]))[0]
        mirrors, touched, girths = self._walls(rim, ~cut, distances, self._scaled(centres), widths.max())
        field = BoreField(self._segments, self._strengths, self._radii, mirrors, IMAGE_WIDTHS * widths.max())
        held = cut | rim["drained"]
        if not held.any():
            held = distances > SAME_WALL * distances.max()
        conormals = self._padded(rim["normal"]) @ self._shape @ self._stretch
        sizes = np.linalg.norm(conormals, axis=1, keepdims=True) / (DIFFERENCE * widths.min())

        blurs = BLUR * widths.max() * (~held & (distances < widths.max() / 2))

        def data(points: Floats, rows: Integers) -> Floats:
            scaled, step = self._scaled(points), (conormals / sizes)[rows, None]
            above, below = (field(scaled + way * step, blurs[rows, None]) for way in (1, -1))
            return np.array([(above + below) / 2, (above - below) / 2 * sizes[rows] * ~touched[rows, None]])

        pressure, inflow = patch.on_rim(data).swapaxes(0, 1) / self.fraction
        rates = self._lengths * self._shares
        found = patch.solve(pieces["id"], rates[:, None] * pieces["modes"], held, pressure, inflow)
        nodes, weights = gauss(ALONG)
        exact = field(self._ends[:, :1] + np.diff(self._ends, axis=1) * nodes[:, None]) @ weights
        missing = exact / self.fraction - (found * pieces["modes"]).sum(axis=1)
        logarithms = 2 * np.pi * self._uniform * girths * missing
        self._check(logarithms)
        return np.asarray(2 * np.pi * self._real * girths * rates / (logarithms + self._well.skin))

    def _touching(self, chosen: Booleans) -> Booleans:
        """(local faces,): those of the chosen owned cells."""
        sides, result = self._space.mesh.local.cell_sides, np.zeros(self._space.mesh.faces.count, dtype=bool)
        result[sides.values[chosen[sides.rows]] // 2] = True
        return result

    def _choose(self, cells: Integers, widths: Floats, mobilities: Floats) -> tuple[Booleans, Booleans]:
        """The owned cells of the patch, and those that are no wall. Collective."""
        space, sides = self._space, self._space.mesh.local.cell_sides
        distances, places = nearest_on(self._segments, self._scaled(space.mesh.geometry.cell_centres))
        own = nearest_on(self._segments, self._ends.mean(axis=1))[1]
        order = np.argsort(np.round(own / (own.max() or 1.0), 9), kind="stable")
        near = distances < WIDTHS * (
            np.interp(places, own[order], widths[order]) if self._line else widths.max()
        )
        chosen, rings = np.isin(np.arange(space.cell_count), cells), 0
        sizes = np.trace(self._pieces["mobility"], axis1=1, axis2=2)
        after, ordered = np.searchsorted(own[order], places), np.pad(sizes[order], 1, "edge")
        least = np.minimum(ordered[after], ordered[after + 1]) if self._line else sizes.min()
        rock = chosen | (np.trace(mobilities, axis1=1, axis2=2) > WALL * least)
        # Ring by ring, so that the patch does not leap a gap or a wall.
        while True:
            reached = beside(space, chosen).any(axis=1)[sides.values // 2]
            added = (
                (np.bincount(sides.rows, reached, len(chosen)) > 0)
                & rock
                & ~chosen
                & (near | (rings < RINGS))
            )
            if not space.max(added):
                return chosen, rock
            chosen, rings = chosen | added, rings + 1

    def _walls(
        self, rim: Columns, walls: Booleans, distances: Floats, centres: Floats, width: float
    ) -> tuple[list[Mirror], Booleans, Floats]:
        """The mirrors, the rim's facets in the planes that hold the well, and each piece's part of the girth.

        Sets `fraction`, by the angle between the walls that hold all of the well.
        """
        normals = self._padded(rim["normal"]) @ np.linalg.inv(self._stretch)
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        points, ends, radius = (
            self._scaled(rim["centre"]),
            self._ends.reshape(-1, normals.shape[1]),
            self._radii.min(),
        )
        if self._ring:  # A cylinder is no mirror.
            walls = walls & (abs(normals[:, 1]) > SAME_WALL)
            normals = np.sign(normals[:, 1:2]) * np.eye(3)[1]
        mirrors, holding, touched = [], [], np.zeros(len(walls), dtype=bool)
        girths: Floats = np.ones(len(self._ends))
        left = walls & (distances < 2 * MIRROR_WIDTHS * width)
        for row in np.argsort(np.round(distances / width, 9), kind="stable"):
            if not left[row]:
                continue
            normal, offset = normals[row], normals[row] @ points[row]
            heights, parallel = ends @ normal - offset, normals @ normal > SAME_WALL
            if holds := abs(heights).max() < radius:
                if rim["drained"][row] and distances[row] < width / 2:
                    raise InputError(
                        f"{self._well.key}: lies on a drained boundary, which would take its place"
                    )
                flush = walls & parallel & (abs(points @ normal - offset) < radius)
                holds = distances[row] < width / 2 + radius and not rim["drained"][row]
            if holds:
                holding.append((normal, (centres @ normal - offset).max() < 0))
                touched, left = touched | flush, left & ~parallel
                continue
            beyond = np.vstack([centres, ends]) - points[row]
            level = (beyond @ normal < WARP * np.linalg.norm(beyond, axis=1) + radius).all()
            if level and heights.max() > -MIRROR_WIDTHS * width:
                mirrors.append(
                    Mirror(normal, offset + max(heights.max(), 0), -1 if rim["drained"][row] else 1)
                )
                left &= ~parallel
                girths = np.where((abs(heights) < radius).reshape(-1, 2).all(axis=1), girths / 2, girths)
        if holding:
            turn = np.arccos(np.clip(holding[0][0] @ holding[-1][0], -1, 1)) * (len(holding) > 1)
            self.fraction = float(np.pi + (-turn if holding[0][1] else turn)) / (2 * np.pi)
        return mirrors, touched, girths * self.fraction

    def _check(self, logarithms: Floats) -> None:
        well, worst = self._well, logarithms.argmin()
        assert well.radius is not None
        if not logarithms[worst] + well.skin > LEAST_RESISTANCE:
            most = well.radius * np.exp(logarithms[worst] - LEAST_RESISTANCE)
            given = f"{well.radius:.3g} m"
            if well.skin:
                given += f", which with its skin acts as {well.radius * np.exp(-well.skin):.3g} m,"
            raise InputError(
                f"{well.key}.radius: {given} is a radius larger than its cell allows: at most {most:.3g} m "
                f"at {describe_point(self._pieces['ends'][worst].mean(axis=0))}. Use larger cells there or a "
                "lower degree, move the well away from the cells' edges, or mesh the bore as a boundary"
            )


def legs_of(path: Floats) -> Floats:
    """(legs, 2, dimension), from a polyline's points."""
    return np.stack([path[:-1], path[1:]], axis=1)


def _lengths(segments: Floats) -> Floats:
    return np.asarray(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1))
