"""Fields on a flat grid, as a map and a stretched vertical section. Each cell has the colour of its mean."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from parporo.activity import activity
from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.mesh.active import active_part
from parporo.plotting.curtain import Curtain
from parporo.plotting.fields import Chosen, colour_scale, scalars_of
from parporo.plotting.figures import describe_time, literal, new_figure
from parporo.plotting.plan import Plan, gathered
from parporo.plotting.route import SectionLine, route_for
from parporo.plotting.surface import TopSurface
from parporo.plotting.wells import WellMark, draw_well, part_names, well_marks
from parporo.problem.problem import Well
from parporo.results.fields import Fields

# In inches: the section's width, and the most that a map takes either way.
SECTION_WIDTH, MAP_SIZE = 7.5, 4.6
# Height over width of a section, at most, with the default exaggeration.
SECTION_SHAPE = 0.5
_ROUND_NUMBERS = (1, 1.5, 2, 3, 4, 5, 8)
_MARGIN = 0.06
_OF_FLUID = ("pressure", "pressure_change", "darcy_flux")


class _View(NamedTuple):
    """What a row shows. cells: in the whole mesh, those of this rank's polygons of the map and the section.

    line: the section's corners in plan. frame: as `_frame` gives it. stretch: the vertical exaggeration.
    """

    surface: TopSurface
    curtain: Curtain
    cells: tuple[Integers, Integers]
    line: Floats
    frame: Floats
    stretch: float


def draw_reservoir(
    fields: Fields,
    plan: Plan,
    wells: Sequence[Well],
    time: float,
    chosen: Chosen,
    *,
    layer: int | None,
    section: str | None,
    exaggeration: float | None,
) -> Figure:
    """A row for each of the `chosen` fields. The last three arguments are `Solution.plot`'s. Collective.

    Under a burden, the rows of the fluid show the reservoir alone.
    """
    mesh, inner = plan.mesh, [item.field in _OF_FLUID for _, item in chosen]

    def view(part: Plan, cells: Integers) -> _View:
        surface, curtain = TopSurface(part, layer), Curtain(part, route)
        line = route.between(curtain.start, curtain.start + curtain.high[0])
        frame = _frame([surface.polygons.reshape(-1, 2), line, *(well.path[:, :2] for well in marks)])
        shown = cells[surface.cells], cells[curtain.cells]
        return _View(surface, curtain, shown, line, frame, _exaggeration(curtain, exaggeration))

    with activity("Cutting the grid"):
        marks = well_marks(mesh, wells, time)
        route = route_for(plan, marks, section)
        whole = reservoir = view(plan, np.arange(mesh.cells.owned))
        if any(inner) and (part := active_part(mesh, ~plan.burden)) is not mesh:
            with suppress(InputError):  # The section passes the reservoir by.
                reservoir = view(Plan(part), np.flatnonzero(~plan.burden))
                reservoir.surface.title += " of the reservoir" * (layer is None)
    views = [reservoir if of_fluid else whole for of_fluid in inner]
    figure, panels = _layout(views)
    for (above, beside), (name, item), row in zip(panels, chosen, views, strict=True):
        surface, curtain, cells, line, frame, stretch = row
        with activity("Evaluating the fields"):
            means = item.of(fields.means(item.field))
        shown = np.concatenate([gathered(mesh, means[rows]) for rows in cells])
        label, values = scalars_of(name, item.field, shown)
        colours, limits = colour_scale(values)
        _draw_map(above, surface, values[: len(surface.polygons)], colours, frame)
        _draw_route(above, line)
        for well in marks:
            draw_well(above, well, well.path[:, :2], well.head[:2])
        filled = _draw_section(beside, curtain, values[len(surface.polygons) :], colours, stretch)
        _mark_section(beside, plan, route, curtain, marks)
        above.set_title(f"{literal(name)}, {surface.title}", fontsize="medium")
        beside.set_title(f"section {route.title}, vertical exaggeration {stretch:g}×", fontsize="medium")
        figure.colorbar(filled, ax=beside, label=label, pad=0.02).ax.set_ylim(*limits)
    lines, roles = panels[0][0].get_legend_handles_labels()
    if keys := dict(sorted(dict(zip(roles, lines, strict=True)).items())):
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(describe_time(time))
    part_names(figure)
    return figure


def _exaggeration(curtain: Curtain, given: float | None) -> float:
    """By default the largest round number that leaves the section twice as wide as high."""
    width, height = curtain.high - curtain.low
    if given is None:
        most = max(SECTION_SHAPE * width / height, 1.0)
        power = 10 ** math.floor(math.log10(most))
        return max(number * power for number in _ROUND_NUMBERS if number * power <= most)
    if not isinstance(given, Real) or not 0 < given < math.inf:
        raise InputError(f"exaggeration: expected a positive number, not {given!r}")
    return float(given)


def _frame(parts: Sequence[Floats]) -> Floats:
    """The map's lower left and upper right corners, (2, 2), round arrays of (points, 2)."""
    points = np.concatenate(parts)
    margin = _MARGIN * np.ptp(points, axis=0).max()
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def _layout(views: Sequence[_View]) -> tuple[Figure, Any]:
    """The figure, and its axes as (views, 2)."""
    count, (map_width, section_width, row) = len(views), np.max([_inches(view) for view in views], axis=0)
    figure = new_figure(map_width + section_width + 3, count * (row + 0.9) + 0.7)
    return figure, figure.subplots(count, 2, squeeze=False, width_ratios=[map_width, section_width])


