"""`parporo.Case`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from parporo.api import tables
from parporo.api.communicator import Communicator, team_of
from parporo.api.mesh import Mesh
from parporo.api.values import require_same, taken
from parporo.case import assign, build_case, read_settings
from parporo.case.sections import Sections
from parporo.case.settings import parse_assignment
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.problem.problem import Problem

Changes = Mapping[str, Any] | Sequence[str]


class Case:
    """What a case file holds, table for table. It never changes, and is tied to no communicator.

    Values may also be NumPy arrays, Pint quantities and Python functions. Keys and plain values are
    checked at once, and the rest when a `Simulation` is made.
    """

    def __init__(
        self,
        *,
        mesh: Mesh | tables.MeshTable | None = None,
        discretization: tables.DiscretizationTable | None = None,
        time: tables.TimeTable | None = None,
        material: tables.Material | Sequence[tables.Material] | None = None,
        fluid: tables.Fluid | None = None,
        load: tables.Load | None = None,
        well: tables.WellTable | Sequence[tables.WellTable] | None = None,
        boundary: tables.Boundary | Sequence[tables.Boundary] | None = None,
        initial: tables.InitialTable | None = None,
        exact: tables.ExactTable | None = None,
        probe: tables.ProbeTable | Sequence[tables.ProbeTable] | None = None,
        line: tables.LineTable | Sequence[tables.LineTable] | None = None,
        solver: tables.SolverTable | None = None,
        output: tables.OutputTable | None = None,
    ) -> None:
        self._begin({name: table for name, table in locals().items() if name != "self"}, ())

    @classmethod
    def read(cls, file: tables.FilePath, changes: Changes = (), *, comm: MPI.Comm | None = None) -> Case:
        """A case file, with `changes` as for `replace`. Each calling rank reads it, or rank 0 of `comm`."""
        case = cls.__new__(cls)
        case._begin(read_settings(team_of(comm).comm, file), changes)
        return case

    def replace(self, changes: Changes) -> Case:
        """A case with other values under dotted keys, like `--set`: `{"material.0.storage": 0}`.

        None removes a key, and setting one drops those that exclude it. Texts such as
        `["time.steps=80"]` serve too. The cases share their mesh, unless that is changed.
        """
        case = copy(self)
        case._begin({**self._tables, "mesh": self._mesh}, changes)
        return case

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of the tables as given, with absolute paths: `Case(**case.tables)` is the same case."""
        return dict(taken({"mesh": self._mesh if self._mesh._whole else self._mesh._table, **self._tables}))

    def __repr__(self) -> str:
        return f"<Case with {', '.join(['mesh', *self._tables])}>"

    def _begin(self, given: Mapping[str, Any], changes: Changes) -> None:
        settings = dict(given)
        for key, value in _pairs(changes):
            if key.startswith("mesh.") and isinstance(settings.get("mesh"), Mesh):
                settings["mesh"] = settings["mesh"]._table
            settings = assign(settings, key, value)
        mesh = settings.pop("mesh", None)
        self._mesh = mesh if isinstance(mesh, Mesh) else Mesh._of({} if mesh is None else mesh)
        self._tables: dict[str, Any] = taken(settings)
        Sections(self._tables)

    def _build(self, team: Communicator) -> tuple[Problem, DistributedMesh]:
        """Collective."""
        require_same(team.comm, self._tables)
        built = build_case(team.comm, self._tables, self._mesh._source(team))
        # The next case on this mesh puts its own cell values under the same names.
        mesh = copy(built.mesh)
        mesh.local = replace(mesh.local, cell_data=dict(mesh.local.cell_data))
        return built.problem, mesh


def _pairs(changes: Changes) -> Iterable[tuple[str, Any]]:
    if isinstance(changes, str) or not all(isinstance(change, str) for change in changes):
        raise InputError("changes: expected {'time.steps': 80} or ['time.steps=80']")
    return changes.items() if isinstance(changes, Mapping) else map(parse_assignment, changes)
