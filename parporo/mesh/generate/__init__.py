"""Meshes of a box with a corner at the origin."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from parporo.errors import InputError
from parporo.mesh.distribute import distribute
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.generate.lattice import Lattice, lattice_mesh
from parporo.mesh.generate.patterns import box_pattern, simplex_pattern
from parporo.mesh.generate.voronoi import voronoi_mesh
from parporo.parallel.collective import collective

SHAPES = ("cartesian", "simplex", "voronoi")


def generate(
    comm: MPI.Intracomm,
    shape: str,
    cells: Sequence[int],
    size: Sequence[float],
    seed: int = 0,
    perturbation: float = 0.0,
) -> DistributedMesh:
    """Mesh [0, size] with boundaries xmin ... zmax, identically on any number of ranks. Collective.

    `cells` counts boxes along each axis; `simplex` cuts each into 2 triangles or 6 tetrahedra.
    `perturbation` shifts each coordinate of each interior vertex by up to that fraction of a box,
    and splits the quadrilaterals that this warps. For `voronoi` it shifts the cells' seeds instead.
    """
    _check(shape, cells, size, perturbation)
    counts, lengths = np.array(cells, dtype=np.int64), np.array(size, dtype=float)
    if shape == "voronoi":
        with collective(comm):
            whole = voronoi_mesh(counts, lengths, seed, perturbation) if comm.rank == 0 else None
        return distribute(comm, whole)
    pattern = simplex_pattern(len(cells)) if shape == "simplex" else box_pattern(len(cells))
    mesh = lattice_mesh(comm, Lattice(pattern, counts, lengths, seed, perturbation))
    if perturbation and comm.allreduce(int(np.count_nonzero(mesh.geometry.cell_measures <= 0))):
        raise InputError(f"mesh.perturbation = {perturbation} turns cells inside out; up to 0.16 never does")
    return mesh


def _check(shape: str, cells: Sequence[int], size: Sequence[float], perturbation: float) -> None:
    if shape not in SHAPES:
        raise InputError(f"mesh.shape is {shape!r}, but must be one of {', '.join(SHAPES)}")
    if len(cells) not in (2, 3) or not all(1 <= count < math.inf and count == int(count) for count in cells):
        raise InputError(f"mesh.cells must be 2 or 3 positive whole numbers, not {list(cells)}")
    if math.prod(map(int, cells)) > 2**40:
        raise InputError(f"mesh.cells = {list(cells)} is more than the 2^40 cells that can be numbered")
    if len(size) != len(cells) or not all(0 < length < math.inf for length in size):
        raise InputError(f"mesh.size must be {len(cells)} positive lengths, not {list(size)}")
    if not 0 <= perturbation < 0.5:
        raise InputError(f"mesh.perturbation must be at least 0 and below 0.5, not {perturbation}")
