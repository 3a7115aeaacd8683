"""Which cells, conditions and wells a problem has at each time."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from parporo.arrays import Integers
from parporo.errors import InputError
from parporo.mesh.active import active_part, place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.problem.problem import Initial, Problem, Selection
from parporo.spaces.selection import (
    DRAINING,
    INNER,
    Resolved,
    chosen_cells,
    chosen_faces,
    count_inner_faces,
    drain_faces,
    inner_face_notes,
    require_materials,
)
from parporo.spelling import counted
from parporo.stepping.schedule import closeness

ABSENT = -1


@dataclass(frozen=True)
class Phase:
    """The times `start < t <= end`, and t = 0 if it is the first.

    problem, mesh: what a `System` is built from. Materials keep their numbers, with or without cells.
        Only the first phase has an initial state.
    materials: the number of each owned cell of the whole mesh, or `ABSENT`; None if nothing is staged.
    """

    number: int
    start: float
    end: float
    problem: Problem
    mesh: DistributedMesh
    materials: Integers | None = None


class Phases:
    """Building it, `phase`, `cells` and `describe` are collective.

    staged: whether some material or condition has a window. Otherwise the one phase is the problem itself.
    reached: how many phases begin before the run ends.
    boundaries: the groups that are on the boundary in some phase, be it after the end.
    notes: on conditions that are meant for faces which are never laid bare.
    """

    def __init__(self, problem: Problem, mesh: DistributedMesh) -> None:
        self._problem, self._mesh = problem, mesh
        wells = {well.key for well in problem.wells}
        self._windows = {key: window for key, window in problem.windows.items() if key not in wells}
        self._changes = sorted({time for window in self._windows.values() for time in window} - {0.0, inf})
        self.staged, self.reached = bool(self._windows), self.number_until(problem.time.end) + 1
        self.boundaries: list[str] = []
        self.notes: list[str] = []
        self._drains: set[Selection] = set()
        if self.staged:
            self._survey()

    def number_until(self, time: float) -> int:
        """That of the phase that a step which ends at `time` is in."""
        return bisect_left(self._changes, time * (1 - closeness(self._problem.time)))

    def number_after(self, time: float) -> int:
        """That of the phase that a step from `time` is in."""
        return bisect_right(self._changes, time * (1 + closeness(self._problem.time)))

    def phase(self, number: int) -> Phase:
        problem, (start, end) = self._problem, self.span(number)
        if not self.staged:
            return Phase(number, start, end, problem, self._mesh)
        numbers, mesh = self._occupied(number)
        if mesh is None:
            with self.blaming(number):
                raise InputError("the mesh has no cells with a material")
        present = numbers[numbers != ABSENT]
        materials = tuple(
            replace(material, cells=Resolved.of(material.cells, np.flatnonzero(present == index)))
            for index, material in enumerate(problem.materials)
        )
        faces = self._faces(number, mesh)
        conditions = tuple(
            replace(
                condition,
                faces=Resolved.of(condition.faces, faces[condition.faces], condition.faces in self._drains),
            )
            for condition in problem.conditions
            if condition.faces in faces
        )
        wells = tuple(well for well in problem.wells if self._acts(well.key, start, end))
        # The content that an exact solution implies tells the checks that its data balance.
        later = Initial(problem.initial.fluid_content if problem.exact else None)
        initial = later if number else problem.initial
        problem = replace(problem, materials=materials, conditions=conditions, wells=wells, initial=initial)
        return Phase(number, start, end, problem, mesh, numbers)

    def describe(self) -> Iterator[str]:
        """A line for each phase that the run reaches, if anything is staged."""
        for number in range(self.reached if self.staged else 0):
            phase = self.phase(number)
            acting = dict.fromkeys(condition.faces.key for condition in phase.problem.conditions)
            keys = ", ".join([*acting, *(well.key for well in phase.problem.wells)])
            times = f"t = {phase.start:g} to {min(phase.end, self._problem.time.end):g} s"
            yield f"stage from {times}: {counted(phase.mesh.cells.total, 'cell')}, {keys}"

    @contextmanager
    def blaming(self, number: int) -> Iterator[None]:
        """Add to a refusal when it applies, and the keys that bring that phase about."""
        try:
            yield
        except InputError as error:
            start, end = self.span(number)
            if number:
                keys = ", ".join(f"{key}.active" for key, window in self._windows.items() if start in window)
                error.args = (f"{keys}: from t = {start:g} s on, {error}",)
            elif missing := [f"{key}.active" for key, window in self._windows.items() if window[0]]:
                error.args = (f"{error}. That is from t = 0 to {end:g} s, before {', '.join(missing)}",)
            raise

    def span(self, number: int) -> tuple[float, float]:
        """The start and the end of a phase."""
        times = [0.0, *self._changes, inf]
        return times[number], times[number + 1]

    def _window(self, key: str) -> tuple[float, float]:
        return self._problem.windows.get(key, (0.0, inf))

    def _acts(self, key: str, start: float, end: float) -> bool:
        first, last = self._window(key)
        return first < end and start < last

    @cached_property
    def cells(self) -> list[Integers]:
        """Those of each material. It takes them for good from earlier ones whose windows overlap its own."""
        mesh, selections = self._mesh, [material.cells for material in self._problem.materials]
        cells: list[Integers] = []
        filled = np.zeros(mesh.cells.owned, dtype=bool)
        for selection in selections:
            chosen, window = chosen_cells(mesh, selection), self._window(selection.key)
            cells = [
                theirs[~chosen[theirs]] if self._acts(earlier.key, *window) else theirs
                for earlier, theirs in zip(selections, cells)
            ] + [np.flatnonzero(chosen)]
            filled |= chosen
        require_materials(mesh, filled)
        return cells

    def _occupied(self, number: int) -> tuple[Integers, DistributedMesh | None]:
        """The phase's `materials`, and its mesh if that has cells."""
        numbers = np.full(self._mesh.cells.owned, ABSENT)
        for index, (material, cells) in enumerate(zip(self._problem.materials, self.cells, strict=True)):
            if self._acts(material.cells.key, *self.span(number)):
                numbers[cells] = index
        present = numbers != ABSENT
        return numbers, active_part(self._mesh, present) if self._mesh.comm.allreduce(present.sum()) else None

    def _faces(self, number: int, mesh: DistributedMesh) -> dict[Selection, Integers]:
        """The local faces of each selection that has some in this phase, on any rank."""
        selections = dict.fromkeys(condition.faces for condition in self._problem.conditions)
        acting = [selection for selection in selections if self._acts(selection.key, *self.span(number))]
        faces = {selection: chosen_faces(mesh, selection) for selection in acting}
        return {
            selection: some
            for selection, some in faces.items()
            if mesh.comm.allreduce(len(some)) or selection in self._drains
        }

    def _survey(self) -> None:
        """Phases after the end count too, since a resumed run may reach them."""
        whole, names = self._mesh, sorted(self._mesh.local.boundaries)
        counts, used, on_bare_faces = np.zeros(len(names), dtype=int), set(), set()
        for number in range(len(self._changes) + 1):
            if (mesh := self._occupied(number)[1]) is None:
                continue
            local, outer = mesh.local, mesh.local.face_cells[:, 1] == OUTSIDE
            counts += np.array([outer[local.boundaries[name]].sum() for name in names], dtype=int)
            inner = whole.local.face_cells[place_in_whole(mesh)[2], 1] != OUTSIDE
            for selection, faces in self._faces(number, mesh).items():
                used.add(selection)
                if whole.comm.allreduce(inner[faces].sum()):
                    on_bare_faces.add(selection)
        # A group that is laid bare, such as a tunnel's wall, drains before that only with `inner`.
        for condition in self._problem.conditions:
            selection = condition.faces
            if condition.kind in DRAINING and (selection.inner or selection not in on_bare_faces):
                faces = drain_faces(whole, selection)
                if whole.comm.allreduce(len(faces)):
                    self._drains.add(selection)
                    counts += np.array([np.isin(faces, whole.local.boundaries[name]).sum() for name in names])
        used |= self._drains
        self.boundaries = [name for name, count in zip(names, whole.comm.allreduce(counts)) if count] + [
            "all"
        ]
        if INNER not in self.boundaries and (self._drains or any(f.pressure for f in self._problem.faults)):
            self.boundaries.append(INNER)
        for selection in (condition.faces for condition in self._problem.conditions):
            if selection not in used:
                inner_count = count_inner_faces(whole, selection)
                reason = f", but {inner_count:,} inside it that are not laid bare" if inner_count else ""
                when = "while it is active" if selection.key in self._windows else "at any time"
                raise InputError(
                    f"{selection.key} selects no faces on the boundary of the mesh {when}{reason}"
                )
        others = [condition for condition in self._problem.conditions if condition.faces not in on_bare_faces]
        self.notes = list(inner_face_notes(whole, others))
