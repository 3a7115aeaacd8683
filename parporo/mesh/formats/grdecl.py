"""Eclipse corner-point and block-centred grids, in metres and with the last axis pointing up."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.formats.cells import MOST_GROUPS, by_value, extend, lattice_points
from parporo.mesh.formats.eclipse_deck import Keyword, array, items, keywords
from parporo.mesh.formats.eclipse_properties import Properties, index_box
from parporo.mesh.formats.source import FormatError, expect_room, inside, integer
from parporo.mesh.raw import Block, RawMesh

_MILLIDARCY = 1e-10 / 101325  # in m², from 1 cP cm² / (s atm) for the darcy
_METRES = {
    "METRES": 1.0,
    "METERS": 1.0,
    "METRIC": 1.0,
    "FEET": 0.3048,
    "FIELD": 0.3048,
    "CM": 0.01,
    "LAB": 0.01,
}
# A cell's corners as steps in (k, j, i), from the deeper face up, and so its rows of `SIDES`.
_CORNERS = [(k, j, i) for k in (1, 0) for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))]
_SIDES = {"J-": 0, "I": 1, "J": 2, "I-": 3, "K": 4, "K-": 5}
_BYTES_PER_CELL = 1000


def read(path: Path) -> RawMesh:
    deck = list(keywords(path))
    last = {keyword.name: keyword for keyword in deck}
    shape = _shape(last)
    # The geometry comes first: it confirms the shape before any array of that shape is made.
    geometry = _corner_point(last, shape) if "COORD" in last or "ZCORN" in last else None
    properties = Properties(shape)
    for keyword in deck:
        with inside(keyword.place):
            properties.apply(keyword)
    pillars, depths = geometry or _block_centred(last, properties)
    active = properties.arrays.pop("ACTNUM", np.ones(shape)) > 0
    if not active.any():
        raise FormatError("ACTNUM leaves no active cell")

    points, nodes = _corners(pillars, depths, active)
    unit = _unit(last)
    raw = RawMesh(points * _METRES[unit] * [1, 1, -1] + 0.0, [Block("hexahedron", nodes)])
    raw.file_cells, raw.file_cell_count = np.flatnonzero(active), active.size
    raw.labels = raw.file_cells + 1
    raw.notes.append("Turned depth into height: z is the negative of the file's depth.")
    if _METRES[unit] != 1:
        raw.notes.append(
            f"Converted lengths from {'feet' if _METRES[unit] > 0.1 else 'centimetres'} to metres."
        )
    if not active.all():
        raw.notes.append(f"Left out {(~active).sum()} inactive cells of {active.size}.")
    raw.free_sides = _beside_voids(depths, active)
    _add_data(raw, properties, active)
    _add_sides(raw, deck, properties, active)
    if properties.not_applied:
        raw.notes.append(f"Did not apply {', '.join(properties.not_applied)}.")
    return raw


def _shape(last: dict[str, Keyword]) -> tuple[int, ...]:
    """The numbers of cells along (k, j, i)."""
    keyword = last.get("SPECGRID") or last.get("DIMENS")
    if keyword is None:
        raise FormatError("neither SPECGRID nor DIMENS gives the size of the grid")
    with inside(keyword.place):
        *sizes, reservoirs, radial = items(keyword.records[0], 5)
        shape = tuple(integer(size or "") for size in sizes[::-1])
        if min(shape) < 1:
            raise FormatError("the sizes must be positive")
        if (radial or "F").upper().startswith("T") or "RADIAL" in last or integer(reservoirs or "1") > 1:
            raise FormatError("radial grids and several reservoirs are not supported")
        expect_room(_BYTES_PER_CELL * math.prod(shape), "the grid")
    return shape


def _unit(last: dict[str, Keyword]) -> str:
    unit = next((name for name in ("FIELD", "LAB") if name in last), "METRES")
    if "GRIDUNIT" in last:
        unit = (items(last["GRIDUNIT"].records[0], 1)[0] or "METRES").strip().upper()
    if unit not in _METRES:
        raise FormatError(f"GRIDUNIT: {unit!r} is not METRES, FEET or CM")
    return unit


def _values(last: dict[str, Keyword], name: str, *shape: int) -> Floats:
    if name not in last:
        raise FormatError(f"{name} is missing; is the file cut short?")
    with inside(last[name].place):
        return array(last[name].records[0], math.prod(shape)).reshape(shape)


def _corner_point(last: dict[str, Keyword], shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The two ends of each pillar, (pillars, 2, 3), and the corners' depths, (2 nk, 2 nj, 2 ni)."""
    nk, nj, ni = shape
    return _values(last, "COORD", (nj + 1) * (ni + 1), 2, 3), _values(last, "ZCORN", 2 * nk, 2 * nj, 2 * ni)


