"""Exodus II: element blocks, side, node and element sets, attributes and element variables."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.formats.cells import (
    concatenate,
    extend,
    from_one,
    polygon_block,
    polyhedron_block,
    standard_block,
)
from parporo.mesh.formats.matching import outer_sides
from parporo.mesh.formats.netcdf import NetcdfVariables, open_netcdf, text_of
from parporo.mesh.formats.parsing import whole
from parporo.mesh.formats.source import FormatError, expect_count, inside
from parporo.mesh.raw import SIDES, CellBlock, RawMesh
from parporo.mesh.repair.loops import join

# Exodus itself goes by the first three letters of an element type.
_SHAPES = {"hex": "hexahedron", "tet": "tetrahedron", "wed": "wedge", "pyr": "pyramid", "tri": "triangle"}
_SHAPES |= {"qua": "quadrilateral", "she": "quadrilateral"}
_SHAPES |= dict.fromkeys(("bar", "bea", "tru", "edg", "rod", "lin"), "line")
_SHAPES |= dict.fromkeys(("sph", "cir", "poi", "nod", "par"), "vertex")
_SHELL_FACES = 2  # its two faces are a shell's first sides


def read(path: Path) -> RawMesh:
    with open_netcdf(path) as file:
        raw = RawMesh(_points(file), [])
        kinds, members = [], {}
        shells_are_lines = raw.points.shape[1] == 2 and not _only_shells(file)
        for index, names in _entities(file, "eb"):
            if f"connect{index}" in file or f"facconn{index}" in file:
                with inside(f"block {names[0]}"):
                    block, kind = _block(file, index, len(raw.points), shells_are_lines)
                members[index] = raw.place_count + np.arange(len(block))
                raw.blocks.append(block)
                kinds.append(kind)
                for name in names:
                    extend(raw.groups, name, members[index])
        raw.labels = _list(file, "elem_num_map") if "elem_num_map" in file else np.arange(raw.place_count) + 1
        expect_count(len(raw.labels), raw.place_count, "element numbers")
        _add_side_sets(file, raw, kinds)
        _add_other_sets(file, raw)
        _add_data(file, raw, members)
    return raw


def _variable(file: NetcdfVariables, name: str) -> Floats:
    if name not in file:
        raise FormatError(f"the variable {name!r} is missing")
    return file.read(name)


def _list(file: NetcdfVariables, name: str) -> Integers:
    return whole(_variable(file, name)).ravel()


def _names(file: NetcdfVariables, name: str) -> list[str]:
    return [text_of(row.tobytes()) for row in np.atleast_1d(file.read(name))] if name in file else []


def _entities(file: NetcdfVariables, prefix: str) -> Iterator[tuple[int, list[str]]]:
    """For each block or set, the index in its variables' names, then its name if any and its number."""
    numbers = _list(file, f"{prefix}_prop1").tolist() if f"{prefix}_prop1" in file else []
    names = dict(enumerate(_names(file, f"{prefix}_names")))
    for row, number in enumerate(numbers):
        others = [] if str(number) in names.values() else [str(number)]
        yield row + 1, [names[row], *others] if names.get(row) else others or [f"{prefix}_{number}"]


def _points(file: NetcdfVariables) -> Floats:
    if "coordx" in file:
        axes = [file.read(name).ravel() for name in ("coordx", "coordy", "coordz") if name in file]
    else:
        axes = list(np.atleast_2d(_variable(file, "coord")))
    if len(axes) not in (2, 3) or len({axis.shape for axis in axes}) > 1 or axes[0].dtype.kind != "f":
        raise FormatError("the nodes do not have two or three coordinates each")
    return np.column_stack(axes)


def _rows(file: NetcdfVariables, counts: str, values: str, limit: int, what: str) -> Ragged:
    rows = Ragged.from_counts(_list(file, counts), from_one(_list(file, values), limit, what))
    if (rows.counts < 0).any() or rows.offsets[-1] != len(rows.values):
        raise FormatError(f"the counts in {counts!r} do not fit {values!r}")
    return rows


def _only_shells(file: NetcdfVariables) -> bool:
    """In the plane a shell is a line, unless there is nothing else to make a mesh of."""
    names = [f"connect{index}" for index, _ in _entities(file, "eb")]
    return all("shell" in file.attribute(name, "elem_type").lower() for name in names if name in file)


def _block(
    file: NetcdfVariables, index: int, node_count: int, shells_are_lines: bool
) -> tuple[CellBlock, str]:
    if f"facconn{index}" in file:
        faces = join([_face_block(file, number, node_count) for number, _ in _entities(file, "fa")])
        cells = _rows(file, f"ebepecnt{index}", f"facconn{index}", len(faces), "face")
        return polyhedron_block(faces.take(cells.values), cells.counts), "nfaced"
    kind = file.attribute(f"connect{index}", "elem_type").lower()
    if kind.startswith("nsi"):
        return polygon_block(_rows(file, f"ebepecnt{index}", f"connect{index}", node_count, "node")), kind
    nodes = from_one(whole(file.read(f"connect{index}")), node_count, "node")
    if kind[:3] not in _SHAPES or nodes.ndim != 2:
        raise FormatError(f"the element type {kind!r} is not supported")
    shape = _SHAPES[kind[:3]]
    if kind.startswith("she"):
        shape = {2: "line", 3: "triangle", 6: "triangle", 7: "triangle"}.get(nodes.shape[1], shape)
        if shells_are_lines and nodes.shape[1] == 3:
            shape = "line"
    return standard_block(shape, nodes), kind


def _face_block(file: NetcdfVariables, index: int, node_count: int) -> Ragged:
    if f"fbepecnt{index}" in file:
        return _rows(file, f"fbepecnt{index}", f"fbconn{index}", node_count, "node")
    nodes = np.atleast_2d(whole(_variable(file, f"fbconn{index}")))
    return Ragged.from_table(from_one(nodes, node_count, "node"))


