"""The faults as a VTU surface for each time, with a PVD index. Rank 0 writes them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parporo.errors import InputError
from parporo.files import sync, write_whole, writing
from parporo.model.state import State
from parporo.output import vtu
from parporo.output.ownership import FAULT_INDEX, FAULT_PIECE, PIECES, is_result
from parporo.parallel.collective import collective
from parporo.results.fault_state import FaultState
from parporo.results.fault_surface import QUANTITIES, FaultSurface, gather_surface

# VTK's numbers for the cells of a 2D and of a 3D mesh's faults.
LINE, POLYGON = 3, 7


def rewind(directory: Path, last_step: int) -> None:
    """Forget the surfaces after a step. On one rank."""
    if is_result(directory / FAULT_INDEX):
        vtu.rewind(directory, last_step, FAULT_INDEX, FAULT_PIECE)


class FaultSeries:
    """Goes on from the index that is there."""

    def __init__(self, directory: Path) -> None:
        self._index, self._folder = directory / FAULT_INDEX, directory / PIECES
        self._unsynced: list[Path] = []

    def write(self, state: State, record: FaultState) -> None:
        """Collective."""
        surface, path = gather_surface(record), self._folder / f"faults-{state.step:06d}.vtu"
        with collective(record.facets.space.comm), writing(path):
            if surface is not None:
                if path.exists() and not is_result(path):
                    raise InputError(f"{path} is not a result, and would be replaced; move it away")
                self._folder.mkdir(exist_ok=True)
                write_whole(path, _file(surface))
                entry = {state.step: vtu.index_entry(state.time, path)}
                vtu.write_index(self._index, vtu.read_index(self._index) | entry)
                self._unsynced.append(path)

    def sync(self) -> None:
        """Wait until the files are on the disk."""
        for path in [*self._unsynced, self._folder, self._index] if self._unsynced else ():
            with writing(path):
                if path.exists():
                    sync(path)
        self._unsynced.clear()


def _file(surface: FaultSurface) -> Iterator[bytes]:
    """A cell for each facet, with its means."""
    dimension, loops = surface.corners.shape[1], surface.loops
    data = {name: surface.by_facet(name) for name in (*QUANTITIES, "normal", "area")}
    data |= {"max_coulomb_stress": surface.by_facet("coulomb_stress", largest=True), "fault": surface.numbers}
    padding = (0, 0), (0, 3 - dimension)
    data = {name: np.pad(array, padding) if array.ndim > 1 else array for name, array in data.items()}
    kinds = np.full(len(loops), LINE if dimension == 2 else POLYGON, dtype=np.uint8)
    sections = [
        ("CellData", ' Scalars="coulomb_stress" Vectors="slip"', data),
        ("Points", "", {"Points": np.pad(surface.corners, padding)}),
        ("Cells", "", {"connectivity": loops.values, "offsets": loops.offsets[1:], "types": kinds}),
    ]
    return vtu.grid_file(len(surface.corners), len(loops), sections)