def _block_centred(last: dict[str, Keyword], properties: Properties) -> tuple[Floats, Floats]:
    """As `_corner_point`, from the cells' sizes and the depths of their tops."""
    if "TOPS" not in properties.arrays:
        raise FormatError("the grid needs COORD and ZCORN, or DX, DY, DZ and TOPS; is the file cut short?")
    sizes = []
    for axis, name in enumerate(("DZ", "DY", "DX")):
        if name in properties.arrays:
            sizes.append(properties.arrays.pop(name))
        else:
            along = [size if other == axis else 1 for other, size in enumerate(properties.shape)]
            sizes.append(np.broadcast_to(_values(last, f"{name}V", *along), properties.shape))
    thickness, length, width = sizes
    if (width != width[:1, :1, :]).any() or (length != length[:1, :, :1]).any():
        raise FormatError("DX may vary only along i, and DY along j; export a corner-point grid instead")
    axes = [np.concatenate([[0], np.cumsum(steps)]) for steps in (width[0, 0], length[0, :, 0])]
    feet = lattice_points([*axes, np.zeros(1)])
    tops = properties.arrays.pop("TOPS")
    for layer in range(1, len(tops)):
        tops[layer] = np.where(np.isnan(tops[layer]), tops[layer - 1] + thickness[layer - 1], tops[layer])
    depths = np.stack([tops, tops + thickness], axis=1).reshape(-1, *tops.shape[1:])
    return np.stack([feet, feet], axis=1), depths.repeat(2, axis=1).repeat(2, axis=2)


def _corners(pillars: Floats, depths: Floats, active: Booleans) -> tuple[Floats, Integers]:
    """Points, still with depth, and the active cells' corners. Equal depths on a pillar are one point."""
    nk, nj, ni = active.shape
    # Gather the depths round each pillar, so that they are sorted in short rows.
    around = np.pad(depths, ((0, 0), (1, 1), (1, 1)), mode="edge").reshape(2 * nk, nj + 1, 2, ni + 1, 2)
    around = around.transpose(1, 3, 0, 2, 4).reshape(len(pillars), 8 * nk)
    order = np.argsort(around, axis=1, kind="stable")
    around = np.take_along_axis(around, order, axis=1)
    new = np.ones(around.shape, dtype=bool)
    new[:, 1:] = around[:, 1:] != around[:, :-1]
    numbers = np.empty(around.shape, dtype=np.int64)
    np.put_along_axis(numbers, order, np.cumsum(new).reshape(new.shape) - 1, axis=1)
    numbers = numbers.reshape(nj + 1, ni + 1, 2 * nk, 2, 2).transpose(2, 0, 3, 1, 4)
    numbers = numbers.reshape(2 * nk, 2 * nj + 2, 2 * ni + 2)[:, 1:-1, 1:-1]
    nodes = np.column_stack([numbers[k::2, j::2, i::2][active] for k, j, i in _CORNERS])

    used = np.bincount(nodes.ravel(), minlength=new.sum()) > 0
    owners, depth = np.nonzero(new)[0][used], around[new][used]
    tops, spans = pillars[:, 0], pillars[:, 1] - pillars[:, 0]
    slopes = spans[:, :2] / np.where(spans[:, 2:] == 0, np.inf, spans[:, 2:])  # no length means vertical
    across = tops[owners, :2] + slopes[owners] * (depth - tops[owners, 2])[:, None]
    return np.column_stack([across, depth]), (np.cumsum(used) - 1)[nodes]


