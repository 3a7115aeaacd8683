"""What slipping faults add to the condensed matrix.

Contact mixes the rows of two walls, and makes the matrix unsymmetric. A factorisation takes it as it is. The
cycles get the cells' matrices and a spring between the walls instead, as if the fault were a layer of rock.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.spaces.space import Space
from parporo.spaces.sparse import matrix_from_entries
from parporo.spaces.walls import SIGNS
from parporo.terms.contact import KEPT_STIFFNESS, Contact, Slopes

# A stuck fault's spring, over the stabilisation's weights. A stiffer one is truer, but harder to smooth.
FIRMNESS = 2.0
# New springs need a new preconditioner, which costs about so many iterations. So the old ones stay until
# they have lost as many, counted from the longest solve that new ones have needed.
RENEWAL = 30


class WallLinks:
    """With N the matrix that has the `springs`, the scaled Jacobian is `N + mixing N + added`.

    Its rows for the walls' difference are first weighted, so that they are near those of N.

    factors: (local faces,), their scaling. block: a cell's pressure unknowns.
    springs: (owned pairs, face block, face block); zero unless `sprung`. Any give the same Jacobian.
    stale: at how many points the status differs from that which the springs were made for.

    Building it, `take`, `finish`, `merged`, `around` and `release` are collective.
    """

    def __init__(
        self, contact: Contact, space: Space, factors: Floats, block: int, sprung: bool, coupled: bool
    ) -> None:
        self._contact, self._space, self._sprung, self._coupled = contact, space, sprung, coupled
        self.walls, faces, cells = contact.walls, space.faces.numbering, space.mesh.cells
        self._factors, split = factors[self.walls.faces], faces.owned * space.face_block
        self._block, self._cells_start = block, split
        self._size = split + cells.owned * block
        self._start = space.comm.scan(self._size) - self._size
        of_faces = self._start + np.arange(faces.count) * space.face_block
        of_cells = self._start + split + np.arange(cells.count) * block
        faces.update(of_faces)
        cells.update(of_cells)
        self._of_walls = of_faces[self.walls.faces, None] + np.arange(space.face_block)
        self._of_cells = of_cells[self.walls.cells, None] + np.arange(space.modes)
        self._mixing, self._added, self._shell, self._work = (
            PETSc.Mat(),
            PETSc.Mat(),
            PETSc.Mat(),
            PETSc.Vec(),
        )
        self._status: Integers | None = None
        self._sprung_for: Integers | None = None
        self.stale, self._tolerated, self._most, self._lost = 0, np.inf, 0, 0

    def take(self, slopes: Slopes | None, renewed: bool) -> bool:
        """Returns whether the springs are new. They stay while they serve, unless `renewed`."""
        self._slopes = slopes = slopes or self._contact.slopes(None)
        penalty, identity = self._contact.penalty, np.eye(self._space.face_block)
        if not self._sprung:
            self.springs, self._weights = np.zeros_like(slopes.whole), identity
            return False
        if not renewed:
            self.stale = int(self._space.sum([np.sum(slopes.status != self._sprung_for)])[0])
            renewed = self.stale > (self._tolerated if self._lost < RENEWAL else 0)
        if not (renewed or self._space.max(np.any(slopes.status != self._status))):
            return False
        # Only the rule of a face that is not convex, with its negative weights, can leave these bounds.
        values, vectors = np.linalg.eigh(slopes.symmetric)
        slope = (vectors * values.clip(KEPT_STIFFNESS, 1.0)[:, None]) @ vectors.swapaxes(1, 2)
        give = penalty / (FIRMNESS * np.tile(self._contact.stiffness, self._space.dimension)[:, None])
        self._weights, self._status = np.linalg.inv(identity - slope + slope * give), slopes.status
        if renewed:
            self._sprung_for, self.stale, self._lost = slopes.status, 0, 0
            springs = penalty * self._weights @ slope
            self.springs = (springs + springs.swapaxes(1, 2)) / 2
        return renewed

    @property
    def patience(self) -> int:
        """The iterations that a solve may take with stale springs."""
        return self._most + RENEWAL

    def solved_in(self, iterations: int) -> None:
        if self.stale:
            self._lost += max(iterations - self._most, 0)
        else:
            self._most = max(self._most, iterations)

    def distrust(self) -> None:
        """The next `take` renews the springs, and so does any that finds them half as stale as now."""
        self._tolerated = self.stale // 2

    def condense(self, reactions: Floats, left: Floats) -> None:
        """Mend `left`, the owned faces' forces less the cells' reactions, for the mixing of rows."""
        own, rest = (self.walls.jump(forces)[..., None] / 2 for forces in (reactions, left))
        self.walls.push(self._weights @ (rest + self._slopes.whole @ own) - rest, left)

    def finish(self, pressure_factors: Floats) -> None:
        """For the scaling of the pressure, (cells,)."""
        contact, walls, cells, owned = self._contact, self.walls, self._space.mesh.cells, self.walls.owned
        identity, slope = np.eye(self._space.face_block), self._slopes.whole
        passed = self._weights @ (identity - slope)
        resisting = contact.penalty * self._weights @ slope - passed @ self.springs
        pushes, self._passed, self._pace, self._scales = (
            contact.pushes,
            passed,
            contact.pace,
            pressure_factors,
        )
        if conduits := contact.conduits:
            resisting += contact.pace * passed @ conduits.springs
            pushes = pushes + walls.along_normal(walls.in_order(conduits.maps))
        signed, places = self._factors * SIGNS, self._of_walls[:owned]
        mixing = np.einsum("ps,pt,pab->psatb", signed[:owned], 0.5 / signed[:owned], passed - identity)
        added = [_entries(places, places, np.einsum("ps,pt,pab->psatb", *[signed[:owned]] * 2, resisting))]
        if self._coupled:
            scales = np.append(pressure_factors, np.zeros(cells.count - cells.owned))
            cells.update(scales)
            pushes = pushes * scales[walls.cells, None, None]
            upper = np.einsum("ps,pab,ptmb->psatm", -signed[:owned], passed, pushes[:owned])
            pairs, sides = np.nonzero(walls.cells < cells.owned)
            lower = np.einsum("pmb,pt->pmtb", pushes[pairs, sides], signed[pairs])
            added.append(_entries(places, self._of_cells[:owned], upper))
            added.append(_entries(self._of_cells[pairs, sides, None], self._of_walls[pairs], lower[:, None]))
        self._mixing.destroy()
        self._added.destroy()
        self._mixing, self._added = self._matrix([_entries(places, places, mixing)]), self._matrix(added)

    def complete(self, argument: Floats, result: Floats) -> None:
        """Add to a product what conduits pass between facets, which the matrices leave out. Collective."""
        contact, space, owned = self._contact, self._space, self.walls.owned
        conduits, places = contact.conduits, self._of_walls[:owned] - self._start
        if conduits is None:
            return
        signed, scales = (self._factors * SIGNS)[:owned, :, None], self._scales[:, None] * self._coupled
        cells = (
            self._cells_start + self._block * np.arange(space.cell_count)[:, None] + np.arange(space.modes)
        )
        jump, pressure = (signed * argument[places]).sum(axis=1), scales * argument[cells]
        (traction, content), own = (conduits.couple(pressure, jump, own) for own in (False, True))
        traction = (traction - own[0] - conduits.suction(contact.pace * jump)).reshape(*jump.shape, 1)
        traction += self._pace * conduits.springs @ jump[..., None]
        result[places] -= signed * (self._passed @ traction).swapaxes(1, 2)
        result[cells] += scales * (content - own[1])

    def _matrix(self, entries: list[list[Floats]]) -> PETSc.Mat:
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        sizes = self._size, self._size
        return matrix_from_entries(self._space.comm, sizes, (1, 1), rows - self._start, columns, values)

    def merged(self, matrix: PETSc.Mat) -> None:
        """Make the AIJ form of N the Jacobian, in place. Its pattern does not depend on the status."""
        mixed, pattern = self._mixing.matMult(matrix), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        mixed.axpy(1.0, self._added, pattern)
        matrix.axpy(1.0, mixed, pattern)
        mixed.destroy()

    def around(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The Jacobian as a matrix that can only multiply. It follows N and `finish`."""
        self._work = PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm)

        def multiply(_: Any, argument: PETSc.Vec, result: PETSc.Vec) -> None:
            matrix.mult(argument, self._work)
            self._mixing.multAdd(self._work, self._work, result)
            self._added.multAdd(argument, result, result)

        self._shell.createPython(matrix.getSizes(), SimpleNamespace(mult=multiply), comm=matrix.comm)
        self._shell.setUp()
        return self._shell

    def release(self) -> None:
        for item in (self._shell, self._mixing, self._added, self._work):
            item.destroy()


def spring_matrices(springs: Floats) -> Floats:
    """On the unknowns of both walls."""
    return np.block([[springs, -springs], [-springs, springs]])


def _entries(rows: Integers, columns: Integers, values: Floats) -> list[Floats]:
    """Flat, from indices (items, a, b) and (items, c, d), and values (items, a, b, c, d)."""
    arrays = np.broadcast_arrays(rows[..., None, None], columns[:, None, None], values)
    return [array.ravel() for array in arrays]
