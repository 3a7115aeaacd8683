"""Semi-smooth Newton for faults that open, stick and slip."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.errors import Collapse, InputError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.system import System
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.newton import FORCING, Newton
from parporo.solvers.yielding_newton import YieldingNewton
from parporo.terms.contact import KEPT_STIFFNESS, FaultedHistory, FaultedTangents, slopes_of
from parporo.terms.friction import SLIDING, Friction

# A point that loses its cohesion so many times in one solve has no state with it, and goes on without.
# Twice can be an overshoot.
MOST_BREAKS = 3
# A block is loose if the stiffness kept in the Jacobian takes the first share of the residual, and a step
# leaves the second, so many times on end.
LOOSE, UNCHANGED, LOOSE_ITERATIONS = 0.5, 0.95, 4
# With the same status, the Jacobian is kept until a step leaves this share of the residual.
SLOW = 0.01
# After so many iterations without a new least residual, steps are halved until they lower it, so many times.
PATIENCE, MOST_HALVINGS = 4, 5


def require_pressure_level(jacobian: Jacobian) -> None:
    """For a system whose faults slip. Collective."""
    if jacobian.sealed(True).confined.any():
        raise InputError(
            "fault: friction depends on the pressure, and nothing fixes its level in a body that is sealed "
            "and held all round, with no storage. Give a storage or a pressure condition, or set slip = false"
        )


def fault_forces(system: System, jacobian: Jacobian, start: Floats) -> float:
    """The scaled size of the jumps, and of what the faults cannot hold. No right side has them.

    Collective.
    """
    contact, space = system.contact, system.space
    assert contact is not None
    history, jumps = jacobian.history, space.zeros()
    slip = contact.slip_of(history)
    glued = system.evaluate(start, 0.0, FaultedHistory(history, replace(slip, load=None)))
    contact.walls.push(slip.jump / 2, space.split(jumps).faces)
    excess = system.evaluate(start, 0.0, history) - glued
    return max(space.norm(excess * jacobian.factors), space.norm(jumps / jacobian.factors))


class ContactNewton(Newton):
    """Takes whole steps, since one that finds the right status often raises the residual.

    The Jacobian is renewed whenever the status changes. A point whose slip turns round has stepped over the
    range in which it sticks, and would do so for ever, so the next step takes it as stuck.
    """

    def __init__(self, system: System, jacobian: Jacobian, options: Options, statistics: Statistics) -> None:
        self._backtracks = not (system.yields or options.chosen("snes_linesearch_type"))
        self._prepare(options)
        super().__init__(system, jacobian, options, statistics)
        assert system.contact is not None
        self._contact = system.contact
        if self._reuse:
            self._forcing = FORCING

    def _prepare(self, options: Options) -> None:
        options.set_defaults("", {"snes_linesearch_type": "basic"})

    def solve(
        self, equations: Callable[[Floats], Floats], right: Floats, guess: Floats, unit: Floats
    ) -> tuple[Floats, Floats]:
        self._last: tuple[Friction, Floats] | None = None
        self._breaks, self._loose = np.zeros_like(self._contact.walls.rows), 0
        self._shift: Floats | float = 0.0
        self._contact.heal()
        return super().solve(equations, right, guess, unit)

    def _linearize(self, _: Any, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        jacobian, space = self._jacobian, self._system.space
        try:
            with np.errstate(all="ignore"):
                law = self._review(self._unit * vector.array_r)
        except BaseException as error:
            self._keep(error)
            return
        kept = jacobian.tangents
        same = (slopes := slopes_of(kept)) is not None and np.array_equal(slopes.status, law.status)
        if space.max(not same) or not self._reuse or self._contraction() > SLOW:
            jacobian.tangents = None
        super()._linearize(_, vector)
        if jacobian.tangents is not None and jacobian.tangents is not kept:
            jacobian.tangents = FaultedTangents(jacobian.tangents, self._contact.slopes(law))

    def _review(self, vector: Floats) -> Friction:
        """The law to linearise at an unscaled vector. `_shift` leads from the true residual to its own."""
        system, contact = self._system, self._contact
        slip = contact.slip_of(system.respond(vector, 0.0, self._jacobian.history)[1])
        law, last, self._shift = slip.law, self._last, 0.0
        assert law is not None
        self._last = law, slip.jump
        if last is None:
            return law
        before, true = last[0], law.traction
        self._watch_blocks(slip.jump - last[1])
        self._breaks += before.bonded & ~law.bonded
        contact.cohesion = contact.cohesion * (self._breaks < MOST_BREAKS)
        turned = (before.directions * law.directions).sum(axis=1) < 0
        law.stuck |= turned & (before.status == SLIDING) & (law.limit > 0) & (before.limit > 0)
        self._shift = self._scaled(contact.walls.project(law.traction - true))
        return law

    def _scaled(self, tractions: Floats) -> Floats:
        """What they add to the residual."""
        forces = self._system.space.zeros()
        self._contact.walls.push(tractions, self._system.space.split(forces).faces)
        return np.asarray(forces * self._jacobian.factors**2 / self._unit)

    def _watch_blocks(self, motion: Floats) -> None:
        """A block that nothing holds runs on at each iteration, as far as the kept stiffness lets it."""
        contact, space, walls = self._contact, self._system.space, self._contact.walls
        taken = space.norm(self._scaled(KEPT_STIFFNESS * contact.penalty * motion))
        loose = taken > LOOSE * self.norms[-1] and self._contraction() > UNCHANGED
        self._loose = self._loose + 1 if loose else 0
        if self._loose >= LOOSE_ITERATIONS:
            sizes, facets = np.linalg.norm(walls.evaluate(motion), axis=1), walls.facets
            numbers = facets.numbers[facets.rows[walls.points]]
            moved = space.sum(np.bincount(numbers, sizes * walls.weights, len(facets.faults)))
            raise Collapse(
                f"a block slides or falls away along the fault '{facets.faults[moved.argmax()].name}'"
            )

    def _invert(self, residual: Floats) -> Floats:
        shift, self._shift = self._shift, 0.0
        step = super()._invert(residual + shift)
        if self._backtracks and not self._loose and len(self.norms) - np.argmin(self.norms) > PATIENCE:
            for _ in range(MOST_HALVINGS):
                if self._system.space.norm(self._residual(self._vectors[0].array_r - step)) < self.norms[-1]:
                    break
                step = step / 2
        return step


class YieldingContactNewton(ContactNewton, YieldingNewton):
    """With the search and the damping of a solid that yields."""

    def _prepare(self, options: Options) -> None:
        """That one chooses the line search."""
