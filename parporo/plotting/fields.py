"""Fields on a 2D mesh or on a slice of a 3D one. Each pixel shows the cell's own polynomial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.mesh.distributed import DistributedMesh
from parporo.plotting.figures import describe_time, literal, new_figure, unit_for
from parporo.plotting.section import PlaneCut
from parporo.results.fields import Fields
from parporo.results.observables import Observable

PIXELS = 120_000
# Height over width. A section beyond these is drawn stretched.
FLATTEST, TALLEST = 0.15, 2.5
# More lines than this would hide the field.
MOST_EDGES = 10_000
BANDS = 33  # Odd, so that zero is in the middle of one.

# These are unbounded at the edge of a load, so their colours end at this quantile of what is above zero.
PEAKED, BULK = ("plastic_strain", "equivalent_plastic_strain"), 0.98

# Each name that was asked for, with what it stands for.
Chosen = Sequence[tuple[str, Observable]]


def draw_fields(
    fields: Fields,
    mesh: DistributedMesh,
    time: float,
    chosen: Chosen,
    plane: str | None,
    window: Sequence[float] | None,
) -> Figure:
    """A vector or tensor is shown by its norm. Collective."""
    section = PlaneCut(mesh, plane)
    if window is not None:
        section.narrow(window)
    width, height = section.high - section.low
    shape = float(np.clip(height / width, FLATTEST, TALLEST))
    columns, rows = round((PIXELS / shape) ** 0.5), round((PIXELS * shape) ** 0.5)
    names = list(dict.fromkeys(item.field for _, item in chosen))
    with activity("Evaluating the fields"):
        sampled = fields.each_at(names, section.pixels(columns, rows))

    figure, panels = _layout(len(chosen), shape)
    for axes, (name, item) in zip(panels, chosen, strict=True):
        label, values = scalars_of(name, item.field, item.of(sampled[item.field]))
        _draw(axes, section, values.reshape(rows, columns), shape, label, name in PEAKED)
    figure.suptitle(", ".join(filter(None, [describe_time(time), section.title])))
    return figure


def scalars_of(name: str, field: str, values: Floats) -> tuple[str, Floats]:
    """A label with a unit, and (points,) in that unit: `values`, or the norms of (points, *shape)."""
    if values.ndim > 1:
        name, values = f"|{name}|", np.linalg.norm(values.reshape(len(values), -1), axis=1)
    scale, unit = unit_for(field, values)
    return literal(name) + unit, values / scale


def colour_scale(values: Floats) -> tuple[dict[str, Any], tuple[float, float]]:
    """matplotlib's `cmap` and `norm` for the values, and the part of the scale that they use."""
    low, high = _range(values)
    size = max(-low, high)
    # Pale is the value nearest zero, whatever the sign.
    signed = min(-low, high) > 0.1 * size
    colours = "RdBu_r" if signed else "YlGnBu" if high >= -low else "YlGnBu_r"
    norm = Normalize(-size, size) if signed else Normalize(low, high)
    return {"cmap": colormaps[colours].resampled(BANDS), "norm": norm}, (low, high)


def default_fields(names: Sequence[str], dimension: int, wet: bool) -> tuple[str, ...]:
    pressure = "pressure_change" if "pressure_change" in names else "pressure"
    shown = (
        "damage",
        "equivalent_plastic_strain",
        "failure_mechanism" if "failure_mechanism" in names else "yielded",
        "error_estimate",
    )
    inelastic = (name for name in shown if name in names)
    return *[pressure] * wet, f"displacement_{'xyz'[dimension - 1]}", *inelastic


def _layout(count: int, shape: float) -> tuple[Figure, Sequence[Axes]]:
    """Flat panels stand one above the other, and the others in rows."""
    columns = 1 if shape < 0.45 else 2 if count == 4 else min(count, 3)
    rows, width = -(-count // columns), 7.0 if shape < 0.45 else min(3.6, 4.2 / shape)
    figure = new_figure(columns * (width + 1.8), rows * (width * shape + 0.85) + 0.35)
    figure.set_layout_engine("compressed")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _draw(axes: Axes, section: PlaneCut, values: Floats, shape: float, label: str, peaked: bool) -> None:
    (left, bottom), (right, top) = section.low, section.high
    capped = peaked and (values > 0).any()
    top_value = np.quantile(values[values > 0], BULK) if capped else np.inf
    colours, limits = colour_scale(values.clip(0, top_value) if capped else values)
    image = axes.imshow(
        values,
        **colours,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect=shape * (right - left) / (top - bottom),
        interpolation="bilinear",
        interpolation_stage="data",
    )
    if len(section.edges) <= MOST_EDGES:
        axes.add_collection(LineCollection(list(section.edges), colors="black", linewidths=0.4, alpha=0.3))
    axes.add_collection(LineCollection(list(section.outline), colors="black", linewidths=0.8))
    axes.set(xlabel=f"{'xyz'[section.axes[0]]} (m)", ylabel=f"{'xyz'[section.axes[1]]} (m)")
    axes.set(xlim=(left, right), ylim=(bottom, top), facecolor="0.85")
    axes.set_title(label, fontsize="medium")
    # The title names the field, and a flat panel's bar has room for the unit alone.
    unit = label.rpartition("(")[2].removesuffix(")")
    bar = axes.figure.colorbar(
        image,
        ax=axes,
        aspect=min(40 * shape, 20),
        pad=0.02,
        label=unit,
        extend="max" if capped else "neither",
    )
    bar.ax.set_ylim(*limits)


def _range(values: Floats) -> tuple[float, float]:
    """Widened for a field that is constant but for round-off, which then gets one colour."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    size = max(-low, high)
    margin = (0.1 * size or 1.0) if high - low <= 1e-7 * size else 0.0
    return low - margin, high + margin
