"""Each well's rate, pressure and volume, and how its layers share the rate."""

from __future__ import annotations

from collections.abc import Iterator
from math import isnan, nan
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.trace import trace_path
from parporo.model.state import State
from parporo.model.system import System
from parporo.problem.problem import Problem, Well
from parporo.terms.bore_calibration import legs_of
from parporo.terms.bore_field import nearest_on
from parporo.terms.bores import CLOSED, HELD, RATED
from parporo.terms.wells import RATE, Wells

CONTROLS = {CLOSED: "closed", RATED: "rate", HELD: "pressure"}
# A stretch shorter than this share of the path is no layer of its own.
SHORTEST_LAYER = 1e-6
# A net rate below this share of what the layers exchange is round-off, and has no shares.
NO_NET_RATE = 1e-9
# Flow against a well's rate is noted from this share of that rate.
REVERSED = 1e-3


class WellReport:
    """For the whole problem and mesh, so that it is the same in every phase. Everything is collective.

    A layer is the stretch of a bore within one cell, counted from its first point.
    """

    def __init__(self, problem: Problem, mesh: DistributedMesh) -> None:
        self._wells, self._reversed = problem.wells, set[str]()
        self._stops = {well.key: _stops(mesh, well) for well in self._wells if well.radius and well.path[1:]}

    def __call__(self, system: System, state: State) -> dict[str, dict[str, Any]]:
        """By name. A bore has a `control`, and one along a path has `layers`."""
        space, bores, found = system.space, system.bores, {}
        if system.problem.wells:
            rates = space.sum(state.loads.wells[RATE]).tolist()
            found = {well.key: {"rate": rate} for well, rate in zip(system.problem.wells, rates, strict=True)}
        layers = {key: np.zeros(len(stops) - 1) for key, stops in self._stops.items()}
        if bores:
            flows, pressures, controls = bores.measure(
                state.loads, space.split(state.vector).pressure, state.remainder
            )
            for number, (well, rate) in enumerate(
                zip(bores.wells, bores.totals(flows).tolist(), strict=True)
            ):
                pressure, entry = float(pressures[number]), found[well.key]
                entry["rate"] = entry["rate"] if controls[number] == RATED else rate
                entry |= {
                    "pressure": None if isnan(pressure) else pressure,
                    "control": CONTROLS[controls[number]],
                }
                if well.key in layers:
                    own = bores.owners == number
                    rows = np.searchsorted(self._stops[well.key][1:-1], bores.places[own])
                    layers[well.key] = space.sum(np.bincount(rows, flows[own], len(layers[well.key])))
        report = {}
        for well in self._wells:
            entry = {"rate": 0.0, "pressure": None, "volume": state.well_volumes.get(well.label, 0.0)}
            entry |= {"control": CONTROLS[CLOSED]} if well.radius else {}
            report[well.label] = entry | found.get(well.key, {})
            if well.key in layers:
                report[well.label]["layers"] = _layers(self._stops[well.key], layers[well.key])
        return report

    def columns(self) -> list[str]:
        """Those of wells.csv. Not collective."""
        titles = []
        for well in self._wells:
            layers = range(1, len(self._stops.get(well.key, ())))
            kinds = [
                "rate",
                "pressure",
                "volume",
                *(f"{kind}_{n}" for n in layers for kind in ("rate", "share")),
            ]
            titles += [f"{kind}[{well.label}]" for kind in kinds]
        return titles

    def row(self, system: System, state: State) -> list[float]:
        values = []
        for entry in self(system, state).values():
            values += [entry["rate"], entry["pressure"], entry["volume"]]
            values += [layer[kind] for layer in entry.get("layers", ()) for kind in ("rate", "share")]
        return [nan if value is None else value for value in values]

    def notes(self, system: System, state: State) -> Iterator[str]:
        """Once for each well whose limit drives it the other way."""
        if not (system.bores and system.bores.limited.any()):
            return
        asked = system.term(Wells).rates(state.loads)
        for well in system.bores.wells:
            rate, given = state.well_rates.get(well.label, 0.0), asked[well.label]
            if rate * given < -REVERSED * given**2 and well.key not in self._reversed:
                self._reversed.add(well.key)
                yield (
                    f"{well.key}.pressure: at t = {state.time:.6g} the rock's pressure is past this limit, "
                    f"so the well {'produces' if given > 0 else 'injects'}, against its rate. The limit is "
                    "the whole pressure at its first point; move it, or end the well's `active` window."
                )


def describe_wells(system: System) -> Iterator[str]:
    """A line for each bore. Not collective."""
    if bores := system.bores:
        unit = "m^3/(Pa s)" if system.space.whole_body else "m^2/(Pa s)"
        for well, index, fraction in zip(bores.wells, bores.indices, bores.fractions, strict=True):
            control = (
                "its pressure" if not well.rated else "its rate" + ", up to a limit" * bool(well.pressure)
            )
            line = f"well {well.label!r}: radius {well.radius:g} m, skin {well.skin:g}, held to {control}, "
            line += f"index {index:.4g} {unit} to its cells"
            yield line + (
                f"; on the boundary, so rates are those of {fraction:.3g} of the well" * (fraction < 1)
            )


def _stops(mesh: DistributedMesh, well: Well) -> Floats:
    """The distances along the path at which it enters other cells, with its two ends."""
    path = np.array(well.path, dtype=float)
    cells, starts, ends, _ = trace_path(mesh, path)
    legs, lengths = legs_of(path), np.linalg.norm(ends - starts, axis=1)
    whole, middles = (
        np.linalg.norm(np.diff(path, axis=0), axis=1).sum(),
        nearest_on(legs, (starts + ends) / 2)[1],
    )
    first, last = middles - lengths / 2, middles + lengths / 2
    # A bend within a cell starts no layer.
    goes_on = (cells == cells[:, None]) & (abs(first[:, None] - last) < SHORTEST_LAYER * whole)
    stops = np.sort(np.concatenate([[0.0, whole], *mesh.comm.allgather(first[~goes_on.any(axis=1)])]))
    return np.append(stops[:-1][np.diff(stops) > SHORTEST_LAYER * whole], whole).clip(0.0)


def _layers(stops: Floats, rates: Floats) -> list[dict[str, float | None]]:
    net = float(rates.sum())
    shared = abs(net) > NO_NET_RATE * abs(rates).sum()
    rows = zip(stops[:-1].tolist(), stops[1:].tolist(), rates.tolist(), strict=True)
    return [
        {"from": a, "to": b, "rate": rate, "share": rate / net if shared else None} for a, b, rate in rows
    ]
