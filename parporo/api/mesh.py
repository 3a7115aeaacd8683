"""`parporo.Mesh`."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parporo.activity import activity
from parporo.api.communicator import Communicator, team_of
from parporo.api.tables import FilePath, Number, Numbers
from parporo.api.values import require_same, taken
from parporo.case.meshing import MeshSource
from parporo.case.sections import Sections
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import FaceMesh as WholeMesh
from parporo.mesh.statistics import mesh_totals


class Mesh:
    """A mesh, the same on every rank and tied to no communicator.

    It is generated or read, and partitioned, once for each communicator that uses it. Its methods take
    `comm` to share that work, and are then collective. Without it, each calling rank makes the whole mesh.
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: NDArray[Any] | Sequence[Any],
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
        glue: bool = True,
    ) -> None:
        """From arrays, which are checked and repaired like a file's.

        points: (points, 2 or 3), in metres.
        cells: a row of point numbers, from 0, for each cell; rows may differ in length. In 2D a row goes
            round a polygon. In 3D it has the 4, 5, 6 or 8 corners of a tetrahedron, pyramid, wedge or
            hexahedron in VTK's order, or is a list of a polyhedron's faces.
        regions: cells by name, as numbers or a mask.
        boundaries: points by name, as numbers or a mask; each names the faces with all corners among them.
        cell_data: arrays with a row for each cell, which a case takes as `{"cell_data": name}`.
        glue: join non-matching interfaces.
        """
        from parporo.api.arrays import mesh_from_arrays

        self._begin(
            {}, mesh_from_arrays(points, cells, regions or {}, boundaries or {}, cell_data or {}, glue)
        )

    @classmethod
    def box(
        cls,
        cells: Sequence[int],
        size: Numbers | None = None,
        *,
        shape: Literal["cartesian", "simplex", "voronoi"] = "cartesian",
        seed: int = 0,
        perturbation: float = 0.0,
    ) -> Mesh:
        """A box with a corner at the origin and sides `xmin` … `zmax`. The arguments are `[mesh]`'s keys."""
        return cls._of(
            {"cells": cells, "size": size, "shape": shape, "seed": seed, "perturbation": perturbation}
        )

    @classmethod
    def read(
        cls,
        file: FilePath,
        *,
        scale: Number = 1.0,
        glue: bool = True,
        boundary_files: FilePath | Sequence[FilePath] = (),
    ) -> Mesh:
        """A file of any supported format, read when first used. The arguments are `[mesh]`'s keys."""
        return cls._of({"file": file, "scale": scale, "glue": glue, "boundary_files": boundary_files or None})

    def cell_centres(self, comm: MPI.Comm | None = None) -> NDArray[np.float64]:
        """(cells, dimension), in the order of `cell_values` and of `Solution.cell_means`."""
        mesh = self._loaded(comm).mesh
        return by_cell_number(mesh, mesh.geometry.cell_centres)

    def summary(self, comm: MPI.Comm | None = None) -> dict[str, Any]:
        """The `mesh` entry of summary.json, with the names of the `regions` and `boundaries`."""
        mesh = self._loaded(comm).mesh
        names = {"regions": sorted(mesh.local.regions), "boundaries": sorted(mesh.local.boundaries)}
        return mesh_totals(mesh) | names

    def check(self, comm: MPI.Comm | None = None) -> str:
        """What `parporo check` prints of a mesh: its size, groups, repairs and worst cells."""
        from parporo.api.description import describe_mesh

        source = self._loaded(comm)
        with activity("Checking the mesh"):
            return describe_mesh(source.mesh, source.cell_labels)

    def __repr__(self) -> str:
        if self._whole:
            return f"<Mesh of {self._whole.cell_count:,} cells in {self._whole.dimension}D, from arrays>"
        return f"<Mesh {self._table}>"

    def __getstate__(self) -> tuple[dict[str, Any], WholeMesh | None]:
        """Without its partitions, so that a case can be sent to another rank."""
        return self._table, self._whole

    def __setstate__(self, state: tuple[dict[str, Any], WholeMesh | None]) -> None:
        self._begin(*state)

    @classmethod
    def _of(cls, table: Any) -> Mesh:
        mesh = cls.__new__(cls)
        mesh._begin(taken(table, "mesh"), None)
        return mesh

    def _begin(self, table: dict[str, Any], whole: WholeMesh | None) -> None:
        self._table, self._whole, self._section = table, whole, Sections({"mesh": table})["mesh"]
        self._digest = whole and _digest_of(whole)
        self._sources: WeakKeyDictionary[Communicator, MeshSource] = WeakKeyDictionary()

    def _loaded(self, comm: MPI.Comm | None) -> MeshSource:
        """With its mesh made. Collective."""
        source = self._source(team_of(comm))
        with activity("Loading the mesh"):
            _ = source.mesh
        return source

    def _source(self, team: Communicator) -> MeshSource:
        """Collective."""
        if not team.comm.allreduce(team in self._sources, min):
            require_same(team.comm, {"mesh": self._digest or self._table})
            self._sources[team] = MeshSource(team.comm, self._section, self._whole)
        return self._sources[team]


def _digest_of(mesh: WholeMesh) -> str:
    groups = (mesh.regions, mesh.boundaries, mesh.cell_data)
    code = zlib.crc32(repr([list(group) for group in groups]).encode())
    for array in (mesh.points, mesh.faces.values, *(part for group in groups for part in group.values())):
        code = zlib.crc32(array.tobytes(), code)
    return f"{code:08x}"


def by_cell_number(mesh: DistributedMesh, rows: NDArray[Any]) -> NDArray[Any]:
    """All ranks' rows of owned cells, in the mesh's order, on every rank. Collective."""
    result = np.zeros((mesh.cells.total, *rows.shape[1:]))
    result[mesh.cells.ids[: mesh.cells.owned]] = rows
    mesh.comm.Allreduce(MPI.IN_PLACE, result)
    return result
