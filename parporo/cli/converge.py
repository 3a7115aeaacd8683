"""`parporo converge`: errors and orders of convergence under refinement."""

from __future__ import annotations

import csv
import itertools
import math
import signal
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.activity import activity
from parporo.api import Case, Simulation
from parporo.case.build import read_time
from parporo.case.schema import SCHEMA
from parporo.case.sections import Sections
from parporo.cli.arguments import overrides
from parporo.errors import InputError
from parporo.files import set_aside, writing
from parporo.output.streams import is_output_lost
from parporo.parallel.collective import collective, on_root
from parporo.problem.problem import Output, Time

TIME_ORDERS = {"euler": 1, "bdf2": 2, "sdirk3": 3}
_FIELDS = ("displacement", "pressure")
_COLUMNS = {
    "cells": "{:d}",
    "h": "{:.3e}",
    "steps": "{:d}",
    "unknowns": "{:d}",
    "displacement": "{:.4e}",
    "displacement_order": "{:.2f}",
    "pressure": "{:.4e}",
    "pressure_order": "{:.2f}",
    "seconds": "{:.1f}",
}


def converge(comm: MPI.Intracomm, arguments: Namespace) -> int:
    given = Case.read(arguments.case, overrides(arguments), comm=comm)
    sections = Sections(given.tables)
    time, degree = read_time(sections["time"]), sections["discretization"]["degree"]
    if time.steady and arguments.time_only:
        raise InputError("--time-only: the case has time.steady, and so no steps to halve")
    path = (sections["output"]["directory"] or Output.directory) / "convergence.csv"
    rows: list[dict[str, Any]] = []
    for level, case in enumerate(_cases(comm, given, sections, arguments)):
        mesh = case.mesh.summary(comm)
        size = (mesh.get("section_measure", mesh["measure"]) / mesh["cells"]) ** (1 / mesh["dimension"])
        factor = 2.0**level if arguments.time_only else 1.0
        if rows and not (arguments.time_only or arguments.space_only):
            # The error in time then falls as fast as the error in space.
            factor = (rows[0]["h"] / size) ** ((degree + 1) / TIME_ORDERS[time.scheme])
        if not time.steady:
            finer = asdict(refined(time, factor))
            case = case.replace({"time": {name: finer[name] for name in SCHEMA["time"].keys}})
        with (
            activity(f"Level {level + 1}"),
            Simulation(case, comm, petsc_options=arguments.petsc_options) as simulation,
        ):
            with collective(comm), writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
            simulation.run()
            rows.append(_row(simulation.summary(), size, rows[-1] if rows else None, arguments.time_only))
        with collective(comm), writing(path):
            if comm.rank == 0:
                _report(path, rows)
        if on_root(comm, is_output_lost):
            return 128 + signal.SIGPIPE
    if comm.rank == 0:
        print(f"wrote {path}")
    return 0


def refined(time: Time, factor: float) -> Time:
    """With steps about `factor` times shorter."""
    times = None
    if time.times:
        ends = np.array([0.0, *time.times])
        pieces = np.linspace(ends[:-1], ends[1:], max(1, round(factor)) + 1, axis=1)
        times = tuple(pieces[:, 1:].ravel().tolist())
    return replace(
        time,
        steps=time.steps and max(1, round(time.steps * factor)),
        step=time.step and time.step / factor,
        times=times,
        tolerance=time.tolerance and time.tolerance / factor ** TIME_ORDERS[time.scheme],
    )


def _cases(comm: MPI.Intracomm, case: Case, sections: Sections, arguments: Namespace) -> Iterator[Case]:
    levels = 3 if arguments.levels is None else arguments.levels
    if not sections.all("exact"):
        raise InputError(
            "exact: `converge` measures errors against the case's [exact] table, which is missing"
        )
    if any(name in sections["refine"] for name in SCHEMA["refine"].keys):
        raise InputError(
            "refine: `converge` measures orders on meshes of its own; leave this table out with "
            "--set 'refine={}', or run the case to see its passes"
        )
    if arguments.meshes and (arguments.time_only or arguments.levels is not None):
        raise InputError("--meshes gives the levels, so it cannot go with --levels or --time-only")
    if not 1 <= levels <= 16:
        raise InputError(f"--levels must be from 1 to 16, not {levels}")
    if arguments.meshes:
        with collective(comm):
            for path in arguments.meshes if comm.rank == 0 else ():
                if not path.exists():
                    raise InputError(f"--meshes: there is no file {path}")
        yield from (case.replace({"mesh.file": path}) for path in arguments.meshes)
    elif arguments.time_only:
        yield from itertools.repeat(case, levels)
    elif cells := sections["mesh"]["cells"]:
        for level in range(levels):
            yield case.replace({"mesh.cells": [count * 2**level for count in cells]})
    else:
        raise InputError("mesh: only mesh.cells can be refined; list files with --meshes, or use --time-only")


def _row(
    summary: dict[str, Any], size: float, previous: dict[str, Any] | None, in_time: bool
) -> dict[str, Any]:
    row = {
        "cells": summary["mesh"]["cells"],
        "h": size,
        "steps": summary["steps"],
        "unknowns": summary["unknowns"]["total"],
    }
    for name in _FIELDS:
        row[name], row[f"{name}_order"] = summary["errors"][name], None
        if previous and previous[name] > 0 and row[name] > 0:
            ratio = row["steps"] / previous["steps"] if in_time else previous["h"] / size
            if not math.isclose(ratio, 1):
                row[f"{name}_order"] = math.log(previous[name] / row[name]) / math.log(ratio)
    relative = {f"{name}_relative": summary["errors"][f"{name}_relative"] for name in _FIELDS}
    return row | relative | {"seconds": summary["seconds"]["total"]}


def _report(path: Path, rows: list[dict[str, Any]]) -> None:
    """Prints the last row and rewrites the file, so that a study cut short keeps what it found."""
    titles = [name.rpartition("_")[2] for name in _COLUMNS]
    widths = [6 if title == "order" else max(len(title), 10) for title in titles]
    if len(rows) == 1:
        if path.exists():
            print(f"kept the earlier table as {set_aside(path)}")
        print(*map(str.rjust, titles, widths))
    cells = ["" if rows[-1][name] is None else form.format(rows[-1][name]) for name, form in _COLUMNS.items()]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(*map(str.rjust, cells, widths))
