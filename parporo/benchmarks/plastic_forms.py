"""Reference solutions for ground that yields. Compression is positive, and angles are in radians."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize
from scipy.special import hyp2f1

from parporo.arrays import Floats

# Points on a slip surface, and cells across a layer. The latter are odd, so that one lies in the middle.
SPIRAL_POINTS, LAYER_CELLS = 200, 61


def prandtl(friction: float) -> float:
    """The pressure that a strip on weightless ground can carry, over the cohesion."""
    if not friction:
        return 2 + np.pi
    return float((np.exp(np.pi * np.tan(friction)) * _passive_ratio(friction) - 1) / np.tan(friction))


@dataclass(frozen=True)
class Opening:
    """A round hole of unit radius in Mohr-Coulomb rock, whose axial stress is the middle one.

    support: the pressure on its wall. All stresses are effective ones.
    """

    cohesion: float
    friction: float
    support: float

    def stresses(self, radius: Floats) -> tuple[Floats, Floats]:
        """Radial and hoop, where the rock has yielded. They do not depend on the stresses far away."""
        ratio, apex = _passive_ratio(self.friction), self.cohesion / np.tan(self.friction)
        radial = (self.support + apex) * radius ** (ratio - 1)
        return radial - apex, ratio * radial - apex

    def border(self, along_x: float, along_y: float, parameter: Floats) -> Floats:
        """(2, points) on the yielded zone's edge, under these far stresses, if it surrounds the hole.

        This is Detournay and Fairhurst's oval, or Salençon's circle. The parameter goes round it in 2π.
        """
        ratio, apex = _passive_ratio(self.friction), self.cohesion / np.tan(self.friction)
        sine, mean = np.sin(self.friction), (along_x + along_y) / 2 + apex
        obliquity = (along_y - along_x) / (2 * sine * mean)
        spread = 2 * mean / ((ratio + 1) * (self.support + apex) * hyp2f1(-sine, -sine, 1, obliquity**2))
        circle = np.exp(1j * parameter)
        oval = spread ** (1 / (ratio - 1)) * circle * (1 + obliquity / circle**2) ** (1 - sine)
        return np.array([oval.real, oval.imag])


def critical_spiral(
    run: float, height: float, weight: float, cohesion: float, friction: float
) -> tuple[float, Floats]:
    """The factor of safety of a slope from (0, 0) to (run, height), and its slip surface, (2, points).

    This is Chen's upper bound: a block turns on a logarithmic spiral through the toe. `weight` is in N/m³.
    """

    def surface(centre: Floats, factor: float) -> Floats:
        """As complex numbers, from the toe to the ground behind the crest."""
        pole, rate = complex(*centre), 1j - np.tan(friction) / factor
        level = -np.angle(-pole)
        turn = brentq(lambda angle: (pole - pole * np.exp(rate * angle)).imag - height, 0, level)
        return pole - pole * np.exp(rate * np.linspace(0, turn, SPIRAL_POINTS))

    def surplus(factor: float, centre: Floats) -> float:
        """Of the weight's power over that dissipated, at a unit rate of turning."""
        arms = np.append(surface(centre, factor), complex(run, height)) - complex(*centre)
        following = np.roll(arms, -1)
        areas = (arms.conj() * following).imag / 2
        return weight * areas @ (arms + following).real / 3 - 2 * cohesion / factor * areas[:-2].sum()

    def factor_at(centre: Floats) -> float:
        return brentq(surplus, 0.5, 10, args=(centre,))

    best = minimize(factor_at, [run / 5, 2 * height], method="Nelder-Mead", options={"xatol": 1e-3})
    points = surface(best.x, best.fun)
    return float(best.fun), np.array([points.real, points.imag])


def virgin_consolidation(
    thickness: float,
    stresses: tuple[float, float],
    compressibility: float,
    mobility: float,
    lifts: Sequence[tuple[float, float]],
    times: Floats,
) -> tuple[Floats, Floats]:
    """The settlement of a laterally held layer that drains both ways, and its middle's excess pressure.

    Its strain is `compressibility` times the logarithm of the vertical effective stress over the first one,
    which runs between `stresses`. `lifts` are (time, added load). Solved by finite differences.
    """
    size, first = thickness / LAYER_CELLS, np.linspace(*stresses, 2 * LAYER_CELLS + 1)[1::2]

    def excess(strain: Floats, load: float) -> Floats:
        return load - first * np.expm1(strain / compressibility)

    def rate(_: float, strain: Floats, load: float) -> Floats:
        pressure = excess(strain, load)
        return -mobility * np.diff(np.r_[-pressure[0], pressure, -pressure[-1]], 2) / size**2

    strain, load, (settlement, middle) = np.zeros(LAYER_CELLS), 0.0, np.zeros((2, len(times)))
    for (start, added), (end, _) in zip(lifts, [*lifts[1:], (times[-1], 0.0)], strict=True):
        load, within = load + added, (start < times) & (times <= end)
        path = solve_ivp(rate, (start, end), strain, "LSODA", dense_output=True, args=(load,), rtol=1e-6)
        strains, strain = path.sol(times[within]).T, path.y[:, -1]
        settlement[within] = size * strains.sum(axis=1)
        middle[within] = excess(strains, load)[:, LAYER_CELLS // 2]
    return settlement, middle


def _passive_ratio(friction: float) -> float:
    return float(np.tan(np.pi / 4 + friction / 2) ** 2)
