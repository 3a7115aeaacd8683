"""Measuring the histories of a run that writes no files."""

from __future__ import annotations

import numpy as np

from parporo.activity import activity
from parporo.api.histories import KeptTables
from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.output.histories import Histories
from parporo.simulation import Analysis


class HistoryKeeper:
    """Fills `tables`, on rank 0, with the rows that the CSV files would get. It is free until `measure`."""

    def __init__(self, engine: Analysis, probes_only: bool) -> None:
        self._engine, self.tables, self._step = engine, KeptTables(probes_only), -1
        self._histories: Histories | None = None
        self._places: dict[str, Floats] = {}

    def measure(self) -> None:
        """Add the current state, unless it has been added or has no fields. Collective."""
        engine = self._engine
        with activity("Finding the initial state"):
            state = engine.state
        if not state.solved or state.step == self._step:
            return
        with activity("Measuring the probes and balances"), engine.statistics.timer("output"):
            if self._step < 0:
                self._begin()
            self._step, rows = state.step, self._histories and self._histories.measure(state)
            if rows and engine.comm.rank == 0:
                whole = {}
                for name, places in self._places.items():
                    count = len(self.tables.titles[name]) - 2 - places.shape[1]
                    values = np.asarray(rows[f"{name}.csv"])[:, -count:]
                    whole[name] = np.hstack([[[state.step, state.time]] * len(places), places, values])
                self.tables.rows.append(whole)

    def _begin(self) -> None:
        try:
            self._histories = Histories(self._engine, self.tables.probes_only)
        except InputError as error:  # A line outside the mesh does not spoil the solve.
            self.tables.absence = str(error)
            return
        for file, titles in self._histories.columns().items():
            name, places = file.removesuffix(".csv"), self._histories.places(file)
            if titles and (name == "probes" or not self.tables.probes_only):
                self.tables.titles[name] = ["step", "time", *titles]
                self._places[name] = np.zeros((1, 0)) if places is None else places
