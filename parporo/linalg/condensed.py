"""The scaled Jacobian after static condensation, as PETSc matrices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from operator import is_not
from typing import Literal

import numpy as np
from petsc4py import PETSc

from parporo.activity import detail
from parporo.arrays import Floats
from parporo.expressions.burden import IN_BURDEN
from parporo.geometry.products import pick
from parporo.kernels.sweep import Sweep
from parporo.linalg.coarse import VertexDisplacements, VertexPressures
from parporo.linalg.column_solver import ColumnSolver
from parporo.linalg.columns import find_columns
from parporo.linalg.condensation import (
    Elimination,
    FactoredElimination,
    PressureBlock,
    block_order,
    condense,
    condense_definite,
)
from parporo.linalg.face_matrices import AssembledBlocks, SweptBlocks, supported_blocks, wall_pairs
from parporo.linalg.flaps import find_flaps, pressure_groups
from parporo.linalg.pillars import Pillars
from parporo.linalg.pressure_matrices import AssembledPressures, RelaxedPressures
from parporo.linalg.relaxed_blocks import RelaxedBlocks
from parporo.linalg.smoother import FaceJacobi, SmootherMatrix
from parporo.linalg.strong_couplings import StrongCouplings
from parporo.linalg.wall_links import WallLinks
from parporo.model.scaling import Scaling
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.spaces.sparse import CHUNK_ENTRIES, DiagonalBlocks, Kind
from parporo.terms.contact import slopes_of
from parporo.terms.solid import Solid
from parporo.terms.term import CellTangent

Storage = Kind | Literal["cells", "rows"]


class CondensedSystem:
    """A 2x2 `nest` on the face displacements and then the pressure unknowns, in that order on each rank.

    storage: how the displacement block is kept: as a PETSc type, as the cells' blocks, or as rows to relax.
    multilevel: also keep `schur`, the fixed-stress estimate of the Schur complement, the coarse spaces,
        and the `couplings` that choose the smoother.
    total_pressure: give each cell the second pressure of `PressureBlock.total`.
    coupled: if false, the pressure is held, and its rows are those of the identity.
    strong: prepare for the dearest cycle, because a cheaper one has stalled.
    relaxing: whether the cycles that parporo runs itself may serve.

    `faces` is the displacement block, of `relaxed` if that is there. `smoother` is the matrix that its
    smoother reads: an inverse already, if `inverted`. If it is that of `jacobi`, the plain cycle serves.
    `pressure_columns`, if cells stack, is the part of
    `schur` within each column.

    Every method is collective.
    """

    def __init__(
        self,
        system: System,
        scaling: Scaling,
        storage: Storage,
        multilevel: bool,
        total_pressure: bool,
        coupled: bool,
        strong: bool = False,
        relaxing: bool = False,
    ) -> None:
        self._system, self._scaling = system, scaling
        self._total_pressure, self._coupled = total_pressure, coupled
        space = system.space
        self.block = space.modes * (2 if total_pressure else 1)
        self.links: WallLinks | None = None
        if system.contact:
            self.links = WallLinks(system.contact, space, scaling.faces, self.block, multilevel, coupled)
        self._condensed: Sequence[CellTangent] | None = None
        self.couplings = couplings = (
            StrongCouplings(system, strong, storage == "rows") if multilevel else None
        )
        self.blocks: AssembledBlocks | SweptBlocks | RelaxedBlocks
        if storage == "rows" and couplings and couplings.mild:
            self.blocks = RelaxedBlocks(system, scaling.faces, self.block)
        elif storage == "cells" or storage == "rows":
            self.blocks, storage = SweptBlocks(system, scaling.faces, self.block), "cells"
        else:
            self.blocks = AssembledBlocks(system, scaling.faces, self.block, storage)
        self.relaxed = self.blocks.faces if isinstance(self.blocks, RelaxedBlocks) else None
        self.faces = self.blocks.faces.mat
        self.pressures: AssembledPressures | RelaxedPressures
        easy = couplings and couplings.mild and not (couplings.flat or couplings.rough)
        if relaxing and easy and not (system.darcy.walls or system.changing_flow):
            self.pressures = RelaxedPressures(system, self.block)
        else:
            self.pressures = AssembledPressures(system, self.block, multilevel)
        self.schur = self.pressures.schur
        self.vertex_displacements: VertexDisplacements | None = None
        self.vertex_pressures: VertexPressures | None = None
        if couplings:
            solid, fluid = _pillars(system) if couplings.stacked and not strong else (None, None)
            # A burden's cells have so many vertices that their own matrices would cost as much as the sum.
            swept = storage == "cells" and IN_BURDEN not in space.mesh.local.cell_data
            self.vertex_displacements = VertexDisplacements(system, scaling.faces, swept, solid)
            self.vertex_pressures = VertexPressures(
                space, self.pressures.coarsened_block, fluid, system.darcy.parting
            )
        self.pressure_columns: DiagonalBlocks | None = None
        smoother: SmootherMatrix | FaceJacobi | ColumnSolver | None = None
        if couplings and couplings.stacked:
            columns = find_columns(space)
            flaps = find_flaps(space, system.supports, columns, strong)
            smoother = ColumnSolver(space, scaling.faces, columns, flaps)
            groups = pressure_groups(space, columns, flaps, system.pores.flow_bodies)
            self.pressure_columns = DiagonalBlocks(np.repeat(groups, self.block))
        elif couplings and couplings.spread:
            smoother = SmootherMatrix(space, scaling.faces, couplings.cells, wall_pairs(system))
        elif storage in ("cells", "sbaij"):
            smoother = FaceJacobi(space, scaling.faces)
        self.smoother = smoother.mat if smoother else self.faces
        plain = (
            relaxing
            and couplings
            and not couplings.strong
            and storage == "cells"
            and isinstance(smoother, FaceJacobi)
        )
        self.jacobi = smoother if plain else None
        self.inverted = isinstance(smoother, (FaceJacobi, ColumnSolver))
        self._targets = [part for part in (self.blocks, smoother, self.vertex_displacements) if part]
        self.nest = PETSc.Mat()
        self._face_factors = np.repeat(scaling.faces[: space.faces.numbering.owned], space.face_block)
        self._factors = np.ones((space.cell_count, self.block))
        self._inner = np.empty((space.cell_count, space.dimension * space.modes))

    def assemble(self, tangents: Sequence[CellTangent]) -> bool:
        """Condense a new linearisation. `set_weight` must follow, unless only the links changed: false."""
        system, space = self._system, self._system.space
        if self.links:
            last, self._condensed = self._condensed, tangents
            renewed = bool(space.max(last is None or any(map(is_not, last, tangents))))
            if not (self.links.take(slopes_of(tangents), renewed) or renewed):
                self.links.finish(self._factors[:, 0])
                return False
        for part in self._targets:
            part.clear()
        inner, kept = self._inner.shape[1], [space.face_block, self.block]
        self._eliminate, self._recover = Sweep([inner], [inner, *kept]), Sweep([inner, *kept], [inner], True)
        self._cell_blocks = np.zeros((2, space.cell_count, self.block, self.block))
        done = 0
        with collective(space.comm):
            for solid, tangent in zip(system.solids.values(), tangents, strict=True):
                detail(f"{done / space.cell_count:.0%} of the cells")
                self._add_batch(solid, tangent)
                done += len(solid.batch)
        detail("the smoother and the coarse levels")
        for part in self._targets:
            if self.links and self.couplings:
                part.add_springs(wall_pairs(system), self.links.springs)
            part.finish()
        return True

    def _coupling(self, solid: Solid, tangent: CellTangent) -> PressureBlock:
        biot, (shear, confined) = tangent.biot * self._coupled, solid.moduli(tangent.stiffness)
        identity = solid.batch.elastic.identity
        if self._total_pressure:
            block = PressureBlock.total(tangent.stiffness, biot, shear, identity)
        else:
            block = PressureBlock.plain(tangent.stiffness, biot, confined)
        if tangent.deviator is None or not self._coupled:
            return block
        return block.with_deviator(tangent.deviator, shear, identity)

    def _add_batch(self, solid: Solid, tangent: CellTangent) -> None:
        system, space, batch = self._system, self._system.space, solid.batch
        coupling = self._coupling(solid, tangent)
        springs = [] if tangent.springs is None else [tangent.springs]
        order = block_order(space.dimension, space.modes, batch.faces.shape[1], space.face_modes)
        arrays = coupling.stiffness, coupling.weights, coupling.compliance, coupling.schur
        shared = max(map(len, (batch.elastic.gradient, solid.stabilization, *arrays, *springs))) == 1
        step = len(batch) if shared else max(4, 4 * CHUNK_ENTRIES // len(order) ** 2)
        split, pieces = -self.block, []
        factored = FactoredElimination.of(solid, coupling) if system.symmetric and not springs else None
        self.blocks.open_batch(solid, None if springs else coupling.stiffness)
        for start in range(0, len(batch), step):
            part = slice(start, start + step)
            local = PressureBlock(*(pick(array, part) for array in arrays))
            elastic, weights = batch.elastic.take(part), pick(solid.stabilization, part)
            if factored:
                matrices, factor, _ = condense_definite(elastic, weights, local, order)
                factored.factor[part] = factor
            else:
                matrices, piece = condense(elastic, weights, local, order, system.symmetric)
                if springs:
                    matrices, piece = _with_springs(matrices, piece, pick(springs[0], part))
                pieces.append(piece)
            self.blocks.add_condensed(part, matrices)
            square = matrices[:, :split, :split]
            for rows, blocks in supported_blocks(system, self._scaling.faces, batch.faces[part], square):
                for target in self._targets:
                    target.add(batch, start + rows, blocks)
            self._cell_blocks[0, batch.cells[part]] = matrices[:, split:, split:]
        self._cell_blocks[1, batch.cells] = coupling.schur
        own = tangent.storage
        if not self._coupled:
            own = system.capacity[batch.cells, None, None] * np.eye(space.modes)
        self._cell_blocks[:, batch.cells, : space.modes, : space.modes] += own
        elimination = factored or Elimination.joined(pieces)
        self.blocks.close_batch(elimination)
        cells, faces = batch.cells, batch.faces
        self._eliminate.add(partial(elimination.eliminate, block=self.block), cells, cells, faces, cells)
        self._recover.add(elimination.recover, cells, faces, cells, cells)

    def set_weight(self, weight: float, springs: Floats) -> None:
        """Bring the pressure blocks up to date. `springs`, (cells,), add to the mean's storage."""
        space = self._system.space
        factors = np.ones_like(self._factors)
        factors[:, : space.modes] = self._scaling.pressure(weight)[:, None]
        self._factors, self.scaled = factors, (factors, weight)
        self.blocks.scale_pressure(factors.ravel())
        cell_blocks = self._cell_blocks.copy()
        cell_blocks[:, :, 0, 0] += springs
        if self._system.bores:
            pieces, added = self._system.bores.blocks()
            for blocks in cell_blocks[:, :, : space.modes, : space.modes]:
                np.add.at(blocks, pieces[:, 0], weight * added)
        self.pressures.update(weight, cell_blocks, factors, self.vertex_pressures)
        if self.links:
            self.links.finish(factors[:, 0])
        if self.pressure_columns:
            self.pressure_columns.update(self.schur)
        if not self.nest:
            blocks = [[self.faces, self.blocks.upper.mat], [self.blocks.lower.mat, self.pressures.mat]]
            self.nest.createNest(blocks, comm=space.comm)
            self.nest.setVecType("standard")
            self.nest.assemble()

    def condense(self, residual: Floats) -> Floats:
        """The scaled right-hand side of `nest`, from an unscaled vector."""
        space = self._system.space
        given = space.split(residual)
        kept, faces = np.zeros_like(self._factors), np.zeros((space.faces.numbering.count, space.face_block))
        self._inner.fill(0.0)
        self._eliminate(given.cells, self._inner, faces, kept)
        space.faces.numbering.accumulate(faces)
        kept[:, : space.modes] -= given.pressure
        reactions, faces = faces, given.faces.reshape(-1, space.face_block) - faces[: len(given.faces)]
        if self.links:
            self.links.condense(reactions, faces)
        self._system.supports.project(faces)
        return np.concatenate([faces.ravel() * self._face_factors, (kept * -self._factors).ravel()])

    def recover(self, solution: Floats) -> Floats:
        """The unscaled vector that solves the equations last condensed, from the solution of `nest`."""
        space = self._system.space
        vector = np.empty(space.size)
        result = space.split(vector)
        faces = np.empty((space.faces.numbering.count, space.dimension, space.face_modes))
        split = len(self._face_factors)
        faces[: space.faces.numbering.owned].reshape(-1)[:] = solution[:split] * self._face_factors
        self._system.supports.project(faces)
        space.faces.numbering.update(faces)
        kept = solution[split:].reshape(self._factors.shape) * self._factors
        result.faces[:], result.pressure[:] = faces[: space.faces.numbering.owned], kept[:, : space.modes]
        self._recover(self._inner, faces, kept, result.cells)
        return vector

    def release(self) -> None:
        self.nest.destroy()
        self.smoother.destroy()
        if self.links:
            self.links.release()
        blocks = self.blocks.faces, self.blocks.upper, self.blocks.lower
        for matrix in filter(None, (*blocks, self.pressure_columns)):
            matrix.mat.destroy()
        self.pressures.release()
        if self.vertex_displacements and self.vertex_pressures:
            self.vertex_displacements.release()
            self.vertex_pressures.release()


def _with_springs(matrices: Floats, elimination: Elimination, springs: Floats) -> tuple[Floats, Elimination]:
    """A face's own stiffness is no part of the condensation. Cells that it tells apart share no matrix."""
    count, faces, block, _ = springs.shape
    if count > len(matrices):
        matrices, elimination = np.repeat(matrices, count, axis=0), Elimination.joined([elimination] * count)
    for face in range(faces):
        rows = slice(face * block, (face + 1) * block)
        matrices[:, rows, rows] += springs[:, face]
    return matrices, elimination


def _pillars(system: System) -> tuple[Pillars | None, Pillars | None]:
    """Of the displacement and of the pressure, each only if it halves the vertices. Collective."""
    space, found = system.space, []
    # A burden's vertices stand on no pillars, yet the reservoir needs its own as much as ever.
    gain = 1.2 if IN_BURDEN in space.mesh.local.cell_data else 2
    for block, coefficients in ((space.dimension, (system.shear,) * 2), (1, system.darcy.mobility_range())):
        pillars = Pillars(space, block, *coefficients)
        vertices, nodes = pillars.prolongation.getSize()
        if gain * nodes > vertices:
            pillars.release()
        found.append(pillars if gain * nodes <= vertices else None)
    return found[0], found[1]
