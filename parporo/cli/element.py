"""`parporo element`: a laboratory test on one point of a case's material."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from parporo.api.element import ElementCurves, run_element_test
from parporo.case import read_settings
from parporo.case.sections import Sections, as_rows
from parporo.case.settings import assign, parse_assignment
from parporo.errors import InputError
from parporo.files import write_whole, writing
from parporo.output.names import csv_row
from parporo.plotting.figures import require_matplotlib, save, unit_for

# The table shows this many steps on the way to each target.
SHOWN_STEPS = 4
_HEADINGS = {
    "axial_strain": "axial",
    "volumetric_strain": "volume",
    "axial_stress": "axial",
    "lateral_stress": "lateral",
    "deviator_stress": "q",
    "mean_pressure": "P",
    "pore_pressure": "pore",
}


def element(arguments: Namespace) -> None:
    settings = read_settings(MPI.COMM_SELF, arguments.case)
    for assignment in arguments.set:
        settings = assign(settings, *parse_assignment(assignment))
    Sections(settings)
    materials = as_rows("material", settings.get("material"))
    if not materials:
        raise InputError("material: the case needs at least one [[material]]")
    number = 0 if arguments.material is None and len(materials) == 1 else arguments.material
    if number not in range(len(materials)):
        raise InputError(f"--material: say which [[material]] to test, from 0 to {len(materials) - 1}")
    options = (arguments.test, arguments.strain, arguments.stress, arguments.steps, arguments.at)
    curves = run_element_test(f"material.{number}", materials[number], *options, dashes="--")
    print(f"{arguments.test} test of material.{number}: strains, then effective stresses")
    print(*_table(curves, arguments.steps), *(f"note: {note}" for note in curves.notes), sep="\n")
    path = arguments.output / f"element-{arguments.test}.csv"
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    rows = [list(curves), *(map(repr, row) for row in np.column_stack([*curves.values()]).tolist())]
    write_whole(path, (csv_row(row).encode() for row in rows))
    print(f"wrote {path}")
    try:
        require_matplotlib()
    except InputError as error:
        print(f"note: {error}", file=sys.stderr)
        return
    with writing(path := path.with_suffix(".png")):
        save(curves.plot(), path)
    print(f"wrote {path}")


def _table(curves: ElementCurves, steps: int) -> Iterator[str]:
    stresses = unit_for("pressure", np.array([curves[name] for name in _HEADINGS]))
    units = {name: (0.01, " (%)") if name.endswith("strain") else stresses for name in _HEADINGS}
    if curves.test != "undrained":
        del units["pore_pressure"]
    yield "".join(f"{_HEADINGS[name] + unit:>14}" for name, (_, unit) in units.items())
    starts = np.arange(0, len(curves["axial_strain"]) - 1, steps)
    for row in np.unique(starts[:, None] + np.linspace(0, steps, SHOWN_STEPS + 1).astype(int)):
        # Rounded, so that a balanced stress or volume prints as zero.
        yield "".join(f"{round(curves[name][row] / size, 6) + 0:14.5g}" for name, (size, _) in units.items())
