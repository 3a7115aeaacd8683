"""What a time scheme carries from step to step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from parporo.arrays import Floats
from parporo.spaces.projection import TimeRule
from parporo.terms.term import History, LoadCase

# After the modes of a cell's fluid content come three volumes: what it began with, what its
# sources have given, and what has left through its boundary faces. The schemes integrate all
# columns alike, so the books balance whatever the scheme.
INITIAL, INJECTED, DRAINED = -3, -2, -1
LEDGER = 3


@dataclass(frozen=True)
class State:
    """The solution after `step` steps. It is never changed: a step makes a trial state, to keep or to drop.

    vector: the unknowns. Before the first step they are only a starting value, unless `solved`.
    sides: the internal forces and the fluid content of `vector`.
    fluid: (cells, modes + LEDGER), the content and the ledger.
    history: what the laws remember.
    rule, loads: when the data of `vector` were taken, and what they were.
    rate: the time derivative of `fluid`; None at the start and after a breakpoint.
    earlier, last_step: `fluid` one step ago, and the length of that step in seconds.
    remainder: the pressure's further digits, where flow outweighs storage enough to need them. See `Flux`.
    well_volumes, well_rates, well_gains: by name, what each well has given, gives, and gave in the last step.
    """

    time: float
    step: int
    vector: Floats
    sides: Floats
    fluid: Floats
    rule: TimeRule
    loads: LoadCase
    history: History
    solved: bool = True
    rate: Floats | None = None
    earlier: Floats | None = None
    last_step: float = 0.0
    remainder: Floats | None = None
    well_volumes: Mapping[str, float] = field(default_factory=dict)
    well_rates: Mapping[str, float] = field(default_factory=dict)
    well_gains: Mapping[str, float] = field(default_factory=dict)
