"""A law on a batch of cells: its stress, its tangent, and the weights of the stabilisation."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.geometry.products import multiply
from parporo.hho.stabilization import stabilization_weights
from parporo.problem.problem import PorousMaterial
from parporo.spaces.batch import Batch
from parporo.spaces.law_points import law_points

# The share of its moduli at zero strain that a softened law keeps in the preconditioner.
SOFTEST = 1e-6
# The share of its elasticity that a yielding law keeps in the Jacobian. Its own tangent is singular on the
# edges of a yield surface, and zero at the apex, where the displacement would drift.
KEPT_ELASTICITY = 1e-6
# Fields that are one or zero at each point. A polynomial through those would overshoot, so they are means.
SHARES = ("yielded",)


class Solid:
    """A law on a batch of cells. Matrices have a leading axis of length cells or 1.

    Strains are (cells, components, modes), and stresses the same with σ_zz added in 2D.

    points: where the law is evaluated.
    stiffness: (components * modes, components * modes), the law's tangent at zero strain.
    shear, confined: the moduli 2μ and λ + 2μ of the closest isotropic law at zero strain, in Pa.
    stabilization: (1, faces * face modes), the weight γ/h of each face residual.
    unstrained: the history of a solid that has never been strained.
    kind: the material's law, of which `law` is the sample.
    damping: the share of `stiffness` that stays in the `tangent` of a law with a history.
    seconds: the time spent in the law, since it was last set to zero.
    """

    def __init__(self, batch: Batch, material: PorousMaterial, stabilization: float | None) -> None:
        self.batch, self.linear, self.key = batch, material.law.linear, material.cells.key
        self.points = points = law_points(batch) if material.law.variables else batch
        self.law, self._outputs = material.law.sample(points.site), material.law.fields
        self._whole_law, self.kind, self.seconds = self.law, material.law, 0.0
        self._components, self._given_weight = batch.elastic.components, stabilization
        self.damping = KEPT_ELASTICITY
        self.start_from(None)
        self.take_stiffness(np.zeros((material.law.variables, len(batch), points.weights.shape[1])))

    def take_stiffness(self, history: Floats) -> None:
        """Set `unstrained`, and all that follows from the law's `reference_tangent`."""
        self.unstrained, shapes, stabilization = history, self.batch.shapes, self._given_weight
        self.stiffness = self._moments(self.law.reference_tangent(self._components, self.unstrained))
        self.shear, self.confined = self._closest_isotropic(self.stiffness)
        if not ((self.shear > 0) & (self.confined > 0)).all():
            raise InputError(f"{self.key}: the law has no positive stiffness at zero strain")
        if stabilization is None:
            weights = self.shear[:, None, None] * stabilization_weights(shapes)
        else:
            weights = np.repeat(stabilization / shapes.face_diameters, shapes.face_modes, axis=1)
        self.stabilization = weights.reshape(len(weights), 1, -1)

    def weaken(self, factor: float) -> None:
        """Divide the strength that the material was given."""
        self.law = self._whole_law.weakened(factor)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self.seconds += perf_counter() - start

    def start_from(self, prestrain: Floats | None) -> None:
        """Let the law see a strain beside that of the displacement."""
        self._prestrain = prestrain
        self._sampled_prestrain = None if prestrain is None else self.points.evaluate(prestrain)

    def whole(self, strain: Floats) -> Floats:
        """What the law sees of a displacement's strain."""
        return strain if self._prestrain is None else strain + self._prestrain

    def at_points(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        """The law's stress and new history, for a displacement's strain at (components, cells, points)."""
        prestrain = self._sampled_prestrain
        with self._timed():
            return self.law.respond(strain if prestrain is None else strain + prestrain, history)

    def response(self, strain: Floats, history: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The stress of a `whole` strain, and the law's own fields, projected on P^k."""
        batch, points = self.batch, self.points
        if self.linear and batch.elastic.dimension == 3 and not self._outputs:
            # Sampling keeps the modes at every quadrature point, which is large on general 3D cells.
            rows = strain.reshape(len(batch), 1, -1)
            return multiply(rows, self.stiffness.swapaxes(1, 2)).reshape(strain.shape), {}
        sampled = points.evaluate(strain)
        outputs = {name: points.project(part) for name, part in self.law.outputs(sampled, history).items()}
        for name in outputs.keys() & SHARES:
            outputs[name][:, 1:] = 0.0
        return points.project(self.law.respond(sampled, history)[0]).swapaxes(0, 1), outputs

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        """At a `whole` strain, shaped like `stiffness`."""
        if self.linear or not (strain.any() or history.any()):
            return self.stiffness
        sampled = self.points.evaluate(strain)
        with self._timed():
            tangent = self.law.tangent(sampled, history)
        moments = self._moments(tangent)
        if not self.kind.variables:
            return moments
        if moments.shape == self.stiffness.shape and np.array_equal(moments, self.stiffness):
            return self.stiffness
        return moments + self.damping * (self.stiffness - moments)

    def moduli(self, tangent: Floats) -> tuple[Floats, Floats]:
        """`shear` and `confined` of a tangent, kept positive where the law has softened."""
        shear, confined = self._closest_isotropic(tangent)
        return np.maximum(shear, SOFTEST * self.shear), np.maximum(confined, SOFTEST * self.confined)

    def _moments(self, tangent: Floats) -> Floats:
        matrices = self.points.mass_matrices(tangent).swapaxes(2, 3)
        return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2], -1)

    def _closest_isotropic(self, tangent: Floats) -> tuple[Floats, Floats]:
        modes = self.batch.shapes.modes
        normal = np.flatnonzero(self.batch.elastic.identity[0, 0, ::modes])
        mean, dimension = tangent[:, ::modes, ::modes], len(normal)
        volumetric = mean[:, normal[:, None], normal].sum(axis=(1, 2)) / dimension
        shear = (np.trace(mean, axis1=1, axis2=2) - volumetric) / (self._components - 1)
        return shear, shear + (volumetric - shear) / dimension
