"""One HDF5 file written by all ranks, with serial h5py or parallel.

Rank 0 lays the datasets out, and every rank then writes its own rows to their place in the file. HDF5
recovers from neither a full disk nor a kill, so it only ever changes a draft in memory. The draft's few
changes reach the file through a journal.
"""

from __future__ import annotations

import fcntl
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parporo.files import WriteError, discard, partial_name, sync, write_at, write_whole, writing
from parporo.parallel.collective import collective

# The oldest format that has checksums on HDF5's own records, and that HDF5 1.8 reads.
FORMAT = ("v108", "v108")
LARGEST_CHUNK = 2**30
# The rows in a chunk of a dataset that begins with none.
EMPTY_CHUNK = 4096


@dataclass(frozen=True)
class Layout:
    """Where a dataset's rows are: chunk i holds `rows` rows from `i * rows` on, at `addresses[i]`."""

    rows: int
    addresses: dict[int, int]


class _Draft(io.RawIOBase):
    """A file as it would be after some writes, which are only noted."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0
        self.size = os.fstat(descriptor).st_size
        self.changes: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        self.changes.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self._position, self._position + len(view)
        view[:] = os.pread(self._descriptor, len(view), start).ljust(len(view), b"\0")
        for offset, data in self.changes:
            low, high = max(start, offset), min(stop, offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position = stop
        return len(view)


@contextmanager
def editing(path: Path, reserve: bool = False) -> Iterator[Any]:
    """An h5py file, made if need be, that changes wholly or not at all. On one rank.

    With `reserve`, the disk must have room for all rows laid out.
    """
    import h5py

    recover(path)
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0) as file:
        descriptor = file.fileno()
        draft = _Draft(descriptor)
        old_size = draft.size
        with h5py.File(draft, "r+" if old_size else "w", libver=FORMAT) as root:
            yield root
        try:
            _commit(path, descriptor, draft, old_size, reserve)
        except (OSError, WriteError):
            os.ftruncate(descriptor, old_size)
            raise
    recover(path)


def _commit(path: Path, descriptor: int, draft: _Draft, old_size: int, reserve: bool) -> None:
    """Write what lies past the old end, which harms no reader, and put the rest in the journal."""
    if draft.size > old_size:
        os.ftruncate(descriptor, draft.size)
        if reserve and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, old_size, draft.size - old_size)
    inside = []
    for offset, data in draft.changes:
        cut = max(0, old_size - offset)
        write_at(descriptor, data[cut:], offset + cut)
        inside += [(offset, data[:cut].hex())] if cut else []
    if inside:
        os.fsync(descriptor)
        write_whole(_journal(path), [json.dumps(inside).encode()], durable=True)


def recover(path: Path) -> None:
    """Complete the edit in the file's journal, if there is one."""
    journal = _journal(path)
    if journal.exists():
        if path.exists():
            with path.open("r+b", buffering=0) as file:
                for offset, data in json.loads(journal.read_bytes()):
                    write_at(file.fileno(), bytes.fromhex(data), offset)
                os.fsync(file.fileno())
        journal.unlink()


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}.journal")


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """An h5py file, opened without HDF5's locks, which many cluster file systems refuse."""
    import h5py

    with path.open("rb") as file, h5py.File(file, "r") as root:
        yield root


