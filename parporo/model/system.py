"""The discrete equations of one implicit stage, as the sum of their terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from operator import is_not
from typing import TypeVar

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.geometry.products import is_symmetric
from parporo.geometry.weight import RING, UNIT
from parporo.mesh.distributed import DistributedMesh
from parporo.model.cell_sweeps import CellSweeps
from parporo.model.changing_flow import ChangingFlow, flow_changes
from parporo.model.loading import Loading
from parporo.model.state import State
from parporo.parallel.collective import collective
from parporo.problem.problem import Problem
from parporo.spaces.axis import off_axis
from parporo.spaces.batch import Batch
from parporo.spaces.inner_faces import place_faults
from parporo.spaces.pore_notes import pore_notes
from parporo.spaces.rigid import check_rigid_motion
from parporo.spaces.rollers import round_rollers
from parporo.spaces.selection import DRAINING, assign_materials, inner_face_notes, select_faces
from parporo.spaces.space import Parts, Space
from parporo.spaces.supports import face_distinctions
from parporo.spaces.unresolved import coefficient_notes
from parporo.terms.bores import Bores
from parporo.terms.contact import Contact, FaultedHistory, FaultedTangents, slopes_of
from parporo.terms.coupling import Coupling
from parporo.terms.darcy import Darcy
from parporo.terms.darcy_flux import Flux
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.darcy_present import PresentForm
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.face_stress import FaceStress
from parporo.terms.fault_pressure import FaultPressure
from parporo.terms.loads import Loads
from parporo.terms.setting import Setting
from parporo.terms.storage import Storage
from parporo.terms.term import CellTangent, History, Term
from parporo.terms.wells import Wells

TERMS: list[type[Term]] = [Equilibrium, Coupling, Storage, Darcy, Loads, Wells]

Kind = TypeVar("Kind", bound=Term)


class System:
    """Equilibrium, `a_h(u, v) + b_h(v, p) = force`, and mass, `φ(u, p) + weight c_h(p) = known`.

    φ = C0 p + α : G u is the fluid content, and `weight` a time in seconds. Building the system
    checks the problem against the mesh. Everything here is collective.

    as_paper: whether every planar face has its own unknowns and the stabilisation fits the strain. A number
        for the stabilisation implies it, and so does `first_release`.
    notes: sentences on input that is ignored or poorly resolved, the same on every rank.
    unstrained, at_rest: the laws' history and the tangents of a solid that has never been strained.
    yields: whether some law has a history.
    smooth: whether nothing yields or slips, and the flow does not depend on the solution.
    symmetric: whether all `tangents` so far have been `at_rest`, with a symmetric stiffness. Unless the laws
        are linear or the system is `smooth`, it is false from the start.
    changing_flow: None, unless the flow depends on the solution. `darcy` and `flux` are then nominal outside
        `flowing`, and `resting` is the form of the initial equilibrium.
    contact: None, unless some fault slips. Histories and tangents then hold the faults' too.
    bores: the wells with a radius, if there are any.
    shear, confined, storage: (cells,), the mean 2μ, λ + 2μ and C0.
    capacity: (cells,), C0 + α² / (λ + 2μ), the fluid stored by a unit of pressure at fixed stress.
    """

    def __init__(self, problem: Problem, mesh: DistributedMesh, first_release: bool = False) -> None:
        options = problem.discretization
        self.problem, self.as_paper = problem, first_release or options.stabilization is not None
        with activity("Placing the materials and conditions"):
            materials = assign_materials(mesh, problem.materials)
            self.conditions = [
                (given, select_faces(mesh, given.faces, given.kind in DRAINING))
                for given in problem.conditions
            ]
            self.faults = place_faults(mesh, problem.faults)
            self.notes = list(inner_face_notes(mesh, problem.conditions))
        split = self.as_paper or options.warped_faces == "split"
        slipping = [facets for fault, facets in self.faults if fault.slips]
        sets, apart = face_distinctions(self.conditions)
        joining = None if split else (sets + slipping, apart)
        cut = np.concatenate(slipping) if slipping else None
        weight = RING if problem.axisymmetric else UNIT
        self.space = space = Space(mesh, options.degree, materials, not self.as_paper, joining, weight, cut)
        with activity("Checking the supports"):
            self.conditions, ignored = off_axis(space, self.conditions, problem.time.end)
            self.notes += ignored
            setting = Setting(problem, space, self.conditions, first_release, self.faults)
            self.supports, self.totals = setting.supports, setting.totals
            self.inner = setting.inner
            self.notes += self.inner.notes
            self.pores, self.conditions = setting.pores, setting.conditions
            check_rigid_motion(space, self.supports)
        self.terms: list[Term] = []
        for kind in TERMS:
            with activity(f"Setting up the term: {kind.__name__}"):
                self.terms.append(kind(setting))
        self.solids = self.term(Equilibrium).solids
        self.darcy, self.flux = self.term(Darcy).form, self.term(Darcy).flux
        self.fault_facets = facets = setting.inner.faults
        self.fault_pressure = FaultPressure(facets, self.pores, self.darcy) if facets else None
        self.contact: Contact | None = None
        if slipping and self.fault_pressure:
            self.contact = Contact(self.fault_pressure, problem.weakening)
        self.bores: Bores | None = None
        if any(well.radius for well in problem.wells):
            self.bores = Bores(setting, self.darcy, self.term(Wells))
            self.terms.append(self.bores)
        self.changing_flow: ChangingFlow | None = None
        self.resting: PresentForm | None = None
        if flow_changes(problem):
            self.changing_flow = ChangingFlow(setting, self.darcy, self.term(Equilibrium))
            self.terms.append(self.changing_flow)
        self.linear = all(material.law.linear for material in problem.materials)
        self.yields = any(material.law.variables for material in problem.materials)
        # A mobility that follows the stress takes its slopes from the tangent, which must be the law's own.
        self._triangles = {} if self.changing_flow else setting.triangles
        self.smooth = not (self.yields or self.contact or self.changing_flow)
        self._take_solids()
        biot = space.per_cell([tangent.biot[:, 0, 0] for tangent in self.at_rest])
        with activity("Fitting the rollers to curved walls"):
            compliance = np.full(len(biot), np.inf)
            np.divide(self.storage * self.confined, biot**2, compliance, where=biot != 0)
            self.notes += round_rollers(space, self.supports, compliance)
        with activity("Checking that the mesh resolves the data"):
            self.loads = Loading(setting, self.terms, self.darcy, self.contact)
            self.notes += [*setting.notes, *coefficient_notes(space, problem, self.conditions)]
            self.notes += pore_notes(problem, space, self.pores, self.conditions)

    @property
    def linear_stage(self) -> bool:
        """Whether the laws are `linear`, no fault slips, and no mobility depends on the solution."""
        return self.linear and not self.contact and not (self.changing_flow and self.changing_flow.names)

    @contextmanager
    def flowing(self, form: PresentForm | None) -> Iterator[None]:
        """Within this, the equations have that flow if there is one, or whichever `use_flow` gives."""
        before = self.darcy, self.flux
        try:
            if form:
                self.use_flow(form)
            yield
        finally:
            self._set_flow(*before)

    def use_flow(self, form: PresentForm) -> None:
        self._set_flow(form, form.flux)

    def _set_flow(self, form: DarcyForm, flux: Flux) -> None:
        self.darcy = self.term(Darcy).form = self.loads.darcy = form
        self.flux = flux

    def flux_of(self, state: State) -> Flux:
        if flow := self.changing_flow:
            return flow.of_solution(state.vector, state.history, state.loads, state.remainder).flux
        return self.flux

    def start_laws(self, history: History) -> None:
        """Take the stiffness that the laws began with, from their history then or at any later time.

        If a law `needs_stress` this changes the equations, so a solver must be made after it.
        """
        with collective(self.space.comm):
            for batch, solid in self.solids.items():
                solid.take_stiffness(history[batch])
        self._take_solids()

    def _take_solids(self) -> None:
        space = self.space
        self.unstrained = {batch: solid.unstrained for batch, solid in self.solids.items()}
        self._face_stresses = {
            batch: FaceStress(self.solids[batch], triangles) for batch, triangles in self._triangles.items()
        }
        self._sum_terms()
        if self.contact:
            self.contact.take_solids(list(self.solids.values()))
        self.shear = space.per_cell([solid.shear for solid in self.solids.values()])
        self.confined = space.per_cell([solid.confined for solid in self.solids.values()])
        pairs = zip(self.at_rest, self.solids.values(), strict=True)
        room = [tangent.fixed_stress(solid.shear, solid.confined) for tangent, solid in pairs]
        capacity = self.storage + space.per_cell(room)
        self.capacity = np.where(capacity > 0, capacity, 1 / self.confined)

    def _sum_terms(self) -> None:
        self._sweeps = [
            CellSweeps(solid, self.terms, self._face_stresses.get(solid.batch))
            for solid in self.solids.values()
        ]
        self.at_rest = [sweeps.at_rest for sweeps in self._sweeps]
        self.storage = self.space.per_cell([tangent.storage[:, 0, 0] for tangent in self.at_rest])
        lopsided = not all(is_symmetric(tangent.stiffness) for tangent in self.at_rest)
        self.symmetric = (self.linear or self.smooth) and not self.space.sum([lopsided])[0]

    def term(self, kind: type[Kind]) -> Kind:
        """Not collective."""
        return next(term for term in self.terms if isinstance(term, kind))

    def with_more_storage(self, matrices: dict[Batch, Floats]) -> System:
        """A twin, which shares all else. Do not destroy it."""
        twin, added = copy(self), copy(self.term(Storage))
        added.matrices, twin.terms = matrices, [*self.terms, added]
        twin._sum_terms()
        return twin

    def evaluate(self, vector: Floats, weight: float, history: History | None = None) -> Floats:
        """The left-hand sides, whatever is held. The laws go on from `history`, or else from `unstrained`."""
        return self.respond(vector, weight, history or self.unstrained)[0]

    def respond(self, vector: Floats, weight: float, history: History) -> tuple[Floats, History]:
        """The left-hand sides, and the history that the laws would have after them. Nothing is changed."""
        trial: History = {}

        def add(given: Parts, sums: Parts) -> None:
            for batch, sweeps in zip(self.space.batches, self._sweeps, strict=True):
                trial[batch] = sweeps.add_residual(given, sums, history[batch])

        sides, split = self._assemble(vector, weight, add), self.space.split
        if contact := self.contact:
            slip = contact.respond(split(vector).faces, split(sides).faces, contact.slip_of(history))
            return sides, FaultedHistory(trial, slip)
        return sides, trial

    def tangents(self, vector: Floats, history: History | None = None) -> list[CellTangent]:
        """The derivative of `evaluate` within the cells, for each batch."""
        tangents = self._cell_tangents(vector, history)
        if not (self.contact and isinstance(history, FaultedHistory)):
            return tangents
        law = self.contact.slip_of(self.respond(vector, 0.0, history)[1]).law
        return FaultedTangents(tangents, self.contact.slopes(law))

    def _cell_tangents(self, vector: Floats, history: History | None) -> list[CellTangent]:
        if self.linear:
            return self.at_rest
        tangents, strains = [], self.term(Equilibrium).strains(vector)
        with collective(self.space.comm):
            for (batch, solid), strain, sweeps in zip(
                self.solids.items(), strains, self._sweeps, strict=True
            ):
                rest, stiffness = (
                    sweeps.at_rest,
                    sweeps.stiffness(strain, (history or self.unstrained)[batch]),
                )
                if rest.stiffness is not solid.stiffness:
                    stiffness = stiffness + (rest.stiffness - solid.stiffness)
                tangents.append(rest if stiffness is rest.stiffness else replace(rest, stiffness=stiffness))
        # While nothing is strained or yields, the same list tells the solver that its matrices still hold.
        changed = self.space.max(any(map(is_not, tangents, self.at_rest)))
        self.symmetric = self.symmetric and not changed
        return tangents if changed else self.at_rest

    def product(self, vector: Floats, weight: float, tangents: Sequence[CellTangent]) -> Floats:
        """The derivative of `evaluate` along a vector."""

        def add(given: Parts, sums: Parts) -> None:
            for sweeps, tangent in zip(self._sweeps, tangents, strict=True):
                sweeps.add_product(given, sums, tangent)

        forces, split = self._assemble(vector, weight, add), self.space.split
        if self.contact:
            self.contact.add_product(split(vector).faces, split(forces).faces, slopes_of(tangents))
        return forces

    def _assemble(self, vector: Floats, weight: float, add_cells: Callable[[Parts, Parts], None]) -> Floats:
        space = self.space
        total = np.zeros(space.ghosted_size)
        given, sums = space.split(space.ghosted(vector)), space.split(total)
        with collective(space.comm):
            add_cells(given, sums)
        if self.contact:
            self.contact.couple(given, sums)
        space.faces.numbering.accumulate(sums.faces)
        for term in self.terms if weight else ():
            term.add_flow(given.pressure, weight, sums.pressure)
        return total[: space.size]

    def content(self, vector: Floats) -> Floats:
        """φ, (cells, modes)."""
        return self.space.split(self.product(vector, 0.0, self.at_rest)).pressure

    def destroy(self) -> None:
        for term in self.terms:
            term.destroy()
