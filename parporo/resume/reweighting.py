"""Going on from a snapshot whose default stabilisation was another. Everything is collective.

Under other weights its state would be out of balance, and an initial equilibrium would start to move. So the
forces that the stabilisation had are kept as an offset, and only further motion meets the present weights.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.hho.elasticity import ElasticOperators, elastic_operators
from parporo.model.offsets import side_signs
from parporo.model.system import System
from parporo.resume.snapshot import FORCES, Snapshot
from parporo.spaces.batch import Batch

# Each cell's `Solid.stiffening`. Where it is absent or zero there was none, and tetrahedra fitted the strain.
STIFFENING = "stiffening"
DIFFERENCES = FORCES + "difference"
# Another machine's round-off in a cell's aspect is no change.
SAME_FACTOR = 1e-9


def _is_refitted(batch: Batch) -> bool:
    return batch.elastic.componentwise and batch.elastic.dimension == 3 and batch.facet_sides.shape[1] == 4


def put_stiffening(snapshot: Snapshot, system: System) -> None:
    """Only if it tells anything, so that earlier releases can go on from other snapshots."""
    factors = system.space.per_cell([solid.stiffening for solid in system.solids.values()])
    if system.space.max((factors != 1).any() or any(map(_is_refitted, system.solids))):
        snapshot.cells[STIFFENING] = factors[:, None]


def reweighted(system: System, snapshot: Snapshot) -> Snapshot:
    """With the offsets that keep the stabilisation's forces, at the snapshot's own shear modulus."""
    space = system.space
    if space.dimension == 2 or system.as_paper:
        return snapshot
    stored = snapshot.cells.get(STIFFENING, np.zeros((space.cell_count, 1)))[:, 0]
    now = space.per_cell([solid.stiffening for solid in system.solids.values()])
    ratios = np.where(stored > 0, stored, 1.0) / now
    refitted = (
        space.per_cell([np.array([_is_refitted(batch)]) for batch in space.batches]) * (stored == 0) > 0
    )
    if not space.max(refitted | (abs(ratios - 1) > SAME_FACTOR)):
        return snapshot
    moduli = snapshot.cells["law"][:, 0] / system.shear if "law" in snapshot.cells else np.ones(len(now))
    vector, local, signed = snapshot.get_vector("", space), [], []
    assert vector is not None
    for (batch, solid), displacement in zip(system.solids.items(), space.localize(vector), strict=True):
        weights = moduli[batch.cells, None, None] * solid.stabilization
        present = former = _forces(batch.elastic, displacement, weights)
        if (rows := refitted[batch.cells]).any():
            fitted = _forces(elastic_operators(batch.shapes), displacement, weights)
            former = np.where(rows[:, None, None, None], fitted, present)
        local.append(ratios[batch.cells, None, None, None] * former - present)
        inside, on_faces = batch.elastic.split(local[-1], batch.faces.shape[1])
        signed.append(batch.elastic.join(0 * inside, on_faces * side_signs(space, batch)))
    result = Snapshot(dict(snapshot.cells), dict(snapshot.faces), snapshot.scalars)
    forces, differences = snapshot.get_vector(FORCES, space), snapshot.get_faces(DIFFERENCES, space)
    result.put_vector(space, FORCES, space.assemble(local) + (0.0 if forces is None else forces))
    result.put_faces(
        space, DIFFERENCES, space.assemble(signed) + (0.0 if differences is None else differences)
    )
    return result


def _forces(elastic: ElasticOperators, displacement: Floats, weights: Floats) -> Floats:
    strain = elastic.strain(displacement)
    return elastic.forces(displacement, strain, np.zeros_like(strain), weights)
