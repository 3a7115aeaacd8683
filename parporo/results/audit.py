"""A run's check of its own balances of fluid and of force."""

from __future__ import annotations

from parporo.model.state import State
from parporo.results.balance import Balances

# A defect is reported from this many times the solver's tolerance, kept within these bounds.
FAR_ABOVE, BOUNDS = 1e3, (1e-4, 1e-2)
# The cells' defects are added without sign, and mostly cancel between neighbours.
CELL_ALLOWANCE = 10.0
TIGHTEN = "Tighten that and any PETSc tolerances; if it stays, lessen the largest contrast or anisotropy."
NO_ROOM = (
    "A sealed body that is held all round and has no storage drops what fluid does not fit in it: take "
    "shorter steps, or another time.scheme."
)


class Audit:
    """Called with each state, it adds a note for each balance when that first fails to close. Collective."""

    def __init__(self, balances: Balances, tolerance: float, notes: list[str], rigid: bool) -> None:
        """`rigid` says whether some body is sealed and held all round, with no storage."""
        self._rigid = rigid
        self._balances, self._tolerance, self._notes = balances, tolerance, notes
        self._limit = min(max(FAR_ABOVE * tolerance, BOUNDS[0]), BOUNDS[1])
        self._reported: set[str] = set()

    def __call__(self, state: State) -> None:
        fluid = self._balances.mass(state)
        if not (fluid.defect <= self._limit and fluid.cell_defect <= CELL_ALLOWANCE * self._limit):
            defect = fluid.defect if fluid.defect > self._limit else fluid.cell_defect
            self._report("mass balance", state, defect, NO_ROOM if self._rigid else TIGHTEN)
        if not (defect := self._balances.force_defect(state)) <= self._limit:
            self._report("balance of forces", state, defect, TIGHTEN)

    def _report(self, balance: str, state: State, defect: float, cure: str) -> None:
        if balance not in self._reported:
            self._reported.add(balance)
            self._notes.append(
                f"The {balance} does not close: at t = {state.time:.6g} its relative defect is {defect:.2g}, "
                f"with solver.tolerance = {self._tolerance:g}. The results may be as far off. {cure}"
            )
