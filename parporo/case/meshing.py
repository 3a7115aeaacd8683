"""The mesh that a case describes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parporo.activity import activity
from parporo.arrays import Floats, Integers
from parporo.case.burden import read_burden, with_burden
from parporo.case.schema import MAXIMUM_CELLS_PER_RANK
from parporo.case.sections import Section
from parporo.errors import InputError
from parporo.expressions.burden import IN_BURDEN
from parporo.mesh.burden.extent import padded
from parporo.mesh.distribute import distribute, in_order_of_ids
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.repair.axes import AXES, is_corner_point, recovered_axes
from parporo.mesh.rings import beside_axis
from parporo.parallel.collective import collective, on_root
from parporo.spelling import counted


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    """Starts the message of an `InputError` with the key that led to it."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(key):
            error.args = (f"{key}: {error}",)
        raise


class MeshSource:
    """Makes the mesh when it is first needed, so that most faults in a case are found before. Collective."""

    def __init__(
        self, comm: MPI.Intracomm, section: Section, ready: FaceMesh | DistributedMesh | None
    ) -> None:
        self.comm, self._section, self._ready = comm, section, ready
        self.axisymmetric: bool = section["axisymmetric"]
        self._whole: FaceMesh | None = None
        self._burden, self._added = read_burden(section), 0
        self._given = comm.bcast(ready is not None)
        self._generated = not self._given and "file" not in section
        if self._generated:
            self._check_box()

    @property
    def dimension(self) -> int:
        known = self._generated and not self.axisymmetric
        return len(self._section["cells"]) if known else self.mesh.dimension

    @property
    def cell_labels(self) -> Integers | None:
        """The burden's cells follow those of the file."""
        if (labels := getattr(self._whole, "labels", None)) is None:
            return None
        return np.append(labels, labels.max() + 1 + np.arange(self._added))

    @cached_property
    def mesh(self) -> DistributedMesh:
        return beside_axis(self._make()) if self.axisymmetric else self._make()

    def _make(self) -> DistributedMesh:
        section = self._section
        if isinstance(self._ready, DistributedMesh):
            return self._ready
        if self._generated:
            from parporo.mesh.generate import generate

            shape, cells = section["shape"], section["cells"]
            size = section["size"] or (1.0,) * len(cells)
            seed, perturbation = section["seed"], section["perturbation"]
            with activity("Generating the mesh"):
                return self._surrounded(lambda comm: generate(comm, shape, cells, size, seed, perturbation))
        if self._given:
            return self._distribute(self._ready if self.comm.rank == 0 else None)
        return self._read(section["file"])

    def add_cell_array(self, name: str, read: Callable[[], Floats], source: str) -> None:
        """`read` runs on rank 0, and gives the values of all cells in the order of the mesh's file."""
        from parporo.mesh.load import values_by_cell

        mesh = self.mesh
        ids = self.comm.gather(mesh.cells.ids[: mesh.cells.owned])
        parts, marks = [], mesh.local.cell_data.get(IN_BURDEN, np.zeros(0))
        own = mesh.cells.total - self.comm.allreduce(int(marks.sum()))
        with activity(f"Reading {source}"), collective(self.comm):
            if ids is not None:
                values = read()
                if len(values) != mesh.cells.total or len(values) in getattr(self._whole, "listings", ()):
                    if self._whole is not None:
                        values = values_by_cell(self._whole, values, source)
                    elif len(values) != own:
                        raise InputError(f"{source}: has {len(values)} rows, but the mesh has {own} cells")
                    values = padded(values, mesh.cells.total)
                parts = [np.asarray(values[part], dtype=float) for part in ids]
        mesh.local.cell_data[name] = self.comm.scatter(parts)

    def find_grid_axes(self) -> bool:
        """Whether the mesh is a corner-point grid. If so, it now has the cell array `AXES`."""
        return _find_grid_axes(self.mesh)

    def _read(self, path: Path) -> DistributedMesh:
        from parporo.mesh.load import load_mesh
        from parporo.mesh.stored import is_stored

        section = self._section
        if on_root(self.comm, lambda: is_stored(path)):
            return self._surrounded(lambda comm: self._read_stored(comm, path))
        whole = None
        with blamed_on("mesh.file"), collective(self.comm):
            if self.comm.rank == 0:
                files = section["boundary_files"] or ()
                whole = load_mesh(path, scale=section["scale"], glue=section["glue"], boundary_files=files)
        return self._distribute(whole)

    def _read_stored(self, comm: MPI.Intracomm, path: Path) -> DistributedMesh:
        from parporo.mesh.stored import read_stored

        section = self._section
        with blamed_on("mesh.file"), activity(f"Reading {Path(path).name}"):
            for name in ("scale", "glue", "boundary_files"):
                if name in section and section[name] != section.table.keys[name].default:
                    raise InputError(
                        f"{path} is already converted; give mesh.{name} to `parporo convert` instead"
                    )
            return read_stored(comm, path)

    def _surrounded(self, make: Callable[[MPI.Intracomm], DistributedMesh]) -> DistributedMesh:
        """The mesh that `make` spreads over some ranks. A burden needs the whole of it on rank 0."""
        if self._burden is None:
            return make(self.comm)
        whole = None
        with collective(self.comm):
            if self.comm.rank == 0:
                alone = make(MPI.COMM_SELF)
                _find_grid_axes(alone)  # while its points still tell them
                whole = in_order_of_ids(alone)
        return self._distribute(whole)

    def _distribute(self, whole: FaceMesh | None) -> DistributedMesh:
        """Of the whole mesh only the numbering of its cells is kept, since a source may outlive a run."""
        if whole is not None:
            none = np.arange(0)
            points, faces, cells = whole.points[none], whole.faces.take(none), whole.face_cells[none]
            self._whole = replace(
                whole, points=points, faces=faces, face_cells=cells, regions={}, boundaries={}, cell_data={}
            )
        if self._burden is not None:
            with collective(self.comm):
                if whole is not None:
                    own, whole = whole.cell_count, with_burden(whole, self._burden)
                    self._added = whole.cell_count - own
        with activity("Partitioning the mesh"):
            return distribute(self.comm, whole)

    def _check_box(self) -> None:
        section = self._section
        if "cells" not in section:
            raise InputError("mesh: needs mesh.file, or mesh.cells to generate a box")
        cells = section["cells"]
        if len(cells) not in (2, 3):
            raise section.error("cells", f"expected 2 or 3 numbers, not {len(cells)}")
        if "size" in section and len(section["size"]) != len(cells):
            raise section.error(
                "size", f"has {len(section['size'])} lengths, but mesh.cells has {len(cells)} numbers"
            )
        count = math.prod(cells) * (math.factorial(len(cells)) if section["shape"] == "simplex" else 1)
        if count > MAXIMUM_CELLS_PER_RANK * self.comm.size:
            raise section.error(
                "cells",
                f"{count:.3g} cells are too many: the limit is {MAXIMUM_CELLS_PER_RANK:,} a rank, "
                f"and this run has {self.comm.size}",
            )


def _find_grid_axes(mesh: DistributedMesh) -> bool:
    if AXES in mesh.local.cell_data or not is_corner_point(mesh.local):
        return AXES in mesh.local.cell_data
    with activity("Finding the axes of the cells"):
        axes, found = recovered_axes(mesh.local, mesh.points.ids, mesh.geometry.cell_measures)
    lost = mesh.comm.allreduce(int((~found).sum()))
    rest = f", but for {counted(lost, 'cell')} that took x, y and z" if lost else ""
    note = (
        "This grid was converted without the directions of I, J and K, so they were worked out from its "
        f"points{rest}. Convert the original again to have them stored, and its keywords checked."
    )
    mesh.local.cell_data[AXES], mesh.local.notes = axes, [*mesh.local.notes, note]
    return True
