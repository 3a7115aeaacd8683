"""The scaled equations of a stage, with supports, plates and sealed bodies, and their inverse."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.linalg.linear_solver import LinearSolver
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.scaling import Scaling
from parporo.model.sealed import SealedBodies
from parporo.model.system import System
from parporo.solvers.levels import Levels
from parporo.solvers.outer_iteration import minimize_residual
from parporo.spaces.batch import Batch
from parporo.terms.darcy_present import PresentForm
from parporo.terms.term import CellTangent

# The scaling follows the flow once some cell's conduction has changed by this factor.
RESCALED = 4.0


class Jacobian:
    """With Q the projector on admissible motions, the equations are `Q F(x) + (I - Q) x = right side`.

    A rigid plate adds one admissible motion. It is solved for by bordering, so that no matrix has
    a dense row and any solver for the held plate will do.

    Vectors are scaled by `factors`, which follow `weight`, and the laws go on from `history`.
    Where the flow depends on the solution, the Jacobian holds its `form`, and must be used inside
    `system.flowing(form)`. `follow` then gives the form of a vector with its slopes, unless that is fixed.
    Every method is collective.
    """

    def __init__(self, system: System, options: Options, statistics: Statistics, coupled: bool) -> None:
        self._system, self._space, self._coupled = system, system.space, coupled
        self._options, self._statistics = options, statistics
        self._scaling = Scaling(system)
        self._sealed: dict[tuple[bool, bytes, bytes], SealedBodies] = {}
        self.form: PresentForm | None = None
        self.follow: Callable[[Floats], PresentForm] | None = None
        self._stress_slopes: dict[Batch, Floats] = {}
        self._dry_bodies, self._taken_controls = b"", self._controls()
        self.weight, self.factors = 0.0, self._scaling.factors(0.0)
        self.levels = Levels(system, self._scaling.conduction)
        self.tangents: list[CellTangent] | None = None
        self.history = system.unstrained
        self._solver_weight: float | None = None
        self._pending = False
        self._condensed: list[CellTangent] | None = None
        space, supports = system.space, system.supports
        self._plates = np.zeros((len(supports.plates), len(supports.faces), space.dimension))
        for motion, plate in zip(self._plates, supports.plates, strict=True):
            lengths = np.sqrt(space.faces.measures[plate.faces]) / self._scaling.faces[plate.faces]
            motion[supports.rows[plate.faces]] = np.outer(lengths, plate.normal) / space.norm(lengths)

    @cached_property
    def linear(self) -> LinearSolver:
        """Made on first use, since its matrices are most of a run's memory."""
        with self._statistics.timer("assembly"):
            return LinearSolver(self._system, self._scaling, self._options, self._statistics, self._coupled)

    def sealed(self, draining: bool) -> SealedBodies:
        """Outside a solve, seepage faces count as drains."""
        key = draining, self._dry_bodies if self._system.darcy is self.form else b"", self._controls()
        if key not in self._sealed:
            self._sealed[key] = SealedBodies(self._system, draining)
        return self._sealed[key]

    def _controls(self) -> bytes:
        return self._system.bores.controls.tobytes() if self._system.bores else b""

    def take_controls(self) -> bool:
        """Follow the wells' controls, and say whether they have changed."""
        if changed := self._controls() != self._taken_controls:
            self._taken_controls, self._solver_weight = self._controls(), None
            self._sealed.clear()
            self.levels = Levels(self._system, self._scaling.conduction)
            self.levels.set_weight(self.weight, self.sealed(self.weight > 0).confined)
        return changed

    def take_flow(self, form: PresentForm, following: bool) -> bool:
        """Take a form, and say so; or keep the last, if that is near and the mobility is `following`."""
        space, last = self._space, self.form
        same_set = last is not None and not space.max(last.wet != form.wet)
        if form is last or (following and same_set and last and last.slopes and not self.misscaled(form)):
            return False
        self._use(form)
        if following:
            self.tangents = None
        if not same_set or self.misscaled(form):
            cells = space.mesh.local.cells_beside(form.drained)
            self._dry_bodies = (self._system.pores.flow_bodies.sum(np.ones(len(cells)), cells) == 0).tobytes()
            self._scaling.conduction = Scaling(self._system).conduction
            self.factors, self.levels = (
                self._scaling.factors(self.weight),
                Levels(self._system, self._scaling.conduction),
            )
            self.levels.set_weight(self.weight, self.sealed(self.weight > 0).confined)
        return True

    def misscaled(self, form: PresentForm) -> bool:
        """Whether the `factors` are far from those of a form."""
        conduction = abs(np.trace(form.diagonal, axis1=1, axis2=2)) / self._space.modes
        ratios = (self._system.capacity + self.weight * conduction) * self._scaling.pressure(self.weight) ** 2
        return self._space.max(abs(np.log(ratios))) > np.log(RESCALED)

    def _use(self, form: PresentForm) -> None:
        self.form, self._solver_weight = form, None
        self._system.use_flow(form)

    def set_weight(self, weight: float) -> bool:
        """Returns whether the scaling changed. Equal steps differ by round-off, which must not count."""
        changed = self._system.pores.flowing and abs(weight - self.weight) > 1e-9 * weight
        if changed:
            self.weight, self.factors = weight, self._scaling.factors(weight)
            self.levels.set_weight(weight, self.sealed(weight > 0).confined)
        return changed

    def linearize(self, vector: Floats) -> None:
        """At an unscaled vector."""
        with self._statistics.timer("assembly"):
            self.tangents = self._system.tangents(vector, self.history)
            # A linear solid is condensed once, however often the flow changes.
            self._pending = self.tangents is not self._condensed
            if self.follow and (flow := self._system.changing_flow):
                self._use(self.follow(vector))
                self._stress_slopes = flow.stress_slopes(vector, self.history, self.tangents)
        self._statistics.jacobians += 1

    def combine(self, forces: Floats, values: Floats | None) -> Floats:
        """`Q forces + (I - Q) values`, written into `forces`."""
        supports = self._system.supports
        parts = self._space.split(forces)
        given = None if values is None else self._space.split(values).faces
        if len(self._plates):
            held = 0.0 if given is None else given[supports.faces]
            pushes = self._along_plates(parts.faces[supports.faces] - held)
        supports.remove_reactions(parts.faces)
        if given is not None:
            supports.add_held(given, parts.faces)
        if len(self._plates):
            parts.faces[supports.faces, :, 0] += np.tensordot(pushes, self._plates, 1)
        if not self._coupled:
            parts.pressure[:] = 0.0 if values is None else self._space.split(values).pressure
        return forces

    def _along_plates(self, supported: Floats) -> Floats:
        return self._space.sum(np.tensordot(self._plates, supported[..., 0], 2))

    def _plate_forces(self, vector: Floats) -> Floats:
        return self._along_plates(self._space.split(vector).faces[self._system.supports.faces])

    def _forces(self, vector: Floats) -> Floats:
        assert self.tangents is not None
        unscaled = self.factors * vector
        forces = self._system.product(unscaled, self.weight, self.tangents)
        self._add_slopes(unscaled, forces)
        forces *= self.factors
        if not self._coupled:
            self._space.split(forces).pressure[:] = 0.0
        return forces

    @property
    def _has_slopes(self) -> bool:
        return bool(self.weight and self.form and self.form.slopes)

    def _add_slopes(self, vector: Floats, forces: Floats) -> None:
        """What an unscaled vector does to the flow through the mobility."""
        if self._has_slopes and self.form and (flow := self._system.changing_flow):
            change = self.form.change(flow.changes(vector, self._stress_slopes))
            self._space.split(forces).pressure[:] += self.weight * change

    def apply(self, vector: Floats) -> Floats:
        return self.combine(self._forces(vector), vector)

    def apply_transposed(self, vector: Floats) -> Floats:
        """For trust regions, whose steepest descent can do without the derivative of the mobility."""
        assert self.tangents is not None
        admissible, signed = self.combine(vector.copy(), None), self.factors.copy()
        self._space.split(signed).pressure[:] *= -1
        tangents = [tangent.transposed() for tangent in self.tangents]
        return signed * self._system.product(signed * admissible, self.weight, tangents) + vector - admissible

    def solve(self, residual: Floats, target: float) -> Floats | None:
        """The correction that leaves a defect under `target`, or None if the linear solver fails."""
        if (self._pending or self._solver_weight != self.weight) and not self._update():
            return None
        if self.levels.lost:
            return self._solve_with_levels(residual, target)
        if self._system.supports.oblique or self._has_slopes:
            # The matrices take a curved wall's reaction along another normal than the equations do, and
            # cannot hold what a cell's strain does to its neighbours' flow.
            return minimize_residual(self._space, residual, target, self._search, self._space.size)
        return self._solve_with_matrix(residual, target)

    def _search(self, residual: Floats, goal: float) -> tuple[Floats, Floats] | None:
        step = self._solve_with_matrix(residual, goal)
        return None if step is None else (step, self.apply(step))

    def _solve_with_levels(self, residual: Floats, target: float) -> Floats | None:
        """With lost pockets: an outer iteration around the matrix, in a norm that sees their levels.

        A direction is a vector followed by (cells,) levels in Pa. The two stay apart until the end,
        since their sum would round away the differences that drive the flow.
        """
        space, pockets, sealed = self._space, self.levels.pockets, self.sealed(True)
        roots, scales = np.sqrt(pockets.resistances(self.weight)), space.split(self.factors).pressure

        def measured(vector: Floats) -> Floats:
            """With the errors of the levels at its end, on one rank."""
            errors = self.levels.errors(space.split(vector).pressure / scales)
            return np.append(vector, errors * (space.comm.rank == 0))

        def search(left: Floats, goal: float) -> tuple[Floats, Floats] | None:
            levels = pockets.spread(space.sum(left[space.size :]) / roots)
            product = self._apply_apart(space.zeros(), levels)
            step = self._solve_with_matrix(left[: space.size] - product, goal)
            if step is None:
                return None
            return np.append(step, levels), measured(product + self._apply_apart(step, np.zeros_like(levels)))

        solution = minimize_residual(space, measured(residual), target, search, space.size + space.cell_count)
        if solution is None:
            return None
        step, levels = np.split(solution, [space.size])
        means = space.split(step).pressure[:, 0]
        means += levels * space.cell_roots / scales[:, 0]
        means -= sealed.uniform(sealed.totals(means * scales[:, 0]), sealed.floating) / scales[:, 0]
        return step

    def _apply_apart(self, vector: Floats, levels: Floats) -> Floats:
        """`apply` to a vector plus (cells,) constant pressures in Pa, with the flow from differences."""
        system, split = self._system, self._space.split
        unscaled = self.factors * vector
        inflow = system.flux.inflow(system.flux.change(split(unscaled).pressure, levels))
        split(unscaled).pressure[:, 0] += levels * self.sealed(True).roots
        assert self.tangents is not None
        forces = system.product(unscaled, 0.0, self.tangents)
        split(forces).pressure[:] -= self.weight * inflow
        if system.bores:
            system.bores.add_flow(split(unscaled).pressure, self.weight, split(forces).pressure)
        self._add_slopes(unscaled, forces)
        return self.combine(self.factors * forces, vector)

    def _solve_with_matrix(self, residual: Floats, target: float) -> Floats | None:
        lift = self.combine(self._space.zeros(), residual)
        residual = residual - lift
        if self._space.norm(lift) > 0.01 * target:
            residual -= self._forces(lift)
        correction = self._solve_held(residual, target)
        if correction is None:
            return None
        if len(self._plates):
            defects = [self._plate_forces(residual - self._forces(correction)), self._imbalance(residual)]
            amounts = np.linalg.lstsq(self._border, np.concatenate(defects), rcond=1e-13)[0]
            correction += amounts @ self._motions
        return correction + lift

    def _solve_held(self, residual: Floats, target: float) -> Floats | None:
        """With the plates held; on confined bodies, with the pressure's mean and imbalance left out."""
        sealed = self.sealed(self.weight > 0) if self._coupled else None
        residual = residual / self.factors
        if sealed and sealed.confined.any():
            mass = self._space.split(residual).pressure[:, 0]
            # Spread evenly, the round-off of a permeable part would swamp the tight ones.
            shares = sealed.roots / self._space.split(self.factors).pressure[:, 0] ** 2
            excess = sealed.confined * sealed.totals(mass) / sealed.totals(shares)
            mass -= excess[sealed.bodies.labels] * shares
        correction = self.linear.solve(residual, target)
        if correction is None:
            return None
        self._system.pores.only(self._space.split(correction).pressure)
        if sealed and sealed.confined.any():
            pressure = self._space.split(correction).pressure[:, 0]
            pressure -= sealed.uniform(sealed.totals(pressure), sealed.confined)
        return correction / self.factors

    def _imbalance(self, residual: Floats) -> Floats:
        return self._space.sum(self._motions[len(self._plates) :] @ residual)

    def _update(self) -> bool:
        sealed = self.sealed(self.weight > 0) if self._coupled else None
        tangents, same_flow = self.tangents if self._pending else None, self._solver_weight == self.weight
        self.linear.update(tangents, self.weight, sealed, self.levels.springs, same_flow)
        self._pending, self._solver_weight, self._condensed = False, None, self.tangents
        if len(self._plates) and not self._build_border(sealed):
            return False
        self._solver_weight = self.weight
        return True

    def _build_border(self, sealed: SealedBodies | None) -> bool:
        """The fields that go with each plate's motion, and the constant pressures that plates determine."""
        space, count = self._space, len(self._plates)
        pressed = np.flatnonzero(sealed.confined & ~sealed.floating) if sealed else np.zeros(0, dtype=int)
        self._motions = np.zeros((count + len(pressed), space.size))
        for motion, body in zip(self._motions[count:], pressed, strict=True):
            assert sealed is not None
            level = sealed.mode * (sealed.bodies.labels == body)
            space.split(motion).pressure[:, 0] = level / space.norm(level * np.sqrt(self._system.capacity))
            motion /= self.factors
        self._border = np.zeros((len(self._motions),) * 2)
        for column, motion in enumerate(self._motions):
            if column < count:
                space.split(motion).faces[self._system.supports.faces, :, 0] = self._plates[column]
                forces = self._forces(motion)
                self._border[count:, column] = self._imbalance(forces)
                response = self._solve_held(forces, 1e-11 * space.norm(forces))
                if response is None:
                    return False
                motion -= response
            self._border[:count, column] = self._plate_forces(self._forces(motion))
        return True

    def release(self) -> None:
        if "linear" in vars(self):
            self.linear.release()
