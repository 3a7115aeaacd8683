"""The files from which a run with `[refine]` goes on: its mesh, and the record of its passes."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from parporo.activity import activity
from parporo.arrays import Ragged
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.stored import read_stored, write_mesh
from parporo.output.checkpoint import SAME_MESH
from parporo.output.ownership import PASSES, REFINED_MESH, is_result
from parporo.output.provenance import write_json
from parporo.parallel.collective import collective, on_root
from parporo.parallel.hashing import uniform
from parporo.refinement.lineage import with_arrays_of
from parporo.refinement.passes import Pass, Passes


def save_mesh(directory: Path, mesh: DistributedMesh) -> None:
    """Collective."""
    with activity("Saving the refined mesh"):
        parts = mesh.comm.gather(_owned(mesh))
        on_root(mesh.comm, lambda: write_mesh(directory / REFINED_MESH, _joined(parts or [])))


def save_passes(directory: Path, passes: Passes, more: dict[str, Any]) -> None:
    """Collective."""
    record = {
        "pass": passes.number,
        "passes": list(map(asdict, passes.done)),
        "given": _signature(passes.given),
    }
    on_root(passes.given.comm, lambda: write_json(directory / PASSES, record | more))


def recall_passes(directory: Path, passes: Passes) -> dict[str, Any]:
    """Take new `passes` to where the directory's run is, and return its record, if it has one. Collective."""
    path, given = directory / PASSES, passes.given
    record: dict[str, Any] = on_root(
        given.comm, lambda: json.loads(path.read_bytes()) if is_result(path) else {}
    )
    if not record:
        return record
    if record["pass"] > 1:
        ours = _signature(given)
        if ours[:2] != record["given"][:2] or not np.allclose(ours, record["given"], 0, SAME_MESH * ours[2]):
            with collective(given.comm):
                raise InputError(
                    f"mesh: {directory / REFINED_MESH} was refined from another mesh than this one"
                )
        with activity("Reading the refined mesh"):
            passes.mesh = with_arrays_of(given, read_stored(given.comm, directory / REFINED_MESH))
    passes.number, passes.done = record["pass"], [Pass(**each) for each in record["passes"]]
    return record


def _signature(mesh: DistributedMesh) -> list[float]:
    """The counts, the extent, and a randomly weighted sum of the cells' centres."""
    weights = (uniform(mesh.cells.ids[: mesh.cells.owned]) - 0.5) / np.sqrt(mesh.cells.total)
    extent = mesh.comm.allreduce(float(abs(mesh.local.points).max(initial=0.0)), max)
    moments = mesh.comm.allreduce(weights @ mesh.geometry.cell_centres)
    return [mesh.cells.total, mesh.faces.total, extent, *moments.tolist()]


def _owned(mesh: DistributedMesh) -> tuple[FaceMesh, list[Any]]:
    """A rank's own rows, which refer to others by id, and the ids of its points, faces and cells."""
    local, numberings = mesh.local, (mesh.points, mesh.faces, mesh.cells)
    points, faces, cells = (numbering.ids[: numbering.owned] for numbering in numberings)
    loops = local.faces.take(np.arange(len(faces)))
    part = replace(
        local,
        points=local.points[: len(points)],
        faces=Ragged(loops.offsets, mesh.points.ids[loops.values]),
        face_cells=np.append(mesh.cells.ids, OUTSIDE)[local.face_cells[: len(faces)]],
        regions={name: cells[members] for name, members in local.regions.items()},
        boundaries={name: faces[members[members < len(faces)]] for name, members in local.boundaries.items()},
    )
    return part, [points, faces, cells]


def _joined(owned: list[tuple[FaceMesh, list[Any]]]) -> FaceMesh:
    parts, first = [part for part, _ in owned], owned[0][0]
    points, faces, cells = (np.argsort(np.concatenate(ids)) for ids in zip(*(ids for _, ids in owned)))
    counts = np.concatenate([part.faces.counts for part in parts])
    return FaceMesh(
        np.concatenate([part.points for part in parts])[points],
        Ragged.from_counts(counts, np.concatenate([part.faces.values for part in parts])).take(faces),
        np.concatenate([part.face_cells for part in parts])[faces],
        len(cells),
        {name: np.sort(np.concatenate([part.regions[name] for part in parts])) for name in first.regions},
        {
            name: np.sort(np.concatenate([part.boundaries[name] for part in parts]))
            for name in first.boundaries
        },
        {name: np.concatenate([part.cell_data[name] for part in parts])[cells] for name in first.cell_data},
        first.notes,
    )
