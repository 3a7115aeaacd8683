"""Running cases from dictionaries, and reading their results whatever the partition."""

from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

import parporo
from parporo.case import build_case, read_settings
from parporo.simulation import Analysis

EXAMPLES = Path(parporo.__file__).parent / "examples"


def example(comm, name, *changes):
    return read_settings(comm, EXAMPLES / f"{name}.toml", list(changes))


def changed(settings, **tables):
    """With keys added to some tables. Those of `material` go to each material; a list replaces a table."""
    result = dict(settings)
    for name, table in tables.items():
        if isinstance(table, list):
            result[name] = table
        elif name == "material":
            result[name] = [material | table for material in settings[name]]
        else:
            result[name] = settings.get(name, {}) | table
    return result


@contextmanager
def built(comm, settings, options="", mesh=None):
    case = build_case(comm, settings, mesh)
    with closing(Analysis(case.problem, case.mesh, options.split())) as simulation:
        yield simulation


@contextmanager
def solved(comm, settings, options="", mesh=None):
    with built(comm, settings, options, mesh) as simulation:
        simulation.run()
        yield simulation


def summary(comm, settings, options="", mesh=None):
    with solved(comm, settings, options, mesh) as simulation:
        return simulation.summary()


def unknowns(simulation):
    """The pressure, cell displacement and face displacement of all ranks, by the mesh's own numbers."""
    mesh, parts = simulation.mesh, simulation.system.space.split(simulation.state.vector)
    whole = []
    for part, numbering in zip(parts, (mesh.cells, mesh.cells, simulation.system.space.faces.numbering)):
        ids, rows = zip(*mesh.comm.allgather((numbering.ids[: numbering.owned], part)))
        whole.append(np.concatenate(rows)[np.argsort(np.concatenate(ids))])
    return whole


def solution(comm, settings, options="", mesh=None):
    with solved(comm, settings, options, mesh) as simulation:
        return unknowns(simulation)


def assert_same(actual, expected, tolerance):
    for part, reference in zip(actual, expected, strict=True):
        assert np.linalg.norm(part - reference) <= tolerance * np.linalg.norm(reference)


def matrix_of(function, size):
    return np.column_stack([np.ravel(function(unit)) for unit in np.eye(size)])


def free_unknowns(space):
    """A mask of the vector that leaves out the boundary faces."""
    mask = np.ones(space.size, dtype=bool)
    space.split(mask).faces[space.faces.topology.boundary_faces] = False
    return mask
