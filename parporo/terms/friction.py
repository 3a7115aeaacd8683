"""Alart and Curnier's form of Coulomb's law, at points."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers

STUCK, SLIDING, OPEN = 0, 1, 2
# Cohesion outlasts a tension of this share of it, or the solver's error would break an unconfined fault.
BOND = 1e-4


class Friction:
    """The admissible traction nearest to a trial one. Vectors are (points, dimension), in Pa.

    pressed: the normal part, or zero where that is a tension. shear: the trial's tangential part.
    limit: the most shear that each point carries. bonded: whether its cohesion counts in that.
    reserve: the limit less the size of the shear.
    """

    def __init__(self, trial: Floats, normals: Floats, friction: Floats, cohesion: Floats) -> None:
        self._normals, self._friction = normals, friction
        normal = (trial * normals).sum(axis=1)
        self.closed, self.pressed = normal <= 0, np.minimum(normal, 0.0)
        self.bonded = (normal <= BOND * cohesion) & (cohesion > 0)
        self.shear = trial - normal[:, None] * normals
        self.limit = cohesion * self.bonded - friction * self.pressed
        self._size = np.linalg.norm(self.shear, axis=1)
        self.reserve = self.limit - self._size
        # With no load at all, a fault that has any friction starts stuck.
        self.stuck: Booleans = (self.reserve >= 0) & (self.bonded | (self.closed & (friction > 0)))

    @property
    def status(self) -> Integers:
        return np.where(self.stuck, STUCK, np.where(self.closed | self.bonded, SLIDING, OPEN))

    @cached_property
    def directions(self) -> Floats:
        return self.shear / np.where(self._size > 0, self._size, 1.0)[:, None]

    @property
    def traction(self) -> Floats:
        shear = np.where(self.stuck[:, None], self.shear, self.limit[:, None] * self.directions)
        return self.pressed[:, None] * self._normals + shear

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivative of `traction` in two parts, each (points, dimension, dimension).

        The first is symmetric, with eigenvalues from 0 to 1. The second is what pressing adds to friction.
        """
        normals, along = self._normals[:, :, None], self.directions[:, :, None] * ~self.stuck[:, None, None]
        across = normals * normals.swapaxes(1, 2)
        turning = np.where(self.stuck, 1.0, self.limit / np.where(self._size > 0, self._size, np.inf))
        sideways = np.eye(normals.shape[1]) - across - along * along.swapaxes(1, 2)
        symmetric = self.closed[:, None, None] * across + turning[:, None, None] * sideways
        return symmetric, -(self._friction * self.closed)[:, None, None] * along * normals.swapaxes(1, 2)
