"""CSV tables that grow by a step: probes, lines, boundaries and the fluid's balance."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from parporo.errors import InputError
from parporo.output.files import set_aside, write_at, write_whole, writing
from parporo.output.folder import is_history
from parporo.parallel.collective import collective
from parporo.problem.problem import Line
from parporo.problem.spelling import describe_point
from parporo.results.balance import MassBalance
from parporo.simulation import Simulation
from parporo.stepping.state import State

Rows = list[list[float]]


class Table:
    """One file, on one rank. It keeps the rows up to `last_step` of a table with the same columns."""

    def __init__(
        self, path: Path, columns: Iterable[str], last_step: int, say: Callable[[str], None]
    ) -> None:
        self._path = path
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(["step", "time", *columns])
        heading = text.getvalue().encode(errors="backslashreplace")
        with writing(path):
            if path.exists() and not is_history(path):
                raise InputError(f"{path} is not a result, and would be replaced; choose another --output")
            self._size = _kept_bytes(path, heading, last_step) if path.exists() else 0
            if not self._size:
                if path.exists():
                    say(f"the columns of {path.name} have changed; its rows so far are in {set_aside(path)}")
                write_whole(path, [heading])
                self._size = len(heading)
            self._file = path.open("r+b", buffering=0)
            self._file.truncate(self._size)

    def append(self, state: State, rows: Rows) -> None:
        start = f"{state.step},{float(state.time)!r},"
        data = "".join([f"{start}{','.join(map(repr, row))}\n" for row in rows]).encode()
        with writing(self._path):
            try:
                write_at(self._file.fileno(), data, self._size)
            except OSError:
                self._file.truncate(self._size)
                raise
        self._size += len(data)

    def sync(self) -> None:
        with writing(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


def _kept_bytes(path: Path, heading: bytes, last_step: int) -> int:
    with path.open("rb") as file:
        if file.read(len(heading)) != heading:
            return 0
        size = len(heading)
        for line in file:
            step = line.partition(b",")[0]
            if not (line.endswith(b"\n") and step.isdigit() and int(step) <= last_step):
                break
            size += len(line)
    return size


class Histories:
    """Building it, `open` and `measure` are collective. The rest does not communicate; rank 0 writes."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._tables: dict[str, Table] = {}
        self._lines = {}
        for name, line in _file_names(simulation.problem.lines):
            points = np.linspace(line.start, line.end, line.points)
            sampler = simulation.sampler(points)
            with collective(simulation.comm):
                if not sampler.inside.any():
                    ends = " to ".join(map(describe_point, points[[0, -1]]))
                    raise InputError(f"{line.key}: the line from {ends} is outside the mesh")
            places = np.column_stack([np.linalg.norm(points - points[0], axis=1), points])
            self._lines[name] = sampler, places

    def open(self, directory: Path, last_step: int, say: Callable[[str], None]) -> None:
        """Begin the tables, or go on from their rows up to `last_step`."""
        simulation = self._simulation
        boundaries = simulation.balances.boundaries(simulation.state)
        axes = "xyz"[: simulation.mesh.dimension]
        sample = [*(f"displacement_{axis}" for axis in axes), "pressure"]
        totals = [*(f"{kind}_{axis}" for kind in ("force", "reaction") for axis in axes), "outflow"]
        # A user's name never starts a cell, so no spreadsheet takes it for a formula.
        columns = {
            "probes.csv": [f"{what}[{probe.name}]" for probe in simulation.problem.probes for what in sample],
            "boundaries.csv": [f"{what}[{name}]" for name in boundaries for what in totals],
            "balance.csv": [field.name for field in fields(MassBalance)],
        } | {name: ["distance", *axes, *sample] for name in self._lines}
        with collective(simulation.comm):
            for name, titles in columns.items():
                if titles and simulation.comm.rank == 0:
                    self._tables[name] = Table(directory / name, titles, last_step, say)

    def measure(self, state: State) -> dict[str, Rows]:
        """Each table's new rows."""
        simulation = self._simulation
        mass = simulation.balances.mass(state)
        boundaries = simulation.balances.boundaries(state).values()
        rows: dict[str, Any] = {
            "probes.csv": [
                [
                    x
                    for probe in simulation.probes().values()
                    for x in (*probe["displacement"], probe["pressure"])
                ]
            ],
            "boundaries.csv": [
                [x for side in boundaries for x in (*side.force, *side.reaction, side.outflow)]
            ],
            "balance.csv": [list(vars(mass).values())],
        }
        for name, (sampler, places) in self._lines.items():
            rows[name] = np.column_stack([places, simulation.sample(sampler)]).tolist()
        return rows

    def append(self, state: State, rows: dict[str, Rows]) -> None:
        for name, table in self._tables.items():
            table.append(state, rows[name])

    def sync(self) -> None:
        for table in self._tables.values():
            table.sync()

    def close(self) -> None:
        while self._tables:
            self._tables.popitem()[1].close()


def _file_names(lines: Iterable[Line]) -> Iterator[tuple[str, Line]]:
    """Names that stay inside the folder, and differ on file systems that ignore case."""
    taken = set()
    for number, line in enumerate(lines):
        stem = re.sub(r"[^\w-]", "_", line.name)[:50]
        while stem.casefold() in taken:
            stem += f"-{number}"
        taken.add(stem.casefold())
        yield f"line-{stem}.csv", line
