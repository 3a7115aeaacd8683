"""Probes against time, and lines at several times."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parporo.arrays import Floats
from parporo.plotting.figures import describe_time, literal, new_figure, time_unit, unit_for
from parporo.plotting.tables import read_columns, reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TIMES = 6
MOST_MARKERS = 40
MOST_LABELS = 10  # As many as there are colours.


def draw_probes(path: Path) -> Figure:
    columns = read_columns(path)
    with reading(path):
        times = columns["time"]
        probes = [heading[9:-1] for heading in columns if heading.startswith("pressure[")]
        if not probes:
            raise KeyError("pressure[NAME]")
        quantities = _quantities([heading.partition("[")[0] for heading in columns])
        curves = {what: [columns[f"{what}[{probe}]"] for probe in probes] for what in quantities}
    length, unit = time_unit(times[-1])
    figure = _draw(times / length, f"time ({unit})", curves, probes, len(times) <= MOST_MARKERS)
    # Steps that grow geometrically crowd the left edge of a linear axis.
    if np.median(times) < 0.03 * times[-1]:
        for axes in figure.axes:
            axes.set_xscale("log", nonpositive="mask")
    return figure


def draw_fault_history(path: Path) -> Figure:
    """The faults that come nearest to slipping."""
    columns = read_columns(path)
    with reading(path):
        names = [heading[5:-1] for heading in columns if heading.startswith("area[")]
        if not names:
            raise KeyError("area[NAME]")
        kinds = "max_coulomb_stress", "slipping_area", "area", "max_slip"
        stress, slipping, area, slip = (
            np.array([columns[f"{kind}[{name}]"] for name in names]) for kind in kinds
        )
    shown = np.sort(np.argsort(-np.nan_to_num(stress, nan=-np.inf).max(axis=1), kind="stable")[:MOST_LABELS])
    curves = {"area at or past its strength (%)": 100 * slipping / np.where(area > 0, area, np.nan)}
    for field, values in {"coulomb_stress": stress, **({"slip": slip} if slip.any() else {})}.items():
        scale, unit = unit_for(field, values)
        curves[f"largest {field}{unit}"] = values / scale
    times, figure = columns["time"], new_figure(4 * len(curves) + 1, 3.4)
    length, unit = time_unit(times[-1])
    for axes, (label, values) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        lines = axes.plot(times / length, values[shown].T, ".-" if len(times) <= MOST_MARKERS else "-")
        axes.set(xlabel=f"time ({unit})", ylabel=label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylim(0, max(figure.axes[0].get_ylim()[1], 1))
    figure.legend(lines, [literal(names[row]) for row in shown], loc="outside right upper", fontsize="small")
    return figure


def draw_line(path: Path) -> Figure:
    columns = read_columns(path)
    with reading(path):
        steps, counts = np.unique(columns["step"], return_counts=True)
        steps = steps[counts == counts[0]]
        chosen = steps[np.unique(np.linspace(len(steps) - 1, 0, MOST_TIMES).round().astype(int))]
        rows = [columns["step"] == step for step in chosen]
        curves = {what: [columns[what][row] for row in rows] for what in _quantities(list(columns))}
        labels = [describe_time(columns["time"][row][0]) for row in rows]
        distances = columns["distance"][rows[0]]
    return _draw(distances, "distance along the line (m)", curves, labels, False)


def _quantities(headings: Sequence[str]) -> list[str]:
    return ["pressure", *(name for axis in "xyz" if (name := f"displacement_{axis}") in headings)]


def _draw(
    abscissa: Floats, against: str, curves: dict[str, list[Floats]], labels: Sequence[str], markers: bool
) -> Figure:
    rows = 2 if len(curves) == 4 else 1
    figure = new_figure(*((9, 6) if rows == 2 else (11, 3.4)))
    panels = figure.subplots(rows, len(curves) // rows, squeeze=False).ravel()
    # One scale for all components, so that the round-off in one that vanishes looks like zero.
    moved = np.array([series for what, series in curves.items() if what != "pressure"])
    for axes, (what, series) in zip(panels, curves.items(), strict=True):
        field, values = ("pressure", np.array(series)) if what == "pressure" else ("displacement", moved)
        scale, unit = unit_for(field, values)
        axes.plot(abscissa, np.transpose(series) / scale, ".-" if markers else "-")
        least = 0.01 * np.abs(moved).max(initial=0.0, where=np.isfinite(moved)) / scale
        if what != "pressure" and max(map(abs, axes.get_ylim())) < least:
            axes.set_ylim(-least, least)
        axes.set(xlabel=against, ylabel=what + unit)
        axes.grid(alpha=0.3)
    if len(labels) <= MOST_LABELS:
        plain = list(map(literal, labels))
        figure.legend(panels[0].lines, plain, loc="outside right upper", fontsize="small")
    return figure
