"""A pattern repeated over a grid of boxes. Ids have closed forms, so each rank builds only its block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.generate.bisection import BoxRange, block_of, owners_of
from parporo.mesh.generate.patterns import Pattern, side_name
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.piece import Piece, join
from parporo.parallel.collective import collective
from parporo.parallel.hashing import uniform


@dataclass(frozen=True)
class Lattice:
    """`counts` boxes along each axis of [0, size]. Boxes and points are numbered with x running fastest."""

    pattern: Pattern
    counts: Integers
    size: Floats
    seed: int
    perturbation: float


@dataclass(frozen=True)
class _Family:
    """The copies of one face of the pattern, one for each box in `boxes`.

    The normal points from cell `inner` of that box to cell `outer` of the box a `step` further.
    """

    corners: Integers
    boxes: BoxRange
    inner: int
    outer: int
    step: Integers
    boundary: str | None = None


def lattice_mesh(comm: MPI.Intracomm, lattice: Lattice) -> DistributedMesh:
    with collective(comm):
        piece = _piece(lattice, comm.rank, comm.size)
    return join(comm, piece)


def _families(lattice: Lattice) -> Iterator[_Family]:
    grid = BoxRange.of(lattice.counts)
    faces = [(cell, face) for cell, sides in enumerate(lattice.pattern) for face in sides]
    for cell, face in faces:
        step = face.min(axis=0) + face.max(axis=0) - 1  # towards the side of the box it lies on, if any
        if step.any():
            axis, upper = int(np.flatnonzero(step)[0]), bool(step.sum() > 0)
            yield _Family(face, grid.layer(axis, upper), cell, OUTSIDE, 0 * step, side_name(axis, upper))
            if not upper:
                continue
        corners = sorted((face - step).tolist())
        outer = max(other for other, twin in faces if sorted(twin.tolist()) == corners)
        if step.any() or outer != cell:
            family = _Family(face, BoxRange(grid.lower, grid.upper - step), cell, outer, step)
            if lattice.perturbation and len(face) == 4:
                yield from (replace(family, corners=face[half]) for half in ([0, 1, 2], [0, 2, 3]))
            else:
                yield family


def _piece(lattice: Lattice, rank: int, ranks: int) -> Piece:
    grid, per_box = BoxRange.of(lattice.counts), len(lattice.pattern)
    spacing = lattice.size / lattice.counts
    block = block_of(grid, spacing, ranks, rank)
    nodes = BoxRange(block.lower, block.upper + (1 if block.count else 0))
    families = list(_families(lattice))

    columns: list[tuple[Integers, ...]] = []
    boundaries: dict[str, list[Integers]] = {
        side_name(axis, upper): [] for axis in range(len(lattice.counts)) for upper in (False, True)
    }
    first_id = held = 0
    for number, family in enumerate(families):
        reach = BoxRange(block.lower - family.step, block.upper) if block.count else block
        boxes = family.boxes.overlap(reach).members()
        both = np.stack([boxes, boxes + family.step], axis=1)
        cells = grid.number(both) * per_box + [family.inner, family.outer]
        if family.boundary:
            cells[:, 1] = OUTSIDE
            boundaries[family.boundary].append(held + np.arange(len(boxes)))
        # Sorting by lowest corner, then by family, is the same after any translation.
        lowest = nodes.number(boxes + family.corners.min(axis=0))
        corners = (nodes.number(boxes)[:, None] + nodes.number(nodes.lower + family.corners)).ravel()
        owners = owners_of(grid, spacing, ranks, both.reshape(-1, len(spacing))).reshape(-1, 2)
        ids, keys = first_id + family.boxes.number(boxes), lowest * len(families) + number
        columns.append((corners, np.full(len(boxes), len(family.corners)), cells, owners, ids, keys))
        first_id, held = first_id + family.boxes.count, held + len(boxes)
    corners, counts, face_cells, cell_ranks, face_ids, face_keys = map(np.concatenate, zip(*columns))

    places = nodes.members()
    point_ids = BoxRange.of(lattice.counts + 1).number(places)
    mesh = FaceMesh(
        _coordinates(lattice, places, point_ids),
        Ragged.from_counts(counts, corners),
        face_cells,
        block.count * per_box,
        boundaries={name: np.concatenate(members) for name, members in boundaries.items()},
    )
    cell_ids = (grid.number(block.members())[:, None] * per_box + np.arange(per_box)).ravel()
    # A block owns its lower sides: each has as many, and few kinds of cell have a ghost face.
    point_owners = owners_of(grid, spacing, ranks, np.minimum(places, lattice.counts - 1))
    faces, points = (face_ids, cell_ranks[:, 1], face_keys), (point_ids, point_owners, point_ids)
    return Piece(mesh, cell_ids, cell_ranks, faces, points)


def _coordinates(lattice: Lattice, places: Integers, ids: Integers) -> Floats:
    positions, dimension = places.astype(float), places.shape[1]
    if lattice.perturbation:
        interior = np.all((places > 0) & (places < lattice.counts), axis=1)
        draws = uniform(ids[interior, None] * dimension + np.arange(dimension), lattice.seed)
        positions[interior] += lattice.perturbation * (2 * draws - 1)
    return positions / lattice.counts * lattice.size
