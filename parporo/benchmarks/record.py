"""A run of a shipped example, kept step by step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats
from parporo.benchmarks import EXAMPLES
from parporo.case import build_case, read_settings
from parporo.simulation import Analysis


class Record:
    """Runs a simulation to its end. Collective, as is every method.

    times: (steps,). probes: by name, (steps, dimension + 1), the displacement and then the pressure.
    """

    def __init__(self, simulation: Analysis) -> None:
        self.simulation, self.states = simulation, []
        readings = []
        for state in simulation.steps():
            self.states.append(state)
            readings.append(simulation.probes())
        self.times = np.array([state.time for state in self.states])
        self.probes = {
            name: np.array([[*row[name]["displacement"], row[name]["pressure"]] for row in readings])
            for name in readings[0]
        }
        self.summary = simulation.summary()

    def at(self, name: str, time: float, *coordinates: Floats | float, corrected: bool = True) -> Floats:
        """A field at coordinates that broadcast against each other, at the step that ends nearest `time`."""
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        fields = self.simulation.fields(self.states[int(abs(self.times - time).argmin())])
        fields.corrected = corrected
        values = fields.at(name, points.reshape(-1, len(coordinates)))
        return values.reshape(points.shape[:-1] + values.shape[1:])


@contextmanager
def recorded(
    comm: MPI.Intracomm, example: str, changes: Sequence[str] = (), safety: bool = False
) -> Iterator[Record]:
    """`changes` are as after `--set`. With `safety`, the run ends by finding its factor of safety."""
    case = build_case(comm, read_settings(comm, EXAMPLES / f"{example}.toml", changes))
    with closing(Analysis(case.problem, case.mesh)) as simulation:
        if safety:
            simulation.seek_safety()
        yield Record(simulation)
