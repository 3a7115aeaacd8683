"""The curves of an element test."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from parporo.arrays import Floats
from parporo.plotting.figures import new_figure, unit_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {
    "axial_strain": "axial strain",
    "lateral_strain": "lateral strain",
    "volumetric_strain": "volumetric strain",
    "axial_stress": "axial effective stress",
    "lateral_stress": "lateral effective stress",
    "deviator_stress": "deviator stress q",
    "mean_pressure": "mean effective pressure P",
    "pore_pressure": "excess pore pressure",
}
# Each test's title, and what its first two panels show against the axial strain.
_PANELS = {
    "drained": ("Drained triaxial test", "deviator_stress", "volumetric_strain"),
    "undrained": ("Undrained triaxial test", "deviator_stress", "pore_pressure"),
    "oedometer": ("Oedometer test", "axial_stress", "lateral_stress"),
    "uniaxial": ("Uniaxial test", "axial_stress", "lateral_strain"),
}


def draw_element_test(test: str, curves: Mapping[str, Floats]) -> Figure:
    title, first, second = _PANELS[test]
    pairs = [("axial_strain", first), ("axial_strain", second), ("mean_pressure", "deviator_stress")]
    figure = new_figure(11, 3.6)
    figure.suptitle(title)
    for axes, pair in zip(figure.subplots(1, 3), pairs, strict=True):
        shown = []
        for name, axis in zip(pair, (axes.xaxis, axes.yaxis), strict=True):
            size, unit = (0.01, " (%)") if name.endswith("strain") else unit_for("pressure", curves[name])
            shown.append(curves[name] / size)
            axis.set_label_text(_LABELS[name] + unit)
        axes.plot(*shown, marker="o", markevery=[0])
        axes.grid(alpha=0.3)
        # A laboratory draws compression to the right, and upwards.
        if -curves["axial_strain"].min() > curves["axial_strain"].max():
            axes.xaxis.set_inverted(pair[0] == "axial_strain")
            axes.yaxis.set_inverted(pair[1] in ("axial_stress", "lateral_stress"))
    return figure
