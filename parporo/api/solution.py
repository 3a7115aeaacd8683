"""`parporo.Solution`."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parporo.activity import activity
from parporo.api.case import Case, saved_case
from parporo.api.communicator import Communicator, communicator_of
from parporo.api.histories import KeptTables, StoredTables, history_until
from parporo.api.mesh import by_cell_number
from parporo.api.tables import FilePath
from parporo.case.schema import SCHEMA
from parporo.errors import InputError
from parporo.mesh.active import place_in_whole
from parporo.output.restart import Checkpoints, holds_first_release, list_checkpoints
from parporo.parallel.collective import collective, on_root
from parporo.plotting.figures import describe_time, require_matplotlib
from parporo.results.fault_surface import FaultSurface, gather_surface
from parporo.results.observables import (
    INVARIANTS,
    STRESS_INVARIANTS,
    Observable,
    find_observable,
    observables,
)
from parporo.simulation import Analysis
from parporo.spelling import counted, nearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from pyvista import UnstructuredGrid


class Solution:
    """The fields at one time, and the histories up to it. It outlives its step and its simulation.

    Values are in SI units, and tension is positive. Where a method takes a field, it takes any name in
    `field_names(derived=True)`. The methods are collective, so call them on every rank.

    With `case` from the example of `Case`:

    >>> solution = Simulation(case).run()
    >>> solution
    <Solution at t = 100 days, step 2: 4 cells in 2D, degree 1>
    """

    def __init__(self) -> None:
        raise TypeError("a Solution comes from a Simulation, or from Solution.read")

    @classmethod
    def read(cls, directory: FilePath, case: Case | None = None, *, comm: MPI.Comm | None = None) -> Solution:
        """The solution at the newest checkpoint in a run's directory, with the histories up to it.

        It is opened on this rank alone, or on those of `comm`, however many wrote it.
        The run's own saved case is used, unless `case` is given; it must be if it had Python functions.

        >>> with Simulation(case) as simulation:
        ...     simulation.record("run")
        ...     _ = simulation.run()
        >>> Solution.read("run").step
        2
        """
        communicator, folder = communicator_of(comm), Path(directory)
        if not on_root(communicator.comm, lambda: list_checkpoints(folder)):
            raise InputError(
                f"{folder} holds no checkpoint; a run ends with one unless output.checkpoint_every is 0"
            )
        communicator.sweep()
        problem, mesh = (case or saved_case(folder, communicator.comm))._build(communicator)
        if problem.refine:
            from parporo.output.refined import recall_passes
            from parporo.refinement.passes import Passes

            recall_passes(folder, passes := Passes(problem, mesh))
            if passes.number > 1:
                problem, mesh = passes.problem_on(passes.mesh), passes.mesh
        with activity("Setting up the equations"):
            analysis = Analysis(problem, mesh, first_release=holds_first_release(communicator.comm, folder))
        communicator.hold(analysis, analysis.close)
        communicator.drop(analysis.close)
        with activity("Reading the checkpoint"):
            saved = Checkpoints(analysis, folder).newest(lambda text: warnings.warn(text, stacklevel=4))
            if saved is None:
                raise InputError(f"the checkpoints in {folder} were removed while it was being opened")
            analysis.restore(saved.snapshot)
        solution = cls.__new__(cls)._begin(communicator, analysis, StoredTables(folder))
        communicator.sweep()
        return solution

    @property
    def time(self) -> float:
        """The time, in seconds. Not collective.

        >>> solution.time / 86400
        100.0
        """
        return float(self._state.time)

    @property
    def step(self) -> int:
        """How many steps led here. Not collective.

        >>> solution.step
        2
        """
        return self._state.step

    def field_names(self, *, derived: bool = False) -> tuple[str, ...]:
        """The names of the fields, and if `derived` also those of the invariants and components.

        >>> "von_mises" in solution.field_names(derived=True)
        True
        """
        self._communicator.require_alive()
        return tuple(observables(self._fields.names, self._mesh.dimension)) if derived else self._fields.names

    def evaluate(self, field: str, points: ArrayLike) -> NDArray[np.float64]:
        """A field's values at any points, from the cells' own polynomials.

        `points` is (..., dimension), and the result (..., *the field's shape). Where cells meet it is the
        mean over them, or an invariant of that mean. Outside the mesh it is NaN. Each rank gets the values
        at the points that it gave.

        >>> round(solution.evaluate("total_stress_yy", [0.5, 4]) / 1000)
        -100
        >>> solution.evaluate("strain", [[0.5, 1], [0.5, 9]]).shape
        (2, 3, 3)
        """
        comm, dimension = self._communicator.comm, self._mesh.dimension
        [wanted] = self._find(field)
        with collective(comm):
            given = _points(points, dimension)
        rows, mine = given.reshape(-1, dimension), slice(None)
        if len(set(comm.allgather((len(rows), zlib.crc32(rows.tobytes()))))) > 1:
            parts = comm.allgather(rows)
            first = sum(map(len, parts[: comm.rank]))
            rows, mine = np.concatenate(parts), slice(first, first + len(rows))
        values = wanted.of(self._fields.at(wanted.field, rows)[mine])
        return values.reshape(given.shape[:-1] + values.shape[1:])[()]

    def cell_means(self, field: str) -> NDArray[np.float64]:
        """A field's mean over each cell, in the order of `cell_centres`.

        It is (cells, *the field's shape), on every rank. `von_mises` is that of the cell's mean stress.
        Cells that are not yet placed, or are dug out, have NaN.

        >>> solution.cell_means("total_stress_yy").round()
        array([-100000., -100000., -100000., -100000.])
        """
        [wanted] = self._find(field)
        means, (whole, cells, _) = wanted.of(self._fields.means(wanted.field)), place_in_whole(self._mesh)
        rows = np.full((whole.cells.owned, *means.shape[1:]), np.nan)
        rows[cells] = means
        return by_cell_number(whole, rows)

    def cell_centres(self) -> NDArray[np.float64]:
        """The cells' centroids, (cells, dimension), in the order of `cell_means`.

        They are those of the case's mesh, unless that has been refined.

        >>> solution.cell_centres()[:, 1]
        array([1.25, 3.75, 6.25, 8.75])
        """
        self._communicator.require_alive()
        whole = place_in_whole(self._mesh)[0]
        return by_cell_number(whole, whole.geometry.cell_centres)

    def history(self, table: str = "probes") -> dict[str, NDArray[Any]]:
        """A table of results at every step up to this one, as an array for each column.

        The tables are `probes`, `wells`, `boundaries`, `balance`, `faults` and `line-NAME`, with the columns
        of those CSV files. A column is (times,), or for a line (times, points). All but `probes`, and `wells`
        if one has a radius, need a recorded run, or `histories=True`.

        >>> list(solution.history("probes"))
        ['step', 'time', 'displacement_x[top]', 'displacement_y[top]', 'pressure[top]']
        """
        self._require_same("histories", table)
        return on_root(self._communicator.comm, lambda: history_until(self._tables, str(table), self.step))

    def history_frame(self, table: str = "probes") -> DataFrame:
        """`history` as a pandas frame, with the rows of the CSV file. It needs pandas.

        >>> solution.history_frame("probes").set_index("time").shape
        (2, 4)
        """
        columns = {name: column.ravel() for name, column in self.history(table).items()}
        return self._package("pandas", "history_frame").DataFrame(columns)

    def faults(self) -> dict[str, dict[str, NDArray[Any]]]:
        """For each fault by name, arrays with a row for each of its quadrature points.

        They are `points`, `area` (the point's share), `normal`, `coulomb_stress`, `normal_traction`,
        `effective_normal_traction`, `shear_traction`, `fault_pressure`, `slip`, `opening` and `status`
        (0 stuck, 1 sliding, 2 open). Vectors are (points, dimension). Every rank gets all points.

        >>> solution.faults()
        {}
        """
        surface = self._fault_surface()
        return {name: surface.only(name).values for name in surface.names} if surface else {}

    def plot_faults(self, *fields: str, fault: str | None = None) -> Figure:
        """A matplotlib figure of the faults, by default of their stresses and of any motion.

        The fields are among the arrays of `faults`, and a vector is shown by its norm. In 2D they are drawn
        along each fault. In 3D one fault is seen face on, and several in perspective.

        fault: the name of the only one to draw.

        >>> figures = [solution.plot_faults(fault=name) for name in solution.faults()]
        """
        with collective(self._communicator.comm):
            require_matplotlib()
        from parporo.plotting.faults import draw_faults

        if (surface := self._fault_surface()) is None:
            raise InputError("the case has no [[fault]] to draw")
        if fault is not None and fault not in surface.names:
            raise InputError(f"fault: there is none named {fault!r}{nearest(str(fault), surface.names)}")
        return draw_faults(surface if fault is None else surface.only(fault), self.time, fields)

    def to_pyvista(self, *fields: str, subdivisions: int = 0) -> UnstructuredGrid:
        """The mesh as a PyVista grid, with the named fields, by default all and the invariants.

        It needs pyvista. Every rank gets the whole grid, laid out as in the field files: each cell has points
        of its own, vectors have 3 components, and tensors 6: xx, yy, zz, xy, yz, xz. The cells are in the
        order of `cell_means`, with the arrays `cell` and `material`.

        subdivisions: how many more points to put on each edge, to show the higher degrees. The array `cell`
            then says which cell each piece is of.

        >>> grid = solution.to_pyvista()
        >>> grid.n_cells, grid["von_mises"].shape
        (4, (16,))
        """
        from parporo.api.unstructured import pyvista_grid

        self._require_same("grids", (*fields, subdivisions))
        subdivisions = SCHEMA["output"].keys["subdivisions"].kind.read("subdivisions", subdivisions)
        if not fields:
            unknown = STRESS_INVARIANTS if self._lacks_stress_zz else ()
            fields = (*self._fields.names, *(name for name in INVARIANTS if name not in unknown))
        wanted = dict(zip(fields, self._find(*fields), strict=True))
        pyvista = self._package("pyvista", "to_pyvista")
        return pyvista_grid(pyvista, self._space, self._fields, wanted, subdivisions)

    def plot(
        self,
        *fields: str,
        slice: str | None = None,
        layer: int | None = None,
        section: str | None = None,
        exaggeration: float | None = None,
        window: Sequence[float] | None = None,
    ) -> Figure:
        """A matplotlib figure of the named fields, by default the pressure and the displacement.

        A vector or tensor is shown by its norm. A flat grid, such as a reservoir, is shown as a map and a
        vertical section, and so is any 3D mesh that is given `layer`, `section` or `exaggeration`. Another 3D
        mesh is cut along a plane.

        slice: that plane, such as `"y=0.5"`, for any 3D mesh; by default the middle one of constant y.
        layer: of a corner-point grid, from 1, to map in place of the top.
        section: `"x=5000"`, `"y=5000"`, `"I=12"`, `"J=30"`, or wells and points in turn, such as
            `"well.0 5200,8300"`. By default it runs through the wells.
        exaggeration: of the section's vertical scale; by default a round number that suits it.
        window: the left, right, bottom and top of the part of a 2D mesh or a slice to show, in metres.

        >>> figure = solution.plot("pressure")
        >>> figure.axes[0].get_title()
        'pressure (kPa)'
        """
        with collective(self._communicator.comm):
            require_matplotlib()
        from parporo.plotting.fields import default_fields, draw_fields
        from parporo.plotting.plan import Plan
        from parporo.plotting.reservoir import draw_reservoir

        fields = fields or default_fields(
            self._fields.names, self._mesh.dimension, bool(self._space.max(~self._fluidless))
        )
        chosen = list(zip(fields, self._find(*fields), strict=True))
        view: dict[str, Any] = {"layer": layer, "section": section, "exaggeration": exaggeration}
        given = next((name for name, value in view.items() if value is not None), None)
        if given and self._mesh.dimension == 2:
            raise InputError(f"{given}: the mesh is 2D, so it has no map or section")
        if given and slice is not None:
            raise InputError(
                f"{given}: it is for a map and a section, and slice draws one plane in their place; "
                "choose the cut with section"
            )
        if given and window is not None:
            raise InputError(f"{given}: it is for a map and a section, and window is for a plane; give one")
        if self._mesh.dimension == 3 and slice is None and window is None:
            plan = Plan(self._mesh)
            if given or plan.is_reservoir:
                return draw_reservoir(self._fields, plan, self._wells, self.time, chosen, **view)
        return draw_fields(self._fields, self._mesh, self.time, chosen, slice, window)

    def __repr__(self) -> str:
        mesh = f"{counted(self._mesh.cells.total, 'cell')} in {self._mesh.dimension}D"
        when = f"{describe_time(self.time)}, step {self.step}"
        return f"<Solution at {when}: {mesh}, degree {self._space.degree}>"

    def _begin(
        self, communicator: Communicator, analysis: Analysis, tables: KeptTables | StoredTables | None
    ) -> Solution:
        if not analysis.state.solved:
            raise InputError(
                "there are no fields at t = 0 unless the case has initial.solve or initial.state"
            )
        self._communicator, self._tables = communicator, tables or KeptTables()
        self._space, self._wells = analysis.system.space, analysis.phase.problem.wells
        self._fluidless = analysis.system.pores.fluidless
        self._mesh = self._space.mesh
        self._state, self._fields = analysis.state, analysis.fields()
        self._faults = analysis.faults(self._state) if analysis.problem.faults else None
        self._lacks_stress_zz = not all(material.law.whole_stress for material in analysis.problem.materials)
        return self

    def _fault_surface(self) -> FaultSurface | None:
        self._communicator.require_alive()
        surface: FaultSurface | None = self._communicator.comm.bcast(
            self._faults and gather_surface(self._faults)
        )
        return surface

    def _package(self, name: str, method: str) -> Any:
        """One that only this method needs. Collective."""
        with collective(self._communicator.comm):
            try:
                return import_module(name)
            except ImportError as error:
                raise InputError(f"{method} needs {name}: pip install {name} ({error})") from None

    def _require_same(self, what: str, mine: object) -> None:
        self._communicator.require_alive()
        if len(asked := set(self._communicator.comm.allgather(str(mine)))) > 1:
            raise InputError(f"the ranks ask for different {what} at once: {', '.join(sorted(asked))}")

    def _find(self, *fields: str) -> list[Observable]:
        names = list(map(str, fields))
        self._require_same("fields", " ".join(names))
        for name in names:
            if name in STRESS_INVARIANTS and self._lacks_stress_zz:
                warnings.warn(
                    f"{name} takes the effective stress along z as 0 where the law leaves it unknown, as a "
                    "Python function or a 3 by 3 stiffness does in 2D; give a 6 by 6 one, or solve in 3D",
                    stacklevel=3,
                )
        return [find_observable(name, self._fields, self._mesh.dimension) for name in names]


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
