"""CSV tables that grow by a step: probes, lines, boundaries, faults and the fluid's balance."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import fields
from io import FileIO
from pathlib import Path

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.files import set_aside, write_at, write_whole, writing
from parporo.model.state import State
from parporo.output.names import csv_row, distinct
from parporo.parallel.collective import collective
from parporo.results.balance import MassBalance
from parporo.results.fault_totals import TOTALS, fault_totals
from parporo.results.observables import components
from parporo.simulation import Analysis
from parporo.spelling import describe_point

# Further tables are opened for each write, since a process may have as few as 256 files open.
KEPT_OPEN = 16
# Text is made for this many rows at a time.
ROWS_AT_ONCE = 4096
# In characters of up to four bytes, so that a file's name stays under 255 bytes.
LONGEST_NAME = 50
# Lines that are going to write more rows than this get a note. A column takes about 18 bytes.
MANY_ROWS, COLUMN_BYTES = 10_000_000, 18
STRESS_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")


class HistoryFile:
    """One file, on one rank. It keeps the rows up to `last_step` of a table with the same columns.

    places: (rows, columns), the first columns of each step's rows, which never change.
    """

    def __init__(
        self,
        path: Path,
        columns: Iterable[str],
        last_step: int,
        say: Callable[[str], None],
        places: Floats,
        keep_open: bool,
    ) -> None:
        self._path, titles = path, ["step", "time", *columns]
        self._templates = _templates(places, len(titles) - 2)
        heading = csv_row(titles).encode(errors="backslashreplace")
        with writing(path):
            self._size = _kept_bytes(path, heading, last_step) if path.exists() else 0
            if not self._size:
                if path.exists():
                    say(f"the columns of {path.name} have changed; its rows so far are in {set_aside(path)}")
                write_whole(path, [heading])
                self._size = len(heading)
            os.truncate(path, self._size)
            self._file = FileIO(path, "r+") if keep_open else None

    def append(self, state: State, values: Floats) -> None:
        """`values` is (rows, columns), without the places. The rows are added wholly or not at all."""
        start, size = f"{state.step},{float(state.time)!r},", self._size
        with writing(self._path), self._opened() as file:
            try:
                for template, some in zip(self._templates, _runs(values), strict=True):
                    data = (template.replace("@", start) % tuple(some.ravel().tolist())).encode()
                    write_at(file.fileno(), data, size)
                    size += len(data)
            except OSError:
                file.truncate(self._size)
                raise
        self._size = size

    def sync(self) -> None:
        with writing(self._path), self._opened() as file:
            os.fsync(file.fileno())

    def close(self) -> None:
        with suppress(OSError):
            if self._file:
                self._file.close()

    def _opened(self) -> AbstractContextManager[FileIO]:
        return nullcontext(self._file) if self._file else FileIO(self._path, "r+")


def _runs(rows: Floats) -> Iterator[Floats]:
    return (rows[start : start + ROWS_AT_ONCE] for start in range(0, len(rows), ROWS_AT_ONCE))


def _templates(places: Floats, columns: int) -> list[str]:
    """The text of each run of rows, with `@` for the step and time and `%r` for each value."""
    row = "@" + ",".join(["%r"] * places.shape[1] + ["%%r"] * (columns - places.shape[1])) + "\n"
    return [row * len(some) % tuple(some.ravel().tolist()) for some in _runs(places)]


def _kept_bytes(path: Path, heading: bytes, last_step: int) -> int:
    with path.open("rb") as file:
        # Earlier releases quoted fewer titles.
        theirs = b"".join(file.readline() for _ in range(heading.count(b"\n")))
        if theirs != heading and not _have_same_titles(theirs, heading):
            return 0
        size = len(theirs)
        for line in file:
            step = line.partition(b",")[0]
            if not (line.endswith(b"\n") and step.isdigit() and int(step) <= last_step):
                break
            size += len(line)
    return size


def _have_same_titles(*headings: bytes) -> bool:
    with suppress(csv.Error):
        first, second = (list(csv.reader([heading.decode(errors="replace")])) for heading in headings)
        return first == second and headings[0].endswith(b"\n")
    return False


class Histories:
    """Building it, `open` and `measure` are collective. The rest does not communicate; rank 0 writes.

    names: those of its files. With `probes_only` it measures those and the wells.
    """

    def __init__(self, simulation: Analysis, probes_only: bool = False) -> None:
        self._simulation, self._probes_only = simulation, probes_only
        self._tables: dict[str, HistoryFile] = {}
        lines = () if probes_only else simulation.problem.lines
        stems = distinct((line.name[:LONGEST_NAME] for line in lines), r"[^\w-]", str.casefold)
        ends = np.cumsum([line.points for line in lines], dtype=int).tolist()
        self._lines = {
            f"line-{stem}.csv": slice(end - line.points, end) for stem, line, end in zip(stems, lines, ends)
        }
        self.names = ["probes.csv"] if simulation.problem.probes else []
        self.names += ["wells.csv"] if simulation.problem.wells else []
        self.names += [] if probes_only else ["boundaries.csv", "balance.csv", *self._lines]
        self.names += ["faults.csv"] if simulation.problem.faults and not probes_only else []
        # The path of the stress matters to a law with a history. Other cases are spared its cost.
        self._stresses = any(material.law.variables for material in simulation.problem.materials)
        if lines:
            self._place_lines()

    def _place_lines(self) -> None:
        """All at once, since each search and each sampling has a cost that grows with the mesh."""
        simulation, lines = self._simulation, self._simulation.problem.lines
        with activity("Placing the lines"):
            points = np.concatenate([np.linspace(line.start, line.end, line.points) for line in lines])
            self._sampler = simulation.sampler(points)
        inside = simulation.in_mesh(self._sampler)
        with collective(simulation.comm):
            for line, rows in zip(lines, self._lines.values()):
                if not inside[rows].any():
                    ends = " to ".join(map(describe_point, (line.start, line.end)))
                    raise InputError(f"{line.key}: the line from {ends} is outside the mesh")

    def places(self, name: str) -> Floats:
        """(rows, columns), the part of a table that never changes: a line's distances and coordinates."""
        if name not in self._lines:
            return np.zeros((1, 0))
        points = self._sampler.points[self._lines[name]]
        return np.column_stack([np.linalg.norm(points - points[0], axis=1), points])

    def _note_size(self) -> None:
        simulation, time = self._simulation, self._simulation.problem.time
        fixed = time.end / time.step if time.step and not time.tolerance else 0
        samples = sum(line.points for line in simulation.problem.lines)
        if (rows := samples * (time.steps or len(time.times or ()) or fixed)) > MANY_ROWS:
            size = rows * COLUMN_BYTES * (2 * simulation.mesh.dimension + 2)
            note = (
                f"the lines' {samples:,} samples are written at every step, which makes about "
                f"{size / 1e9:.2g} GB of CSV; lower line.points to write less"
            )
            if note not in simulation.notes:
                simulation.notes.append(note)

    def columns(self) -> dict[str, list[str]]:
        """Each table's titles, after the step and the time. Collective."""
        simulation = self._simulation
        boundaries = simulation.boundaries(simulation.state)
        axes = "xyz"[: simulation.mesh.dimension]
        sample = [*components("displacement", len(axes)), "pressure"]
        totals = [*(f"{kind}_{axis}" for kind in ("force", "reaction") for axis in axes), "outflow"]
        # A user's name never starts a cell, so no spreadsheet takes it for a formula.
        probed = sample + [f"effective_stress_{part}" for part in STRESS_ORDER] * self._stresses
        return {
            "probes.csv": [f"{what}[{probe.name}]" for probe in simulation.problem.probes for what in probed],
            "boundaries.csv": [f"{what}[{name}]" for name in boundaries for what in totals],
            "wells.csv": simulation.wells.columns(),
            "balance.csv": [field.name for field in fields(MassBalance)],
            "faults.csv": [f"{what}[{fault.name}]" for fault in simulation.problem.faults for what in TOTALS],
        } | {name: ["distance", *axes, *sample] for name in self._lines}

    def open(self, directory: Path, last_step: int, say: Callable[[str], None]) -> None:
        """Begin the tables, or go on from their rows up to `last_step`."""
        comm, columns = self._simulation.comm, self.columns()
        with collective(comm):
            for number, name in enumerate(self.names if comm.rank == 0 else ()):
                self._tables[name] = HistoryFile(
                    directory / name, columns[name], last_step, say, self.places(name), number < KEPT_OPEN
                )
        self._note_size()

    @activity("Measuring the probes and balances")
    def measure(self, state: State) -> dict[str, Floats]:
        """Each table's new values, as (rows, columns)."""
        simulation = self._simulation
        stresses = simulation.probed_stresses() if self._stresses else {}
        single = {
            "probes.csv": [
                value
                for name, probe in simulation.probes().items()
                for value in (*probe["displacement"], probe["pressure"], *stresses.get(name, ()))
            ]
        }
        if simulation.problem.wells:
            single["wells.csv"] = simulation.wells.row(simulation.system, state)
        if not self._probes_only:
            sides = simulation.boundaries(state).values()
            single["boundaries.csv"] = [
                x for side in sides for x in (*side.force, *side.reaction, side.outflow)
            ]
            single["balance.csv"] = list(vars(simulation.balances.mass(state)).values())
        if "faults.csv" in self.names:
            faults = fault_totals(simulation.system, simulation.faults(state)).values()
            single["faults.csv"] = [x for totals in faults for x in totals.values()]
        rows = {name: np.array([row], dtype=float) for name, row in single.items()}
        if self._lines:
            if self._sampler.space is not simulation.system.space:
                self._place_lines()  # The equations of a checkpoint or a later phase have taken over.
            samples = simulation.sample(self._sampler)
            rows |= {name: samples[some] for name, some in self._lines.items()}
        return rows

    def append(self, state: State, rows: dict[str, Floats]) -> None:
        for name, table in self._tables.items():
            table.append(state, rows[name])

    def sync(self) -> None:
        for table in self._tables.values():
            table.sync()

    def close(self) -> None:
        while self._tables:
            self._tables.popitem()[1].close()
