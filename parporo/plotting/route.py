"""The line in plan along which a grid is cut: through wells, along a row of cells, or as given."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.case.value_types import Number
from parporo.errors import InputError
from parporo.mesh.geometry import sum_by
from parporo.plotting.plan import Plan, gathered
from parporo.plotting.wells import WellMark
from parporo.spelling import nearest

# A section that wound through more wells than this could not be read.
MOST_WELLS = 8
# Sections run from west to east, as a map is read, or else from south to north.
_ONWARD = np.array([1.0, 0.2])
_FORMS = "x=5000, y=5000, I=12, J=30, or wells and points such as 'well.0 5200,8300'"


@dataclass(frozen=True)
class SectionLine:
    """`points` is (points, 2), in metres, with no two in a row the same. It may run past the mesh."""

    points: Floats
    title: str

    @property
    def distances(self) -> Floats:
        """Of each point along the route."""
        return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1))])

    def between(self, start: float, end: float) -> Floats:
        """The corners, (points, 2), of the part between two distances."""
        distances = self.distances
        places = [start, *distances[(distances > start) & (distances < end)], end]
        return np.column_stack([np.interp(places, distances, values) for values in self.points.T])

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """For (points, 2): the distance along the route of its nearest place, and how far off that is."""
        legs, arms = np.diff(self.points, axis=0), points[:, None] - self.points[:-1]
        shares = np.clip((arms * legs).sum(axis=2) / (legs**2).sum(axis=1), 0, 1)
        offsets = np.linalg.norm(arms - shares[..., None] * legs, axis=2)
        rows, leg, distances = np.arange(len(points)), offsets.argmin(axis=1), self.distances
        return distances[leg] + shares[rows, leg] * np.diff(distances)[leg], offsets[rows, leg]


def route_for(plan: Plan, wells: Sequence[WellMark], text: str | None) -> SectionLine:
    """By default through the wells, or without any along the middle of the grid. Collective."""
    if text is None:
        if not wells:
            return _extended(plan, plan.rectangle[0][None], "along the middle")
        chosen = _in_order(plan, wells)
        title = f"through {len(chosen)} of the {len(wells)} wells" if len(chosen) < len(wells) else None
        title = title or f"through the well{'s' * (len(wells) > 1)}"
        return _extended(plan, _through(plan, [well.path[:, :2] for well in chosen]), title)
    axis, equals, place = (part.strip() for part in str(text).partition("="))
    if not equals:
        return _listed(plan, wells, axis)
    if axis in ("x", "y"):
        level, normal = Number("m").read("section", place), "xy".index(axis)
        point = np.where(np.arange(2) == normal, level, plan.rectangle[0])
        return _extended(plan, point[None], f"at {axis} = {level:.8g} m", np.eye(2)[1 - normal])
    if axis.upper() in ("I", "J") and place.isdecimal():
        return _row(plan, axis.upper(), int(place))
    raise InputError(f"section: expected {_FORMS}, not {text!r}")


def _listed(plan: Plan, wells: Sequence[WellMark], text: str) -> SectionLine:
    named, stops = {well.name: well.path[:, :2] for well in wells}, []
    words = re.sub(r"\s*,\s*", ",", text).split()
    for word in words:
        if word.count(",") == 1:
            stops.append(np.array([[Number("m").read("section", part) for part in word.split(",")]]))
        elif word in named:
            stops.append(named[word])
        else:
            hint = nearest(word, named) if named else ""
            raise InputError(f"section: {word!r} is no point x,y and no well{hint}. Write {_FORMS}")
    if not stops:
        raise InputError(f"section: expected {_FORMS}, not {text!r}")
    points = _through(plan, stops)
    if all(word in named for word in words):
        return _extended(plan, points, f"through {', '.join(words)}")
    if len(points) < 2:
        raise InputError(f"section: a line needs two different points, and {text!r} has one")
    return SectionLine(points, "along the given line")


def _row(plan: Plan, index: str, number: int) -> SectionLine:
    """Through the middles of the columns that have this I or J."""
    if index not in plan.indices:
        raise InputError(f"section: the cells of this mesh have no {index}; a corner-point grid's do")
    present = plan.values_of(index)
    if number not in present:
        raise InputError(
            f"section: no active cell has {index} = {number}; {index} runs from {present[0]} to {present[-1]}"
        )
    mesh, chosen = plan.mesh, plan.indices[index] == number
    others = gathered(mesh, plan.indices["J" if index == "I" else "I"][chosen])
    _, columns, counts = np.unique(others, return_inverse=True, return_counts=True)
    sums = sum_by(columns, gathered(mesh, mesh.geometry.cell_centres[chosen, :2]), len(counts))
    return _extended(plan, sums / counts[:, None], f"along {index} = {number}", reach=plan.cell_width / 2)


def _in_order(plan: Plan, wells: Sequence[WellMark]) -> list[WellMark]:
    """The shortest of the walks that go on to the nearest well; of too many, those nearest the long axis."""
    middle, along, _ = plan.rectangle
    heads = np.array([well.head[:2] for well in wells]) - middle
    kept = np.sort(np.argsort(abs(heads @ [-along[1], along[0]]), kind="stable")[:MOST_WELLS])
    gaps = np.linalg.norm(heads[:, None] - heads, axis=2)
    walks = [[start] for start in kept]
    for walk in walks:
        while left := [well for well in kept if well not in walk]:
            walk.append(left[gaps[walk[-1], left].argmin()])
    best = min(walks, key=lambda walk: gaps[walk[:-1], walk[1:]].sum())
    onward = (heads[best[-1]] - heads[best[0]]) @ _ONWARD >= 0
    return [wells[number] for number in (best if onward else best[::-1])]


def _through(plan: Plan, stops: Sequence[Floats]) -> Floats:
    """Each stop is (points, 2). One that spans over two cells is followed, and the others are one point."""
    parts: list[Floats] = []
    for number, stop in enumerate(stops):
        if np.linalg.norm(np.ptp(stop, axis=0)) <= 2 * plan.cell_width:
            stop = (stop[:1] + stop[-1:]) / 2
        elif len(stops) > 1:
            # It is entered at the end that is nearer to the last stop, or further from the next.
            gaps = np.linalg.norm(stop[[0, -1]] - (parts[-1][-1] if number else stops[1][0]), axis=1)
            stop = stop[::-1] if (gaps[0] > gaps[1]) == (number > 0) else stop
        parts.append(stop)
    points = np.concatenate(parts)
    moves = np.linalg.norm(np.diff(points, axis=0), axis=1) > 1e-6 * plan.cell_width
    return points[np.concatenate([[True], moves])]


def _extended(
    plan: Plan, points: Floats, title: str, along: Floats | None = None, reach: float | None = None
) -> SectionLine:
    """Run on by `reach` at both ends, by default past the mesh. A single point's line runs `along`."""
    _, longest, sizes = plan.rectangle
    if len(points) == 1:
        along = longest * np.copysign(1, longest @ _ONWARD) if along is None else along
        ways = np.array([-along, along])
    else:
        ways = points[[0, -1]] - points[[1, -2]]
    ways *= (reach or np.hypot(*sizes)) / np.linalg.norm(ways, axis=1, keepdims=True)
    return SectionLine(np.concatenate([points[:1] + ways[0], points[1:-1], points[-1:] + ways[1]]), title)
