"""`[mesh.burden]`, and the flag of `parporo convert` that stands for it."""

from __future__ import annotations

from collections.abc import Sequence

from parporo.case.schema import SCHEMA
from parporo.case.sections import Section
from parporo.mesh.burden.extent import Burden
from parporo.mesh.mesh import AnyMesh

_KEYS = ("surface", "below", "sides")


def read_burden(mesh: Section) -> Burden | None:
    if "burden" not in mesh:
        return None
    if not mesh["glue"]:
        raise mesh.error(
            "burden", "would close the slits that mesh.glue = false keeps; leave out one of them"
        )
    surface, below, sides = (mesh["burden"][name] for name in _KEYS)
    ring = "axisymmetric" in mesh and mesh["axisymmetric"]
    return Burden(surface, below, sides, ring=ring, generated="cells" in mesh)


def burden_of_flag(lengths: Sequence[str], glue: bool) -> Burden | None:
    table = {"glue": glue, "burden": dict(zip(_KEYS, lengths, strict=True))}
    return read_burden(Section("mesh", SCHEMA["mesh"], table))


def with_burden(mesh: AnyMesh, burden: Burden) -> AnyMesh:
    """Imports the carving only for the cases that need it."""
    from parporo.mesh.burden.surround import surround

    return surround(mesh, burden)
