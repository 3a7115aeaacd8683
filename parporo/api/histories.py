"""Where `Solution.history` finds its tables: in memory, or in a run's directory. Only rank 0 reads them."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.output.histories import Histories
from parporo.output.ownership import RECORD, is_history
from parporo.simulation import Analysis
from parporo.spelling import nearest

Columns = dict[str, Floats]
# Without the tables that a resumed run has set aside, such as probes.1.csv.
_TABLE = re.compile(r"probes|wells|boundaries|balance|faults|line-[\w-]+")


class KeptTables:
    """The rows that a run's CSV files would get, in memory. Its solutions share them."""

    def __init__(self, probes_only: bool = False) -> None:
        self._probes_only, self._step = probes_only, -1
        self._absence = "only the probes' is kept in memory, unless Simulation has histories=True"
        self._histories: Histories | None = None
        self._titles: dict[str, list[str]] = {}
        self._rows: dict[str, list[Floats]] = {}

    def add(self, analysis: Analysis) -> None:
        """The current state, unless it has been added or has no fields. Collective."""
        state = analysis.state
        if not state.solved or state.step == self._step:
            return
        with analysis.statistics.timer("output"):
            if self._step < 0:
                try:
                    self._histories = Histories(analysis, self._probes_only)
                    self._titles = self._histories.columns()
                except InputError as error:  # A line outside the mesh does not spoil the solve.
                    self._absence = str(error)
            self._step = state.step
            if histories := self._histories:
                values = histories.measure(state)
                for file in histories.names if analysis.comm.rank == 0 else ():
                    when = [[state.step, state.time]] * len(values[file])
                    rows = np.hstack([when, histories.places(file), values[file]])
                    self._rows.setdefault(file.removesuffix(".csv"), []).append(rows)

    def close(self) -> None:
        """Let go of the solvers, which a solution must not keep alive."""
        self._histories = None

    def columns(self, table: str) -> Columns:
        if not self._rows or (self._probes_only and table != "probes"):
            raise InputError(f"there is no history: {self._absence}")
        _require(table, self._rows)
        titles = ["step", "time", *self._titles[f"{table}.csv"]]
        return dict(zip(titles, np.concatenate(self._rows[table]).T, strict=True))


class StoredTables:
    """The CSV files of the run that is in `directory` now. They are read when asked for."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory.absolute()
        self._launch = self._last_launch()

    def columns(self, table: str) -> Columns:
        from parporo.plotting.tables import read_columns

        if self._last_launch() != self._launch:
            raise InputError(
                f"{self._directory} has been moved, or used by another run, since this solution was made; "
                "open the run again with Solution.read"
            )
        paths = sorted(self._directory.glob("*.csv"))
        _require(table, [path.stem for path in paths if _TABLE.fullmatch(path.stem) and is_history(path)])
        return read_columns(self._directory / f"{table}.csv")

    def _last_launch(self) -> tuple[int, int] | None:
        """Each launch replaces the record, and nothing else does."""
        with suppress(OSError):
            status = (self._directory / RECORD).stat()
            return status.st_ino, status.st_mtime_ns
        return None


def history_until(tables: KeptTables | StoredTables, table: str, step: int) -> Columns:
    """Each column as (times,), or for a line as (times, points)."""
    columns = tables.columns(table)
    steps = columns["step"] = columns["step"].astype(np.int64)
    rows = np.flatnonzero(steps <= step)
    if table.startswith("line-"):
        width = np.count_nonzero(steps == steps[0])
        rows = rows[: len(rows) - len(rows) % width].reshape(-1, width)
    return {name: column[rows] for name, column in columns.items()}


def _require(table: str, names: Collection[str]) -> None:
    if table not in names:
        hint = "; the case has no probe" if table == "probes" else nearest(table, names)
        raise InputError(f"there is no history {table!r}{hint}")