def _add_side_sets(file: NetcdfVariables, raw: RawMesh, kinds: list[str]) -> None:
    sets = []
    for index, names in _entities(file, "ss"):
        if f"elem_ss{index}" in file:
            with inside(f"side set {names[0]}"):
                places = from_one(_list(file, f"elem_ss{index}"), raw.place_count, "element")
                sides = _list(file, f"side_ss{index}") - 1
                expect_count(len(sides), len(places), "sides")
            sets.append((names, places, sides))
    if not sets:
        return
    used = np.concatenate([np.column_stack([places, sides]) for _, places, sides in sets])
    counts, dimensions = raw.by_place(_side_counts), raw.by_place(lambda block: block.dimension)
    skipped = np.zeros_like(counts)
    # One writer numbers all blocks of a kind alike, so they are judged together.
    alike: dict[tuple[str, bool], list[Integers]] = {}
    for (block, places), kind in zip(raw.placed_blocks(), kinds, strict=True):
        if block.shape in ("triangle", "quadrilateral"):
            alike.setdefault((block.shape, "shell" in kind), []).append(places)
    for (shape, is_shell), parts in alike.items():
        places = concatenate(parts)
        skipped[places] = _SHELL_FACES * _faces_come_first(
            raw, shape, is_shell, used[np.isin(used[:, 0], places)]
        )
    for names, places, sides in sets:
        sides, top = sides - skipped[places], dimensions[places] == raw.dimension
        if (top & ((sides < -skipped[places]) | (sides >= counts[places]))).any():
            raise FormatError(f"side set {names[0]}: an element has no side of the number given")
        for name in names:
            extend(raw.side_groups, name, np.column_stack([places, sides])[top & (sides >= 0)])
            extend(raw.groups, name, places[sides < 0])


def _faces_come_first(raw: RawMesh, shape: str, is_shell: bool, used: Integers) -> bool:
    """Whether edges are numbered from 3, as a shell's are. `used` is (sides, 2): a place and a side from 0.

    Cubit numbers shells so even in the plane. Exodus takes a TRI in space for a shell; some writers do not.
    """
    sides, in_space = used[:, 1], raw.points.shape[1] == 3
    if not len(sides) or raw.dimension == 3 or sides.max() >= len(SIDES[shape]):
        return in_space or is_shell
    if sides.min() < _SHELL_FACES:
        return in_space and is_shell
    if is_shell or not (in_space and shape == "triangle"):
        return is_shell
    # Only side 3 is used, which both numberings have. Side sets mostly lie on the outside.
    outer = outer_sides(raw)
    as_shell, as_plane = (np.isin(used[:, 0], outer[outer[:, 1] == side, 0]).sum() for side in (0, 2))
    if as_shell == as_plane:
        raw.notes.append(
            "Took side 3 of a TRI for its third edge, but some writers mean the first. "
            "If the side sets are misplaced, export the mesh with two coordinates."
        )
    return bool(as_shell > as_plane)


def _side_counts(block: CellBlock) -> Integers | int:
    if block.face_counts is not None:
        return block.face_counts
    return block.nodes.counts if isinstance(block.nodes, Ragged) else len(SIDES.get(block.shape, ()))


def _add_other_sets(file: NetcdfVariables, raw: RawMesh) -> None:
    """Each kind of set is numbered apart, so a number or a name that is taken gets a prefix."""
    for prefix, variable, word, target, taken, count in (
        ("ns", "node_ns", "node", raw.node_groups, set(raw.side_groups), len(raw.points)),
        ("els", "elem_els", "element", raw.groups, set(raw.groups), raw.place_count),
    ):
        for index, names in _entities(file, prefix):
            # MOOSE repeats each side set as a node set of the same name.
            clashes = names[0] in taken and not names[0].isdigit()
            if f"{variable}{index}" in file and not (clashes and word == "node"):
                with inside(f"{word} set {names[0]}"):
                    members = from_one(_list(file, f"{variable}{index}"), count, word)
                for name in names:
                    extend(target, f"{word}set_{name}" if name in taken else name, members)
                if clashes:
                    raw.notes.append(
                        f"Renamed the element set '{names[0]}' to 'elementset_{names[0]}': "
                        "a block has its name."
                    )
    unread = [
        f"{word} set {names[0]}"
        for prefix, word in (("fs", "face"), ("es", "edge"))
        for _, names in _entities(file, prefix)
    ]
    if unread:
        raw.notes.append(f"Left out what is not supported: {', '.join(unread)}.")


def _add_data(file: NetcdfVariables, raw: RawMesh, members: dict[int, Integers]) -> None:
    """Attributes, and variables at the last time step. Blocks without a value hold NaN."""

    def store(name: str, places: Integers, values: Floats) -> None:
        if values.dtype.kind not in "iuf":
            raise FormatError(f"the values of {name!r} are not numbers")
        expect_count(values.size, len(places), f"values of {name!r}")
        if name not in raw.cell_data:
            raw.cell_data[name] = np.full(raw.place_count, np.nan)
        raw.cell_data[name][places] = values.ravel()

    variables = _names(file, "name_elem_var")
    for index, places in members.items():
        if f"attrib{index}" in file:
            names = dict(enumerate(_names(file, f"attrib_name{index}")))
            for column, attribute in enumerate(np.atleast_2d(file.read(f"attrib{index}")).T):
                if names.get(column):
                    store(names[column], places, attribute)
        for number, name in enumerate(variables, start=1):
            key = f"vals_elem_var{number}eb{index}"
            if key in file and (values := file.read_last(key)) is not None:
                store(name or f"variable_{number}", places, values)
