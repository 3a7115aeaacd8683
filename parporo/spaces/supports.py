"""Which directions of which boundary faces are held, and which move together as a rigid plate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition
from parporo.spaces.space import Space
from parporo.spelling import describe_point

AXES = {"displacement_x": 0, "displacement_y": 1, "displacement_z": 2}
ALONG_NORMAL = ("normal_displacement", "tangential_displacement", "plate_force")
HOLDING = ("displacement", *ALONG_NORMAL, *AXES)
LOADING = ("traction", "normal_stress", "plate_force")
FLUID = ("pressure", "outflow", "leakage", "seepage")

Placed = tuple[Condition, Integers]


def held_directions(kind: str, normals: Floats) -> Floats:
    """The projector on what a condition holds, (faces, dimension, dimension)."""
    identity, normal = np.eye(normals.shape[1]), normals[:, :, None] * normals[:, None]
    if kind in AXES:
        return np.broadcast_to(np.diag(identity[AXES[kind]]), normal.shape)
    if kind == "displacement":
        return np.broadcast_to(identity, normal.shape)
    return identity - normal if kind == "tangential_displacement" else normal


def face_distinctions(conditions: Sequence[Placed]) -> tuple[list[Integers], Integers]:
    """The sets of facets that the solid's conditions tell apart, and those held along their own normal."""
    sets = [facets for condition, facets in conditions if condition.kind not in FLUID]
    apart = [facets for condition, facets in conditions if condition.kind in ALONG_NORMAL]
    return sets, np.concatenate([np.zeros(0, dtype=int), *apart])


@dataclass(frozen=True)
class Plate:
    """Its local faces, and its outward normal and area."""

    key: str
    faces: Integers
    normal: Floats
    measure: float


