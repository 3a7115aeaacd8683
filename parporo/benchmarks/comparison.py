"""Computed curves beside their references, and their picture."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parporo.arrays import Floats
from parporo.plotting.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DAY = 86400.0
PLANE = ("x (m)", "y (m)")


@dataclass(frozen=True)
class Curve:
    """The reference is NaN where it does not hold."""

    label: str
    abscissa: Floats
    computed: Floats
    reference: Floats


@dataclass(frozen=True)
class Panel:
    """Curves of one quantity. Labels end with their unit in brackets; `logarithmic` is of the abscissa."""

    quantity: str
    against: str
    curves: list[Curve]
    logarithmic: bool = False

    @property
    def error(self) -> float:
        """The largest difference, over the largest reference value."""
        differences = np.concatenate([curve.computed - curve.reference for curve in self.curves])
        references = np.concatenate([curve.reference for curve in self.curves])
        holds = ~np.isnan(references)
        return float(abs(differences[holds]).max() / abs(references[holds]).max())


@dataclass(frozen=True)
class GriddedField:
    """A field on a grid of points, (ordinates, abscissas), which is NaN outside the body.

    outline: (2, points), a line of the reference to draw over it, which makes the picture true to scale.
    """

    quantity: str
    axes: tuple[str, str]
    abscissas: Floats
    ordinates: Floats
    values: Floats
    outline: Floats | None = None


@dataclass(frozen=True)
class Comparison:
    """`reference` says what the curves are held against; `figures` are further measured numbers."""

    reference: str
    panels: list[Panel]
    summary: dict[str, Any]
    sections: list[GriddedField] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    def draw(self, path: Path) -> None:
        """Write a PNG. Needs matplotlib."""
        figure = self.figure(path.stem)
        figure.savefig(path, dpi=80, metadata={"Software": None}, pil_kwargs={"optimize": True})

    def figure(self, name: str) -> Figure:
        count = len(self.panels) + len(self.sections)
        rows = 1 + (count > 3)
        figure = new_figure(10, 3.3 * rows)
        figure.suptitle(f"{name}: parporo (dots) against {self.reference} (lines)")
        places = iter(figure.subplots(rows, count // rows, squeeze=False).flat)
        for section, axes in zip(self.sections, places, strict=False):
            signed = np.nanmin(section.values) < -0.2 * np.nanmax(section.values)
            limit = float(np.nanmax(np.abs(section.values)))
            colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
            picture = axes.pcolormesh(section.abscissas, section.ordinates, section.values, **colours)
            figure.colorbar(picture, label=section.quantity)
            axes.set(xlabel=section.axes[0], ylabel=section.axes[1])
            if section.outline is not None:
                axes.plot(*section.outline, color="tab:red", linewidth=1)
                axes.set_aspect("equal")
        for panel, axes in zip(self.panels, places, strict=True):
            for curve in panel.curves:
                (line,) = axes.plot(curve.abscissa, curve.reference, linewidth=1, label=curve.label)
                dots = slice(None, None, 1 + len(curve.abscissa) // 60)
                axes.plot(curve.abscissa[dots], curve.computed[dots], ".", color=line.get_color(), ms=5)
            scale = "log" if panel.logarithmic else "linear"
            axes.set(xlabel=panel.against, ylabel=panel.quantity, xscale=scale)
            axes.set_title(f"within {100 * panel.error:.2g}%", fontsize="medium")
            axes.legend(fontsize="small")
        return figure
