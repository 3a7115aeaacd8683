"""`parporo.Solution`."""

from __future__ import annotations

import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parporo.activity import activity
from parporo.api.case import Case
from parporo.api.communicator import Communicator, team_of
from parporo.api.mesh import by_cell_number
from parporo.api.recording import saved_case
from parporo.api.tables import FilePath
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.model.state import State
from parporo.output.restart import Checkpoints, holds_first_release, list_checkpoints
from parporo.parallel.collective import collective, on_root
from parporo.problem.problem import Well
from parporo.results.fields import NAMES, Fields
from parporo.simulation import Analysis as Engine
from parporo.spelling import nearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """The fields at one time, as the method's own polynomials. It outlives its step and its simulation.

    Values are in SI units. Vectors have the mesh's dimension; tensors are 3 by 3 in plane strain too.
    Its methods are collective, so call them on every rank, not under `if comm.rank == 0`.
    """

    _team: Communicator
    _mesh: DistributedMesh
    _state: State
    _fields: Fields
    _wells: tuple[Well, ...]

    def __init__(self) -> None:
        raise TypeError("a Solution comes from a Simulation, or from Solution.read")

    @classmethod
    def read(cls, directory: FilePath, case: Case | None = None, *, comm: MPI.Comm | None = None) -> Solution:
        """The newest checkpoint of a run on any number of ranks, on this rank alone or on those of `comm`.

        The run's own saved case is used, unless `case` is given; it must be if it had Python functions.
        """
        team, folder = team_of(comm), Path(directory)
        if not on_root(team.comm, lambda: list_checkpoints(folder)):
            raise InputError(
                f"{folder} holds no checkpoint; a run ends with one unless output.checkpoint_every is 0"
            )
        team.sweep()
        with activity("Loading the case and its mesh"):
            problem, mesh = (case or saved_case(folder, team.comm))._build(team)
        with activity("Setting up the equations"):
            engine = Engine(problem, mesh, first_release=holds_first_release(team.comm, folder))
        team.hold(engine, engine.close)
        team.drop(engine.close)
        with activity("Reading the checkpoint"):
            saved = Checkpoints(engine, folder).newest(lambda text: warnings.warn(text, stacklevel=4))
            if saved is None:
                raise InputError(f"the checkpoints in {folder} were removed while it was being opened")
            engine.restore(saved.snapshot)
        solution = cls._of(team, engine)
        team.sweep()
        return solution

    @property
    def time(self) -> float:
        """In seconds. Not collective."""
        return float(self._state.time)

    @property
    def step(self) -> int:
        """How many steps led here. Not collective."""
        return self._state.step

    def field_names(self) -> tuple[str, ...]:
        self._team.require_alive()
        return self._fields.names

    def evaluate(self, field: str, points: ArrayLike) -> NDArray[np.float64]:
        """A field at `points`, (..., dimension), as an array (..., *the field's shape).

        Where cells meet it is the mean over them, and outside the mesh NaN. Each rank gets the values at
        the points that it gave.
        """
        comm, dimension = self._team.comm, self._mesh.dimension
        self._require_field(field)
        with collective(comm):
            given = _points(points, dimension)
        rows, mine = given.reshape(-1, dimension), slice(None)
        if len(set(comm.allgather((len(rows), zlib.crc32(rows.tobytes()))))) > 1:
            parts = comm.allgather(rows)
            first = sum(map(len, parts[: comm.rank]))
            rows, mine = np.concatenate(parts), slice(first, first + len(rows))
        values = self._fields.at(field, rows)[mine]
        return values.reshape(given.shape[:-1] + values.shape[1:])[()]

    def cell_means(self, field: str) -> NDArray[np.float64]:
        """(cells, *the field's shape), in the order of `Mesh.cell_centres`, on every rank."""
        self._require_field(field)
        return by_cell_number(self._mesh, self._fields.means(field))

    def plot(
        self,
        *fields: str,
        slice: str | None = None,
        layer: int | None = None,
        section: str | None = None,
        exaggeration: float | None = None,
    ) -> Figure:
        """A matplotlib figure of the named fields, by default the pressure and the displacement.

        A suffix picks a component, as in `displacement_z` or `total_stress_xx`. A flat grid, such as a
        reservoir, is shown as a map and a vertical section, and so is any 3D mesh that is given one of the
        last three arguments. Another 3D mesh is cut along a plane.

        slice: that plane, such as `"y=0.5"`, for any 3D mesh; by default the middle one of constant y.
        layer: of a corner-point grid, from 1, to map in place of the top.
        section: `"x=5000"`, `"y=5000"`, `"I=12"`, `"J=30"`, or wells and points in turn, such as
            `"well.0 5200,8300"`. By default it runs through the wells.
        exaggeration: of the section's vertical scale; by default a round number that suits it.
        """
        from parporo.plotting.fields import draw_fields
        from parporo.plotting.plan import Plan
        from parporo.plotting.reservoir import draw_reservoir

        self._team.require_alive()
        view: dict[str, Any] = {"layer": layer, "section": section, "exaggeration": exaggeration}
        given = next((name for name, value in view.items() if value is not None), None)
        if given and self._mesh.dimension == 2:
            raise InputError(f"{given}: the mesh is 2D, so it has no map or section")
        if given and slice is not None:
            raise InputError(
                f"{given}: it is for a map and a section, and slice draws one plane in their place; "
                "choose the cut with section"
            )
        if self._mesh.dimension == 3 and slice is None:
            plan = Plan(self._mesh)
            if given or plan.is_reservoir:
                return draw_reservoir(self._fields, plan, self._wells, self.time, fields, **view)
        return draw_fields(self._fields, self._mesh, self.time, fields, slice)

    def __repr__(self) -> str:
        return f"<Solution at t = {self.time:.6g}, step {self.step}>"

    @classmethod
    def _of(cls, team: Communicator, engine: Engine) -> Solution:
        if not engine.state.solved:
            raise InputError(
                "there are no fields at t = 0 unless the case has initial.solve or initial.state"
            )
        solution = cls.__new__(cls)
        solution._team, solution._mesh, solution._wells = team, engine.mesh, engine.problem.wells
        solution._state, solution._fields = engine.state, engine.fields()
        return solution

    def _require_field(self, field: str) -> None:
        self._team.require_alive()
        comm = self._team.comm
        if len(set(asked := comm.allgather(str(field)))) > 1:
            raise InputError(f"the ranks ask for different fields at once: {', '.join(sorted(set(asked)))}")
        if field not in NAMES and field not in self._fields.names:
            raise InputError(f"there is no field {field!r}{nearest(str(field), self._fields.names)}")


def _points(points: ArrayLike, dimension: int) -> NDArray[np.float64]:
    try:
        array = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError("points: expected an array of real numbers, in metres") from None
    if array.shape == (0,):
        return array.reshape(0, dimension)
    if array.shape[-1:] != (dimension,):
        raise InputError(
            f"points: the mesh is {dimension}D, so the shape is (..., {dimension}), not {array.shape}"
        )
    return array
