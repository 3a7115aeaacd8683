"""Where `Solution.history` finds its tables: in memory, or in a run's directory. Only rank 0 reads them."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.output.folder import RECORD, is_history
from parporo.spelling import nearest

Columns = dict[str, Floats]
# Without the tables that a resumed run has set aside, such as probes.1.csv.
_TABLE = re.compile(r"probes|boundaries|balance|line-[\w-]+")


class KeptTables:
    """The rows of a run in memory. Its solutions share them.

    absence: why there are none, if so.
    titles: each table's columns.
    rows: for each step, each table's (rows, columns).
    """

    def __init__(self, probes_only: bool = False) -> None:
        self.absence = "only the probes' is kept in memory, unless Simulation has histories=True"
        self.probes_only = probes_only
        self.titles: dict[str, list[str]] = {}
        self.rows: list[dict[str, Floats]] = []

    def columns(self, table: str) -> Columns:
        if not self.rows or (self.probes_only and table != "probes"):
            raise InputError(f"there is no history: {self.absence}")
        _require(table, self.titles)
        return dict(zip(self.titles[table], np.concatenate([row[table] for row in self.rows]).T, strict=True))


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
