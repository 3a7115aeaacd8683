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
from parporo.api.communicator import Communicator, communicator_of
from parporo.api.tables import FilePath, Number, Numbers
from parporo.api.values import require_same, taken
from parporo.case.meshing import MeshSource
from parporo.case.sections import Sections
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.statistics import mesh_totals
from parporo.spelling import counted, shortened


class Mesh:
    """A mesh: from arrays of points and cells, or else from `Mesh.box` or `Mesh.read`.

    It is the same on every rank, and is generated or read, and partitioned, once for each communicator that
    uses it. Its methods take `comm` to share that work, and are then collective. Without it, each calling
    rank makes the whole mesh.

    >>> points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]]
    >>> mesh = Mesh(points, [[0, 1, 2, 3], [1, 4, 2]], regions={"tip": [1]}, boundaries={"left": [0, 3]})
    >>> mesh
    <Mesh: 2 cells in 2D, regions=['tip'], boundaries=['left', 'xmin', 'ymax', 'ymin']>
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
        axisymmetric: bool = False,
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
        axisymmetric: take a 2D mesh as a body of revolution about the y axis.
        """
        from parporo.api.arrays import mesh_from_arrays

        whole = mesh_from_arrays(points, cells, regions or {}, boundaries or {}, cell_data or {}, glue)
        self._begin({"axisymmetric": axisymmetric} if axisymmetric else {}, whole)

    @classmethod
    def box(
        cls,
        cells: Sequence[int],
        size: Numbers | None = None,
        *,
        shape: Literal["cartesian", "simplex", "voronoi"] = "cartesian",
        seed: int = 0,
        perturbation: float = 0.0,
        axisymmetric: bool = False,
    ) -> Mesh:
        """A box with a corner at the origin and sides `xmin` … `zmax`. The arguments are `[mesh]`'s keys.

        >>> Mesh.box([8, 4], ["2 km", "1 km"], shape="voronoi")
        <Mesh: a voronoi box of 8 by 4 cells, size=['2 km', '1 km']>
        """
        table = {"cells": cells, "size": size, "shape": shape, "seed": seed, "perturbation": perturbation}
        return cls._of(table | {"axisymmetric": axisymmetric or None})

    @classmethod
    def read(
        cls,
        file: FilePath,
        *,
        scale: Number = 1.0,
        glue: bool = True,
        boundary_files: FilePath | Sequence[FilePath] = (),
        axisymmetric: bool = False,
    ) -> Mesh:
        """The mesh in a file, which is read when first used. The arguments are `[mesh]`'s keys.

        >>> import meshio
        >>> meshio.Mesh([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]], {"triangle": [[0, 1, 2]]}).write("one.vtu")
        >>> round(Mesh.read("one.vtu", scale="km").summary()["measure"])
        500000
        """
        table = {"file": file, "scale": scale, "glue": glue, "boundary_files": boundary_files or None}
        return cls._of(table | {"axisymmetric": axisymmetric or None})

    def cell_centres(self, comm: MPI.Comm | None = None) -> NDArray[np.float64]:
        """The cells' centroids, (cells, dimension), in the order of `cell_values` and of the cell means.

        >>> mesh.cell_centres().round(2).tolist()
        [[0.5, 0.5], [1.33, 0.5]]
        """
        mesh = self._loaded(comm).mesh
        return by_cell_number(mesh, mesh.geometry.cell_centres)

    def summary(self, comm: MPI.Comm | None = None) -> dict[str, Any]:
        """The mesh's counts and measures, with the names of its `regions` and `boundaries`.

        >>> summary = mesh.summary()
        >>> summary["cells"], summary["regions"]
        (2, ['tip'])
        """
        mesh = self._loaded(comm).mesh
        names = {"regions": sorted(mesh.local.regions), "boundaries": sorted(mesh.local.boundaries)}
        return mesh_totals(mesh, self._section["axisymmetric"]) | names

    def check(self, comm: MPI.Comm | None = None) -> str:
        """What `parporo check` prints of a mesh: its size, groups, repairs and worst cells.

        >>> mesh.check().splitlines()[0]
        'mesh: 2D, 2 cells, 6 faces (5 on the boundary), 5 points'
        """
        from parporo.api.description import describe_mesh

        source = self._loaded(comm)
        with activity("Checking the mesh"):
            return describe_mesh(source.mesh, source.cell_labels, source.axisymmetric)

    def __repr__(self) -> str:
        return f"<Mesh: {self._description}>"

    @property
    def _description(self) -> str:
        """From what is known without making the mesh or asking another rank."""
        if self._whole:
            return _contents(self._whole, self._whole.cell_count)
        section, parts = self._section, []
        keys = {
            key: value
            for key, value in self._table.items()
            if key not in ("file", "cells", "shape") and str(value) != str(section.table.keys[key].default)
        }
        if "file" in section:
            parts = [f"the file {section['file']}", brief(keys)]
            # `mesh` is a cached property, which would communicate if it had not been made.
            made = [source.mesh for source in self._sources.values() if "mesh" in vars(source)]
            parts += [_contents(mesh.local, mesh.cells.total) for mesh in made[:1]]
        elif "cells" in section:
            shape, counts = section["shape"], " by ".join(map(str, section["cells"]))
            items = "divisions" if shape == "simplex" else "cells"
            parts = [f"a {shape} box of {counts} {items}", brief(keys)]
        return ", ".join(filter(None, parts)) or "no cells or file yet"

    def __reduce__(self) -> tuple[Any, ...]:
        """Without its partitions, so that a case can be sent to another rank."""
        return self._of, (self._table, self._whole)

    @classmethod
    def _of(cls, table: Any, whole: FaceMesh | None = None) -> Mesh:
        mesh = cls.__new__(cls)
        mesh._begin(taken(table, "mesh"), whole)
        return mesh

    def _begin(self, table: dict[str, Any], whole: FaceMesh | None) -> None:
        self._table, self._whole, self._section = table, whole, Sections({"mesh": table})["mesh"]
        self._digest = whole and _digest_of(whole)
        self._sources: WeakKeyDictionary[Communicator, MeshSource] = WeakKeyDictionary()

    def _loaded(self, comm: MPI.Comm | None) -> MeshSource:
        """With its mesh made. Collective."""
        source = self._source(communicator_of(comm))
        with activity("Loading the mesh"):
            _ = source.mesh
        return source

    def _source(self, communicator: Communicator) -> MeshSource:
        """Collective."""
        if not communicator.comm.allreduce(communicator in self._sources, min):
            require_same(communicator.comm, {"mesh": self._digest or self._table})
            self._sources[communicator] = MeshSource(communicator.comm, self._section, self._whole)
        return self._sources[communicator]


def brief(table: Mapping[str, Any]) -> str:
    """`key=value` pairs on one line, with no more of a function than its name or an array than its shape."""

    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{brief(value)}}}"
        if callable(value):
            return f"<function {getattr(value, '__name__', type(value).__name__).strip('<>')}>"
        if isinstance(value, np.ndarray):
            return shortened(value.tolist()) if value.size <= 3 else f"<array {value.shape}>"
        return " ".join(shortened(value).split())

    return ", ".join(f"{key}={shown(value)}" for key, value in table.items())


def _contents(mesh: FaceMesh, cells: int) -> str:
    groups = {"regions": sorted(mesh.regions), "boundaries": sorted(mesh.boundaries)}
    named = brief({kind: names for kind, names in groups.items() if names})
    return ", ".join(filter(None, [f"{counted(cells, 'cell')} in {mesh.dimension}D", named]))


def _digest_of(mesh: FaceMesh) -> str:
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
