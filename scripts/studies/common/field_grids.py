"""Seeded corner-point grids that are as rough as those of real fields.

grid = FieldGrid(cells=(12, 10, 8), seed=3, faults=4)
grid.write(folder / "field.grdecl")
well = [grid.centre(3, 4, 1), grid.centre(3, 4, 8)]
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np

from parporo.arrays import Floats

# `FieldGrid(**SMOOTH)` is a box, to which single traits can be added.
SMOOTH = dict.fromkeys(
    ("dip", "relief", "warp", "contrast", "taper", "pinched", "erosion", "slant", "skew", "faults"), 0
) | {"scattered": 0, "clustered": 0}
# The flaws of exported grids, which the defaults leave out.
FLAWED = {"mismatch": 0.01, "inverted": 0.01, "collapsed": 0.02, "junk": True, "origin": (456e3, 6785e3)}


@dataclass(frozen=True)
class FieldGrid:
    """Lengths are in metres and angles in degrees. A trait of 0 is absent, and leaves the others unchanged.

    Arrays by cell are (k, j, i), and those by corner (2 k, 2 j, 2 i), as in a deck.
    """

    cells: tuple[int, int, int] = (12, 10, 8)  # along I, J and K
    seed: int = 0
    spacing: tuple[float, float] = (100.0, 100.0)
    thickness: float = 3.0  # of a typical layer
    depth: float = 1600.0
    dip: float = 5.0  # along I
    relief: float = 15.0  # the height of folds some cells long
    warp: float = 1.5  # how far a horizon strays from pillar to pillar
    contrast: float = 0.6  # the spread of the logarithm of thickness, from layer to layer
    taper: float = 0.4  # the same, within a layer
    pinched: float = 0.25  # the share of layers that thin out to nothing over part of the field
    erosion: float = 0.25  # the share of the whole thickness that is cut off the top, at most
    slant: float = 0.4  # of pillars, as run over depth
    skew: float = 0.12  # how far pillars stray from a lattice, as a share of the spacing
    faults: int = 3
    throw: float = 12.0
    zigzag: float = 0.6  # the share of faults that cross the grid's rows obliquely
    scattered: float = 0.03  # the share of cells that are inactive one by one
    clustered: float = 0.08  # and in bodies, which reach the rim
    permeability: float = 100.0  # the median of PERMX, in mD
    spread: float = 1.5  # of its logarithm
    vertical: float = 0.1  # the median of PERMZ over PERMX
    shale: float = 0.5  # the most by which NTG falls short of 1
    mismatch: float = 0.0  # gaps and overlaps between layers, as a share of `thickness`
    inverted: float = 0.0  # the share of thin corners whose bottom is a little above their top
    collapsed: float = 0.0  # the share of pillars that coincide with the next along I
    junk: bool = False  # zeros for the depths of inactive cells, and for pillars that only they use
    left_handed: bool = False  # J runs against y
    turn: float = 0.0  # of I from x
    origin: tuple[float, float] = (0.0, 0.0)
    digits: int = 3  # decimals of the coordinates

    @cached_property
    def pillars(self) -> Floats:
        """COORD: (j + 1, i + 1, 2, 3), two points of each pillar, with depth last."""
        ni, nj, nk = self.cells
        j, i = np.mgrid[: nj + 1, : ni + 1]
        strays = self.skew * np.stack([self._smooth(f"skew {axis}", 1.5) for axis in "xy"], axis=-1)
        feet = (np.stack([i, j], axis=-1) + np.clip(strays, -0.3, 0.3)) * self.spacing
        slopes = np.stack([0.7 + 0.5 * self._smooth("slant x", 5), 0.5 * self._smooth("slant y", 5)], axis=-1)
        half = nk * self.thickness / 2
        ends = [
            np.dstack([feet + self.slant * slopes * reach, self._surface + half + reach])
            for reach in (-half, half)
        ]
        pillars = np.stack(ends, axis=2)
        # Only every other one, so that no cell loses both its pairs of pillars.
        chosen = (self._random("collapsed").random(i.shape) < 4 * self.collapsed) & (i % 2 + j % 2 == 2)
        chosen[:, -1] = False
        pillars[chosen] = np.roll(pillars, -1, axis=1)[chosen]
        cosine, sine = np.cos(np.radians(self.turn)), np.sin(np.radians(self.turn))
        handed = -1 if self.left_handed else 1
        pillars[..., :2] = (
            pillars[..., :2] @ [[cosine, sine], [-handed * sine, handed * cosine]] + self.origin
        )
        return pillars.round(self.digits)

    @cached_property
    def depths(self) -> Floats:
        """ZCORN, before `junk`."""
        layers = self.cells[2]
        thicknesses = self.thickness * np.exp(
            self.contrast * self._random("contrast").normal(size=(layers, 1, 1))
            + self.taper * self._smooth("taper", 2, layers)
        )
        pinching = self._random("pinched").permutation(layers) < round(self.pinched * layers)
        thicknesses[pinching] *= np.clip(0.5 + self._smooth("pinch", 3, layers), 0, 1)[pinching]
        horizons = np.cumsum(np.concatenate([np.zeros_like(thicknesses[:1]), thicknesses]), axis=0)
        horizons = np.maximum(
            horizons, self.erosion * horizons[-1] * np.clip(self._smooth("erosion", 3), 0, 1)
        )
        horizons = _by_corner(self._surface + horizons) + sum(shift for shift, _ in self._faults)
        depths = horizons.repeat(2, axis=0)[1:-1]

        thin = depths[1::2] - depths[::2] < 0.1 * self.thickness
        chosen = thin & (self._random("inverted").random(thin.shape) < self.inverted)
        depths[1::2][chosen] = depths[::2][chosen] - 0.02 * self.thickness
        errors = _by_corner(self._random("mismatch").uniform(-1, 1, (layers - 1, *self._surface.shape)))
        depths[2::2] += self.mismatch * self.thickness * errors
        return depths.round(self.digits)

    @cached_property
    def arrays(self) -> dict[str, Floats]:
        """ACTNUM, PERMX, PERMY and PERMZ in mD, PORO and NTG."""
        shape, layers = self.cells[::-1], self.cells[2]
        bodies = (self._smooth("bodies", 2.5) + 0.5 * self._smooth("lenses", 2, layers))[:, 1:, 1:]
        active = bodies >= np.quantile(bodies, self.clustered)
        active &= self._random("scattered").random(shape) >= self.scattered
        noise = self._random("rock").normal(size=(4, *shape))
        quality = 0.6 * (self._smooth("quality", 2, layers)[:, 1:, 1:] + noise[0, :, :1, :1]) + 0.5 * noise[1]
        along = self.permeability * np.exp(self.spread * quality)
        return {
            "ACTNUM": active.astype(float),
            "PERMX": along,
            "PERMY": along * np.exp(0.2 * self.spread * noise[2]),
            "PERMZ": self.vertical * along * np.exp(0.3 * self.spread * noise[3]),
            "PORO": np.clip(0.2 + 0.04 * quality, 0.02, 0.35),
            "NTG": 1 - self.shale / (1 + np.exp(2 * quality)),
        }

    @cached_property
    def corners(self) -> Floats:
        """(2 k, 2 j, 2 i, 3), with z up, as parporo places them."""
        top, bottom = _by_corner(self.pillars.transpose(2, 3, 0, 1)).transpose(0, 2, 3, 1)
        fractions = (self.depths - top[..., 2]) / (bottom - top)[..., 2]
        return (top + fractions[..., None] * (bottom - top)) * [1, 1, -1]

    def centre(self, i: int, j: int, k: int) -> list[float]:
        """The mean of a cell's corners. Indices count from 1."""
        corners = self.corners[2 * k - 2 : 2 * k, 2 * j - 2 : 2 * j, 2 * i - 2 : 2 * i]
        return corners.mean(axis=(0, 1, 2)).tolist()

    def deck(self, arrays: dict[str, Floats] | None = None) -> str:
        """The text of a GRDECL file, with the given cell arrays in place of the grid's own."""
        pillars, depths, arrays = self.pillars, self.depths, self.arrays if arrays is None else arrays
        if self.junk:
            active = arrays["ACTNUM"] > 0
            depths = depths * active.repeat(2, axis=0).repeat(2, axis=1).repeat(2, axis=2)
            columns = np.pad(active.any(axis=0), 1)
            used = columns[1:, 1:] | columns[1:, :-1] | columns[:-1, 1:] | columns[:-1, :-1]
            pillars = pillars * used[..., None, None]
        lines = ["SPECGRID", "{} {} {} 1 F /".format(*self.cells)]
        lines += ["COORD", *_rows(pillars.reshape(-1, 6), 15), "/"]
        lines += ["ZCORN", *_rows(depths.reshape(-1, depths.shape[-1]), 15), "/"]
        for name, values in arrays.items():
            lines += [name, *_rows(values.reshape(-1, values.shape[-1]), 3), "/"]
        if records := [record for _, records in self._faults for record in records]:
            lines += ["FAULTS", *records, "/"]
        return "\n".join([*lines, ""])

    def write(self, path: Path) -> Path:
        path.write_text(self.deck())
        return path

    def _random(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that one trait does not reshuffle the others."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def _smooth(self, purpose: str, length: float, *counts: int) -> Floats:
        """Random fields of unit variance on the pillars, (*counts, j + 1, i + 1), over `length` cells."""
        waves, random = 12, self._random(purpose)
        j, i = np.mgrid[: self.cells[1] + 1, : self.cells[0] + 1]
        along_i, along_j = random.normal(size=(2, waves, *counts, 1, 1)) / length
        phases = random.uniform(0, 2 * np.pi, along_i.shape)
        return np.cos(along_i * i + along_j * j + phases).sum(axis=0) * (2 / waves) ** 0.5

    @cached_property
    def _surface(self) -> Floats:
        """The depth of the top on each pillar, before faults and erosion."""
        folds = self.relief * self._smooth("relief", 4)
        dipping = np.tan(np.radians(self.dip)) * self.spacing[0] * np.arange(self.cells[0] + 1)
        return self.depth + dipping + folds + self.warp * self._random("warp").normal(size=folds.shape)

    @cached_property
    def _faults(self) -> list[tuple[Floats, list[str]]]:
        """Of each fault: what it adds to the depths, (2 j, 2 i), and its FAULTS records."""
        ni, nj, nk = self.cells
        j, i = np.mgrid[: nj + 1, : ni + 1]
        faults = []
        for number in range(1, self.faults + 1):
            random = self._random(f"fault {number}")
            middle_i, middle_j = random.uniform(0.25, 0.75, 2) * (ni, nj)
            oblique = random.uniform(-0.7, 0.7) * (random.random() < self.zigzag)
            cosine, sine = (wave((number - 1) * np.pi / 2 + oblique) for wave in (np.cos, np.sin))
            across = cosine * (i - middle_i) + sine * (j - middle_j)
            along = (cosine * (j - middle_j) - sine * (i - middle_i)) / (random.uniform(0.4, 1) * max(ni, nj))
            # The throw dies out towards the tips, and wavers, so that layers cross each other on the fault.
            throws = np.maximum(1 - along**2, 0) * (1 + 0.3 * self._smooth(f"throw {number}", 2))
            throws *= self.throw * random.uniform(0.5, 1.3) * np.exp(-((across / 6) ** 2))
            sides = np.where(across[1:, 1:] + across[:-1, :-1] > 0, 0.5, -0.5) * random.choice([-1, 1])
            moved, records = throws != 0, []
            for face, cut in (
                ("X", (np.diff(sides, axis=1) != 0) & (moved[1:] | moved[:-1])[:, 1:-1]),
                ("Y", (np.diff(sides, axis=0) != 0) & (moved[:, 1:] | moved[:, :-1])[1:-1]),
            ):
                places = np.argwhere(cut) + 1
                records += [f"'F{number}' {i} {i} {j} {j} 1 {nk} {face} /" for j, i in places]
            faults.append((_by_corner(throws) * sides.repeat(2, axis=0).repeat(2, axis=1), records))
        return faults


def _by_corner(values: Floats) -> Floats:
    """From (..., j + 1, i + 1) on the pillars to (..., 2 j, 2 i)."""
    return values.repeat(2, axis=-2).repeat(2, axis=-1)[..., 1:-1, 1:-1]


def _rows(table: Floats, figures: int) -> list[str]:
    """A line for each row, with repeat counts."""
    lines = []
    for row in table.tolist():
        runs = ((word, len(list(run))) for word, run in groupby(f"{value:.{figures}g}" for value in row))
        lines.append(" ".join(f"{count}*{word}" if count > 1 else word for word, count in runs))
    return lines
