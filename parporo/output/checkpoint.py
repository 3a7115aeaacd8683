"""The checkpoint file, which any number of ranks write and read. docs/stored-formats.md gives the layout."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.mesh.active import place_in_whole
from parporo.output import hdf5
from parporo.parallel.collective import collective, on_root
from parporo.parallel.exchange import Slices
from parporo.parallel.hashing import uniform
from parporo.resume.continuity import RECORD
from parporo.resume.histories import HISTORY
from parporo.resume.snapshot import Snapshot
from parporo.spaces.space import Space

VERSION = 3
# The arrays of version 2 by their numbers of axes, and its record of the discretisation.
ARRAYS_2 = {
    2: "pressure origin_pressure force_offset_pressure pressure_remainder fluid fluid_rate earlier_fluid "
    "pore_stress pore_offset content content_offset law",
    3: "displacement origin_displacement force_offset_displacement origin_held effective_stress "
    "strain_offset stress_offset force_offset_difference",
}
RECORD_2 = {"first_release", "stabilization", "warped_faces", "faces", "joining"}
# Its rows differ much in length, so they are stored one after another, without the zeros at their ends.
PACKED, LENGTHS = f"cells/{HISTORY}", f"cells/{HISTORY}_lengths"
# Of the coordinates' size: well above round-off, whatever the machine and the order of the sums.
SAME_MESH = 1e-11


class DamagedCheckpoint(InputError):
    """The file is not what was written."""


class CheckpointFormat:
    """Writes and reads the snapshots of one mesh and degree. Everything is collective."""

    def __init__(self, space: Space) -> None:
        # The space itself is not kept: restoring a snapshot may replace it.
        self._mesh, self._degree, self._comm = place_in_whole(space.mesh)[0], space.degree, space.comm

    @cached_property
    def _slices(self) -> dict[str, Slices]:
        return {
            kind: Slices(self._comm, numbering.ids[: numbering.owned], numbering.total)
            for kind, numbering in (("cells", self._mesh.cells), ("faces", self._mesh.faces))
        }

    def write(self, path: Path, snapshot: Snapshot, extras: dict[str, Any]) -> None:
        """The file appears whole or not at all. `extras` are fit for JSON, and taken from rank 0."""
        slices = {
            f"{kind}/{name}": (route.start, route.to_slice(np.asarray(rows, dtype="<f8")))
            for kind, route in self._slices.items()
            for name, rows in sorted(getattr(snapshot, kind).items())
        }
        if PACKED in slices:
            slices |= self._packed(*slices[PACKED])
        version = _version_for(snapshot)
        header = {
            "version": version,
            "degree": self._degree,
            "mesh": self._signature,
            "scalars": snapshot.scalars,
            "checksums": self._checksums(slices),
            "extras": extras,
        }

        def describe(root: Any) -> None:
            text = json.dumps(header).encode()
            root["header"] = np.bytes_(text)
            root.attrs["version"], root.attrs["header_crc32"] = version, zlib.crc32(text)

        hdf5.create(self._comm, path, slices, describe)

    def read(self, path: Path) -> tuple[Snapshot, dict[str, Any]]:
        """The snapshot and the extras. Raises DamagedCheckpoint, or InputError for another problem's."""
        comm, routes, signature = self._comm, self._slices, self._signature
        header = on_root(comm, lambda: self._checked(path, read_header(path), signature))
        checksums = header["checksums"]
        by_name = {name: routes[name.partition("/")[0]] for name in checksums if name != PACKED}
        slices = self._load(path, {name: (by.start, by.stop) for name, by in by_name.items()}, checksums)
        if PACKED in checksums:
            slices[PACKED] = 0, self._unpacked(path, slices.pop(LENGTHS)[1].astype(np.int64), checksums)
        snapshot = Snapshot({}, {}, header["scalars"])
        for name, (_, rows) in slices.items():
            kind, _, leaf = name.partition("/")
            getattr(snapshot, kind)[leaf] = routes[kind].from_slice(np.asarray(rows, dtype=float))
        return snapshot, header["extras"]

    def _load(
        self, path: Path, ranges: dict[str, tuple[int, int]], checksums: dict[str, int]
    ) -> dict[str, tuple[int, Floats]]:
        """This rank's (first row, rows) of some arrays, once they have passed their checksums."""
        with collective(self._comm), _opened(path) as root:
            slices = {name: (start, root[name][start:stop]) for name, (start, stop) in ranges.items()}
        found = self._checksums(slices)
        with collective(self._comm):
            for name, checksum in found.items():
                if checksums[name] != checksum:
                    raise DamagedCheckpoint(f"{path} is damaged: {name} fails its checksum")
        return slices

    def _packed(self, first: int, rows: Floats) -> dict[str, tuple[int, Floats]]:
        kept = np.logical_or.accumulate(rows.view("<u8")[:, ::-1] != 0, axis=1)[:, ::-1]
        values, lengths = rows[kept], kept.sum(axis=1).astype("<f8")
        return {PACKED: (self._comm.scan(len(values)) - len(values), values), LENGTHS: (first, lengths)}

    def _unpacked(self, path: Path, lengths: Integers, checksums: dict[str, int]) -> Floats:
        count, width = int(lengths.sum()), self._comm.allreduce(int(lengths.max(initial=0)), max)
        stop, rows = self._comm.scan(count), np.zeros((len(lengths), width))
        _, values = self._load(path, {PACKED: (stop - count, stop)}, checksums)[PACKED]
        rows[np.arange(width) < lengths[:, None]] = values
        return rows

    def _checksums(self, slices: dict[str, tuple[int, Floats]]) -> dict[str, int]:
        """Sums, so that they do not depend on where the slices are cut."""
        sums = np.zeros(len(slices), dtype=np.uint64)
        for number, (first, rows) in enumerate(slices.values()):
            words = np.ascontiguousarray(rows, dtype="<f8").reshape(-1).view("<u8")
            places = np.arange(len(words), dtype=np.uint64) + np.uint64(first * rows[:1].size)
            sums[number] = ((words ^ (words >> np.uint64(32))) * (places * np.uint64(2) + np.uint64(1))).sum()
        totals = self._comm.allreduce(sums.astype(object))
        return {name: total % 2**64 for name, total in zip(slices, totals, strict=True)}

    @cached_property
    def _signature(self) -> dict[str, Any]:
        """Counts, and randomly weighted sums of centres, which change if anything moves or is renumbered."""
        mesh, moments = self._mesh, []
        for numbering, centres in (
            (mesh.cells, mesh.geometry.cell_centres),
            (mesh.faces, mesh.geometry.face_centres),
            (mesh.points, mesh.local.points),
        ):
            weights = (uniform(numbering.ids[: numbering.owned]) - 0.5) / np.sqrt(numbering.total)
            moments.extend(weights @ centres[: numbering.owned])
        return {
            "dimension": mesh.dimension,
            "cells": mesh.cells.total,
            "faces": mesh.faces.total,
            "extent": self._comm.allreduce(float(abs(mesh.local.points).max(initial=0.0)), max),
            "moments": self._comm.allreduce(np.array(moments)).tolist(),
        }

    def _checked(self, path: Path, header: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
        theirs, degree = header["mesh"], self._degree
        counts = [
            f"{mesh['cells']} cells and {mesh['faces']} faces in {mesh['dimension']}D"
            for mesh in (theirs, ours)
        ]
        if counts[0] != counts[1]:
            raise InputError(f"mesh: {path} is of another mesh, with {counts[0]}; this one has {counts[1]}")
        if not np.allclose(theirs["moments"], ours["moments"], rtol=0, atol=SAME_MESH * ours["extent"]):
            raise InputError(
                f"mesh: {path} is of another mesh, with as many cells, but in other places or another order"
            )
        if header["degree"] != degree:
            raise InputError(f"discretization.degree: {path} is of degree {header['degree']}, not {degree}")
        return header


def _version_for(snapshot: Snapshot) -> int:
    """2 if it holds nothing else, so that earlier releases go on from it. They would skip what is newer."""
    arrays = [*snapshot.cells.items(), *snapshot.faces.items()]
    known = all(name in ARRAYS_2.get(rows.ndim, "").split() for name, rows in arrays)
    return 2 if known and RECORD_2.issuperset(snapshot.scalars.get(RECORD, ())) else VERSION


def read_header(path: Path) -> dict[str, Any]:
    """All but the arrays. On one rank."""
    with _opened(path) as root:
        version = int(root.attrs["version"])
        if version > VERSION:
            raise InputError(
                f"{path} has format version {version}, and this parporo reads up to {VERSION}; upgrade it"
            )
        text = bytes(root["header"][()])
        if zlib.crc32(text) != root.attrs["header_crc32"]:
            raise DamagedCheckpoint(f"{path} is damaged: its header fails its checksum")
        return dict(json.loads(text))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with hdf5.reading(path) as root:
            yield root
    except (PermissionError, FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise DamagedCheckpoint(f"{path} is damaged: {error}") from None
