"""A stage of a solid that yields: approached in parts if Newton's method fails, and watched for collapse."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from parporo.arrays import Floats
from parporo.errors import Collapse, SolverError, StalledSolver
from parporo.model.softness import Softness, softness, where_largest
from parporo.model.system import System
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.yielding_newton import YieldingNewton, step_length

Equations = Callable[[Floats], Floats]

# The smallest part of a stage's change in the data that is tried on its own.
SMALLEST_PART = 2.0**-5
# A part that took no more iterations than this is followed by one twice as large.
EASY = 6
# An iterate has run away if its forces have grown by less than this share of what elasticity would give.
RUNAWAY = 1e-3
# Where no part converges, a solid that had less than this share of its stiffness left has collapsed.
SPENT = 0.03
# A motion of less than this share of the data is what the solver left.
NOISE = 1e-5
# A guess may go so many times as far as the extrapolation, to meet what the supports hold.
FURTHEST = 2.0
# The share of the forces that the stabilisation may add to a limit load before that gets a note.
OVERSHOOT = 0.03


class Runaway(Collapse):
    """`vector` is the unscaled iterate that showed the collapse."""

    vector: Floats


class LoadPath:
    """Every method is collective. Vectors are scaled, and `unit * x` is the unscaled one.

    in_parts: whether to approach the solution in parts, or to leave that to the caller.
    latest_motion: the last part's, unscaled, whether or not it ended in a collapse.
    """

    def __init__(self, system: System, jacobian: Jacobian, notes: list[str]) -> None:
        self._system, self._jacobian, self._notes, self.in_parts = system, jacobian, notes, True
        self._latest: tuple[Softness, Floats, Floats] | None = None
        self.latest_motion: Floats | None = None
        self._overshoot = 0.0

    def solve(
        self,
        newton: YieldingNewton,
        equations: Equations,
        right: Floats,
        guess: Floats,
        start: Floats,
        unit: Floats,
    ) -> tuple[Floats, Floats]:
        """As `Newton.solve`, going on from the last solution `start`. May raise Collapse.

        The parts only lead Newton's method to the solution. The laws take the whole change at once, so the
        result does not depend on whether parts were needed.
        """
        origin, reached, part, last = equations(start), 0.0, 1.0, start
        change = right - origin
        lead = self._lead(equations, right, change, start, guess - start)
        while True:
            share = min(reached + part, 1.0)
            newton.watch = partial(self._watch_iterate, last, (share - reached) * change, unit)
            target, guess = right - (1 - share) * change, last + (share - reached) * lead
            try:
                solution, residual = newton.solve(equations, target, guess, unit)
            except (Collapse, StalledSolver):
                raise
            except SolverError:
                if self.in_parts and part > SMALLEST_PART and not newton.unstable:
                    part = (share - reached) / 2
                    continue
                if self._latest and self._latest[0].driven and self._latest[0].kept < SPENT:
                    raise self._collapse(*self._latest[1:]) from None
                raise
            if self._system.space.norm(solution - last) > NOISE:
                self._watch_solution(unit * solution, unit * (solution - last))
            if share == 1:
                return solution, residual
            lead, last = (solution - last) / (share - reached), solution
            reached, part = share, part * (2 if len(newton.norms) <= EASY + 1 else 1)

    def _lead(
        self, equations: Equations, right: Floats, change: Floats, start: Floats, lead: Floats
    ) -> Floats:
        """As much of an extrapolated `lead` as the `change` in the data bears out: none, if they turn."""
        space, free = self._system.space, self._jacobian.combine(lead.copy(), None)
        held = lead - free
        first, along, size, whole = space.sum([change @ free, change @ held, held @ held, lead @ lead])
        if size > NOISE**2 * whole:
            return lead * min(max(along / size, 0.0), FURTHEST)
        if not first > 0:
            return 0 * lead

        def slope_at(length: float) -> float:
            return float(space.sum([(right - equations(start + length * lead)) @ free])[0])

        return lead * step_length(slope_at, first)

    def _softness(self, motion: Floats, end: Floats) -> Softness:
        return softness(self._system, motion, end, self._jacobian.tangents or self._system.at_rest)

    def _watch_iterate(
        self, last: Floats, change: Floats, unit: Floats, vector: Floats, left: Floats
    ) -> None:
        """Beyond the limit load there may be no solution, and the iterates then run along a mechanism."""
        motion = unit * (vector - last)
        found = self._softness(motion, unit * vector)
        if found.flows and found.driven:
            forces = (change + left) * unit / self._jacobian.factors**2
            self._system.space.split(forces).pressure[:] = 0.0
            if abs(self._system.space.sum([forces @ motion])[0]) < RUNAWAY * found.elastic:
                raise self._collapse(motion, unit * vector)

    def _watch_solution(self, vector: Floats, motion: Floats) -> None:
        """The stabilisation is elastic, so a solution can exist where the solid itself has failed."""
        system, found = self._system, self._softness(motion, vector)
        if found.flows and found.driven:
            raise self._collapse(motion, vector)
        self._latest, self.latest_motion = (found, motion, vector), motion
        if found.flows and self._overshoot <= OVERSHOOT:
            forces = system.evaluate(vector, 0.0, self._jacobian.history)
            system.space.split(forces).pressure[:] = 0.0
            work = abs(system.space.sum([forces @ motion])[0])
            self._overshoot += found.stabilization / work if work else 0.0
            if self._overshoot > OVERSHOOT:
                self._notes.append(
                    f"The solid has reached its limit load near {where_largest(system, motion)}, but the "
                    f"supports' forces have since risen by over {OVERSHOOT:.0%}, as the cells resist its "
                    "flow. Read the limit where the curve levels off, and refine the mesh there."
                )

    def _collapse(self, motion: Floats, vector: Floats) -> Runaway:
        self.latest_motion = motion
        error = Runaway(
            f"it flows without resistance, and is strained most near {where_largest(self._system, motion)}"
        )
        error.vector = vector
        return error
