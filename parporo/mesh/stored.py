"""The HDF5 mesh file that any number of ranks read in slices. docs/stored-formats.md gives the layout."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.arrays import Integers, Ragged
from parporo.errors import InputError
from parporo.files import write_whole
from parporo.mesh.distribute import Slab, migrate, without_loose_points
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.partition import FEWEST_A_PART, Graph, cell_graph, clusters, partition_clusters, quotient
from parporo.mesh.piece import inverse
from parporo.parallel.collective import collective, on_root
from parporo.parallel.exchange import even_bounds
from parporo.parallel.hashing import uniform

VERSION = 1
# In HDF5's user block, so that even a truncated file is known for what it is.
SIGNATURE = b"parporo mesh\n"
_CHUNK_BYTES = 2**17
_FILTERS = {"compression": 1, "shuffle": True, "fletcher32": True}
_BEST_COMPRESSION = 1100  # deflate stops at about 1030 to 1


def is_stored(path: str | Path) -> bool:
    """Whether `write_mesh` wrote this file, be it damaged or of another version."""
    try:
        with open(path, "rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        return False


def write_mesh(path: str | Path, mesh: FaceMesh) -> None:
    """Store a whole mesh, from one process. A file already there is replaced only by a complete one."""
    image = _image(_tables(without_loose_points(mesh)))
    write_whole(Path(path), [image], durable=True, writer=os.getpid())


def read_stored(comm: MPI.Intracomm, path: str | Path) -> DistributedMesh:
    """Each rank reads a slice and passes the cells on to their owners. Collective."""
    bounds, owners = on_root(comm, lambda: _plan(path, comm.size))
    with collective(comm), _opened(path) as file:
        slab, cells = _read_slab(file, comm.rank, comm.size)
    for name, ids in {"cells": slab.cell_ids, "faces": slab.face_ids, "points": slab.point_ids}.items():
        if not _is_permutation(comm, ids):
            raise _damaged(path, f"{name}/ids repeats a number")
    runs = np.searchsorted(bounds, np.arange(cells.start, cells.stop), side="right") - 1
    return migrate(comm, slab, owners[runs])


def _tables(mesh: FaceMesh) -> dict[str, Any]:
    """Cells cluster by cluster, faces and points following them, so that a slice is a compact piece."""
    graph = cell_graph(mesh)
    parts = clusters(graph)
    graph = quotient(graph, parts)
    cells = np.argsort(parts, kind="stable")
    face_cells = np.where(mesh.face_cells == OUTSIDE, OUTSIDE, inverse(cells)[mesh.face_cells])
    faces = np.argsort(face_cells.max(axis=1), kind="stable")
    corners = mesh.faces.take(faces)
    points = np.argsort(np.unique(corners.values, return_index=True)[1])
    slab = Slab.whole(mesh).take(cells, faces, points)
    header = {
        "regions": slab.region_names,
        "boundaries": slab.boundary_names,
        "cell_data": list(slab.cell_data),
        "notes": slab.notes,
    }
    return {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "points/ids": slab.point_ids,
        "points/coordinates": slab.points,
        "faces/ids": slab.face_ids,
        "faces/points": replace(corners, values=inverse(points)[corners.values]),
        "faces/cells": face_cells[faces],
        "faces/boundaries": slab.face_boundaries,
        "cells/ids": slab.cell_ids,
        "cells/regions": slab.cell_regions,
        **{f"cells/data/{number}": values for number, values in enumerate(slab.cell_data.values())},
        "clusters/cells": np.bincount(parts),
        "clusters/work": graph.work,
        "clusters/neighbours": graph.neighbours,
        "clusters/weights": graph.weights,
    }


def _image(tables: dict[str, Any]) -> memoryview:
    """The file is built in memory, because HDF5 does not recover from a full disk."""
    import h5py

    buffer = io.BytesIO()
    # From this format on, HDF5 checksums its own records too.
    with h5py.File(buffer, "w", userblock_size=512, libver=("v110", "v110")) as file:
        file.attrs["version"] = VERSION
        for name, table in tables.items():
            arrays = {"": table}
            if isinstance(table, Ragged):
                arrays = {"/offsets": table.offsets, "/values": table.values}
            for suffix, array in arrays.items():
                options = {}
                if array.size:
                    rows = min(len(array), max(_CHUNK_BYTES // array[:1].nbytes, 1))
                    options = {"chunks": (rows, *array.shape[1:]), **_FILTERS}
                file.create_dataset(name + suffix, data=array, **options)
    image = buffer.getbuffer()
    image[: len(SIGNATURE)] = SIGNATURE
    return image


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    import h5py

    try:
        open(path, "rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not is_stored(path):
        raise InputError(f"{path} is not a mesh written by `parporo convert`")
    try:
        # Many parallel file systems refuse locks, and a reader needs none.
        with h5py.File(path, "r", locking=False, rdcc_nbytes=0) as file:
            version = int(file.attrs["version"])
            if version > VERSION:
                raise InputError(
                    f"{path} is a stored mesh of version {version}, and this release reads up to {VERSION}: "
                    "upgrade parporo, or convert the original mesh again"
                )
            yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise _damaged(path, error) from error


def _plan(path: str | Path, ranks: int) -> tuple[Integers, Integers]:
    """Runs of stored cells, as their bounds, and the rank that each run goes to."""
    with _opened(path) as file:
        _require(_claimed_bytes(file) <= _BEST_COMPRESSION * os.path.getsize(path), "the file's size")
        total, count = len(file["cells/ids"]), len(file["clusters/cells"])
        every = slice(0, count)
        sizes, work = (_numbers(file, f"clusters/{name}", every, 1) for name in ("cells", "work"))
        if ranks == 1 or (count < total and work.max() * FEWEST_A_PART * ranks > work.sum()):
            return even_bounds(total, ranks), np.arange(ranks)
        neighbours = _ragged(file, "clusters/neighbours", every, count)
        graph = Graph(
            neighbours, _numbers(file, "clusters/weights", slice(0, len(neighbours.values)), 1), work
        )
        _require(sizes.sum() == total, "clusters/cells")
    return np.concatenate([[0], np.cumsum(sizes)]), partition_clusters(graph, ranks)


def _claimed_bytes(item: Any) -> int:
    if hasattr(item, "values"):
        return sum(_claimed_bytes(item[name]) for name in item)
    return int(max(item.nbytes, math.prod(item.chunks or (0,)) * item.dtype.itemsize))


def _read_slab(file: Any, rank: int, ranks: int) -> tuple[Slab, slice]:
    header = json.loads(file["header"][:].tobytes())
    totals = cell_count, face_count, point_count = [
        len(file[f"{name}/ids"]) for name in ("cells", "faces", "points")
    ]
    cells, faces, points = (slice(*even_bounds(total, ranks)[rank : rank + 2].tolist()) for total in totals)
    slab = Slab(
        _rows(file, "points/coordinates", points),
        _numbers(file, "points/ids", points, 0, point_count),
        _ragged(file, "faces/points", faces, point_count),
        _numbers(file, "faces/cells", faces, OUTSIDE, cell_count),
        _numbers(file, "faces/ids", faces, 0, face_count),
        _ragged(file, "faces/boundaries", faces, len(header["boundaries"])),
        _numbers(file, "cells/ids", cells, 0, cell_count),
        _ragged(file, "cells/regions", cells, len(header["regions"])),
        {name: _rows(file, f"cells/data/{number}", cells) for number, name in enumerate(header["cell_data"])},
        header["regions"],
        header["boundaries"],
        header["notes"],
    )
    _require(slab.points.shape[1:] in ((2,), (3,)) and np.isfinite(slab.points).all(), "points/coordinates")
    _require(slab.face_cells.shape[1:] == (2,) and (slab.face_cells[:, 0] != OUTSIDE).all(), "faces/cells")
    _require((slab.faces.counts >= slab.points.shape[1]).all(), "faces/points")
    return slab, cells


def _rows(file: Any, name: str, rows: slice) -> Any:
    values = file[name][rows]
    _require(len(values) == rows.stop - rows.start, name)
    return values


def _numbers(file: Any, name: str, rows: slice, lowest: int, limit: float = np.inf) -> Integers:
    values = _rows(file, name, rows).astype(np.int64, casting="safe", copy=False)
    _require(np.all((values >= lowest) & (values < limit)), name)
    return values


def _ragged(file: Any, name: str, rows: slice, limit: int) -> Ragged:
    offsets = _numbers(file, f"{name}/offsets", slice(rows.start, rows.stop + 1), 0)
    _require(np.all(np.diff(offsets) >= 0), f"{name}/offsets")
    return Ragged(
        offsets - offsets[0], _numbers(file, f"{name}/values", slice(offsets[0], offsets[-1]), 0, limit)
    )


def _require(holds: Any, name: str) -> None:
    if not holds:
        raise ValueError(f"{name} does not fit the rest")


def _is_permutation(comm: MPI.Intracomm, ids: Integers) -> bool:
    """Whether the ranks' ids are 0..total-1, by comparing sums of hashes, which wrap round exactly."""
    rows = np.arange(len(ids)) + comm.scan(len(ids)) - len(ids)
    given, expected = ((uniform(numbers) * 2**53).astype(np.uint64).sum() for numbers in (ids, rows))
    return bool(comm.allreduce(int(given) - int(expected)) % 2**64 == 0)


def _damaged(path: str | Path, reason: object) -> InputError:
    return InputError(f"{path} is damaged ({reason}): convert the original mesh again")
