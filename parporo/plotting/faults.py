"""The state of faults: along each in 2D, and in 3D face on or in perspective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, TwoSlopeNorm
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.plotting.fields import colour_scale, scalars_of
from parporo.plotting.figures import describe_time, literal, new_figure
from parporo.results.fault_surface import QUANTITIES, FaultSurface
from parporo.spelling import nearest

STATUSES = {"stuck": "0.8", "sliding": "tab:red", "open": "tab:blue"}
# More faults than this would make a picture too tall to read, or bury it in names.
MOST_ROWS, MOST_NAMES = 6, 12
# Seen face on, a fault hides parts of itself unless this share of its area faces one way...
FACING = 0.6
# ...and it is no thicker than this share of its length.
THICKNESS = 0.3
# A fault whose normal rises more than this is seen from above.
LYING = 0.8
# The least height of a view in perspective, over its width.
FLATTEST = 0.3
# Of the most negative Coulomb stress, the share that counts as zero.
ROUND_OFF = 1e-9
LABEL = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def draw_faults(surface: FaultSurface, time: float, fields: Sequence[str] = ()) -> Figure:
    for name in fields:
        if name not in QUANTITIES:
            raise InputError(f"faults have no field {name!r}{nearest(str(name), QUANTITIES)}")
    if not len(surface.numbers):
        raise InputError(f"there are no faces of a fault to draw at {describe_time(time)}")
    if not fields:
        moved = [name for name in ("slip", "opening") if surface.values[name].any()]
        stresses = "coulomb_stress", "shear_traction", "effective_normal_traction"
        fields = [*stresses, *([*moved, "status"] if moved else ["fault_pressure"])]
    # Those nearest to slipping come first.
    worst = surface.numbers[np.argsort(-surface.by_facet("coulomb_stress", largest=True), kind="stable")]
    names = [surface.names[number] for number in dict.fromkeys(worst.tolist())]
    figure, remark = (_along if surface.corners.shape[1] == 2 else _in_space)(surface, names, fields)
    figure.suptitle(", ".join(filter(None, [describe_time(time), remark])))
    return figure


def _scalars(name: str, values: Floats) -> tuple[str, Floats]:
    return (name, values) if name == "status" else scalars_of(name, name, values)


def _along(surface: FaultSurface, names: list[str], fields: Sequence[str]) -> tuple[Figure, str]:
    """A row for each fault, against the coordinate in which it is longer."""
    shown = names[:MOST_ROWS]
    figure = new_figure(3.1 * len(fields) + 0.4, (4.0 if len(shown) == 1 else 2.8) * len(shown))
    for name, panels in zip(shown, figure.subplots(len(shown), len(fields), squeeze=False), strict=True):
        fault = surface.only(name)
        points, ends = fault.values["points"], fault.corners[fault.loops.values.reshape(-1, 2)]
        axis = int(np.ptp(points, axis=0).argmax())
        order = np.argsort(points[:, axis], kind="stable")
        # The line breaks where it would leap a gap, or to another branch.
        reach = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)[fault.runs.rows[order]] / 2
        steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
        breaks = 1 + np.flatnonzero(steps > np.maximum(reach[1:], reach[:-1]))
        for axes, field in zip(panels, fields, strict=True):
            label, values = _scalars(field, fault.values[field][order])
            pair = [np.insert(part.astype(float), breaks, np.nan) for part in (points[order, axis], values)]
            # Depth runs up the page.
            axes.plot(*pair[:: -1 if axis else 1], ".-", markersize=2)
            position, value = (axes.yaxis, axes.xaxis) if axis else (axes.xaxis, axes.yaxis)
            position.set_label_text(f"{'xy'[axis]} (m)")
            value.set_label_text(label)
            if field == "status":
                value.set_ticks(range(len(STATUSES)), list(STATUSES))
            else:  # From zero, which also keeps round-off from filling the panel.
                (axes.axvline if axis else axes.axhline)(0.0, color="black", linewidth=0.6)
            axes.set_title(literal(name), fontsize="medium")
            axes.grid(alpha=0.3)
    return figure, f"the {len(shown)} of {len(names)} faults nearest to slipping" * (shown != names)


def _in_space(surface: FaultSurface, names: list[str], fields: Sequence[str]) -> tuple[Figure, str]:
    """Each facet in the colour of its mean."""
    polygons = surface.corners[surface.loops.padded(np.arange(len(surface.loops)))]
    view = _face_on(surface, polygons) if len(names) == 1 else None
    columns = min(len(fields), 2)
    rows = -(-len(fields) // columns)
    figure = new_figure(6.2 * columns, (2.9 if view else 4.3) * rows + 0.3)
    remark = literal(names[0]) if len(names) == 1 else ""
    for number, field in enumerate(fields):
        label, values = _scalars(field, surface.by_facet(field))
        axes: Any = figure.add_subplot(rows, columns, number + 1, projection=None if view else "3d")
        colours, limits = _colours(field, values)
        # Without smoothing, no seams show between the facets.
        style: dict[str, Any] = {"array": values, "antialiased": False, "linewidths": 0, "rasterized": True}
        if view:
            drawn = axes.add_collection(PolyCollection(list(polygons @ view[0].T), **style, **colours))
            axes.autoscale(tight=True)
            axes.set(xlabel=view[1][0], ylabel=view[1][1], facecolor="0.6")
        else:
            drawn = Poly3DCollection(polygons, **style, **colours)
            axes.add_collection3d(drawn)
            stretch = _frame(axes, surface, names)
        axes.set_title(label, fontsize="medium")
        unit = label.partition("(")[2].removesuffix(")")
        bar = figure.colorbar(
            drawn, ax=axes, pad=0.02 if view else 0.1, shrink=1 if view else 0.7, label=unit
        )
        bar.ax.set_yscale("linear")
        bar.ax.set_ylim(*limits)
        if field == "status":
            bar.set_ticks(range(len(STATUSES)), labels=list(STATUSES))
    if not view and stretch > 1:
        remark = ", ".join(filter(None, [remark, f"heights stretched {stretch} times"]))
    return figure, remark


def _colours(field: str, values: Floats) -> tuple[dict[str, Any], tuple[float, float]]:
    # Red wherever it is past its strength, which a sliding fault is by round-off alone.
    if field == "coulomb_stress" and values.min() < 0 < values.max() + ROUND_OFF * values.min():
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0.0, values.min(), values.max())}, (
            values.min(),
            values.max(),
        )
    if field != "status":
        return colour_scale(values)
    bounds = np.arange(len(STATUSES) + 1) - 0.5
    colours = {"cmap": ListedColormap(list(STATUSES.values())), "norm": BoundaryNorm(bounds, len(STATUSES))}
    return colours, (bounds[0], bounds[-1])


def _face_on(surface: FaultSurface, polygons: Floats) -> tuple[Floats, list[str]] | None:
    """The picture's two directions, (2, 3), with their labels; None if the fault is far from one plane."""
    areas, corners = surface.values["area"], polygons.reshape(-1, 3)
    normal = areas @ surface.values["normal"] / areas.sum()
    if (facing := np.linalg.norm(normal)) < FACING:
        return None
    if np.ptp(corners @ normal) / facing > THICKNESS * np.linalg.norm(np.ptp(corners, axis=0)):
        return None
    axes = [0, 1] if abs(normal[2]) > LYING * facing else [int(abs(normal[0]) > abs(normal[1])), 2]
    return np.eye(3)[axes], [f"{'xyz'[axis]} (m)" for axis in axes]


