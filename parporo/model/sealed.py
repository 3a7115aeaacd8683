"""Bodies whose pressure the equations fix only up to a constant."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.model.system import System
from parporo.spaces.projection import TimeRule
from parporo.terms.term import LoadCase


class SealedBodies:
    """The connected bodies with no storage and no drainage, on which a constant pressure does no work.

    A wall parts bodies, and gives way to their pressure. Rock with no mobility parts only the flow.

    With `draining` false, drained faces do not count, as in a solve that lets no time pass.

    bodies: those that may share a level of pressure.
    mode: (cells,), that level. It is one, but goes as 1 / α between parts that exchange no fluid.
    undrained: (flow bodies,), those with no drainage, whatever their storage.
    confined: (bodies,), those bodies, with every rigid plate taken as held.
    floating: those among them that no plate presses on. Their mean pressure stays what it was.

    Everything here is collective. Per-cell arrays are (cells,), for the constant mode.
    """

    def __init__(self, system: System, draining: bool) -> None:
        self._system, self._space, self.pores = system, system.space, system.pores
        space, supports, face_cells = system.space, system.supports, system.space.faces.topology.face_cells
        self.roots = space.cell_roots
        self.bodies, self._flow = system.pores.pressure_bodies, system.pores.flow_bodies
        self.mode = self.roots * self._levels() if system.pores.obstructed else self.roots
        self._measures = self.totals(self.mode)
        drained = np.zeros(space.cell_count)
        drained[system.darcy.drained_cells] = draining
        if system.bores and draining:
            drained[system.bores.drains() > 0] = 1.0
        self.undrained = self._flow.real & (self._flow.sum(drained) == 0)
        self.confined = self.totals(drained + (system.storage > 0)) == 0
        self.floating = self.confined.copy()
        if not self.confined.any():
            return
        unit = space.zeros()
        space.split(unit).pressure[:, 0] = self.mode
        work = space.split(-system.product(unit, 0.0, system.at_rest))
        self._dilation = work.faces[supports.faces]
        self._dilation_cells = face_cells[supports.faces, 0]
        supports.project(work.faces)
        idle = self._does_no_work(work.cells, work.faces)
        if draining and self.pores.obstructed and (self.confined & ~idle).any():
            self._refuse_uneven_level(self.confined & ~idle)
        self.confined &= idle
        pressed = np.zeros(space.cell_count)
        for plate in supports.plates:
            pushes = self._dilation[supports.rows[plate.faces], :, 0] @ plate.normal
            felt = abs(pushes) > 1e-8 * np.sqrt(space.faces.measures[plate.faces])
            pressed[face_cells[plate.faces[felt], 0]] = 1.0
        self.floating = self.confined & (self.totals(pressed) == 0)

    def _levels(self) -> Floats:
        """(cells,), the pressure for which α p is even, with a mean of one in each body."""
        pores, flow, measures = self._system.pores, self._flow, self.roots**2
        biot = (flow.sum(pores.biot * measures) / flow.sum(measures))[flow.labels]
        biot = np.where(pores.tight, pores.biot, biot)
        levels = 1 / np.where(biot > 0, biot, 1.0)
        return levels * (self.bodies.sum(measures) / self.bodies.sum(levels * measures))[self.bodies.labels]

    def _refuse_uneven_level(self, suspects: Booleans) -> None:
        """Where α varies within tight cells, so does the pressure that does no work; `mode` cannot."""
        system, space = self._system, self._space
        vector, cells = space.zeros(), self.pores.tight & suspects[self.bodies.labels]
        pressure = space.split(vector).pressure
        biot = space.per_cell([tangent.biot for tangent in system.at_rest], space.modes, space.modes)[cells]
        pressure[:, 0] = self.mode
        pressure[cells] = np.linalg.pinv(biot)[:, 0] * (biot[:, :1, 0] * self.mode[cells, None])
        work = space.split(system.product(vector, 0.0, system.at_rest))
        system.supports.project(work.faces)
        if (suspects & self._does_no_work(work.cells, work.faces)).any():
            raise InputError(
                "material: nothing fixes the level of the pressure in a body that is sealed and held all "
                "round, with no storage, and whose biot_coefficient varies within cells of zero mobility. "
                "Give a storage, or one biot_coefficient to each cell"
            )

    def _does_no_work(self, on_cells: Floats, on_faces: Floats) -> Booleans:
        """Whether the force of a unit pressure on each free unknown vanishes, against α over a face."""
        space, topology, measures = self._space, self._space.faces.topology, self._space.faces.measures
        worst = abs(on_cells).max(axis=(1, 2)) * self.roots
        faces = np.arange(len(on_faces))
        forces = abs(on_faces).max(axis=(1, 2)) * np.sqrt(measures[faces])
        np.maximum.at(worst, topology.cells_beside(faces), forces)
        sides = topology.cell_sides
        surfaces = np.bincount(sides.rows, measures[sides.values // 2], space.cell_count)
        return self.totals(worst > 1e-8 * surfaces) == 0

    def totals(self, coefficients: Floats) -> Floats:
        """The integral over each body of the field with these constant-mode coefficients, times `mode`."""
        return self.bodies.sum(coefficients * self.mode)

    def uniform(self, totals: Floats, chosen: Booleans) -> Floats:
        """The coefficients of the multiple of `mode` that has these totals on the chosen bodies."""
        return np.where(chosen, totals / self._measures, 0.0)[self.bodies.labels] * self.mode

    def displaced(self, held: Floats, absolute: bool = False) -> Floats:
        """The fluid content that a prescribed boundary displacement gives each confined body."""
        if absolute:
            volumes = np.linalg.norm(self._dilation, axis=(1, 2)) * np.linalg.norm(held, axis=(1, 2))
        else:
            volumes = np.einsum("fim,fim->f", self._dilation, held)
        return self.bodies.sum(volumes, self._dilation_cells)

    def _supplied(self, loads: LoadCase) -> tuple[Floats, Floats]:
        """The rate at which a load case's data fill each cell, and the same without signs."""
        mesh, sources, outflow = self._space.mesh, loads.sources, loads.outflow
        faces, cells = mesh.local.boundary_faces, mesh.local.boundary_cells
        shares = self._space.facet_roots[faces] / self.roots[cells]
        net = sources[:, 0] - np.bincount(cells, outflow[:, 0] * shares, len(sources))
        gross = abs(sources).sum(axis=1) + np.bincount(cells, abs(outflow).sum(axis=1) * shares, len(sources))
        return net, gross

    def conserve(self, rate: Floats, loads: LoadCase) -> None:
        """Take from a rate of content, (cells, modes), the round-off that would fill an undrained body.

        Over a long enough step, that of wells which balance outgrows the storage.
        """
        if self.undrained.any():
            parts = *self._supplied(loads), rate[:, 0], self.roots
            net, gross, found, measures = (self._flow.sum(part * self.roots) for part in parts)
            net[abs(net) < 64 * np.finfo(float).eps * gross] = 0.0
            rate[:, 0] -= (
                np.where(self.undrained, (found - net) / measures, 0.0)[self._flow.labels] * self.roots
            )

    def first_cells(self) -> Booleans:
        """One cell of each confined body, the same for every partition."""
        ids = self._space.mesh.cells.ids[: self._space.cell_count]
        return self.bodies.least(ids) & self.confined[self.bodies.labels]

    @property
    def _needs_check(self) -> bool:
        """Data derived from an exact solution balance by construction, however coarse the mesh."""
        problem = self._system.problem
        fields = problem.source, problem.initial.fluid_content
        derived = all(field is not None and field.key.startswith("exact") for field in fields)
        return bool(self.floating.any()) and not (derived and not problem.wells)

    def check_start(self, content: Floats, key: str = "initial.fluid_content") -> None:
        """Refuse an initial content, (cells, modes), that does not fit in a floating body."""
        if self._needs_check:
            held = self._system.loads.held(TimeRule.at(0.0))
            size = self.totals(np.linalg.norm(content, axis=1)) + self.displaced(held, absolute=True)
            self._check(self.totals(content[:, 0]) - self.displaced(held), size, key, "at t = 0")

    def check_step(self, start: float, end: float) -> None:
        """Refuse data that change the fluid in a floating body by more than its volume changes."""
        if not self._needs_check:
            return
        loads = self._system.loads
        supplied = self._supplied(loads.fluid(TimeRule.average(start, end, loads.breakpoints)))
        net, gross = map(self.totals, supplied)
        before, after = loads.held(TimeRule.at(start)), loads.held(TimeRule.at(end))
        size = (end - start) * gross + self.displaced(after - before, absolute=True)
        excess = (end - start) * net - self.displaced(after - before)
        self._check(excess, size, "load.source, well and boundary", f"from t = {start:.6g} to {end:.6g}")

    def _check(self, excess: Floats, size: Floats, keys: str, when: str) -> None:
        # Data that balance in the continuum still miss by their quadrature error.
        wrong = self.floating & (abs(excess) > 1e-4 * size)
        if wrong.any():
            raise InputError(
                f"{keys}: incompatible data. With storage = 0, no drained face and the normal displacement "
                f"held all round, the fluid must exactly fill the volume, but {when} the data leave an "
                f"excess of {excess[wrong][0]:.4g} m^{2 + self._space.whole_body}. Balance the sources, "
                "or give a storage, a pressure condition or a free face"
            )
