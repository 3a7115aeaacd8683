"""A simulation's results on disk: writing them for as long as it steps, and finding their case again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parporo.api.case import Case
from parporo.case import read_settings, to_toml
from parporo.errors import InputError
from parporo.output.folder import CASE
from parporo.output.recorder import Recorder
from parporo.parallel.collective import on_root


class ResultFiles:
    """A recorder that stays open between calls. Its mesh, if made from arrays, is stored beside it."""

    def __init__(self, recorder: Recorder, case: Case) -> None:
        self.recorder = recorder.__enter__()
        whole = case.mesh._whole
        if whole is not None:
            from parporo.mesh.stored import write_mesh

            with self.guard():
                path = recorder.directory / _mesh_name(case)
                on_root(recorder.simulation.comm, lambda: write_mesh(path, whole))

    @property
    def is_open(self) -> bool:
        return self.recorder.status == "running"

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.end(error)
            raise

    def end(self, error: BaseException | None = None) -> None:
        """Collective, but with an error that only some ranks have it does not wait for the others."""
        if self.is_open:
            self.recorder.__exit__(None, error, None)


def settings_to_save(case: Case, directory: Path) -> dict[str, Any]:
    tables = case.tables
    return tables | {"mesh": {"file": str(directory / _mesh_name(case))}} if case.mesh._whole else tables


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


def _mesh_name(case: Case) -> str:
    """After its content, so that the results of an earlier run in the directory keep their mesh."""
    return f"mesh-{case.mesh._digest}.h5"
