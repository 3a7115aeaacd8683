"""The preconditioner's coarse spaces: values at the mesh's vertices.

A face or cell takes the affine function that best fits its vertices. That loses hourglass
patterns, so the coarse matrices give them an energy of their own, as virtual elements do.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.products import join, multiply, pick
from parporo.kernels.sweep import Sweep
from parporo.linalg.parted_vertices import parted_vertices
from parporo.linalg.pillars import Pillars
from parporo.linalg.shell import Side, SweptMatrix
from parporo.linalg.transfers import FaceTransfer, MatrixTransfer
from parporo.model.system import System
from parporo.spaces.batch import Batch
from parporo.spaces.rigid import rigid_motions
from parporo.spaces.space import Space
from parporo.spaces.sparse import BlockMatrix, galerkin, matrix_from_entries, scale_matrix
from parporo.spaces.walls import SIGNS, WallPairs

# The energy of an hourglass pattern, over the mean diagonal entry of the cell's coarse matrix.
HOURGLASS = 0.3


def _vertex_matrix(space: Space, block: int) -> BlockMatrix:
    pattern = [(batch.vertices, batch.vertices) for batch in space.batches]
    return BlockMatrix(space.faces.vertices, space.faces.vertices, (block, block), pattern)


class VertexDisplacements:
    """`prolongation` leads to the scaled, supported face unknowns; `mat` is their matrix seen through it.

    `operator` is that matrix too, but applied cell by cell if it is `swept` and that is faster.
    `pillars` are the level below, if there is one.
    """

    def __init__(self, system: System, factors: Floats, swept: bool, pillars: Pillars | None = None) -> None:
        self._system, self.pillars = system, pillars
        space = system.space
        self._matrix, numbering = _vertex_matrix(space, space.dimension), space.faces.numbering
        # A unit that makes the entries of order one, since PETSc's tests for small pivots are absolute.
        sums = space.sum([(space.faces.measures / factors**2)[: numbering.owned].sum()])
        self._unit = float(np.sqrt(numbering.total / sums[0]))
        vertices = Side(space.faces.vertices, space.dimension)
        self._swept = (
            SweptMatrix(vertices, vertices) if swept and space.dimension == 3 and not system.contact else None
        )
        self.mat, self.operator = self._matrix.mat, (self._swept or self._matrix).mat
        self._jumps = _jumps(system.contact.walls, space, self._unit) if system.contact else None
        self._pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN  # The springs', until they are added.
        self._vertices, self._factors = vertices, self._unit / factors

    def transfer(self, scaled: bool = True) -> FaceTransfer:
        """The `prolongation`, for a cycle that works on arrays."""
        factors = self._factors if scaled else np.full_like(self._factors, self._unit)
        return FaceTransfer(self._system.space, self._system.supports, factors)

    @cached_property
    def prolongation(self) -> PETSc.Mat:
        system, space, vertices = self._system, self._system.space, self._vertices
        numbering = space.faces.numbering
        # Both cells of a face give it the same fit.
        shares = self._factors / (space.faces.topology.face_cells >= 0).sum(axis=1)
        shares = np.repeat(shares[: numbering.owned], space.face_block)
        faces = Side(numbering, space.face_block, shares, system.supports)
        prolongation, restriction = SweptMatrix(faces, vertices), Sweep([space.face_block], [space.dimension])
        prolongation.transpose_with(restriction)
        for batch in space.batches:
            fits = batch.shapes.corner_fit
            fits = np.pad(fits, ((0, 0), (0, 0), (0, space.face_modes - fits.shape[2]), (0, 0)))
            fits = fits.reshape(len(fits), -1, batch.vertices.shape[1])
            prolongation.sweep.add(partial(_prolong, fits, space.face_modes), batch.vertices, batch.faces)
            restriction.add(partial(_restrict, fits, space.dimension), batch.faces, batch.vertices)
        return prolongation.mat

    def clear(self) -> None:
        self._matrix.clear()
        self._pieces: dict[Batch, list[tuple[Integers, Floats]]] = {}

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """Add the Galerkin product of the supported, unscaled face matrices of some cells of a batch."""
        fits = pick(batch.shapes.corner_fit, rows)
        (count, faces, modes, corners), dimension = fits.shape, self._system.space.dimension
        local = np.zeros((count, faces, dimension, self._system.space.face_modes, corners, dimension))
        for axis in range(dimension):
            local[:, :, axis, :modes, :, axis] = fits * self._unit
        local = local.reshape(count, -1, corners * dimension)
        coarse = local.swapaxes(1, 2) @ (matrices @ local)
        typical = np.trace(coarse, axis1=1, axis2=2)[:, None, None] / coarse.shape[1]
        hourglass = HOURGLASS * typical * pick(batch.shapes.hourglass, rows)
        for axis in range(dimension):
            coarse[:, axis::dimension, axis::dimension] += hourglass
        self._matrix.add(batch.vertices[rows], batch.vertices[rows], coarse)
        if self._swept:
            self._pieces.setdefault(batch, []).append((batch.vertices[rows], coarse))

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        """Unscaled, (owned pairs of walls, face block, face block), after all cells. Collective."""
        assert self._system.contact and self._jumps
        numbering, rows = self._system.contact.walls.numbering, np.arange(len(pairs))[:, None]
        blocks = BlockMatrix(numbering, numbering, (springs.shape[1],) * 2, [(rows, rows)])
        blocks.add(rows, rows, springs)
        blocks.mat.assemble()
        self.mat.assemble()
        product = blocks.mat.ptap(self._jumps)
        self.mat.axpy(1.0, product, self._pattern)
        self._pattern = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        product.destroy()
        blocks.mat.destroy()

    def finish(self) -> None:
        if self._swept:
            self._swept.clear()
            while self._pieces:
                for vertices, matrices in _merged(self._pieces.popitem()[1]):
                    self._swept.add(vertices, vertices, matrices)
            self.operator.assemble()
        self.mat.assemble()
        if self.pillars:
            self.pillars.update(self.mat)

    def attach_rigid_motions(self, face_matrix: PETSc.Mat | None = None) -> None:
        """Tell algebraic multigrid of them: on the given matrix of the faces, or else the coarsest.

        A ring keeps those of the plane, since all three strain a small patch of it very little.
        """
        space, pillars = self._system.space, None if face_matrix else self.pillars
        points = space.faces.points[: space.faces.vertices.owned]
        motions = rigid_motions(points - space.sum(points.sum(axis=0)) / space.faces.vertices.total)
        coarse = pillars or self
        vectors: list[PETSc.Vec] = []
        for values in (motions[pillars.nodes] if pillars else motions).reshape(-1, motions.shape[2]).T:
            vector = coarse.mat.createVecRight()
            vector.array[:] = values
            if face_matrix:
                on_vertices, vector = vector, self.prolongation.createVecLeft()
                self.prolongation.mult(on_vertices, vector)
                on_vertices.destroy()
            for other in 2 * vectors:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            vectors.append(vector)
        null_space = PETSc.NullSpace().create(vectors=vectors, comm=space.comm)
        (face_matrix or coarse.mat).setNearNullSpace(null_space)
        for item in (null_space, *vectors):
            item.destroy()

    def release(self) -> None:
        for matrix in filter(None, (self.mat, self.operator, vars(self).get("prolongation"), self._jumps)):
            matrix.destroy()
        if self.pillars:
            self.pillars.release()


def _jumps(walls: WallPairs, space: Space, unit: float) -> PETSc.Mat:
    """From the vertices to the unscaled jump between each pair of walls. Collective."""
    parts, dimension = [], space.dimension
    for batch in space.batches:
        cells, places = walls.beside(batch.faces)
        fits = batch.shapes.corner_fit[cells % len(batch.shapes.corner_fit), places]
        fits = np.pad(fits, ((0, 0), (0, space.face_modes - fits.shape[1]), (0, 0)))
        # A wall's own vertices alone, since its cell may have hundreds.
        rows, corners = np.nonzero(fits.any(axis=1))
        cells, places, fits = cells[rows], places[rows], fits[rows, :, corners]
        signs = unit * SIGNS[batch.sides[cells, places] % 2]
        blocks = np.einsum("f,fm,ij->fimj", signs, fits, np.eye(dimension))
        pairs, vertices = walls.of_faces[batch.faces[cells, places]], batch.vertices[cells, corners]
        parts.append((pairs[:, None], vertices[:, None], blocks.reshape(-1, space.face_block, dimension)))
    shape = space.face_block, dimension
    matrix = BlockMatrix(walls.numbering, space.faces.vertices, shape, [part[:2] for part in parts])
    for part in parts:
        matrix.add(*part)
    matrix.mat.assemble()
    return matrix.mat


def _prolong(fits: Floats, face_modes: int, vertices: Floats) -> list[Floats]:
    faces = multiply(vertices.swapaxes(1, 2), fits.swapaxes(1, 2))
    return [faces.reshape(*faces.shape[:2], -1, face_modes).swapaxes(1, 2)]


def _restrict(fits: Floats, dimension: int, faces: Floats) -> list[Floats]:
    by_axis = faces.reshape(*faces.shape[:2], dimension, -1).swapaxes(1, 2)
    return [multiply(by_axis.reshape(len(faces), dimension, -1), fits).swapaxes(1, 2)]


def _merged(pieces: list[tuple[Integers, Floats]]) -> list[tuple[Integers, Floats]]:
    """Of (vertices, matrices): those whose cells share a matrix, and the others as one."""
    own = [piece for piece in pieces if len(piece[0]) == len(piece[1])]
    shared = [piece for piece in pieces if len(piece[0]) != len(piece[1])]
    return shared + ([(join([piece[0] for piece in own]), join([piece[1] for piece in own]))] if own else [])


class VertexPressures:
    """`prolongation` leads to the scaled pressure unknowns, of which each cell has `block`."""

    def __init__(
        self, space: Space, block: int, pillars: Pillars | None = None, parting: Booleans | None = None
    ) -> None:
        self._space, self._block, self.pillars = space, block, pillars
        numbering, self._vertices = space.faces.vertices, [batch.vertices for batch in space.batches]
        if parting is not None and not pillars:
            numbering, self._vertices = parted_vertices(space, parting)
        linear_modes = np.arange(space.dimension + 1)[:, None]
        entries = [[np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0)]]
        for batch, vertices in zip(space.batches, self._vertices, strict=True):
            rows = batch.cells[:, None, None] * block + linear_modes
            columns = numbering.indices[vertices][:, None]
            entry = np.broadcast_arrays(rows, columns, batch.shapes.vertex_fit)
            entries.append([array[entry[2] != 0] for array in entry])
        sizes = space.cell_count * block, numbering.owned
        self.prolongation = matrix_from_entries(space.comm, sizes, (block, 1), *map(join, zip(*entries)))
        self._cell_factors = np.ones(space.cell_count)
        self._hourglass = BlockMatrix(numbering, numbering, (1, 1), [(part, part) for part in self._vertices])
        self.mat = self.operator = PETSc.Mat()

    def transfer(self) -> MatrixTransfer:
        """The `prolongation`, for a cycle that works on arrays."""
        return MatrixTransfer(self.prolongation, self._space.cell_count, self._space.mesh.cells.total)

    def update(self, matrix: PETSc.Mat, factors: Floats) -> None:
        """For a scaled matrix and the (cells,) factors that scaled it. Collective."""
        space = self._space
        energies = space.cell_measures / factors**2
        unit_squared = space.mesh.cells.total / space.sum([energies.sum()])[0]
        factors = factors / np.sqrt(unit_squared)
        scale_matrix(self.prolongation, np.repeat(self._cell_factors / factors, self._block), None)
        self._cell_factors = factors
        self._hourglass.clear()
        for batch, vertices in zip(space.batches, self._vertices, strict=True):
            typical = unit_squared * energies[batch.cells, None, None] / batch.vertices.shape[1] ** 2
            self._hourglass.add(vertices, vertices, HOURGLASS * typical * batch.shapes.hourglass)
        self._hourglass.mat.assemble()
        self.mat = self.operator = galerkin(matrix, self.prolongation, self.mat, self._hourglass.mat)
        if self.pillars:
            self.pillars.update(self.mat)

    def release(self) -> None:
        for item in (self.mat, self.prolongation, self._hourglass.mat):
            item.destroy()
        if self.pillars:
            self.pillars.release()
