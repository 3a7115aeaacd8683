"""The laws' histories as arrays with a row for each cell, free of the partition and of the batches."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.materials.law import Law, SampledLaw, stress_components
from parporo.materials.plastic import PlasticLaw
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.resume.snapshot import Snapshot
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.solid import Solid
from parporo.terms.term import History

# A row of the first has, point by point: its place from the cell's centroid, the law's stress, and the
# history. One of the second has the law's kind, and the numbers of variables and of points.
HISTORY, LAYOUT = "history", "history_layout"
# In radii of inertia of the cell. Round-off stays far below it, even in thin cells at map coordinates.
SAME_POINT = 1e-4


@dataclass(frozen=True)
class Recalled:
    """What a snapshot holds for the laws of a case. The masks are (cells,).

    history: zero where not `kept`.
    stress: for each batch with a history, the stored stress at its points, (rows, cells, points).
    kept: the cell's law goes on from its history. It is `moved` if that was stored at other points.
    replaced: the cell had a history or has one now, but of another kind of law.
    """

    history: History
    stress: History
    kept: Booleans
    moved: Booleans
    replaced: Booleans


def has_history(system: System) -> bool:
    """The same on every rank."""
    return any(material.law.variables for material in system.problem.materials)


def put_history(snapshot: Snapshot, system: System, vector: Floats, history: History) -> None:
    """Adds nothing if no law has one. Collective."""
    if not has_history(system):
        return
    space, strains, rows = system.space, system.term(Equilibrium).strains(vector), {}
    layout = np.zeros((space.cell_count, 3))
    with collective(space.comm):
        for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
            if not (law := law_of(system, solid)).variables:
                continue
            stress = solid.at_points(solid.points.evaluate(strain), history[batch])[0]
            real = np.broadcast_to(solid.points.weights > 0, stress.shape[1:])
            values = np.where(real, np.concatenate([_places(system, solid), stress, history[batch]]), 0.0)
            rows[batch] = values.transpose(1, 2, 0).reshape(len(batch), -1)
            layout[batch.cells, :2], layout[batch.cells, 2] = (
                (kind_of(law, solid.law), law.variables),
                real.sum(axis=1),
            )
    table = np.zeros((space.cell_count, int(space.max([part.shape[1] for part in rows.values()]))))
    for batch, part in rows.items():
        table[batch.cells, : part.shape[1]] = part
    snapshot.cells[HISTORY], snapshot.cells[LAYOUT] = table, layout


def recall(system: System, snapshot: Snapshot, stress: Floats) -> Recalled:
    """Each point takes the values of its cell's nearest stored one, which is itself as a rule.

    stress: (cells, rows, modes), the effective stress. Not collective.
    """
    space, cells = system.space, snapshot.cells
    layout = cells.get(LAYOUT, np.zeros((space.cell_count, 3))).astype(np.int64)
    kept, moved = np.zeros((2, space.cell_count), dtype=bool)
    replaced, history, stresses = layout[:, 2] > 0, {}, {}
    dimension, components = space.dimension, stress_components(space.dimension)
    for batch, solid in system.solids.items():
        law, (kinds, variables, counts) = law_of(system, solid), layout[batch.cells].T
        history[batch] = np.zeros((law.variables, len(batch), solid.points.weights.shape[1]))
        if not law.variables:
            continue
        stresses[batch] = solid.points.evaluate(stress[batch.cells])
        kept[batch.cells] = same = (kinds == kind_of(law, solid.law)) & (variables == law.variables)
        replaced[batch.cells] = ~same
        for length in np.unique(variables[counts > 0]):
            rows = np.flatnonzero((variables == length) & (counts > 0))
            most, width = counts[rows].max(), dimension + components + length
            stored = cells[HISTORY][batch.cells[rows], : most * width]
            stored = np.pad(stored, ((0, 0), (0, most * width - stored.shape[1]))).reshape(-1, most, width)
            whitening = batch.shapes.basis.take(rows).whitening
            theirs = whitening @ stored[..., :dimension].swapaxes(1, 2)
            ours = whitening @ _places(system, solid)[:, rows].swapaxes(0, 1)
            gaps = sum((ours[:, axis, :, None] - theirs[:, axis, None]) ** 2 for axis in range(dimension))
            gaps = np.where(np.arange(most) < counts[rows, None, None], gaps, np.inf)
            values = stored[np.arange(len(rows))[:, None], gaps.argmin(axis=2)].transpose(2, 0, 1)
            stresses[batch][:, rows] = values[dimension : dimension + components]
            if length == law.variables:
                history[batch][:, rows] = np.where(same[rows, None], values[-length:], 0.0)
            moved[batch.cells[rows]] = same[rows] & (gaps.min(axis=2).max(axis=1) > SAME_POINT**2)
        # The points hold the law's own stress, without any offset.
        missing = stress[batch.cells] - solid.points.project_by_cell(stresses[batch])
        stresses[batch] += solid.points.evaluate(missing)
    return Recalled(history, stresses, kept, moved, replaced)


def law_of(system: System, solid: Solid) -> Law:
    return system.problem.materials[solid.batch.material].law


def kind_of(law: Law, sampled: SampledLaw) -> int:
    """Stands for what a history means. Checkpoints store it, so renaming a law's class needs a migration."""
    # The fields of a user's law are the names in its history.
    names = [type(sampled).__name__] if isinstance(law, PlasticLaw) else [type(law).__name__, *law.fields]
    return zlib.crc32(" ".join(names).encode())


def _places(system: System, solid: Solid) -> Floats:
    """(dimension, cells, points)."""
    centres = system.space.mesh.geometry.cell_centres[solid.batch.cells]
    return solid.points.site.locate() - centres.T[..., None]
