"""The parts, instances and sets of an Abaqus input file, still by the file's own labels."""

from __future__ import annotations

import re
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.abaqus_deck import Card, element_shape
from parporo.mesh.formats.parsing import integers, whole
from parporo.mesh.formats.source import BYTES_PER_CELL, FormatError, expect_room, inside, spend

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
_CLOSED = ("part", "instance", "assembly")
_BYTES_PER_MEMBER = 2**10  # as long to parse as one entry of a set takes to look up

# Labels, or a range of them, in the instance of this name in lower case; "" is the set's own scope.
Members = list[tuple[str, Integers | range]]


@dataclass
class Scope:
    """A part, an instance, or all that stands outside them. Sets are keyed by kind and lower-case name."""

    name: str = ""
    node_labels: list[Integers] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    elements: list[tuple[str, Integers, Integers]] = field(default_factory=list)  # shape, labels, nodes
    sets: dict[tuple[str, str], Members] = field(default_factory=dict)
    surfaces: dict[str, list[tuple[Members, str]]] = field(default_factory=dict)  # members and their face
    placement: Floats = field(default_factory=lambda: np.zeros((0, 7)))


def _repeated(members: Members) -> Members:
    """Sets that each name the one before twice would double without end."""
    spend(sum(_BYTES_PER_MEMBER + getattr(labels, "nbytes", 0) for _, labels in members))
    return list(members)


