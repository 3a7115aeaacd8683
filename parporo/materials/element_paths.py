"""One point of a 3D law, driven along z as a laboratory's sample is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError, SolverError
from parporo.materials.law import Law, SampledLaw
from parporo.materials.tensors import mean_of

# The unknowns are Mandel's six strains and the excess pore pressure. A test leaves these of them free, and
# for each holds the total stress or the fluid content.
AXIAL, PORE = 2, 6
_SIDES = [0, 1, 3, 4, 5]
TESTS = {"drained": _SIDES, "undrained": [*_SIDES, PORE], "oedometer": [], "uniaxial": _SIDES}
# Of the stresses at hand: far below what a plot shows, and above the round-off of a return.
BALANCED = 1e-10
# Newton's method needs a handful. A step that needs more is halved, down to a millionth.
MOST_ITERATIONS, MOST_HALVINGS = 25, 20
# Less than this part of the elasticity is no stiffness. On an edge of a yield surface the two lateral
# strains are not determined, and the shortest correction keeps them equal. Differences leave this much noise.
NO_STIFFNESS = 1e-7


class _Point(NamedTuple):
    unknowns: Floats
    stress: Floats
    history: Floats


@dataclass(frozen=True)
class Specimen:
    """`sampled` is the `law` at one point. biot: α as a tensor, (6,). storage: C₀ in 1/Pa."""

    law: Law
    sampled: SampledLaw
    biot: Floats
    storage: float

    def first_history(self, stress: Floats) -> Floats:
        if self.law.prestressed:
            return self.sampled.start(stress[:, None, None])
        return np.zeros((self.law.variables, 1, 1))

    def curves(self, test: str, stress: Floats, targets: Sequence[float], steps: int) -> dict[str, Floats]:
        """From an effective `stress`, (6,), to each axial strain of `targets` in turn, in `steps` steps each."""
        with np.errstate(all="ignore"):
            driver = _Driver(self, stress)
            points = [driver.first, *driver.follow(TESTS[test], targets, steps)]
        unknowns, stresses, histories = (np.stack(part, axis=-1) for part in zip(*points, strict=True))
        fields = self.sampled.outputs(unknowns[:PORE, None], histories[:, None])
        strains, lateral = unknowns[:PORE] - unknowns[:PORE, :1], stresses[:2].mean(axis=0)
        return {
            "axial_strain": strains[AXIAL],
            "lateral_strain": strains[:2].mean(axis=0),
            "volumetric_strain": 3 * mean_of(strains),
            "axial_stress": stresses[AXIAL],
            "lateral_stress": lateral,
            "deviator_stress": lateral - stresses[AXIAL],
            "mean_pressure": -mean_of(stresses),
            "pore_pressure": driver.modulus * unknowns[PORE],
            **{name: values[0] for name, values in fields.items() if values.ndim == 2},
        }


class _Driver:
    """Newton's method under mixed control. The pore pressure is in units of `modulus`."""

    def __init__(self, specimen: Specimen, stress: Floats) -> None:
        self._specimen, self._law, self._held = specimen, specimen.sampled, np.append(stress, 0.0)
        history = specimen.first_history(stress)
        self._elastic = self._law.reference_tangent(PORE, history)[..., 0, 0]
        self.modulus = float(abs(self._elastic).max())
        if not 0 < self.modulus < np.inf:
            raise InputError("material: the law has no positive stiffness at zero strain")
        self.first = _Point(np.zeros(PORE + 1), stress, history[:, 0, 0])
        if not specimen.law.prestressed:
            if (first := self._balanced(self.first, self.first.unknowns, list(range(PORE)))) is None:
                raise InputError("stress: no strain was found at which the law carries this stress")
            self.first = first

    def follow(self, free: list[int], targets: Sequence[float], steps: int) -> Iterator[_Point]:
        point, origin = self.first, self.first.unknowns[AXIAL]
        # The unknowns' change for a unit of axial strain. Each leg starts with the elastic one.
        elastic = np.eye(PORE + 1)[AXIAL]
        elastic -= self._correction(self._elastic, self._jacobian(self._elastic)[:, AXIAL], free)
        for target in targets:
            rate = elastic
            for axial in np.linspace(point.unknowns[AXIAL], origin + target, steps + 1)[1:]:
                point, rate = self._step(point, axial, rate, free)
                yield point

    def _step(self, point: _Point, axial: float, rate: Floats, free: list[int]) -> tuple[_Point, Floats]:
        length = whole = axial - point.unknowns[AXIAL]
        while left := axial - point.unknowns[AXIAL]:
            length = min(length, left, key=abs)
            guess = point.unknowns + length * rate
            guess[AXIAL] = axial if length == left else guess[AXIAL]
            if reached := self._balanced(point, guess, free):
                # A remainder that is only round-off says nothing of the rate.
                if abs(length) >= abs(whole) / 2**MOST_HALVINGS:
                    rate = (reached.unknowns - point.unknowns) / length
                point, length = reached, 2 * length
            elif abs(length := length / 2) < abs(whole) / 2**MOST_HALVINGS:
                strain = point.unknowns[AXIAL] - self.first.unknowns[AXIAL]
                raise SolverError(
                    f"the sample cannot be taken past an axial strain of {100 * strain:.4g}%: "
                    "it has failed there, or softens faster than a controlled strain can follow"
                )
        return point, rate

    def _balanced(self, start: _Point, unknowns: Floats, free: list[int]) -> _Point | None:
        biot, storage, history = self._specimen.biot, self._specimen.storage, start.history[:, None, None]
        least = self.modulus * abs(unknowns - start.unknowns).max() + abs(self._held).max()
        for _ in range(MOST_ITERATIONS):
            strain, pore = unknowns[:PORE, None, None], self.modulus * unknowns[PORE]
            stress, after = (part[:, 0, 0] for part in self._law.respond(strain, history))
            content = storage * pore + biot @ (unknowns - self.first.unknowns)[:PORE]
            defect = np.append(stress - pore * biot, -self.modulus * content) - self._held
            if not np.isfinite(defect).all():
                break
            if abs(defect[free]).max(initial=0) <= BALANCED * (least + abs(start.stress).max()):
                return _Point(unknowns, stress, after)
            if not np.isfinite(tangent := self._law.tangent(strain, history)[..., 0, 0]).all():
                break
            unknowns = unknowns - self._correction(tangent, defect, free)
        return None

    def _jacobian(self, tangent: Floats) -> Floats:
        coupling = -self.modulus * self._specimen.biot
        return np.block(
            [[tangent, coupling[:, None]], [coupling, -(self.modulus**2) * self._specimen.storage]]
        )

    def _correction(self, tangent: Floats, defect: Floats, free: list[int]) -> Floats:
        correction = np.zeros(PORE + 1)
        correction[free] = np.linalg.lstsq(
            self._jacobian(tangent)[free][:, free], defect[free], NO_STIFFNESS
        )[0]
        return correction