class Supports:
    """Held unknowns stay in the vector and are removed by projection, so no face needs rotated axes.

    faces: the local boundary faces with something held, all of them owned; `facets` are the mesh's in them.
    rows: for each local face, its row in the arrays here, or -1.
    free: (faces, dimension, dimension), the projector on the directions left free.
    oblique: whether any rank has rollers on a curved wall, which make the Jacobian inexact.
    combine: the same shape; from the sum of the conditions' vectors to the displacement meeting all.

    A ring's axis is held along x, and `conditions` must have no face on it.
    Building it is collective, and refuses conditions that contradict each other.
    """

    def __init__(self, space: Space, conditions: Sequence[Placed]) -> None:
        self._space, self.conditions = space, conditions
        dimension, normals = space.dimension, space.faces.normals
        # Any facets of one face may differ in the fluid's condition.
        conditions = [
            (condition, facets if condition.kind in FLUID else np.unique(space.faces.of(facets)))
            for condition, facets in conditions
        ]
        holding = [(condition, faces) for condition, faces in conditions if condition.kind in HOLDING]
        self.faces = np.unique(np.concatenate([space.axis, *(faces for _, faces in holding)]))
        self.rows = np.full(space.faces.numbering.count, -1)
        self.facets = space.faces.facets(self.faces)
        self.rows[self.faces] = np.arange(len(self.faces))
        total = np.zeros((len(self.faces), dimension, dimension))
        total[self.rows[space.axis], 0, 0] = 1.0
        for condition, faces in holding:
            total[self.rows[faces]] += held_directions(condition.kind, normals[faces])
        values, vectors = np.linalg.eigh(total)
        held = values > 1e-10
        self.free = (vectors * ~held[:, None]) @ vectors.swapaxes(1, 2)
        self.combine = (vectors * (held / np.where(held, values, 1.0))[:, None]) @ vectors.swapaxes(1, 2)
        with collective(space.comm):
            repeated = held.sum(axis=1) < np.trace(total, axis1=1, axis2=2) - 0.5
            self._refuse(self.faces[repeated], holding, "hold the same direction")
            self._check_loads(conditions, total)
        self._curved, self.oblique = np.zeros(0, dtype=int), False
        self._curved_free = self._fitting = self._reacting = np.zeros((0, space.face_block, space.face_block))
        self._make_sweeps()
        self.plates = [self._plate(*placed) for placed in conditions if placed[0].kind == "plate_force"]

    def holds_normal(self, faces: Integers) -> Booleans:
        """Whether each of some local faces is held along its normal."""
        result = self.rows[faces] >= 0
        normals, free = self._space.faces.normals[faces[result]], self.free[self.rows[faces[result]]]
        result[result] = np.einsum("fi,fij,fj->f", normals, free, normals) < 1e-10
        return result

    def follow_curves(self, faces: Integers, leans: Floats) -> None:
        """Make the rollers on some rising faces hold a smooth wall's normal.

        leans: (faces, dimension, face modes), that normal less the face's, over the root of its measure.
            Each mode of u · n then gains the lean times the face's mean displacement.

        The reaction stays along the face's own normal, so that a pressure is still in equilibrium. The
        linear solvers know only `project`, and Newton's method makes up the small difference. Collective.
        """
        space, rows = self._space, self.rows[faces]
        self.oblique = bool(space.sum([len(rows)])[0])
        block, modes = space.face_block, np.eye(space.face_modes)
        responses = np.einsum("fij,fj->fi", self.combine[rows], space.faces.normals[faces])
        coupling = np.einsum("fi,fjm,n->fimjn", responses, leans, modes[0]).reshape(-1, block, block)
        held = np.kron(np.eye(space.dimension) - self.free[rows], modes) + coupling
        self._curved, self._fitting = rows, np.linalg.pinv(held, 1e-6)
        self._curved_free = np.eye(block) - self._fitting @ held
        self._reacting = self._curved_free @ (np.eye(block) + coupling.swapaxes(1, 2))
        self._make_sweeps()

    def free_blocks(self, rows: Integers) -> Floats:
        """`project` on the faces of some rows, as (rows, face block, face block)."""
        blocks = np.kron(self.free[rows], np.eye(self._space.face_modes))
        curved = np.isin(rows, self._curved)
        blocks[curved] = self._curved_free[np.searchsorted(self._curved, rows[curved])]
        return blocks

    def fit(self, held: Floats) -> Floats:
        """Make the values (faces, dimension, face modes) of the conditions meet curved walls, in place."""
        fitted = self._fitting @ held[self._curved].reshape(*self._fitting.shape[:2], 1)
        held[self._curved] = fitted.reshape(-1, *held.shape[1:])
        return held

    def remove_reactions(self, forces: Floats) -> None:
        """Leave of the local or owned faces' forces what the supports cannot take, in place."""
        self._reaction(forces, forces)

    def project(self, faces: Floats) -> None:
        """Zero the held directions of the local or owned faces' displacements, in place."""
        self._projection(faces, faces)

    def add_held(self, faces: Floats, sums: Floats) -> None:
        """Add what `project` would remove."""
        self._completion(faces, sums)

    def _make_sweeps(self) -> None:
        space = self._space
        self._projection = self._reaction = self._sweep(self.free, self._curved_free, True)
        if len(self._curved):
            self._reaction = self._sweep(self.free, self._reacting, True)
        held = np.eye(space.dimension) - self.free
        self._completion = self._sweep(held, np.eye(space.face_block) - self._curved_free)

    def _sweep(self, projectors: Floats, curved: Floats, overwrite: bool = False) -> Sweep:
        space, flat = self._space, np.delete(np.arange(len(self.faces)), self._curved)
        projectors = projectors[flat]

        def apply(faces: Floats) -> list[Floats]:
            by_mode = faces.reshape(len(faces), space.dimension, -1).swapaxes(1, 2)
            return [multiply(by_mode, projectors).swapaxes(1, 2)]

        def apply_curved(faces: Floats) -> list[Floats]:
            return [multiply(faces.reshape(len(faces), 1, -1), curved.swapaxes(1, 2))]

        sweep = Sweep([space.face_block], [space.face_block], overwrite)
        sweep.add(apply, self.faces[flat], self.faces[flat])
        return sweep.add(apply_curved, self.faces[self._curved], self.faces[self._curved])

    def _check_loads(self, conditions: Sequence[Placed], total: Floats) -> None:
        for kinds, reason in ((LOADING, "both give the load"), (FLUID, "both set the fluid's condition")):
            alike = [placed for placed in conditions if placed[0].kind in kinds]
            faces = np.concatenate([np.zeros(0, dtype=int), *(faces for _, faces in alike)])
            self._refuse(np.flatnonzero(np.bincount(faces) > 1), alike, reason)
        holding = [placed for placed in conditions if placed[0].kind in HOLDING]
        for condition, faces in conditions:
            if condition.kind not in LOADING:
                continue
            held = faces[self.rows[faces] >= 0]
            rows, normals = self.rows[held], self._space.faces.normals[held]
            if condition.kind == "plate_force":
                wrong = np.einsum("fi,fij,fj->f", normals, total[rows], normals) > 1 + 1e-10
                self._refuse(held[wrong], holding, "both act on the plate's motion")
                continue
            if condition.kind == "traction":
                wrong = np.trace(self.free[rows], axis1=1, axis2=2) < 0.5
            else:
                wrong = self.holds_normal(held)
            self._refuse(held[wrong], [*holding, (condition, faces)], "load a direction that is held")

    def _refuse(self, faces: Integers, conditions: Sequence[Placed], reason: str) -> None:
        if len(faces):
            keys = " and ".join(condition.value.key for condition, chosen in conditions if faces[0] in chosen)
            space, fluid = self._space, conditions[0][0].kind in FLUID
            centre = (space.mesh.geometry.face_centres if fluid else space.faces.centres)[faces[0]]
            raise InputError(f"{keys} conflict: they {reason} on the face at {describe_point(centre)}")

    def _plate(self, condition: Condition, faces: Integers) -> Plate:
        measures, normals = self._space.faces.measures[faces], self._space.faces.normals[faces]
        sums = self._space.sum([measures.sum(), *(measures @ normals)])
        normal = sums[1:] / sums[0]
        tilt = np.linalg.norm(normals - normal, axis=1) * np.sqrt(measures / sums[0])
        if self._space.max(tilt) > 1e-5:
            raise InputError(f"{condition.value.key}: the faces under a rigid plate must all have one normal")
        return Plate(condition.value.key, faces, normal / np.linalg.norm(normal), float(sums[0]))
