"""The faults' state on one rank, for files, pictures and scripts. Faults are small beside their mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats, Integers, Ragged
from parporo.results.fault_state import FaultState

QUANTITIES = (
    "coulomb_stress",
    "normal_traction",
    "effective_normal_traction",
    "shear_traction",
    "fault_pressure",
    "slip",
    "opening",
    "status",
)


@dataclass(frozen=True)
class FaultSurface:
    """Facets in the order of their ids, and so the same from any number of ranks.

    numbers: (facets,), of each one's fault in `names`.
    loops: each facet's rows of `corners`, (corners, dimension), turning about its normal.
    runs: each facet's rows of `values`, which has the `points`, `area`, `normal` and `QUANTITIES`.
    """

    names: list[str]
    numbers: Integers
    corners: Floats
    loops: Ragged
    runs: Ragged
    values: dict[str, NDArray[Any]]

    def take(self, facets: Integers) -> FaultSurface:
        runs = self.runs.take(facets)
        values = {name: array[runs.values] for name, array in self.values.items()}
        runs = Ragged(runs.offsets, np.arange(len(runs.values)))
        return FaultSurface(
            self.names, self.numbers[facets], self.corners, self.loops.take(facets), runs, values
        )

    def only(self, name: str) -> FaultSurface:
        return self.take(np.flatnonzero(self.numbers == self.names.index(name)))

    def by_facet(self, name: str, largest: bool = False) -> NDArray[Any]:
        """Each facet's mean, or its largest value. The status is always the largest, and the area a sum."""
        values, starts, areas = self.values[name], self.runs.offsets[:-1], self.values["area"]
        if largest or name == "status":
            return np.maximum.reduceat(values, starts)
        totals = np.add.reduceat(areas, starts)
        return totals if name == "area" else (np.add.reduceat(values.T * areas, starts, axis=-1) / totals).T


def gather_surface(record: FaultState) -> FaultSurface | None:
    """On rank 0, and None on the others. Collective."""
    facets, mesh = record.facets, record.facets.space.mesh
    owned, points = slice(facets.numbering.owned), slice(facets.point_numbering.owned)
    loops = mesh.local.faces.take(facets.facets[owned])
    corners = loops.values[np.lexsort([np.arange(len(loops.values)) * facets.signs[loops.rows], loops.rows])]
    values = {"points": facets.points, "area": facets.weights, "normal": facets.normals[facets.rows]}
    values |= {name: getattr(record, name.removeprefix("fault_")) for name in QUANTITIES}
    layout = facets.numbering.ids[owned], facets.numbers[owned], np.diff(facets.offsets)[owned], loops.counts
    mine = (
        *layout,
        mesh.points.ids[corners],
        mesh.local.points[corners],
        *(array[points] for array in values.values()),
    )
    if (parts := mesh.comm.gather(mine)) is None:
        return None
    ids, numbers, counts, sizes, corner_ids, positions, *arrays = map(
        np.concatenate, zip(*parts, strict=True)
    )
    _, first, corners = np.unique(corner_ids, return_index=True, return_inverse=True)
    loops, runs = Ragged.from_counts(sizes, corners), Ragged.from_counts(counts, np.arange(counts.sum()))
    names, values = [fault.name for fault in facets.faults], dict(zip(values, arrays, strict=True))
    return FaultSurface(names, numbers, positions[first], loops, runs, values).take(np.argsort(ids))
