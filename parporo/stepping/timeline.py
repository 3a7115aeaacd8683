"""What the loads of a run do in time, for the steps to follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.course import Course, Tolerances, distinct, inside
from parporo.expressions.field import Field, Site
from parporo.expressions.formula import Formula
from parporo.expressions.graph import Node
from parporo.expressions.signals import Signal, varying_parts
from parporo.model.system import System
from parporo.parallel.collective import on_root
from parporo.problem.problem import Problem
from parporo.spaces.projection import TimeRule
from parporo.stepping.schedule import Schedule
from parporo.stepping.witnesses import witnesses

# Under fixed steps, pieces serve only for means. These leave a sixth of a sine's period in one piece.
FIXED = Tolerances(parabola=0.03, line=1.0, integral=1e-5)
# Fixed steps do not resolve a datum whose chords miss this share of it, as with under five to a period.
UNRESOLVED = 0.15


class _Part(NamedTuple):
    key: str
    node: Node
    site: Site | None
    supplies: bool


@dataclass(frozen=True)
class Finding:
    """Of one varying part of the datum at `key`. See `Course`. Adaptive steps resolve all that is known."""

    key: str
    supplies: bool
    varies_within_steps: bool
    breaks_within_steps: bool
    unresolved: bool
    too_fast: bool
    unseen: float


class Timeline:
    """The same on every rank. All times are in seconds, and rise.

    breakpoints: the rows of tables, the switches that expressions state, and the jumps that a search finds;
        with adaptive steps also the kinks that it finds.
    knots: the other times that cut the data into smooth pieces.
    rises: for each part of the data, when it first moves by much.
    """

    def __init__(self, problem: Problem, stated: list[float], parts: list[_Part]) -> None:
        time, tolerance = problem.time, problem.time.tolerance
        courses = {
            (node, id(site)): Course(Signal(node, site), time.end, _tolerances(tolerance), time.max_step)
            for node, site in {(part.node, id(part.site)): part[1:3] for part in parts}.values()
        }
        found = [course.breaks if tolerance else course.common_jumps for course in courses.values()]
        self.breakpoints: list[float] = distinct(np.concatenate([stated, *found])).tolist()
        self.knots = np.unique(np.concatenate([[], *(course.knots for course in courses.values())]))
        self.rises = sorted(course.rise for course in courses.values())
        self._cuts, self._lengths = _cuts(self.breakpoints, list(courses.values()))
        steps = None if tolerance else Schedule(time, problem.output.times, ()).steps_around
        self.findings = [
            Finding(
                part.key,
                part.supplies,
                course.varies_within(steps),
                steps is not None and np.isin(inside(course.breaks, steps), self.breakpoints).any().item(),
                steps is not None and time.scheme != "euler" and course.share_missed(steps) > UNRESOLVED,
                course.too_fast,
                course.unseen,
            )
            for part in parts
            for course in [courses[part.node, id(part.site)]]
        ]
        self.supply_varies = any(part.supplies for part in parts)

    def average(self, start: float, end: float) -> TimeRule:
        """The mean over a step, which is cut only at breaks and where the data are quicker than it."""
        within = slice(*np.searchsorted(self._cuts, [start, end]))
        cuts = self._cuts[within][self._lengths[within] * (1 + 1e-9) < end - start]
        return TimeRule.average(start, end, cuts.tolist())


def _tolerances(tolerance: float | None) -> Tolerances:
    """Adaptive steps end with the pieces, so the line's tolerance is what a history may cut off a crest."""
    if tolerance is None:
        return FIXED
    return Tolerances(min(tolerance, FIXED.parabola), tolerance**0.5 / 3, max(tolerance / 10, FIXED.integral))


def _cuts(breakpoints: list[float], courses: list[Course]) -> tuple[Floats, Floats]:
    """The ends of all pieces, and the longest step that need not be cut at each."""
    times, lengths = [np.array(breakpoints)], [np.zeros(len(breakpoints))]
    for course in courses:
        pieces, places = np.diff(course.edges), np.searchsorted(course.edges, course.knots)
        times += [course.breaks, course.knots]
        lengths += [np.zeros(len(course.breaks)), np.minimum(pieces[places - 1], pieces[places])]
    order = np.lexsort([np.concatenate(lengths), np.concatenate(times)])
    cuts, first = np.unique(np.concatenate(times)[order], return_index=True)
    return cuts, np.concatenate(lengths)[order][first]


_timelines: WeakKeyDictionary[System, Timeline] = WeakKeyDictionary()


def timeline_of(system: System) -> Timeline:
    """Collective, the first time."""
    if system not in _timelines:
        build = partial(Timeline, system.problem, system.loads.breakpoints, list(_parts(system)))
        _timelines[system] = on_root(system.space.comm, build)
    return _timelines[system]


def _parts(system: System) -> Iterator[_Part]:
    """Collective. Only rank 0 gets the sites."""
    for field, faces, supplies in _loads(system):
        if isinstance(field, Formula):
            nodes = varying_parts(field.nodes)
            moving = [node for node in nodes if node.variables != {"t"}]
            site = witnesses(system.space, field, faces, system.problem.time.end) if moving else None
            for node in nodes:
                if site or node not in moving:
                    yield _Part(field.key, node, site if node in moving else None, supplies)


def _loads(system: System) -> list[tuple[Field, Integers | None, bool]]:
    """Those that vary, with their faces if they are not in the cells, and whether they give or take fluid.

    Data derived from an exact solution vary as it does, and it is far cheaper.
    """
    problem = system.problem
    exact = (problem.exact.displacement, problem.exact.pressure) if problem.exact else ()
    supplying = (problem.source, *(well.rate for well in problem.wells), *exact)
    loads: list[tuple[Field | None, Integers | None, bool]] = [(problem.force, None, False)]
    loads += [(field, None, True) for field in supplying]
    loads += [(well.pressure, None, False) for well in problem.wells]
    loads += [(given.value, faces, given.kind == "outflow") for given, faces in system.conditions]
    owned = system.space.mesh.faces.owned
    loads += [(given.value, faces[faces < owned], False) for given, faces in system.inner.drains]
    return [(field, faces, supplies) for field, faces, supplies in loads if field and field.varies_in_time]
