"""The resistance between a bore and the cells along one open run of it.

The dG pressure at a well is finite, and depends on the degree, the cells' shapes and its place among them. So
the same form is solved around the well in uniform rock, where the exact pressure is known. What the result
lacks of that at the bore's wall is the resistance between the bore and each cell. In fine cells it would be
negative, so there the source is spread over a circle.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.geometry.quadrature import gauss
from parporo.problem.problem import Well
from parporo.spaces.points import by_batch
from parporo.spaces.space import Space
from parporo.spelling import describe_point
from parporo.terms.bore_field import BoreField, Mirror, nearest_on
from parporo.terms.bore_obstacles import Obstacles
from parporo.terms.bore_patch import BorePatch, Columns, beside
from parporo.terms.bore_pieces import bore_pieces, shifted_pieces
from parporo.terms.darcy_form import DarcyForm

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
# The largest radius, and radius × exp(-skin), in widths: that of the circle within a square.
WIDEST_BORE = 0.36
# The circles that are tried, in units of that radius, and the copies of the path on each.
CIRCLES, COPIES = (2.0, 4.0, 8.0, 16.0), 8
# The part of a well's length that its copies may lose, by leaving the rock.
LOST_LENGTH = 0.02


class Calibration:
    """The same on all ranks. Lengths are scaled to make the well's mean mobility the identity.

    own: which `pieces` are this rank's. From `solve`, a piece's index is its entry of `conductances` over
    that of `logarithms` plus the skin, and `doubted` sums the conductances of those that may be wrong.
    """

    def __init__(self, space: Space, well: Well, path: Floats, pieces: Columns) -> None:
        self._space, self._well, self.pieces, self.fraction = space, well, pieces, 1.0
        self._path, self.own = path, pieces["rank"] == space.comm.rank
        self._ring, self._line, ends = not space.weight.uniform, len(path) > 1, pieces["ends"]
        self._lengths, self.places = np.ones(len(ends)), np.zeros(len(ends))
        self._shares, segments = np.full(len(ends), 1 / len(ends)), path[None, [0, 0]]
        if self._line:
            segments = self._follow(path)
        self._stretches = segments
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
        self._strengths = lengths_of(segments) / lengths_of(self._segments) if self._line else np.ones(1)

    def _follow(self, path: Floats) -> Floats:
        """Place the pieces along the path, and give its straight open stretches."""
        ends, knots = self.pieces["ends"], np.append(0.0, np.cumsum(lengths_of(legs := legs_of(path))))
        self._lengths, self.places = lengths_of(ends), nearest_on(legs, ends.mean(axis=1))[1]
        first, last = self.places - self._lengths / 2, self.places + self._lengths / 2
        # Just off the middle, which may be where two other pieces meet.
        probes = (self.places + SAME_PLACE * self._lengths)[:, None]
        self._shares = 1 / ((first <= probes) & (probes <= last)).sum(axis=1)
        stretches: list[list[float]] = []
        leg_of, leg = np.searchsorted(knots, self.places), -1
        for row in np.lexsort((first, leg_of)):
            if leg_of[row] == leg and first[row] < stretches[-1][1] + SAME_PLACE * knots[-1]:
                stretches[-1][1] = max(stretches[-1][1], last[row])
            else:
                stretches.append([first[row], last[row]])
            leg = leg_of[row]
        self._shares *= np.diff(stretches).sum() / (self._shares @ self._lengths)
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

    def _widths(self) -> Floats:
        """Each piece's cell's diameter, as seen along the well. Collective."""
        space, own = self._space, np.flatnonzero(self.own)
        widths, across = np.zeros(len(self.places)), self._across(self._ends)
        for number, places, rows in by_batch(space, self.pieces["cell"][own]):
            for piece, corners in zip(own[places], space.batches[number].corners(rows), strict=True):
                flat = self._scaled(corners) @ across[piece].T
                widths[piece] = np.linalg.norm(flat - flat[:, None], axis=2).max()
        return space.sum(widths)

    def check_width(self) -> None:
        """Refuse a bore that does not fit in its cells. Collective."""
        widths = self._widths()
        # The slivers that a well grazes are not the measure of its cells.
        room = WIDEST_BORE * np.average(widths, weights=self._lengths) / self._radii.max()
        if room < max(1.0, np.exp(-self._well.skin)):
            raise self._too_wide(room, int(widths.argmin()))

    def solve(self, darcy: DarcyForm, obstacles: Obstacles, mobilities: Floats) -> None:
        """Collective."""
        space, pieces, dimension = self._space, self.pieces, self._space.dimension
        cells, widths, shape = pieces["cell"][self.own], self._widths(), self._shape[:dimension, :dimension]
        sealing, draining = obstacles.walls(shape, widths.max())
        chosen, rock = self._choose(cells, widths, mobilities, sealing | draining)
        self._chosen, patch = chosen, BorePatch(space, darcy, chosen, shape, draining)
        rim = {name: patch.sides[name][patch.rim] for name in ("id", "normal", "centre", "drained")}
        through = beside(space, rock).all(axis=1) & self._touching(chosen) & ~sealing & ~draining
        cut = np.isin(rim["id"] // 2, np.concatenate(space.comm.allgather(space.mesh.faces.ids[through])))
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
        self.logarithms = 2 * np.pi * self._uniform * girths * missing
        self.conductances = 2 * np.pi * self._real * girths * rates
        inside, pierced = (
            beside(space, part).all(axis=1) for part in (chosen, np.isin(np.arange(len(chosen)), cells))
        )
        doubtful = obstacles.doubtful(shape, widths.max(), cells, pieces["ends"][self.own], ~inside, pierced)
        self.doubted = space.sum([self.conductances[self.own] @ doubtful])[0]

    @property
    def resists(self) -> bool:
        return bool(self.logarithms.min() + self._well.skin > LEAST_RESISTANCE)

    def spread(self, darcy: DarcyForm, obstacles: Obstacles, mobilities: Floats) -> Calibration:
        """The same well, solved with its source on the least circle at which it `resists`. Collective.

        Outside the circle the exact field is the same. Raises InputError if there is none.
        """
        space, dimension, acting = self._space, self._space.dimension, self._radii * np.exp(-self._well.skin)
        angles = 2 * np.pi * (np.arange(COPIES) + 0.5) / COPIES
        directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ self._across(self._segments)
        directions = np.eye(3)[None, :1] if self._ring else directions
        shifts = (acting[:, None, None] * directions @ np.linalg.inv(self._stretch))[..., :dimension]
        for circle in CIRCLES:
            cells, ends, moves = shifted_pieces(space, self._stretches, circle * shifts)
            kept = self._chosen[cells]  # Not beyond a wall.
            pieces = bore_pieces(space, cells[kept], ends[kept], moves[kept], mobilities)
            if not len(pieces["id"]):
                break
            wider = Calibration(space, self._well, self._path, pieces)
            if wider._lengths @ wider._shares < (1 - LOST_LENGTH) * self._lengths @ self._shares:
                break
            wider.solve(darcy, obstacles, mobilities)
            if wider.resists:
                return wider
        worst = int(self.logarithms.argmin())
        raise self._too_wide(np.exp(self.logarithms[worst] - LEAST_RESISTANCE), worst)

    def contrast(self, other: Calibration) -> float:
        """The mean of |ln| of the ratio of their mobilities, at the same places along the well."""
        overlaps = (self._lengths[:, None] + other._lengths) / 2 - abs(self.places[:, None] - other.places)
        overlaps = overlaps.clip(0, np.minimum.outer(self._lengths, other._lengths))
        return float(np.average(abs(np.log(self._real[:, None] / other._real)), weights=overlaps))

    def _touching(self, chosen: Booleans) -> Booleans:
        """(local faces,): those of the chosen owned cells."""
        sides, result = self._space.mesh.local.cell_sides, np.zeros(self._space.mesh.faces.count, dtype=bool)
        result[sides.values[chosen[sides.rows]] // 2] = True
        return result

    def _choose(
        self, cells: Integers, widths: Floats, mobilities: Floats, walls: Booleans
    ) -> tuple[Booleans, Booleans]:
        """The owned cells of the patch, and those that are no wall. `walls` are faces. Collective."""
        space, sides = self._space, self._space.mesh.local.cell_sides
        distances, places = nearest_on(self._segments, self._scaled(space.mesh.geometry.cell_centres))
        own = nearest_on(self._segments, self._ends.mean(axis=1))[1]
        order = np.argsort(np.round(own / (own.max() or 1.0), 9), kind="stable")
        near = distances < WIDTHS * (
            np.interp(places, own[order], widths[order]) if self._line else widths.max()
        )
        chosen, rings = np.isin(np.arange(space.cell_count), cells), 0
        sizes = np.trace(self.pieces["mobility"], axis1=1, axis2=2)
        after, ordered = np.searchsorted(own[order], places), np.pad(sizes[order], 1, "edge")
        least = np.minimum(ordered[after], ordered[after + 1]) if self._line else sizes.min()
        rock = chosen | (np.trace(mobilities, axis1=1, axis2=2) > WALL * least)
        # Ring by ring, so that the patch does not leap a gap or a wall.
        while True:
            reached = (beside(space, chosen).any(axis=1) & ~walls)[sides.values // 2]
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
            # A piece that is shorter than the radius may be that close to a wall which it only ends on.
            lying = (abs(heights) < radius).reshape(-1, 2).all(axis=1)
            lying &= abs(heights[1::2] - heights[::2]) <= SAME_WALL * lengths_of(self._ends)
            if holds := lying.all():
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
                girths = np.where(lying, girths / 2, girths)
        if holding:
            turn = np.arccos(np.clip(holding[0][0] @ holding[-1][0], -1, 1)) * (len(holding) > 1)
            self.fraction = float(np.pi + (-turn if holding[0][1] else turn)) / (2 * np.pi)
        return mirrors, touched, girths * self.fraction

    def _too_wide(self, room: float, piece: int) -> InputError:
        """`room` is the largest radius there, over the well's."""
        well = self._well
        assert well.radius is not None
        given = f"{well.radius:.3g} m"
        if well.skin < 0:
            given += f", which with its skin acts as {well.radius * np.exp(-well.skin):.3g} m,"
        place = describe_point(self.pieces["ends"][piece].mean(axis=0))
        return InputError(
            f"{well.key}.radius: {given} is a radius larger than its cell allows: at most "
            f"{room * well.radius:.3g} m at {place}. "
            "Use larger cells there, or mesh the bore as a boundary"
        )


def legs_of(path: Floats) -> Floats:
    """(legs, 2, dimension), from a polyline's points."""
    return np.stack([path[:-1], path[1:]], axis=1)


def lengths_of(segments: Floats) -> Floats:
    return np.asarray(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1))
