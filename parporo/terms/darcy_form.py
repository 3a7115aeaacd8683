"""The interior penalty form c_h on the whole mesh, built from the mobility and conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.geometry.basis import mode_count
from parporo.hho.leakage import AS_DRAIN, LeakTerms, leak_terms
from parporo.hho.swip import NEXT_TO_NONE, TOP_DEGREE_PENALTY, DarcyOperators, darcy_operators
from parporo.parallel.collective import collective
from parporo.problem.problem import Problem
from parporo.spaces.batch import Batch
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.space import Space
from parporo.spaces.sparse import BlockMatrix
from parporo.spaces.supports import Placed
from parporo.terms.darcy_faces import Barriers, FaceTerms, Leaks
from parporo.terms.darcy_matrix import FlowProduct, assemble
from parporo.terms.darcy_walls import Walls
from parporo.terms.setting import Setting

# A barrier with less than this share of the penalty resists more than the cells beside it.
PARTING = 0.03


class DarcyForm(FaceTerms):
    """A sealed face has no terms, and a leaking one those of `leak_terms`.

    Gravity enters by subtracting `hydrostatic` from the pressure.

    mobilities: for each batch, as `darcy_operators` takes it.
    hydrostatic: (cells, modes), the pressure of fluid at rest, zero at the mesh's highest point.
    hydrostatic_outside: (boundary faces, face modes), its trace.
    drained: the local boundary faces with a pressure, leakage or seepage condition.
    far: None, or `Walls.far` if the matrix only approximates some conduit. `apply` includes it.
    parting: None, or the local faces across which the pressure may jump by much.
    normal_mobilities: (local faces, 2), each side's mean n · κ n. The weights go as its `weight_power`.
    contrasts: (cells,), the largest over the least mobility across each cell's faces, on either side.

    Where the flow depends on the solution, this form has the nominal mobility and wet seepage faces.
    Building it is collective, as is every method but `boundary_*`.
    """

    def __init__(self, setting: Setting) -> None:
        space, problem = setting.space, setting.problem
        self._space, self._conditions = space, setting.conditions
        self._as_paper = setting.first_release or problem.discretization.penalty is not None
        self.given_penalty, self.weight_power = problem.discretization.penalty, 0.5 if self._as_paper else 1.0
        self.mobilities = setting.mass_matrices([material.mobility for material in problem.materials])
        with collective(space.comm):
            self._conductances = list(self._sample_conductances())
        self._inner = setting.inner
        self.far: Callable[[Floats], Floats] | None = None
        self.parting: Booleans | None = None
        self._build(setting)
        self._matrices: dict[int, BlockMatrix] = {}
        self.hydrostatic, self.hydrostatic_outside = self._fluid_at_rest(problem)
        self._gravity = bool(problem.gravity)
        if self.walls:
            self.walls.take_rest(self.hydrostatic)

    def _build(self, setting: Setting | None = None) -> None:
        """All that follows from `mobilities`, bar the matrix. Walls need the setting."""
        space, conditions = self._space, self._conditions
        mesh, modes, face_modes = space.mesh, space.modes, space.facet_modes
        # Each rank fills in the sides of its own cells and learns the others from its neighbours.
        # The last row takes the repeats that pad a batch.
        operators = np.zeros((2 * mesh.faces.count + 1, 2, modes, face_modes))
        scalars = np.zeros((2 * mesh.faces.count, 3))
        diameters = np.zeros(mesh.faces.count)
        self.diagonal = np.zeros((space.cell_count, modes, modes))
        with collective(space.comm):
            for batch in space.batches:
                cell = self._operators(batch)
                facets, sides = batch.shapes.facets, batch.facet_sides
                signs = (1 - 2 * (sides % 2))[..., None, None]
                rows = np.where(facets.present, sides, -1)
                operators[rows, 0], operators[rows, 1] = signs * facets.traces, signs * cell.fluxes
                scalars[sides, 0], scalars[sides, 1] = cell.normal_mobility, cell.penalty
                scalars[sides, 2] = cell.full_degree
                diameters[sides // 2] = facets.diameters
                self.diagonal[batch.cells] = cell.stiffness
        operators, scalars = operators[:-1].reshape(-1, 2, 2, modes, face_modes), scalars.reshape(-1, 2, 3)
        for array in (operators, scalars):
            mesh.faces.accumulate(array)
            mesh.faces.update(array)
        self.jumps, self.averages = operators[:, :, 0], operators[:, :, 1]
        self.normal_mobilities = scalars[..., 0].copy()
        self._weigh(self.given_penalty, conditions, scalars, diameters)
        self.contrasts = _contrasts(space, scalars[..., 0])
        if setting and self._inner.wall_keys:
            self._wall(setting, scalars, diameters)
        self.averages *= self.weights[..., None, None]
        if self._inner.barrier_keys:
            self._bar()
        with collective(space.comm):
            self._leak()
        boundary = mesh.local.boundary_faces
        self.drained = boundary[self.penalties[boundary, 0, 0] > 0]
        for batch in space.batches:
            blocks = self.blocks(batch.facet_sides, batch.facet_sides)
            self.diagonal[batch.cells] += (blocks * batch.shapes.facets.present[..., None, None]).sum(axis=1)

    def _wall(self, setting: Setting, scalars: Floats, diameters: Floats) -> None:
        """Hand the walled faces over to `Walls`, with the penalties that each side would have as a drain."""
        space, walled, given = self._space, self._inner.walled, self.given_penalty
        sizes = scalars[..., 1]
        if given is not None:
            space.mesh.faces.accumulate(diameters, np.maximum)
            sizes = given * scalars[..., 0] / diameters[:, None]
        penalties = np.repeat(sizes[..., None], space.facet_modes, axis=2)
        if given is None:
            penalties[scalars[..., 2] == 0, mode_count(space.dimension - 1, space.degree - 1) :] *= (
                TOP_DEGREE_PENALTY
            )
        signs = np.array([1.0, -1.0])[:, None, None]
        # Both sides' `averages` are along the face's normal.
        self.walls = Walls(
            setting, signs * self.jumps, signs * self.averages, penalties, self.normal_mobilities
        )
        self.weights[walled], self.penalties[walled] = 0.0, 0.0
        self.diagonal += self.walls.diagonal()
        self.far = self.walls.far if self.walls.inverse.large else None
        setting.pores.link(self.walls.cells, self.walls.networks)

    def _bar(self) -> None:
        """Turn plain faces' terms into those of a conductance, as `_leak` does on the boundary."""
        faces = np.flatnonzero(self._inner.barriers & (self.penalties[:, 0, 0] > 0))
        most = AS_DRAIN * self.penalties[:, 0, 0]
        conductances = self._inner.conductances(faces, self.normal_mobilities, most)
        terms = leak_terms(conductances, np.diagonal(self.penalties[faces], axis1=1, axis2=2))
        averages = self.averages[faces]
        self.barriers = Barriers(faces, terms.share.swapaxes(1, 2), averages @ terms.slack[:, None], averages)
        parting = self._inner.barriers
        parting[faces] = terms.penalty[:, 0, 0] < PARTING * self.penalties[faces, 0, 0]
        self.parting = parting if self._space.max(parting.any()) else None
        self.penalties[faces], self.averages[faces] = terms.penalty, averages @ terms.share[:, None]

    @property
    def drained_cells(self) -> Integers:
        """The owned cells that a given pressure acts on, some perhaps twice. Not collective."""
        cells = self._space.mesh.local.cells_beside(self.drained)
        return np.concatenate([cells, self.walls.drained]) if self.walls else cells

    def _operators(self, batch: Batch) -> DarcyOperators:
        return darcy_operators(batch.shapes, self.mobilities[batch])

    @cached_property
    def _weight_of_fluid(self) -> Floats | float:
        return self.apply(self.hydrostatic) if self._gravity else 0.0

    def _weigh(
        self, penalty: float | None, conditions: Sequence[Placed], scalars: Floats, diameters: Floats
    ) -> None:
        space = self._space
        mobility, safe_penalty = scalars[..., 0], scalars[..., 1]
        # With the paper's roots, a jump on the wall of a lens drives eddies in it that grow as the root of
        # the contrast.
        shares = np.sqrt(mobility) if self._as_paper else mobility
        self.weights = shares[:, ::-1] / np.maximum(shares.sum(axis=1, keepdims=True), NEXT_TO_NONE)
        harmonic = 2 * mobility[:, 0] * (mobility[:, 1] / np.maximum(mobility.sum(axis=1), NEXT_TO_NONE))
        self.weights[space.mesh.local.boundary_faces] = 0.0
        for condition, faces in conditions:
            if condition.kind in ("pressure", "leakage", "seepage"):
                self.weights[faces, 0], harmonic[faces] = 1.0, mobility[faces, 0]
            if condition.kind == "seepage":  # Its points are wet or dry one by one, so all modes are alike.
                scalars[faces, 0, 2] = True
        identity = np.eye(space.facet_modes)
        if penalty is None:
            self.penalties = (self.weights**2 * safe_penalty).sum(axis=1)[:, None, None] * identity
            top = mode_count(space.dimension - 1, space.degree - 1)
            self.penalties[~scalars[..., 2].any(axis=1), top:, top:] *= TOP_DEGREE_PENALTY
        else:
            self.penalties = (penalty * harmonic / diameters)[:, None, None] * identity

    def _sample_conductances(self) -> Iterator[tuple[FacetSet, Floats]]:
        for condition, faces in self._conditions:
            if condition.conductance is None:
                continue
            for place in self._space.patches(faces):
                conductance = condition.conductance.sample(place.site)(0.0)
                if (conductance < 0).any():
                    raise InputError(f"{condition.conductance.key} must not be negative")
                yield place, conductance

    def _leak_terms(self) -> Iterator[tuple[Integers, LeakTerms]]:
        for place, conductance in self._conductances:
            penalties = np.diagonal(self.penalties[place.faces], axis1=1, axis2=2)
            conductance = np.minimum(conductance, AS_DRAIN * penalties[:, :1])
            yield place.faces, leak_terms(place.mass_matrices(conductance), penalties)

    def _leak(self) -> None:
        """Turn the drained faces' terms into those of a conductance, where one is given."""
        space = self._space
        shape = 0, space.facet_modes, space.facet_modes
        pieces = [(np.zeros(0, dtype=int), np.zeros(shape), np.zeros((0, space.modes, space.facet_modes)))]
        for faces, terms in self._leak_terms():
            averages = self.averages[faces, 0]
            lifted = averages @ terms.slack
            cells = space.mesh.local.cells_beside(faces)
            np.subtract.at(self.diagonal, cells, lifted @ averages.swapaxes(1, 2))
            self.penalties[faces] = terms.penalty
            self.averages[faces, 0] = averages @ terms.share
            pieces.append((faces, terms.share.swapaxes(1, 2), lifted))
        self.leaks = Leaks(*(np.concatenate(column) for column in zip(*pieces, strict=True)))

    def _fluid_at_rest(self, problem: Problem) -> tuple[Floats, Floats]:
        space, local = self._space, self._space.mesh.local
        inside = np.zeros((space.cell_count, space.modes))
        if problem.gravity:
            weight = problem.fluid_density * np.array(problem.gravity)
            top = space.comm.allreduce((local.points @ weight).min(initial=np.inf), min)
            for batch in space.batches:
                values = weight @ batch.shapes.points + (batch.origins @ weight - top)[:, None]
                inside[batch.cells] = batch.project(values)
        return inside, (inside[local.boundary_cells, None] @ self.jumps[local.boundary_faces, 0])[:, 0]

    def mobility_range(self) -> tuple[Floats, Floats]:
        """The least and the largest principal value of each cell's mean mobility. Not collective."""
        values = np.empty((self._space.cell_count, self._space.dimension))
        for batch, mobility in self.mobilities.items():
            values[batch.cells] = np.maximum(np.linalg.eigvalsh(mobility[..., 0, 0]), NEXT_TO_NONE)
        return np.maximum(values[:, 0], 1e-15 * values[:, -1]), values[:, -1]

    def matrix(self, block: int) -> BlockMatrix:
        """The matrix of c_h, with each cell's block padded by zeros to the given size. Do not change it."""
        if block not in self._matrices:
            self._matrices[block] = assemble(self._space, self, block)
        return self._matrices[block]

    def copy_into(self, matrix: BlockMatrix, block: int, slope: str | None = None) -> None:
        """Into a duplicate of `matrix(block)`; with any derivative through the mobility by that variable."""
        self.matrix(block).mat.copy(matrix.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def apply(self, pressure: Floats) -> Floats:
        """c_h(p, q) for each mode q; both are (cells, modes)."""
        if not self.walls:
            return self._product(pressure)
        matrix = self.matrix(self._space.modes).mat
        argument, result = matrix.createVecs()
        argument.array[:] = pressure.ravel()
        matrix.mult(argument, result)
        flow = result.array_r.reshape(pressure.shape) + (self.far(pressure) if self.far else 0.0)
        argument.destroy()
        result.destroy()
        return flow

    @cached_property
    def _product(self) -> FlowProduct:
        return FlowProduct(self._space, self)

    def boundary_supply(self, outside: Floats, outflow: Floats) -> Floats:
        """What gravity and the boundary data, each (boundary faces, face modes), add to the sources."""
        return self.boundary_inflow(outside - self.hydrostatic_outside, outflow) + self._weight_of_fluid

    def boundary_inflow(self, excess: Floats, outflow: Floats) -> Floats:
        """The same without gravity, for an outside pressure above that of fluid at rest."""
        local, supply = self._space.mesh.local, np.zeros_like(self.hydrostatic)
        # The outside pressure is a jump of the other sign, and a prescribed flux stands for the average.
        terms = self.face_terms(2 * local.boundary_faces, excess[:, None], outflow[:, None])
        np.add.at(supply, local.boundary_cells, terms[:, 0])
        return supply

    def destroy(self) -> None:
        for matrix in self._matrices.values():
            matrix.mat.destroy()


def _contrasts(space: Space, mobility: Floats) -> Floats:
    """From (faces, 2), zero outside the mesh."""
    result = np.empty(space.cell_count)
    inside = np.where(space.mesh.local.face_cells >= 0, np.maximum(mobility, NEXT_TO_NONE), np.inf)
    largest, least = mobility.max(axis=1), inside.min(axis=1)
    for batch in space.batches:
        facets = batch.facet_sides // 2
        result[batch.cells] = largest[facets].max(axis=1) / least[facets].min(axis=1)
    return result
