"""Convergence, from `parporo converge`, and scaling, from scripts/studies/scaling.py. Neither starts MPI."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parporo.plotting.figures import new_figure
from parporo.plotting.tables import read_columns, reading
from parporo.text import read_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PHASES = ("total", "setup", "assembly", "solve")
# The errors are L² norms over space and time, of the strain and of the pressure.
_ERROR_UNITS = {"displacement": "m$^{d/2}$ s$^{1/2}$", "pressure": "Pa m$^{d/2}$ s$^{1/2}$"}


def draw_convergence(path: Path) -> Figure:
    """Errors against h, or against the steps if the mesh stayed, with the order between the levels."""
    columns = read_columns(path)
    figure = new_figure(9, 3.8)
    figure.suptitle("Errors over space and time, in $d$ dimensions")
    with reading(path):
        in_time = len(columns["h"]) > 1 and np.ptp(columns["h"]) == 0
        sizes = columns["steps" if in_time else "h"]
        against = "number of time steps" if in_time else "cell size h (m)"
        for axes, (field, unit) in zip(figure.subplots(1, 2), _ERROR_UNITS.items(), strict=True):
            errors, orders = columns[field], columns[f"{field}_order"]
            axes.plot(sizes, errors, "o-")
            axes.set(xscale="log", xlabel=against, ylabel=f"error in {field} ({unit})")
            if (errors > 0).any():
                axes.set_yscale("log", nonpositive="mask")
            for level in np.flatnonzero(np.isfinite(orders[1:])):
                middle = [np.sqrt(values[level] * values[level + 1]) for values in (sizes, errors)]
                axes.annotate(
                    f"order {orders[level + 1]:.2f}",
                    middle,
                    (5 if in_time else -5, 5),
                    textcoords="offset points",
                    horizontalalignment="left" if in_time else "right",
                )
            axes.set_xticks(sizes, [f"{size:.0f}" if in_time else f"{size:.3g}" for size in sizes])
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
    return figure


def draw_scaling(path: Path) -> Figure:
    """Seconds, iterations and memory against ranks."""
    with reading(path):
        rows = json.loads(read_text(path))
        names = ("ranks", "cells", "efficiency", "iterations", "memory", *PHASES)
        column = {name: np.array([float(row[name]) for row in rows]) for name in names}
        ranks, strong = column["ranks"], np.ptp(column["cells"]) == 0
    figure = new_figure(12, 3.8)
    times, iterations, memory = figure.subplots(1, 3, sharex=True)
    for phase in PHASES:
        times.plot(ranks, column[phase], "o-", label=phase)
    times.plot(ranks, column["total"] * column["efficiency"], "k:", label="ideal")
    times.set(ylabel="wall time (s)", yscale="log")
    times.legend(fontsize="small")
    for axes, key, label in (
        (iterations, "iterations", "number of iterations per linear solve"),
        (memory, "memory", "peak memory of the largest rank (MiB)"),
    ):
        axes.plot(ranks, column[key], "o-")
        axes.set(ylabel=label, ylim=(0, 1.15 * max(*column[key], 1)))
    times.set_xscale("log", base=2)
    for axes in figure.axes:
        axes.set_xticks(ranks, [f"{count:.0f}" for count in ranks])
        axes.set_xlabel("number of ranks")
        axes.grid(alpha=0.3)
    figure.suptitle("Strong scaling" if strong else "Weak scaling")
    return figure
