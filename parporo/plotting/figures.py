"""What all pictures share: the figure, its file, and readable units."""

from __future__ import annotations

import math
from functools import partial
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 120
LONGEST_LABEL = 60  # A longer one leaves the axes no room.
_UNITS = {
    "displacement": "m",
    "pressure": "Pa",
    "pressure_change": "Pa",
    "effective_stress": "Pa",
    "total_stress": "Pa",
    "preconsolidation": "Pa",
    "darcy_flux": "m/s",
    **dict.fromkeys(("slip", "opening"), "m"),
    **dict.fromkeys(("normal_traction", "effective_normal_traction", "shear_traction"), "Pa"),
    **dict.fromkeys(("coulomb_stress", "fault_pressure"), "Pa"),
    **dict.fromkeys(("mobility", "mobility_xx", "mobility_yy", "mobility_zz"), "m²/(Pa s)"),
    **dict.fromkeys(("strain", "fluid_content", "damage", "error_estimate"), "dimensionless"),
    **dict.fromkeys(
        ("plastic_strain", "equivalent_plastic_strain", "yielded", "failure_mechanism"), "dimensionless"
    ),
}
_SMALL = {-9: "n", -6: "µ", -3: "m", 0: ""}
_PREFIXES = {"m": _SMALL, "m/s": _SMALL, "Pa": {0: "", 3: "k", 6: "M", 9: "G"}}
_TIME_UNITS = (("year", 365.25 * 86400), ("day", 86400), ("h", 3600), ("min", 60))


def require_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise InputError("pictures need matplotlib: pip install 'parporo[plot]', or pip install matplotlib")


def new_figure(width: float, height: float) -> Figure:
    """In inches. It is not pyplot's, so it opens no window and is freed like any object."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure((width, height), dpi=DOTS_PER_INCH, layout="constrained")
    # A notebook shows it by this, whether or not pyplot has been set up.
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, bbox_inches="tight")


def literal(name: str) -> str:
    """A user's name as a label: no mathematics, and no control character, which would spoil an SVG file."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)
    shown = shown if len(shown) <= LONGEST_LABEL else f"{shown[: LONGEST_LABEL - 1]}…"
    # A legend leaves out the labels that start with an underscore.
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def unit_for(field: str, values: Floats) -> tuple[float, str]:
    """What to divide a field's values by, and the end of its label: 1e6 and " (MPa)"."""
    unit = _UNITS.get(field, "SI units")  # Only its author knows the unit of a law's own field.
    largest = float(np.abs(values).max(initial=0.0, where=np.isfinite(values)))
    prefixes = _PREFIXES.get(unit, {0: ""})
    power = 3 * math.floor(math.log10(largest) / 3) if largest else 0
    power = min(max(power, min(prefixes)), max(prefixes))
    return 10.0**power, f" ({prefixes[power]}{unit})"


def time_unit(seconds: float) -> tuple[float, str]:
    """The length and name of the unit that suits a span of time."""
    return next(((length, name) for name, length in _TIME_UNITS if seconds >= 3 * length), (1.0, "s"))


def describe_time(seconds: float) -> str:
    length, name = time_unit(seconds)
    return f"t = {seconds / length:.4g} {name}" + "s" * (name in ("day", "year"))


def _png(figure: Figure) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", bbox_inches="tight")
    return buffer.getvalue()