def _frame(axes: Any, surface: FaultSurface, names: list[str]) -> int:
    """Set the box, the view and the names. Returns by how much heights are stretched."""
    corners, normals = surface.corners[surface.loops.values], surface.by_facet("normal")
    low, high = corners.min(axis=0), corners.max(axis=0)
    width = (high - low)[:2].max()
    sizes = np.maximum(high - low, [0.2 * width, 0.2 * width, 1e-2 * width])
    stretch = max(1, int(FLATTEST * width / sizes[2]))
    for axis, middle, size in zip("xyz", (low + high) / 2, sizes, strict=True):
        axes.set(**{f"{axis}lim": (middle - size / 2, middle + size / 2), f"{axis}label": f"{axis} (m)"})
    axes.set_box_aspect(sizes * [1, 1, stretch], zoom=0.95)
    # Look at the faults from a little off their common normal.
    across = np.linalg.eigh((normals.T * surface.by_facet("area"))[:2] @ normals[:, :2])[1][:, -1]
    axes.view_init(elev=35, azim=np.degrees(np.arctan2(across[1], across[0])) % 180 - 150)
    axes.set_facecolor("none")
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):  # Pale facets need a darker ground.
        axis.set_pane_color("0.75")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize="small")
    axes.zaxis.labelpad = 12  # Depths have long numbers.
    axes.computed_zorder = False
    for name in names[:MOST_NAMES] if len(names) > 1 else ():
        points = surface.only(name).values["points"]
        axes.text(
            *points[points[:, 2].argmax()], literal(name), ha="center", va="bottom", zorder=10, bbox=LABEL
        )
    return stretch
