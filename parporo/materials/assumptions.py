"""Sampling a law for the growth, coercivity and monotonicity that the method's theory assumes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.expressions.field import Site
from parporo.materials.law import Law
from parporo.materials.rings import strain_basis

# No sample can show a ratio to be unbounded. It counts as such once it is this far from its value at rest.
CONTRAST = 100.0
SMALLEST_STRAIN = 1e-9
# Beyond any that a run meets, even where it is singular.
LARGEST_STRAIN = 10.0


@dataclass(frozen=True)
class Violation:
    """The smallest sampled `strain`, (dimension, dimension), at which an assumption fails, and where."""

    assumption: str
    reason: str
    strain: Floats
    point: tuple[float, ...]

    def __str__(self) -> str:
        rows = "; ".join(" ".join(f"{entry + 0.0:.3g}" for entry in row) for row in self.strain)
        size = np.linalg.norm(self.strain)
        return f"{self.assumption} fails from |ε| = {size:.2g}, at ε = [{rows}]: {self.reason}"


@dataclass(frozen=True)
class LawReport:
    """In Pa: the largest sampled |σ|/|ε|, the least σ:ε/|ε|², and the tangent's least eigenvalue."""

    growth: float
    coercivity: float
    monotonicity: float
    violations: tuple[Violation, ...]

    def __str__(self) -> str:
        if self.violations:
            return "\n".join(map(str, self.violations))
        return (
            f"growth ({self.growth:.3g}), coercivity ({self.coercivity:.3g}) "
            f"and monotonicity ({self.monotonicity:.3g}) hold at every sample"
        )


def check_law(
    law: Law, dimension: int, site: Site | None = None, largest_strain: float = 1e6, ring: bool = False
) -> LawReport:
    """Samples strains of every size up to `largest_strain`, along seeded directions.

    `site` has one point a row, and is the origin if absent. Sampling can refute, but never prove.
    """
    site = site or Site(lambda: np.zeros((dimension, 1, 1)), np.zeros(1, dtype=int), {})
    sampled, points = law.sample(site), site.locate()[:, :, 0].T
    sizes = np.geomspace(min(SMALLEST_STRAIN, largest_strain / 1e3), largest_strain, 121)
    basis = strain_basis(dimension, ring)
    directions = _directions(basis)
    count = directions.shape[1]
    samples = (directions[:, None, :] * sizes[:, None]).reshape(len(directions), 1, -1)
    strain = np.broadcast_to(samples, (len(directions), len(points), samples.shape[-1]))
    size = np.repeat(sizes, count)

    with np.errstate(all="ignore"):
        history = np.zeros((law.variables, *strain.shape[1:]))
        stress = sampled.respond(strain, history)[0][: len(strain)]
        growth = np.linalg.norm(stress, axis=0) / size
        coercivity = (stress * strain).sum(axis=0) / size**2
        tangent = np.moveaxis(sampled.tangent(strain, history), (0, 1), (-2, -1))
        finite = np.broadcast_to(np.isfinite(tangent).all(axis=(-1, -2)), growth.shape) & np.isfinite(growth)
        doubled = np.nan_to_num(tangent + tangent.swapaxes(-1, -2), posinf=0, neginf=0)
        least = np.broadcast_to(np.linalg.eigvalsh(doubled / 2)[..., 0], growth.shape)
        # A jump down in the stress escapes the tangent, but not the difference between two samples.
        changes = np.diff(stress.reshape(*strain.shape[:2], -1, count), axis=2)
        advance = (changes * directions[:, None, None]).sum(0)
        rises = np.concatenate([np.ones((len(points), count), bool), advance.reshape(len(points), -1) > 0], 1)
        at_rest = sampled.respond(np.zeros_like(strain[..., :1]), history[..., :1])[0]
        prestressed = np.abs(at_rest).max(axis=0) > 0
        stiffest = growth[:, :count].max(axis=1, keepdims=True)
        weakened = coercivity < coercivity[:, :count].min(axis=1, keepdims=True) / CONTRAST
        failures: list[tuple[str, str, Booleans]] = [
            ("growth", "the stress is not zero at zero strain", prestressed),
            ("growth", "the law is not finite, or no stiffness is left", ~finite),
            ("growth", f"|σ|/|ε| is over {CONTRAST:g} times its value at rest", growth > CONTRAST * stiffest),
            ("coercivity", "σ:ε is not positive", coercivity <= 0),
            ("coercivity", f"σ:ε/|ε|² is under 1/{CONTRAST:g} of its value at rest", weakened),
            ("monotonicity", "the tangent is not positive definite", finite & (least <= 0)),
            ("monotonicity", "the stress does not rise with the strain", finite & ~rises),
        ]

    first: dict[str, tuple[int, Violation]] = {}
    for assumption, reason, failed in failures:
        for sample, row in np.argwhere(failed.T)[:1]:
            tensor = np.tensordot(strain[:, row, sample], basis, 1)
            if assumption not in first or sample < first[assumption][0]:
                first[assumption] = sample, Violation(assumption, reason, tensor, tuple(points[row].tolist()))
    return LawReport(
        float(growth[finite].max(initial=0)),
        float(coercivity[finite].min(initial=np.inf)),
        float(least[finite].min(initial=np.inf)),
        tuple(violation for _, violation in first.values()),
    )


def tangent_spread(law: Law, dimension: int) -> float:
    """The most that a uniform law with no history stiffens, over the most that it softens, at any strain.

    Both are relative to its tangent at rest. It is infinite if the law fails or is not monotone.
    """
    sampled = law.sample(Site(lambda: np.zeros((dimension, 1, 1)), np.zeros(1, dtype=int), {}))
    directions = _directions(strain_basis(dimension, False))
    sizes = np.append(0.0, np.geomspace(SMALLEST_STRAIN, LARGEST_STRAIN, 101))
    strain = (directions[:, None, :] * sizes[:, None]).reshape(len(directions), 1, -1)
    tangents = np.moveaxis(sampled.tangent(strain, strain[:0])[:, :, 0], 2, 0)
    if not (np.isfinite(tangents).all() and np.isfinite(sampled.respond(strain, strain[:0])[0]).all()):
        return np.inf
    moduli, axes = np.linalg.eigh(tangents[0] + tangents[0].T)
    if not moduli[0] > 0:
        return np.inf
    relative = (axes / np.sqrt(moduli)).T @ tangents @ (axes / np.sqrt(moduli))
    symmetric = (relative + relative.swapaxes(1, 2)) / 2
    values, skew = np.linalg.eigvalsh(symmetric), np.linalg.norm(relative - symmetric, axis=(1, 2))
    return float((values[:, -1] + skew).max() / values.min()) if values.min() > 0 else np.inf


def _directions(basis: Floats) -> Floats:
    """Unit strains, (components, directions): the axes, then blends from pure dilation to pure shear."""
    size = len(basis)
    dilation = np.trace(basis, axis1=1, axis2=2) / basis.shape[1] ** 0.5
    shear = np.random.default_rng(0).normal(size=(33, size))
    shear -= np.outer(shear @ dilation, dilation)
    shear /= np.linalg.norm(shear, axis=1, keepdims=True)
    angles = np.linspace(0, np.pi, len(shear))[:, None]
    return np.concatenate([np.eye(size), -np.eye(size), np.cos(angles) * dilation + np.sin(angles) * shear]).T
