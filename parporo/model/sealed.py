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

    With `draining` false, drained faces do not count, as in a solve that lets no time pass.

    undrained: (bodies,), those with no drainage, whatever their storage.
    confined: (bodies,), those bodies, with every rigid plate taken as held.
    floating: those among them that no plate presses on. Their mean pressure stays what it was.

    Everything here is collective. Per-cell arrays are (cells,), for the constant mode.
    """

    def __init__(self, system: System, draining: bool) -> None:
        self._system, self._space = system, system.space
        space, supports, face_cells = system.space, system.supports, system.space.faces.topology.face_cells
        self.roots = space.cell_roots
        self._measures = self.totals(self.roots)
        drained = np.zeros(space.cell_count)
        drained[space.mesh.local.cells_beside(system.darcy.drained)] = draining
        self.undrained = self.totals(drained) == 0
        self.confined = self.undrained & (self.totals(system.storage > 0) == 0)
        self.floating = self.confined.copy()
        if not self.confined.any():
            return
        unit = space.zeros()
        space.split(unit).pressure[:, 0] = self.roots
        work = space.split(-system.product(unit, 0.0, system.at_rest))
        self._dilation = work.faces[supports.faces]
        self._dilation_cells = face_cells[supports.faces, 0]
        supports.project(work.faces)
        self.confined &= self._does_no_work(work.cells, work.faces)
        pressed = np.zeros(space.cell_count)
        for plate in supports.plates:
            pushes = self._dilation[supports.rows[plate.faces], :, 0] @ plate.normal
            felt = abs(pushes) > 1e-8 * np.sqrt(space.faces.measures[plate.faces])
            pressed[face_cells[plate.faces[felt], 0]] = 1.0
        self.floating = self.confined & (self.totals(pressed) == 0)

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
        """The integral over each body of the field with these constant-mode coefficients."""
        return self._space.sum_by_body(coefficients * self.roots)

    def uniform(self, totals: Floats, chosen: Booleans) -> Floats:
        """The coefficients of the field that is constant with these integrals on the chosen bodies."""
        return np.where(chosen, totals / self._measures, 0.0)[self._space.bodies] * self.roots

    def displaced(self, held: Floats, absolute: bool = False) -> Floats:
        """The fluid content that a prescribed boundary displacement gives each confined body."""
        if absolute:
            volumes = np.linalg.norm(self._dilation, axis=(1, 2)) * np.linalg.norm(held, axis=(1, 2))
        else:
            volumes = np.einsum("fim,fim->f", self._dilation, held)
        return self._space.sum_by_body(volumes, self._dilation_cells)

    def _supplied(self, loads: LoadCase) -> tuple[Floats, Floats]:
        """The rate at which a load case's data fill each body, and the same without signs."""
        mesh, sources, outflow = self._space.mesh, loads.sources, loads.outflow
        faces, cells = mesh.local.boundary_faces, mesh.local.boundary_cells
        shares = self._space.facet_roots[faces] / self.roots[cells]
        net = sources[:, 0] - np.bincount(cells, outflow[:, 0] * shares, len(sources))
        gross = abs(sources).sum(axis=1) + np.bincount(cells, abs(outflow).sum(axis=1) * shares, len(sources))
        return self.totals(net), self.totals(gross)

    def conserve(self, rate: Floats, loads: LoadCase) -> None:
        """Take from a rate of content, (cells, modes), the round-off that would fill an undrained body.

        Over a long enough step, that of wells which balance outgrows the storage.
        """
        if self.undrained.any():
            net, gross = self._supplied(loads)
            net[abs(net) < 64 * np.finfo(float).eps * gross] = 0.0
            rate[:, 0] -= self.uniform(self.totals(rate[:, 0]) - net, self.undrained)

    def first_cells(self) -> Booleans:
        """One cell of each confined body, the same for every partition."""
        space = self._space
        return space.least_in_body(space.mesh.cells.ids[: space.cell_count]) & self.confined[space.bodies]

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
        net, gross = self._supplied(loads.fluid(TimeRule.average(start, end, loads.breakpoints)))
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
