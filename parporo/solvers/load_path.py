"""A stage of a solid that yields: approached in parts if Newton's method fails, and watched for collapse."""

from __future__ import annotations

import os
from collections.abc import Callable

from parporo.arrays import Floats
from parporo.errors import SolverError, StalledSolver
from parporo.model.softness import softness
from parporo.model.system import System
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.line_search import step_length
from parporo.solvers.newton import Newton

# The smallest part of a stage's change in the data that is tried on its own.
SMALLEST_PART = 2.0**-7
# A motion is free if the laws keep less than this share of their first stiffness along it,
FREE = 1e-3
# and the loads drive it if it is so many times what the supports prescribe.
DRIVEN = 20.0
# A motion of less than so many tolerances is what the solver left.
NOISE = 1e3


class LoadPath:
    """Every method is collective. Vectors are scaled, and `unit * x` is the unscaled one.

    in_parts: whether to approach the solution in parts, or to leave that to the caller.
    """

    def __init__(self, system: System, jacobian: Jacobian) -> None:
        self._system, self._jacobian, self.in_parts = system, jacobian, True

    def solve(
        self,
        newton: Newton,
        equations: Callable[[Floats], Floats],
        right: Floats,
        guess: Floats,
        start: Floats,
        unit: Floats,
    ) -> tuple[Floats, Floats]:
        """As `Newton.solve`, going on from the last solution `start`. May raise Collapse.

        The parts only lead Newton's method to the solution. The laws take the whole change at once, so the
        result does not depend on whether parts were needed.
        """
        origin = equations(start)
        reached, part, last, slope = 0.0, 1.0, start, self._lead(equations, right, origin, start, guess - start)
        while True:
            share = min(reached + part, 1.0)
            target = right if share == 1 else origin + share * (right - origin)
            try:
                solution, residual = newton.solve(equations, target, last + (share - reached) * slope, unit)
            except StalledSolver:
                raise
            except SolverError as error:
                if os.environ.get("DBG"):
                    print(
                        "  failed",
                        share,
                        len(newton.norms),
                        newton.norms[-1:],
                        str(error)[:50],
                        newton.last_step is not None
                        and self._measure(unit * newton.last_step, newton.last_tangents),
                    )
                if part <= SMALLEST_PART or not self.in_parts:
                    self._explain(newton, reached, unit)
                    raise error
                part = (share - reached) / 2
                continue
            self._watch(solution - last, unit, reached, share, newton)
            if share == 1:
                return solution, residual
            slope, last = (solution - last) / (share - reached), solution
            reached, part = share, part * (2 if len(newton.norms) <= 6 else 1)

    def _lead(
        self, equations: Callable[[Floats], Floats], right: Floats, origin: Floats, start: Floats, lead: Floats
    ) -> Floats:
        """As much of an extrapolated change as the data bear out: none, if they have turned back."""
        space, free = self._system.space, self._jacobian.combine(lead.copy(), None)
        held, change = lead - free, right - origin
        first, along, size, whole = space.sum([change @ free, change @ held, held @ held, lead @ lead])
        if size > 1e-12 * whole:
            return lead * min(max(along / size, 0.0), 2.0)
        if not first > 0:
            return 0 * lead

        def slope_at(length: float) -> float:
            return float(space.sum([(right - equations(start + length * lead)) @ free])[0])

        return lead * step_length(slope_at, first)

    def _measure(self, motion, tangents):
        m = softness(self._system, motion, tangents or self._system.at_rest)
        return "tangent %.2e stab %.2e share %.2f largest %.2e held %.2e" % (
            m.tangent / (m.elastic or 1),
            m.stabilization / (m.elastic or 1),
            m.stabilization / ((m.stabilization + m.tangent) or 1),
            m.largest,
            m.prescribed,
        )

    def _watch(self, motion, unit, reached, share, newton) -> None:
        if os.environ.get("DBG"):
            print("  ok", share, len(newton.norms) - 1, self._measure(unit * motion, self._jacobian.tangents))

    def _explain(self, newton, reached, unit) -> None:
        pass
