"""What the faces add to c_h for a given pressure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.terms.darcy_walls import Drops, Walls


class Leaks(NamedTuple):
    """Leaking faces. On them, `jump @ lifted_jump + the cell's pressure @ lifted` stands for the jump."""

    faces: Integers
    lifted_jump: Floats
    lifted: Floats


class Barriers(NamedTuple):
    """Faces that resist flow: `Leaks` with a cell on both sides. `averages` are those of plain rock."""

    faces: Integers
    lifted_jump: Floats
    lifted: Floats
    averages: Floats


class Differences(NamedTuple):
    """What drives flow: a pressure less that of fluid at rest, with the cells' means subtracted.

    drops: (local faces,), in Pa, the mean on a face's first side less that on its second, or outside.
    inside: (owned cells, modes), and outside: (boundary faces, face modes), each without its mean.
    outflow: (boundary faces, face modes), the prescribed flux.
    walls: `Walls.drops`, if there are any.
    """

    drops: Floats
    inside: Floats
    outside: Floats
    outflow: Floats
    walls: Drops | None = None


class FaceTerms:
    """Every planar face has the flux `penalty @ jump - average of κ ∇p · n`, along its normal.

    On the boundary the jump is to the outside pressure. `DarcyForm` builds the arrays. Only `either_side` is
    collective.

    jumps, averages: (local faces, 2, modes, face modes), what each side's pressure adds to the two.
    penalties: (local faces, face modes, face modes). weights: (local faces, 2), those of the average.
    barriers, walls: None, unless inner faces resist flow, or have a pressure of their own. Walled faces have
        neither term here, but are in `diagonal` and the matrix.
    diagonal: (cells, modes, modes), the blocks of c_h within each cell.
    """

    _space: Space
    jumps: Floats
    averages: Floats
    penalties: Floats
    weights: Floats
    diagonal: Floats
    leaks: Leaks
    barriers: Barriers | None = None
    walls: Walls | None = None

    def numerical_flux(self, faces: Integers | slice, jumps: Floats, averages: Floats | float) -> Floats:
        """From rows of jumps and of averages of κ ∇p · n, each (faces, rows, face modes)."""
        return np.asarray(jumps @ self.penalties[faces] - averages)

    def face_terms(self, sides: Integers, jumps: Floats, averages: Floats | float) -> Floats:
        """What those add to c_h for each mode on some sides, `2 * face + side`: (sides, rows, modes)."""
        side = divmod(sides, 2)
        flux = self.numerical_flux(side[0], jumps, averages)
        return flux @ self.jumps[side].swapaxes(-1, -2) - jumps @ self.averages[side].swapaxes(-1, -2)

    def blocks(self, tests: Integers, trials: Integers) -> Floats:
        """The face terms between two sides of the same faces."""
        trial = divmod(trials, 2)
        blocks = self.face_terms(tests, self.jumps[trial], self.averages[trial]).swapaxes(-1, -2)
        if barriers := self.barriers:
            barred = np.isin(trial[0], barriers.faces)
            rows = np.searchsorted(barriers.faces, trial[0][barred])
            averages = barriers.averages[rows, trial[1][barred]]
            blocks[barred] -= barriers.lifted[rows, tests[barred] % 2] @ averages.swapaxes(1, 2)
        return blocks

    def either_side(self, values: Floats) -> Floats:
        """From (owned cells, ...) to (local faces, 2, ...), zero outside the mesh."""
        mesh = self._space.mesh
        padded = np.zeros((mesh.cells.count + 1, *values.shape[1:]))
        padded[: len(values)] = values
        mesh.cells.update(padded[:-1])
        return padded[mesh.local.face_cells]

    def face_jumps(self, differences: Differences, either_side: Floats) -> Floats:
        """(local faces, 1, face modes). `either_side` is `differences.inside`, (local faces, 2, 1, modes)."""
        jumps = (either_side @ self.jumps).sum(axis=1)
        jumps[:, 0, 0] += differences.drops * self._space.facet_roots
        jumps[self._space.mesh.local.boundary_faces, 0] -= differences.outside
        return jumps

    def lifted_jumps(self, jumps: Floats, either_side: Floats) -> Floats:
        """Those, with what stands for them on leaking faces and barriers."""
        (leaking, of_jump, of_cell), result = self.leaks, jumps.copy()
        result[leaking] = jumps[leaking] @ of_jump + either_side[leaking, 0] @ of_cell
        if barriers := self.barriers:
            faces = barriers.faces
            result[faces] = jumps[faces] @ barriers.lifted_jump + (either_side[faces] @ barriers.lifted).sum(
                axis=1
            )
        return result

    def lift(self, batch: Batch, lifted_jumps: Floats) -> Floats:
        """What the jumps take from the pressure's gradient, (cells, dimension, modes)."""
        sides, facets = divmod(batch.facet_sides, 2), batch.shapes.facets
        lifted = (lifted_jumps[sides[0]] @ self.jumps[sides].swapaxes(2, 3))[:, :, 0]
        lifted *= (self.weights[sides] * facets.present)[..., None]
        return facets.normals.swapaxes(1, 2) @ lifted
