"""Carrying unknowns over when cells come or go."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.active import place_in_whole
from parporo.spaces.space import Space


def transfer(vector: Floats, source: Space, target: Space) -> Floats:
    """Between the spaces of one degree on two active parts of a mesh. New unknowns are zero. Collective.

    Bases depend on the shape alone, so coefficients carry over. Warped faces go facet by facet, which is
    exact unless `target` joins facets that `source` keeps apart; it is then the L² projection.
    """
    whole, cells, facets = place_in_whole(source.mesh)
    _, new_cells, new_facets = place_in_whole(target.mesh)
    result = target.zeros()
    old, new = source.split(source.ghosted(vector)), target.split(result)
    _, rows, new_rows = np.intersect1d(cells, new_cells, assume_unique=True, return_indices=True)
    new.pressure[new_rows], new.cells[new_rows] = old.pressure[rows], old.cells[rows]
    # A facet may change its owner, so it goes by way of its owner in the whole mesh.
    values = np.zeros((whole.faces.count, source.dimension, source.facet_modes))
    owned = np.arange(source.mesh.faces.owned)
    values[facets[owned]] = source.faces.restrict(old.faces, owned)
    whole.faces.accumulate(values)
    whole.faces.update(values)
    faces = np.arange(target.faces.numbering.count)
    new.faces[:] = target.faces.project(np.arange(len(new_facets)), values[new_facets], faces)[
        : len(new.faces)
    ]
    return result
