"""The discrete equations of one implicit stage."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.geometry.products import is_symmetric
from parporo.mesh.components import connected_components
from parporo.mesh.distributed import DistributedMesh
from parporo.model.cell_sweeps import Equations
from parporo.parallel.collective import collective
from parporo.problem.problem import Problem
from parporo.spaces.rigid import check_rigid_motion
from parporo.spaces.rollers import round_rollers
from parporo.spaces.selection import assign_materials, inner_face_notes, select_faces
from parporo.spaces.space import Space
from parporo.spaces.supports import Supports, face_distinctions
from parporo.spaces.unresolved import coefficient_notes
from parporo.terms.darcy import Darcy
from parporo.terms.darcy_flux import Flux
from parporo.terms.equilibrium import Medium
from parporo.terms.loads import Loads


class System:
    """Equilibrium, `a_h(u, v) + b_h(v, p) = force`, and mass, `φ(u, p) + weight c_h(p) = known`.

    φ = C0 p + α tr G u is the fluid content, and `weight` a time in seconds. Building the system
    checks the problem against the mesh. Everything here is collective.

    as_paper: whether every planar face has its own unknowns and the stabilisation fits the strain. A number
        for the stabilisation implies it.
    notes: sentences on input that is ignored or poorly resolved, the same on every rank.
    bodies: the number of the connected piece of the mesh that each cell is in.
    symmetric: whether every law is linear, with a symmetric stiffness.
    capacity: (cells,), C0 + α² / (λ + 2μ), the fluid stored by a unit of pressure at fixed stress.
    """

    def __init__(self, problem: Problem, mesh: DistributedMesh, as_paper: bool = False) -> None:
        self.problem, self.as_paper = problem, as_paper or problem.discretization.stabilization is not None
        self.notes: list[str] = []
        with activity("Placing the materials and conditions"):
            materials = assign_materials(mesh, problem.materials)
            self.conditions = [
                (condition, select_faces(mesh, condition.faces)) for condition in problem.conditions
            ]
            self.notes += inner_face_notes(mesh, problem.conditions)
        split = self.as_paper or problem.discretization.warped_faces == "split"
        joining = None if split else face_distinctions(self.conditions)
        self.space = space = Space(mesh, problem.discretization.degree, materials, not self.as_paper, joining)
        with activity("Checking the supports"):
            self.supports = Supports(space, self.conditions)
            self.bodies, self.body_count = connected_components(mesh)
            check_rigid_motion(space, self.supports, self.bodies, self.body_count)
        with activity("Sampling the materials"), collective(space.comm):
            stabilization = problem.discretization.stabilization
            self.media = [
                Medium(batch, problem.materials[batch.material], stabilization) for batch in space.batches
            ]
        self.storage = self.per_cell([medium.storage[:, 0, 0] for medium in self.media])
        with activity("Fitting the rollers to curved walls"):
            self.notes += round_rollers(
                space, self.supports, self.conditions, self.bodies, self.body_count, self.storage
            )
        with activity("Building the flow terms"):
            self.darcy = Darcy(space, problem, self.conditions, as_paper)
            self.flux = Flux(space, self.darcy)
        with activity("Placing the loads and wells"):
            self.loads = Loads(space, problem, self.conditions, self.supports, self.darcy)
            self.notes += self.loads.notes
        with activity("Checking that the mesh resolves the materials"):
            self.notes += coefficient_notes(space, problem, self.conditions)
        self.linear = all(material.law.linear for material in problem.materials)
        lopsided = not all(is_symmetric(medium.stiffness) for medium in self.media)
        self.symmetric = self.linear and not space.sum([lopsided])[0]
        self.shear = self.per_cell([medium.shear for medium in self.media])
        self.confined = self.per_cell([medium.confined for medium in self.media])
        capacity = (
            self.storage + self.per_cell([medium.biot[:, 0, 0] for medium in self.media]) ** 2 / self.confined
        )
        self.capacity = np.where(capacity > 0, capacity, 1 / self.confined)
        self._equations = [Equations(medium) for medium in self.media]

    def with_media(self, media: list[Medium]) -> System:
        """A twin with other media, which shares all else. Do not destroy it. Not collective."""
        twin = copy(self)
        twin.media, twin._equations = media, [Equations(medium) for medium in media]
        twin.storage = self.per_cell([medium.storage[:, 0, 0] for medium in media])
        return twin

    def per_cell(self, values: Sequence[Floats], *shape: int) -> Floats:
        """Join the batches' arrays, each (cells or 1, *shape)."""
        result = np.empty((self.space.cell_count, *shape))
        for batch, array in zip(self.space.batches, values, strict=True):
            result[batch.cells] = array
        return result

    def strains(self, vector: Floats) -> list[Floats]:
        """Each batch's G u, (cells, 1, components * modes)."""
        pairs = zip(self.space.batches, self.space.localize(vector), strict=True)
        return [batch.elastic.strain(displacement) for batch, displacement in pairs]

    def tangents(self, vector: Floats) -> list[Floats]:
        if self.linear:
            return [medium.stiffness for medium in self.media]
        strains = self.strains(vector)
        with collective(self.space.comm):
            return [medium.tangent(strain) for medium, strain in zip(self.media, strains, strict=True)]

    def evaluate(self, vector: Floats, weight: float, tangents: Sequence[Floats] | None = None) -> Floats:
        """The left-hand sides, whatever is held. With `tangents`, their derivative along `vector`."""
        space = self.space
        given, sums = space.ghosted(vector), np.zeros(space.ghosted_size)
        parts, summed = space.split(given), space.split(sums)
        with collective(space.comm):
            for number, equations in enumerate(self._equations):
                equations.add_to(summed, parts, None if tangents is None else tangents[number])
        space.faces.numbering.accumulate(summed.faces)
        if weight:
            summed.pressure[:] += weight * self.darcy.apply(parts.pressure)
        return sums[: space.size]

    def content(self, vector: Floats) -> Floats:
        """φ, (cells, modes)."""
        return self.space.split(
            self.evaluate(vector, 0.0, [medium.stiffness for medium in self.media])
        ).pressure

    def destroy(self) -> None:
        self.darcy.destroy()