def _inches(view: _View) -> tuple[float, float, float]:
    """The widths of the map and the section, and the height of their row."""
    sizes = view.frame[1] - view.frame[0]
    map_width, map_height = np.maximum(MAP_SIZE * sizes / sizes.max(), 1.5)
    width, height = view.curtain.high - view.curtain.low
    shape = view.stretch * (1 + 4 * _MARGIN) * height / width
    section_width = max(SECTION_WIDTH / max(shape, 1), SECTION_WIDTH / 3)
    return map_width, section_width, max(map_height, min(section_width * shape, SECTION_WIDTH))


def _fill(axes: Axes, polygons: Floats, values: Floats, colours: dict[str, Any], order: float) -> Any:
    """Edges of the polygons' own colour hide the seams between them."""
    filled = PolyCollection(
        list(polygons), array=values, edgecolors="face", linewidths=0.3, snap=False, zorder=order, **colours
    )
    return axes.add_collection(filled, autolim=False)


def _rule(axes: Axes, segments: Floats, order: float, **style: Any) -> None:
    """As one line with gaps, which is drawn far faster than a collection."""
    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*broken.T, color="black", zorder=order, solid_capstyle="butt", **style)


def _faintness(cells: float) -> float:
    """The opacity of the cells' edges, where so many cells lie side by side that edges could hide them."""
    return 0.3 * min(1.0, 40 / cells)


def _draw_map(
    axes: Axes, surface: TopSurface, values: Floats, colours: dict[str, Any], frame: Floats
) -> None:
    faint = _faintness(math.sqrt(len(surface.edges) / 4))
    layers = np.unique(surface.polygon_layers)[::-1]
    for layer, order in zip(layers, np.linspace(1, 1.9, len(layers)), strict=True):
        rows = np.flatnonzero(surface.polygon_layers == layer)
        rows = rows[np.argsort(surface.heights[rows], kind="stable")]
        _fill(axes, surface.polygons[rows], values[rows], colours, order)
        own = surface.edge_layers == layer
        _rule(axes, surface.edges[own & ~surface.breaks], order, linewidth=0.3, alpha=faint)
        _rule(axes, surface.edges[own & surface.breaks], order, linewidth=0.7)
    (left, bottom), (right, top) = frame
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x (m)", ylabel="y (m)")
    axes.set(aspect="equal", facecolor="0.85")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=max(2, round(5 * (right - left) / max(right - left, top - bottom))))


def _draw_route(axes: Axes, corners: Floats) -> None:
    axes.plot(*corners.T, color="black", linewidth=1, linestyle="--")
    for name, (end, inner) in (("A", corners[:2]), ("B", corners[:-3:-1])):
        away = 8 * (end - inner) / np.linalg.norm(end - inner)
        axes.annotate(name, end, away, textcoords="offset points", ha="center", va="center", weight="bold")


def _draw_section(
    axes: Axes, curtain: Curtain, values: Floats, colours: dict[str, Any], stretch: float
) -> Any:
    filled = _fill(axes, curtain.polygons, values, colours, 1)
    _rule(axes, curtain.edges, 1, linewidth=0.3, alpha=_faintness(math.sqrt(len(curtain.polygons) / 4)))
    _rule(axes, curtain.outline, 1, linewidth=0.7)
    (_, bottom), (length, top) = curtain.low, curtain.high
    margin = _MARGIN * (top - bottom)
    axes.set(xlim=(0, length), ylim=(bottom - margin, top + 3 * margin), aspect=stretch, facecolor="0.85")
    axes.set(xlabel="distance from A (m)", ylabel="z (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    for name, place, side in (("A", 0.008, "left"), ("B", 0.992, "right")):
        axes.text(place, 0.985, name, transform=axes.transAxes, ha=side, va="top", weight="bold")
    return filled


def _mark_section(
    axes: Axes, plan: Plan, route: SectionLine, curtain: Curtain, wells: Sequence[WellMark]
) -> None:
    """The wells that come within a cell's width of the section, projected on it."""
    level = curtain.high[1] + _MARGIN * (curtain.high[1] - curtain.low[1])
    for well in wells:
        # A long well may cross the section between two of its own points.
        dense = np.linspace(well.path[:-1], well.path[1:], 33, axis=1).reshape(-1, 3)
        dense = dense if len(dense) else well.path
        distances, offsets = route.project(dense[:, :2])
        distances -= curtain.start
        near = (offsets <= plan.cell_width) & (abs(distances - distances.clip(0, curtain.high[0])) <= 1e-3)
        if near.any():
            track = np.where(near[:, None], np.column_stack([distances, dense[:, 2]]), np.nan)
            place, height = track[np.nanargmax(track[:, 1])]
            axes.plot([place, place], [height, level], color="black", linewidth=0.7)
            draw_well(axes, well, track, np.array([place, level]))
