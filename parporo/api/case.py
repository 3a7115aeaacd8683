"""`parporo.Case`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parporo.activity import activity
from parporo.api import tables
from parporo.api.communicator import Communicator, communicator_of
from parporo.api.mesh import Mesh, brief
from parporo.api.values import require_same, taken
from parporo.case import assign, build_case, read_settings, to_toml
from parporo.case.sections import Sections
from parporo.case.settings import parse_assignment
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.output.ownership import CASE
from parporo.parallel.collective import on_root
from parporo.problem.problem import Problem

Changes = Mapping[str, Any] | Sequence[str]
# Of a table that repeats, so that a case with a thousand probes prints on one screen.
SHOWN_ROWS = 6


class Case:
    """A problem to solve: what a case file holds, table for table.

    Values may also be NumPy arrays, Pint quantities and Python functions. Keys and plain values are
    checked at once, and the rest when a `Simulation` is made. A case never changes, and is tied to no
    communicator.

    A clay column, loaded and drained at its top:

    >>> case = Case(
    ...     mesh=Mesh.box([1, 4], [1, 10]),
    ...     time={"end": "100 day", "steps": 2},
    ...     material=Material(young_modulus="10 MPa", poisson_ratio=0.2, mobility=1e-12),
    ...     boundary=[
    ...         Boundary(on=["xmin", "xmax", "ymin"], normal_displacement=0),
    ...         Boundary(on="ymax", normal_stress="-100 kPa", pressure=0),
    ...     ],
    ...     probe={"name": "top", "at": [0.5, 10]},
    ... )
    """

    def __init__(
        self,
        *,
        mesh: Mesh | tables.MeshTable | None = None,
        discretization: tables.DiscretizationTable | None = None,
        time: tables.TimeTable | None = None,
        material: tables.Material | Sequence[tables.Material] | None = None,
        fluid: tables.FluidTable | None = None,
        load: tables.LoadTable | None = None,
        well: tables.WellTable | Sequence[tables.WellTable] | None = None,
        boundary: tables.Boundary | Sequence[tables.Boundary] | None = None,
        fault: tables.FaultTable | Sequence[tables.FaultTable] | None = None,
        initial: tables.InitialTable | None = None,
        exact: tables.ExactTable | None = None,
        probe: tables.ProbeTable | Sequence[tables.ProbeTable] | None = None,
        line: tables.LineTable | Sequence[tables.LineTable] | None = None,
        solver: tables.SolverTable | None = None,
        refine: tables.RefineTable | None = None,
        output: tables.OutputTable | None = None,
    ) -> None:
        self._begin({name: table for name, table in locals().items() if name != "self"}, ())

    @classmethod
    def read(cls, file: tables.FilePath, changes: Changes = (), *, comm: MPI.Comm | None = None) -> Case:
        """The case in a file, with `changes` as for `replace`.

        Each calling rank reads it, or else rank 0 of `comm`.

        >>> from pathlib import Path
        >>> _ = Path("case.toml").write_text("time = {end = 60, steps = 10}")
        >>> Case.read("case.toml", {"time.steps": 20}).tables["time"]
        {'end': 60, 'steps': 20}
        """
        case = cls.__new__(cls)
        case._begin(read_settings(communicator_of(comm).comm, file), changes)
        return case

    def replace(self, changes: Changes) -> Case:
        """A new case, with other values under dotted keys, as `--set` gives on the command line.

        None removes a key, and setting one drops those that exclude it. Texts such as
        `["time.steps=80"]` serve too. The cases share their mesh, unless that is changed.

        >>> case.replace({"time.steps": 8, "material.0.poisson_ratio": 0.3}).tables["time"]
        {'end': '100 day', 'steps': 8}
        """
        case = copy(self)
        case._begin({**self._tables, "mesh": self._mesh}, changes)
        return case

    @property
    def mesh(self) -> Mesh:
        """The case's mesh, which other cases may share.

        >>> case.mesh.summary()["cells"]
        4
        """
        return self._mesh

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of the tables as given, with absolute paths: `Case(**case.tables)` is the same case.

        >>> case.tables["probe"]
        {'name': 'top', 'at': [0.5, 10]}
        """
        return dict(taken({"mesh": self._mesh if self._mesh._whole else self._mesh._table, **self._tables}))

    def __repr__(self) -> str:
        lines = [f"<Case on {self._mesh._description}"]
        for name, given in self._tables.items():
            rows = given if isinstance(given, list) else [given]
            for number, row in enumerate(rows[:SHOWN_ROWS]):
                lines.append(f"  {name}{f'.{number}' * isinstance(given, list)}: {brief(row)}")
            if len(rows) > SHOWN_ROWS:
                lines.append(f"  and {len(rows) - SHOWN_ROWS:,} more of {name}")
        return "\n".join(lines) + ">"

    def _begin(self, given: Mapping[str, Any], changes: Changes) -> None:
        settings = dict(given)
        for key, value in _pairs(changes):
            if key == "mesh.axisymmetric" and isinstance(mesh := settings.get("mesh"), Mesh):
                settings["mesh"] = Mesh._of({**mesh._table, "axisymmetric": value}, mesh._whole)
                continue
            if key.startswith("mesh.") and isinstance(settings.get("mesh"), Mesh):
                settings["mesh"] = settings["mesh"]._table
            settings = assign(settings, key, value)
        mesh = settings.pop("mesh", None)
        self._mesh = mesh if isinstance(mesh, Mesh) else Mesh._of({} if mesh is None else mesh)
        self._tables: dict[str, Any] = taken(settings)
        Sections(self._tables)

    @activity("Loading the case and its mesh")
    def _build(self, communicator: Communicator) -> tuple[Problem, DistributedMesh]:
        """Collective."""
        require_same(communicator.comm, self._tables)
        built = build_case(communicator.comm, self._tables, self._mesh._source(communicator))
        # The next case on this mesh puts its own cell values under the same names.
        mesh = copy(built.mesh)
        mesh.local = replace(mesh.local, cell_data=dict(mesh.local.cell_data))
        return built.problem, mesh


def saved_case(directory: Path, comm: MPI.Intracomm) -> Case:
    """The case that a run saved. A mesh file that is gone is looked for in the directory. Collective."""
    if not on_root(comm, (directory / CASE).is_file):
        raise InputError(f"{directory} holds no run: it has no {CASE}")
    settings = read_settings(comm, directory / CASE)
    if "<Python function " in to_toml({key: settings[key] for key in settings.keys() - {"probe", "line"}}):
        raise InputError(
            f"{directory}: its case had Python functions, which cannot be saved; "
            "open it from Python, with Solution.read(directory, case)"
        )
    changes = {}
    if file := settings.get("mesh", {}).get("file"):
        beside = directory / Path(file).name
        if on_root(comm, lambda: not Path(file).exists() and beside.exists()):
            changes["mesh.file"] = beside
    return Case.read(directory / CASE, changes, comm=comm)


def _pairs(changes: Changes) -> Iterable[tuple[str, Any]]:
    if isinstance(changes, str) or not all(isinstance(change, str) for change in changes):
        raise InputError("changes: expected {'time.steps': 80} or ['time.steps=80']")
    return changes.items() if isinstance(changes, Mapping) else map(parse_assignment, changes)