def allocate(root: Any, name: str, rows: int, like: NDArray[Any], growing: bool = False) -> Any:
    """A dataset with room for `rows` rows like those of `like`, none of which are written."""
    from h5py import h5d, h5p, h5s, h5t

    shape = (rows, *like.shape[1:])
    options = h5p.create(h5p.DATASET_CREATE)
    options.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5d.FILL_TIME_NEVER)
    options.set_obj_track_times(False)
    if growing:
        chunks = 1 + rows * like.itemsize * int(np.prod(shape[1:])) // LARGEST_CHUNK
        options.set_chunk((-(-rows // chunks) or EMPTY_CHUNK, *shape[1:]))
    space = h5s.create_simple(shape, (h5s.UNLIMITED, *shape[1:]) if growing else None)
    folder, _, leaf = name.rpartition("/")
    group = root.require_group(folder or "/")
    h5d.create(group.id, leaf.encode(), h5t.py_create(like.dtype), space, dcpl=options)
    return root[name]


def lengthen(root: Any, name: str, rows: int) -> Layout:
    """Make room for more rows. A dataset that was not made to grow is copied to one that is."""
    first = len(root[name])
    if root[name].chunks is None:
        values = root[name][()]
        del root[name]
        allocate(root, name, first, values, growing=True)[:] = values
    root[name].resize(first + rows, axis=0)
    return layout_of(root[name], first)


def layout_of(dataset: Any, first: int = 0) -> Layout:
    """Of the rows from `first` on."""
    if dataset.chunks is None:
        return Layout(len(dataset), {0: dataset.id.get_offset()})
    rows, rest = dataset.chunks[0], (0,) * (dataset.ndim - 1)
    numbers = range(first // rows, -(-len(dataset) // rows))
    chunks = {number: dataset.id.get_chunk_info_by_coord((number * rows, *rest)) for number in numbers}
    return Layout(rows, {number: chunk.byte_offset for number, chunk in chunks.items()})


def is_parallel(comm: MPI.Intracomm) -> bool:
    """Whether the rows are written through parallel HDF5."""
    import h5py

    return comm.size > 1 and bool(h5py.get_config().mpi)


def create(
    comm: MPI.Intracomm,
    path: Path,
    slices: Mapping[str, tuple[int, NDArray[Any]]],
    describe: Callable[[Any], None],
    growing: bool = False,
) -> None:
    """A new file, whole or not at all, of each rank's (first row, rows) by name. Collective.

    `describe` adds all else to the h5py file, on rank 0. With `growing`, rows can be added later.
    """
    partial, layouts = partial_name(path), {}
    totals = comm.allreduce(np.array([len(rows) for _, rows in slices.values()])).tolist()
    try:
        with collective(comm), writing(path):
            if comm.rank == 0:
                discard(partial)
                with editing(partial, is_parallel(comm)) as root:
                    for (name, (_, rows)), total in zip(slices.items(), totals, strict=True):
                        layouts[name] = layout_of(allocate(root, name, total, rows, growing))
                    describe(root)
        write_rows(comm, partial, layouts, slices, path)
        with collective(comm), writing(path):
            if comm.rank == 0:
                partial.replace(path)
                sync(path.parent)
    finally:
        if comm.rank == 0:
            discard(partial)


def write_rows(
    comm: MPI.Intracomm,
    path: Path,
    layouts: Mapping[str, Layout] | None,
    slices: Mapping[str, tuple[int, NDArray[Any]]],
    shown_as: Path | None = None,
) -> None:
    """Put this rank's (first row, rows) of each dataset on the disk. Collective; rank 0 gives `layouts`."""
    layouts, parallel = comm.bcast((layouts, is_parallel(comm)) if comm.rank == 0 else None)
    assert layouts is not None
    slices = {
        name: (first, np.ascontiguousarray(rows)) for name, (first, rows) in slices.items() if rows.size
    }
    with collective(comm), writing(shown_as or path):
        if parallel:
            _write_through_mpi(comm, path, slices)
        # Network file systems send only the bytes written if the file is not open for reading.
        with open(os.open(path, os.O_WRONLY), "wb", buffering=0) as file:
            for name, (first, rows) in {} if parallel else slices.items():
                _write_directly(file.fileno(), layouts[name], first, rows, shared=comm.size > 1)
            os.fsync(file.fileno())


def _write_through_mpi(
    comm: MPI.Intracomm, path: Path, slices: Mapping[str, tuple[int, NDArray[Any]]]
) -> None:
    """Opening and closing are collective; a rank whose write fails still closes with the others."""
    import h5py

    with h5py.File(path, "r+", driver="mpio", comm=comm, libver=FORMAT) as root:
        for name, (first, rows) in slices.items():
            root[name][first : first + len(rows)] = rows


def _write_directly(descriptor: int, layout: Layout, first: int, rows: NDArray[Any], shared: bool) -> None:
    row_bytes = rows[:1].nbytes
    while len(rows):
        chunk, row = divmod(first, layout.rows)
        part, rows = rows[: layout.rows - row], rows[layout.rows - row :]
        address = layout.addresses[chunk] + row * row_bytes
        if shared:
            # Without a lock, NFS may write back a whole page, over a neighbour's rows.
            with suppress(OSError):
                fcntl.lockf(descriptor, fcntl.LOCK_EX, part.nbytes, address)
        write_at(descriptor, part.reshape(-1).view(np.uint8).data, address)
        first += len(part)
