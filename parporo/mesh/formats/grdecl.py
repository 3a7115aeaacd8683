"""Eclipse corner-point and block-centred grids, in metres and with the last axis pointing up."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.formats.cells import MOST_GROUPS, by_value, extend, lattice_points
from parporo.mesh.formats.corner_point import corner_point_cells
from parporo.mesh.formats.eclipse_binary import grid_keywords, initial_keywords
from parporo.mesh.formats.eclipse_deck import keywords
from parporo.mesh.formats.eclipse_multipliers import add_multipliers
from parporo.mesh.formats.eclipse_properties import Properties, index_box
from parporo.mesh.formats.eclipse_records import Keyword, items, number
from parporo.mesh.formats.parsing import integer
from parporo.mesh.formats.source import (
    BYTES_PER_CELL,
    CONVERSION_NOTES,
    FormatError,
    companion,
    expect_room,
    inside,
)
from parporo.mesh.raw import RawMesh
from parporo.mesh.repair.axes import UPWARD_NOTE

_MILLIDARCY = 1e-10 / 101325  # in m², from 1 cP cm² / (s atm) for the darcy
_METRES = dict.fromkeys(("METRES", "METERS", "METRIC"), 1.0)
_METRES |= {"FEET": 0.3048, "FIELD": 0.3048, "CM": 0.01, "LAB": 0.01}
# The rows of `SIDES` that face each way.
_SIDES = {"J-": 0, "I": 1, "J": 2, "I-": 3, "K": 4, "K-": 5}


def read(path: Path) -> RawMesh:
    return _mesh(list(keywords(path)), [])


def read_binary(path: Path) -> RawMesh:
    """An EGRID file, with the cell arrays of the INIT file beside it."""
    deck = list(grid_keywords(path))
    names = [companion(path, path.stem + suffix) for suffix in (".INIT", ".FINIT")]
    if (initial := next((name for name in names if name.is_file()), None)) is None:
        return _mesh(deck, [f"Found no {names[0].name} beside the grid, so it has no cell arrays."])
    last = {keyword.name: keyword for keyword in deck}
    shape = _shape(last)
    active = _values(last, "ACTNUM", *shape) if "ACTNUM" in last else np.ones(shape)
    with inside(initial.name):
        deck += initial_keywords(initial, shape, active.ravel())
    return _mesh(deck, [])


def _mesh(deck: list[Keyword], notes: list[str]) -> RawMesh:
    last = {keyword.name: keyword for keyword in deck}
    shape = _shape(last)
    # The geometry comes first: it confirms the shape before any array of that shape is made.
    geometry = _corner_point(last, shape) if "COORD" in last or "ZCORN" in last else None
    properties = Properties(shape)
    for keyword in deck:
        with inside(keyword.place):
            properties.apply(keyword)
    properties.finish()
    pillars, depths = geometry or _block_centred(last, properties)

    notes.append(UPWARD_NOTE)
    metres = _METRES[_unit(last)]
    if metres != 1:
        notes.append(CONVERSION_NOTES[metres])
    active = _active(properties, notes)
    raw = corner_point_cells(pillars, depths, active, metres, _pinch(last, notes))
    raw.notes = notes
    _add_data(raw, properties, active)
    _add_sides(raw, deck, active)
    add_multipliers(raw, deck, active)
    if properties.passed_over:
        notes.append(
            f"Passed over {', '.join(properties.passed_over)}, but for any cell arrays before SUMMARY: "
            "the fluid, the initial state and the wells are the case's."
        )
    if properties.not_applied:
        notes.append(f"Did not apply {', '.join(properties.not_applied)}.")
    return raw


def _active(properties: Properties, notes: list[str]) -> Booleans:
    listed = properties.arrays.pop("ACTNUM", np.ones(properties.shape)) > 0
    if not listed.any():
        raise FormatError("ACTNUM leaves no active cell")
    active, causes = listed, list[str]()
    stated = properties.arrays.get("PORV", np.nan) > 0
    for name in ("PORO", "NTG", "MULTPV", "PORV"):
        values = properties.arrays.get(name, np.ones(1))
        lacking = (values == 0) | (np.isnan(values) & (name == "PORO"))
        if np.any(empty := active & np.logical_not(stated) & lacking):
            active, causes = active & ~empty, [*causes, name]
    cause = f"{' or '.join(causes)} gives no pore volume"
    if not active.any():
        raise FormatError(f"no cell is active, since {cause}")
    if not active.all():
        empty_ones = f", {(listed & ~active).sum()} of them because {cause}" if causes else ""
        notes.append(f"Left out {(~active).sum()} inactive cells of {active.size}{empty_ones}.")
    return active


def _pinch(last: dict[str, Keyword], notes: list[str]) -> float:
    if "PINCH" not in last:
        return 0.0
    with inside(last["PINCH"].place):
        threshold = number(items(last["PINCH"].records[0], 1)[0] or "0.001")
        if not 0 <= threshold < np.inf:
            raise FormatError("the threshold must be a thickness")
    notes.append(
        f"Of PINCH, applied only the threshold of {threshold:g}, up to a quarter of a cell's thickness."
    )
    return threshold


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
        is_radial = (radial or "F").upper().startswith("T") or last.keys() & {"RADIAL", "SPIDER"}
        if is_radial or integer(reservoirs or "1") > 1:
            raise FormatError("radial grids and several reservoirs are not supported")
        expect_room(BYTES_PER_CELL * math.prod(shape), "the grid")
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
        return last[name].array(math.prod(shape)).reshape(shape)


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
    raw.groups |= {f"layer_{k + 1}": places for k, places in by_value(np.nonzero(active)[0])}


def _add_sides(raw: RawMesh, deck: list[Keyword], active: Booleans) -> None:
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
                add(name.strip(), solid[index_box(limits, active.shape)], side)
