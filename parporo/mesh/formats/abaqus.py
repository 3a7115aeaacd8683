"""Abaqus input files: instances are put in place, and sets and surfaces become groups."""

from __future__ import annotations

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.abaqus_deck import FACES, cards
from parporo.mesh.formats.abaqus_model import Members, Model, Scope
from parporo.mesh.formats.cells import NodeLabels, concatenate, extend, standard_block
from parporo.mesh.formats.matching import outer_sides
from parporo.mesh.formats.source import FormatError, inside
from parporo.mesh.raw import RawMesh


def read(path: Path) -> RawMesh:
    model = Model(cards(path))
    raw = _Assembly(model).raw
    if model.ignored:
        if not raw.place_count:
            raise FormatError(f"no element has a supported type: {', '.join(model.ignored)}")
        raw.notes.append(f"Left out what is not supported: {', '.join(model.ignored)}.")
    if model.axisymmetric:
        raw.notes.append("The elements are axisymmetric in the file. Only mesh.axisymmetric makes them so.")
    return raw


def _placed(points: Floats, placement: Floats) -> Floats:
    """Translate by the first row, then turn about the axis through the two points of the second."""
    if len(placement):
        points = points + placement[0, :3]
    if len(placement) < 2 or placement[1, 6] == 0:
        return points
    origin, axis, degrees = placement[1, :3], placement[1, 3:6] - placement[1, :3], placement[1, 6]
    if not axis.any():
        raise FormatError("the axis of rotation has no length")
    axis, cosine, sine = axis / np.linalg.norm(axis), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    if degrees % 90 == 0:
        cosine, sine = np.round(cosine), np.round(sine)
    arms = points - origin
    return origin + cosine * arms + sine * np.cross(axis, arms) + (1 - cosine) * np.outer(arms @ axis, axis)


class _Assembly:
    """All instances in one numbering, in the file's order, and then what stands outside them."""

    def __init__(self, model: Model) -> None:
        self.model, self.raw = model, RawMesh(np.empty((0, 3)), [])
        self.numberings: dict[tuple[str, str], tuple[NodeLabels, int]] = {}
        self.materials: dict[str, Integers] = {}
        scopes = model.instances | {"": model.root}
        points, labels = [], []
        for key, scope in scopes.items():
            with inside(f"instance {scope.name}" if key else "the model"):
                points.append(_placed(np.concatenate([np.empty((0, 3)), *scope.points]), scope.placement))
                labels.append(concatenate([element_labels for _, element_labels, _ in scope.elements]))
                self._add_cells(key, scope, labels[-1], sum(map(len, points[:-1])))
        self.raw.points, self.raw.labels = np.concatenate(points), concatenate(labels)
        sizes = [len(block) for block in self.raw.blocks]
        self.shapes = np.repeat([block.shape for block in self.raw.blocks], sizes)
        self.dimensions = np.repeat([block.dimension for block in self.raw.blocks], sizes)
        if self.raw.place_count:
            for key, scope in scopes.items():
                self._add_groups(key, scope)
            self._rename_shadowed_materials()
            self._drop_shadowed_node_sets()

    def _add_cells(self, key: str, scope: Scope, labels: Integers, first_node: int) -> None:
        nodes, first_place = NodeLabels(concatenate(scope.node_labels), "node"), self.raw.place_count
        self.numberings["nset", key] = nodes, first_node
        self.numberings["elset", key] = NodeLabels(labels, "element"), first_place
        for shape, _, rows in scope.elements:
            self.raw.blocks.append(standard_block(shape, nodes(rows) + first_node))
        if key:
            extend(self.raw.groups, scope.name, np.arange(first_place, self.raw.place_count))

    def _find(self, kind: str, members: Members, own: str) -> Integers:
        """Like Abaqus, pass over labels that are not defined."""
        parts = []
        for instance, labels in members:
            numbering, first = self.numberings[kind, instance or own]
            if isinstance(labels, range):  # which may be far longer than the mesh
                low, high = np.searchsorted(numbering.labels, [labels.start, labels.stop])
                known = numbering.labels[low:high]
                labels = known[(known - labels.start) % labels.step == 0]
            found = numbering.find(labels)
            parts.append(found[found >= 0] + first)
        return np.unique(concatenate(parts))

    def _names(self, key: str, scope: Scope, name: str, outside: bool) -> list[str]:
        """An instance's set is `Instance.Set`, and also part of `Set` unless the assembly has its own."""
        name = self.model.spellings[name]
        return [f"{scope.name}.{name}", *([] if outside else [name])] if key else [name]

    def _add_groups(self, key: str, scope: Scope) -> None:
        raw, root = self.raw, self.model.root
        for (kind, name), members in scope.sets.items():
            found = self._find("nset" if kind == "nset" else "elset", members, key)
            if kind == "material":
                names = [] if ("elset", name) in scope.sets | root.sets else [self.model.spellings[name]]
                extend(self.materials, self.model.spellings[name], found)
            else:
                names = self._names(key, scope, name, (kind, name) in root.sets)
            if kind == "nodes of":
                found = self._nodes_of(found)
            for shown in names:
                extend(raw.groups if kind in ("elset", "material") else raw.node_groups, shown, found)
        for name, faces in scope.surfaces.items():
            for members, face in faces:
                places = self._find("elset", members, key)
                with inside(f"surface {self.model.spellings[name]}"):
                    sides = self._sides(places[self.dimensions[places] == raw.dimension], face)
                for shown in self._names(key, scope, name, name in root.surfaces):
                    extend(raw.side_groups, shown, sides)
                    if not re.fullmatch(r"e\d|end\d", face):
                        extend(raw.groups, shown, places[self.dimensions[places] < raw.dimension])

    def _nodes_of(self, places: Integers) -> Integers:
        parts = [np.asarray(block.nodes)[np.isin(own, places)] for block, own in self.raw.placed_blocks()]
        return np.unique(concatenate([nodes.ravel() for nodes in parts]))

    def _sides(self, places: Integers, face: str) -> Integers:
        if not face:
            return self._free_sides[np.isin(self._free_sides[:, 0], places)]
        sides = np.zeros((0, 2), dtype=np.int64)
        for shape in np.unique(self.shapes[places]) if face not in ("spos", "sneg") else ():
            if not re.fullmatch(r"[se][1-6]", face) or int(face[1]) > len(FACES.get(shape, ())):
                raise FormatError(f"a {shape} has no face {face.upper()!r}")
            chosen = places[self.shapes[places] == shape]
            numbers = np.full(len(chosen), FACES[shape][int(face[1]) - 1])
            sides = np.concatenate([sides, np.column_stack([chosen, numbers])])
        return sides

    @cached_property
    def _free_sides(self) -> Integers:
        return outer_sides(self.raw)

    def _rename_shadowed_materials(self) -> None:
        """An element set keeps a name that it shares with a material; mostly they hold the same cells."""
        groups = self.raw.groups
        for name, places in self.materials.items():
            named = groups.get(name, np.empty(0, dtype=np.int64))
            if len(np.setxor1d(named, places)):
                extend(groups, f"material_{name}", np.unique(places))
                self.raw.notes.append(f"The material '{name}' is 'material_{name}': a set has its name.")

    def _drop_shadowed_node_sets(self) -> None:
        """A surface, or a set of boundary elements, is more exact than the node set of the same name."""
        raw = self.raw
        for name in list(raw.node_groups):
            places = raw.groups.get(name, np.empty(0, dtype=np.int64))
            if name in raw.side_groups or (self.dimensions[places] == raw.dimension - 1).any():
                del raw.node_groups[name]