class Model:
    def __init__(self, cards: Iterable[Card]) -> None:
        self.root = self.scope = Scope()
        self.parts: dict[str, Scope] = {}
        self.instances: dict[str, Scope] = {}
        self.spellings: dict[str, str] = {}
        self.ignored: dict[str, None] = {}
        self.axisymmetric = False
        self._copied_cells = 0
        self._origin, self._axes = np.zeros(3), np.eye(3)
        unclosed: list[str] = []
        waiting: list[Card] = []
        for card in cards:
            if card.keyword in ("surface", "solidsection"):  # which may come before their sets
                waiting.append(card)
                continue
            if card.keyword.removeprefix("end") in _CLOSED:
                self._add_all(waiting)
                self.scope, waiting = self.root, []
                unclosed = [*unclosed, card.keyword] if card.keyword in _CLOSED else unclosed[:-1]
            self._add_all([card])
        if unclosed:
            raise FormatError(f"*End {unclosed[-1].title()} is missing; is the file cut short?")
        self._add_all(waiting)
        if not self.instances and not self.root.elements:
            self.instances = self.parts  # an export of parts alone

    def _key(self, name: str) -> str:
        """Abaqus ignores case; a name is shown as first written."""
        self.spellings.setdefault(name.lower(), name)
        return name.lower()

    def _add_all(self, cards: list[Card]) -> None:
        for card in cards:
            with inside(card.line):
                self._add(card)

    def _add(self, card: Card) -> None:
        if card.keyword in ("part", "instance"):
            self._open(card)
        elif card.keyword == "system":
            self._system(card)
        elif card.keyword == "node":
            self._nodes(card)
        elif card.keyword == "element":
            self._elements(card)
        elif card.keyword in ("nset", "elset"):
            self._set(card)
        elif card.keyword == "surface":
            self._surface(card)
        elif card.keyword == "solidsection" and "material" in card.parameters:
            members = self._named("elset", card.parameter("elset"), "", required=False)
            self._extend("material", card.parameter("material"), members)
        elif card.keyword in _GENERATORS:
            raise FormatError("generated nodes and elements are not supported; write the mesh out in full")

    def _extend(self, kind: str, name: str, members: Members) -> None:
        self.scope.sets.setdefault((kind, self._key(name)), []).extend(members)

    def _open(self, card: Card) -> None:
        name = card.parameter("name")
        self._origin, self._axes = np.zeros(3), np.eye(3)
        if card.keyword == "part":
            self.scope = self.parts[name.lower()] = Scope(name)
            return
        if card.parameter("part").lower() not in self.parts:
            raise FormatError("the part is not defined")
        part = self.parts[card.parameter("part").lower()]
        self._copied_cells += sum(len(labels) for _, labels, _ in part.elements)
        expect_room(BYTES_PER_CELL * self._copied_cells, "the instances")
        self.scope = self.instances[name.lower()] = deepcopy(part)
        self.scope.name, self.scope.placement = name, card.labelled_rows(7)

    def _system(self, card: Card) -> None:
        """The origin, a point on the new x axis and one in the new xy plane; each may be left out."""
        rows = card.labelled_rows(6)
        self._origin, self._axes = rows[0, :3] if len(rows) else np.zeros(3), np.eye(3)
        if len(rows) and len(card.lines()[0]) > 3:
            first = rows[0, 3:] - self._origin
            third = np.cross(first, rows[1, :3] - self._origin) if len(rows) > 1 else np.array([0, 0, 1.0])
            second = np.cross(third, first)
            axes = np.array([np.cross(second, third), second, third])
            self._axes = axes / np.linalg.norm(axes, axis=1)[:, None]

    def _nodes(self, card: Card) -> None:
        rows, system = card.labelled_rows(4), card.parameters.get("system", "r").lower()
        labels, points = whole(rows[:, 0]), rows[:, 1:]
        if system in ("c", "s"):
            radius, angle, height = points[:, 0], np.radians(points[:, 1]), points[:, 2]
            if system == "s":
                radius, height = radius * np.cos(np.radians(height)), radius * np.sin(np.radians(height))
            points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
        self.scope.node_labels.append(labels)
        self.scope.points.append(self._origin + points @ self._axes)
        if card.parameters.get("nset"):
            self._extend("nset", card.parameters["nset"], [("", labels)])

    def _elements(self, card: Card) -> None:
        kind, labels = card.parameter("type").upper(), np.empty(0, dtype=np.int64)
        if known := element_shape(kind):
            shape, count = known
            rows = card.element_rows(count)
            labels, nodes = rows[:, 0], rows[:, 1 : 1 + count]
            self.scope.elements.append(
                (shape, labels, nodes[:, [0, 2, 1]] if known == ("line", 3) else nodes)
            )
            self.axisymmetric |= "AX" in kind
        else:
            self.ignored[kind] = None
        if card.parameters.get("elset"):
            self._extend("elset", card.parameters["elset"], [("", labels)])

    def _set(self, card: Card) -> None:
        kind, instance = card.keyword, card.parameters.get("instance", "").lower()
        if instance and instance not in self.instances:
            raise FormatError("the instance is not defined")
        members: Members = []
        if kind == "nset" and "elset" in card.parameters:
            self._extend(
                "nodes of", card.parameter("nset"), self._named("elset", card.parameter("elset"), instance)
            )
        elif "generate" in card.parameters:
            for first, last, step in whole(card.labelled_rows(3)).tolist():
                members.append((instance, range(first, last + 1, max(step, 1))))
        elif re.search(rb"[^\d\s,]", card.data):
            for line in card.lines():
                members += [part for name in line for part in self._named(kind, name, instance)]
        else:
            members.append((instance, integers(card.data.replace(b",", b" "))))
        self._extend(kind, card.parameter(kind), members)

    def _named(self, kind: str, name: str, instance: str, required: bool = True) -> Members:
        """A label or a set, perhaps with its instance and a dot before it."""
        name = name.lower()
        if not instance and (kind, name) in self.scope.sets:
            return _repeated(self.scope.sets[kind, name])
        prefix, _, rest = name.removeprefix("assembly.").partition(".")
        if rest and prefix in self.instances:
            instance, name = prefix, rest
        if re.fullmatch(r"[0-9]{1,15}", name):
            return [(instance, np.array([int(name)]))]
        if instance and (kind, name) in self.instances[instance].sets:
            return [(instance, labels) for _, labels in _repeated(self.instances[instance].sets[kind, name])]
        if required:
            raise FormatError(f"the set {name!r} is not defined")
        return []

    def _surface(self, card: Card) -> None:
        kind, name = card.parameters.get("type", "element").lower(), card.parameter("name")
        if "combine" in card.parameters or "crop" in card.parameters or kind not in ("element", "node"):
            self.ignored[f"surface {name}"] = None
        elif kind == "node":
            self._extend(
                "nset", name, [part for line in card.lines() for part in self._named("nset", line[0], "")]
            )
        else:
            faces: dict[str, Members] = {}
            for line in card.lines():
                faces.setdefault("".join(line[1:2]).lower(), []).extend(self._named("elset", line[0], ""))
            self.scope.surfaces.setdefault(self._key(name), []).extend((v, k) for k, v in faces.items())