def _beside_voids(depths: Floats, active: Booleans) -> Integers:
    """The tops and bottoms that face inactive cells of some thickness, as (sides, 2).

    Between slanted pillars such a void looks like the gap between two meshes of one curved surface.
    """
    nk, nj, ni = active.shape
    tops, bottoms = depths.reshape(nk, 2, nj, 2, ni, 2).mean(axis=(3, 5)).transpose(1, 0, 2, 3)
    j, i, k = np.nonzero(active.transpose(1, 2, 0))
    places, thicknesses = (np.cumsum(active).reshape(active.shape) - 1)[k, j, i], (bottoms - tops)[k, j, i]
    gaps = tops[k, j, i][1:] - bottoms[k, j, i][:-1]
    wide = gaps > 0.05 * np.maximum(thicknesses[1:], thicknesses[:-1])
    upper = np.flatnonzero((np.diff(j) == 0) & (np.diff(i) == 0) & (np.diff(k) > 1) & wide)
    sides = np.repeat([_SIDES["K"], _SIDES["K-"]], len(upper))
    return np.column_stack([np.append(places[upper], places[upper + 1]), sides])


def _add_data(raw: RawMesh, properties: Properties, active: Booleans) -> None:
    data = raw.cell_data = {name: values[active] for name, values in properties.arrays.items()}
    permeabilities: list[str] = [
        name for name in ("PERMX", "PERMY", "PERMZ", "PERMXY", "PERMYZ", "PERMZX") if name in data
    ]
    for name in permeabilities:
        data[name] *= _MILLIDARCY
    if permeabilities[:3] == ["PERMX", "PERMY", "PERMZ"]:
        data["PERM"] = np.column_stack([data[name] for name in permeabilities[:3]])
    if permeabilities:
        raw.notes.append(f"Converted {', '.join(permeabilities)} from millidarcy to m².")
    for name, values in data.items():
        if name.endswith("NUM") and np.isin(values, np.arange(MOST_GROUPS)).all():
            raw.groups |= {f"{name}_{value}": places for value, places in by_value(values.astype(np.int64))}
    data |= {name: indices + 1 for name, indices in zip("KJI", np.nonzero(active), strict=True)}
    raw.groups |= {f"layer_{k + 1}": places for k, places in by_value(np.nonzero(active)[0])}


def _add_sides(raw: RawMesh, deck: list[Keyword], properties: Properties, active: Booleans) -> None:
    """The six logical sides of the grid, and the faults that the deck names."""
    places = np.where(active, np.cumsum(active).reshape(active.shape) - 1, -1)

    def add(name: str, cells: Integers, side: str) -> None:
        cells = cells[cells >= 0]
        extend(raw.side_groups, name, np.column_stack([cells, np.full(len(cells), _SIDES[side])]))

    # A pinched cell at the top of a column has no volume, so the side belongs to the cell below it.
    corners = np.asarray(raw.blocks[0].nodes)
    solid = np.where(active & (corners[:, :4] != corners[:, 4:]).any(axis=1)[places], places, -1)
    add("top", np.take_along_axis(solid, (solid >= 0).argmax(axis=0)[None], axis=0), "K-")
    add("bottom", solid.max(axis=0), "K")
    for axis, letter in ((2, "I"), (1, "J")):
        present = np.nonzero(solid >= 0)[axis]
        if len(present):
            add(f"{letter.lower()}min", solid.take(present.min(), axis), f"{letter}-")
            add(f"{letter.lower()}max", solid.take(present.max(), axis), letter)
    for keyword in deck:
        for record in keyword.records if keyword.name == "FAULTS" else ():
            with inside(keyword.place):
                name, *limits, face = items(record, 8)
                side = (face or "").strip().upper().rstrip("+").translate(str.maketrans("XYZ", "IJK"))
                if not name or side not in _SIDES:
                    raise FormatError("a record must have a name, six indices and a face such as X or Y-")
                add(name.strip(), solid[index_box(limits, properties.whole, active.shape)], side)
