"""The wells' rates, pressures and volumes against time, and their layers' rates at the end."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parporo.plotting.figures import describe_time, literal, new_figure, time_unit, unit_for
from parporo.plotting.histories import MOST_LABELS, MOST_MARKERS
from parporo.plotting.tables import read_columns, reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DAY = 86400.0


def _volume_unit(summary: Path) -> str:
    try:
        mesh = json.loads(summary.read_bytes())["mesh"]
        return "m³" if mesh["dimension"] == 3 or mesh.get("axisymmetric") else "m²"
    except (OSError, ValueError, LookupError, TypeError):  # The run has not ended.
        return "[m³, or m² in plane strain]"


def draw_wells(path: Path) -> Figure:
    """From wells.csv."""
    columns, volume = read_columns(path), _volume_unit(path.with_name("summary.json"))
    with reading(path):
        times = columns["time"]
        names = [heading[7:-1] for heading in columns if heading.startswith("volume[")]
        rates, pressures, volumes = (
            np.array([columns[f"{kind}[{name}]"] for name in names])
            for kind in ("rate", "pressure", "volume")
        )
    (length, unit), (scale, pascals) = time_unit(times[-1]), unit_for("pressure", pressures)
    rate_label = f"rate into the rock ({volume}/day)"
    curves = {rate_label: DAY * rates, f"volume injected ({volume})": volumes}
    if np.isfinite(pressures).any():
        curves[f"pressure in the bore{pascals}"] = pressures / scale
    layered = any(f"rate_2[{name}]" in columns for name in names)
    figure = new_figure(*((9, 6) if layered else (11, 3.4)))
    panels = figure.subplots(*((2, 2) if layered else (1, len(curves)))).ravel()
    for axes, (label, values) in zip(panels, curves.items()):
        axes.plot(times / length, values.T, ".-" if len(times) <= MOST_MARKERS else "-")
        axes.set(xlabel=f"time ({unit})", ylabel=label)
    for name in names if layered else ():
        shares: list[float] = []
        while (heading := f"rate_{len(shares) + 1}[{name}]") in columns:
            shares.append(DAY * columns[heading][-1])
        panels[-1].plot(shares, np.arange(len(shares)) + 1, ".-")
    if layered:
        panels[-1].set(
            xlabel=f"{rate_label}, {describe_time(times[-1])}", ylabel="layer, from the first point"
        )
        panels[-1].yaxis.get_major_locator().set_params(integer=True)
        panels[-1].invert_yaxis()
    for axes in panels:
        axes.grid(alpha=0.3)
    if len(names) <= MOST_LABELS:
        figure.legend(panels[0].lines, list(map(literal, names)), loc="outside right upper", fontsize="small")
    return figure
