"""Wells as pictures mark them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation

from parporo.arrays import Floats
from parporo.expressions.field import Site
from parporo.mesh.distributed import DistributedMesh
from parporo.parallel.collective import collective
from parporo.problem.problem import Well

# The marker and the colour of each role.
_STYLES = {"injector": ("v", "#00b4ff"), "producer": ("o", "#00b050"), "well": ("s", "0.5")}
# At how many earlier times a well that is shut in is asked for its rate.
_SAMPLES = 64
# In points: how far a name stands from its marker, and its lines from each other.
_GAP, _LINE = 6, 11
_NAME = "_well name"  # the label of such a text; the underscore keeps it out of legends


@dataclass(frozen=True)
class WellMark:
    """`path` is (points, 3), in metres. `role` is by the last flow, and is "well" if there has been none."""

    name: str
    path: Floats
    role: str
    flowing: bool

    @property
    def head(self) -> Floats:
        """The highest point, (3,)."""
        return self.path[self.path[:, 2].argmax()]


def well_marks(mesh: DistributedMesh, wells: Sequence[Well], time: float) -> list[WellMark]:
    """As they are at `time`, in seconds. Collective."""
    marks = []
    for well in wells:
        path, found = np.array(well.path, dtype=float), (np.inf, "well", False)
        with collective(mesh.comm):
            distances = np.linalg.norm(mesh.geometry.cell_centres - path[0], axis=1)
            if len(distances):
                start = partial(np.reshape, path[0], (-1, 1, 1))
                site = Site(start, distances.argmin(keepdims=True), mesh.local.cell_data)
                found = (float(distances.min()), *_role(well, site, time))
        marks.append(WellMark(well.label, path, *mesh.comm.allreduce(found, min)[1:]))
    return marks


def draw_well(axes: Axes, well: WellMark, track: Floats, head: Floats) -> None:
    """Its open part along `track`, (points, 2), and its marker and name at `head`, (2,)."""
    marker, colour = _STYLES[well.role]
    axes.plot(
        *track.T,
        color=colour,
        linewidth=2,
        marker="o" if len(track) == 1 else "",
        markersize=3,
        path_effects=[withStroke(linewidth=3.6, foreground="black")],
    )
    axes.plot(
        *head,
        marker=marker,
        markersize=8,
        linestyle="",
        markerfacecolor=colour if well.flowing else "white",
        markeredgecolor="black" if well.flowing else colour,
        markeredgewidth=1 if well.flowing else 1.8,
        label=well.role + ("" if well.flowing else ", shut in"),
        clip_on=False,
        zorder=4,
    )
    # The name stands clear of the track.
    axes.annotate(
        well.name,
        tuple(head),
        (_GAP, -13 if np.nanmean(track[:, 1]) > head[1] else 4),
        textcoords="offset points",
        fontsize="small",
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
        zorder=5,
        label=_NAME,
    ).set_in_layout(False)


def part_names(figure: Figure) -> None:
    """Move each name that covers another, or another's marker, to the nearest free place beside its own."""
    panels = [
        [text for text in axes.texts if isinstance(text, Annotation) and text.get_label() == _NAME]
        for axes in figure.axes
    ]
    if max(map(len, panels)) < 2:
        return
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    scale = figure.dpi / 72
    for axes, names in zip(figure.axes, panels, strict=True):
        axes.apply_aspect()
        heads = axes.transData.transform(np.reshape([name.xy for name in names], (-1, 2))) / scale
        taken = [[head - (_GAP - 2), head + (_GAP - 2)] for head in heads]
        for name, head in zip(names, heads, strict=True):
            size, level = np.array([name.get_window_extent().width / scale, _LINE - 1]), name.xyann[1]
            lines = level + _LINE * np.array([0, -1, 1, -2, 2])
            offsets = np.array([(side, line) for line in lines for side in (_GAP, -_GAP - size[0])])
            low, (starts, ends) = (head + offsets)[:, None], np.swapaxes(taken, 0, 1)
            covered = (np.minimum(low + size, ends) - np.maximum(low, starts)).clip(0).prod(axis=2)
            best = offsets[covered.sum(axis=1).argmin()]
            name.xyann = tuple(best)
            taken.append([head + best, head + best + size])


def _role(well: Well, site: Site, time: float) -> tuple[str, bool]:
    """Rates are taken a little early, since a step that ends at a jump has the rate before it."""
    if not well.rated:  # Only the solution tells which way it flows.
        return "well", True
    sampled = well.rate.sample(site)
    breaks = [moment for moment in well.rate.breakpoints if 0 < moment < time]
    moments = np.union1d(np.linspace(0, time, _SAMPLES + 1)[1:], breaks)[::-1] * (1 - 1e-12)
    for number, moment in enumerate(moments):
        if rate := float(np.ravel(sampled(float(moment)))[0]):
            return "injector" if rate > 0 else "producer", number == 0
    return "well", False
