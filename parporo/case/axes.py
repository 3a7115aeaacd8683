"""The `axes` and `net_to_gross` of a `[[material]]`, with the defaults that a corner-point grid brings."""

from __future__ import annotations

from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.expressions.external import cell_array
from parporo.expressions.graph import ONE, ZERO, Node
from parporo.materials.axes import Axes, bedding
from parporo.mesh.repair.axes import AXES


def read_axes(section: Section, data: DataReader, default: str = "xyz") -> Axes | None:
    """None for x, y and z. Collective."""
    axes = section["axes"] or default
    if isinstance(axes, Section):
        if data.dimension == 2 and "azimuth" in axes:
            raise axes.error("azimuth", "has no meaning in 2D, where a positive dip falls towards x")
        if data.dimension == 3 and "azimuth" not in axes:
            raise axes.error("azimuth", 'is missing; "90 deg" dips towards x, and 0 towards y')
        return bedding(
            data.nodes(axes, "dip")[0], data.nodes(axes, "azimuth")[0] if "azimuth" in axes else None
        )
    if axes == "xyz":
        return None
    if not data.source.find_grid_axes():
        raise section.error("axes", "`grid` needs a corner-point grid; give {dip, azimuth} for another mesh")
    key = f"{section.key}.axes"
    return [[cell_array(AXES, 3 * axis + part, key) for part in range(3)] for axis in range(3)]


def read_net_to_gross(section: Section, data: DataReader, from_the_grid: bool) -> Node:
    if "net_to_gross" in section:
        return data.nodes(section, "net_to_gross")[0]
    return cell_array("NTG") if from_the_grid and "NTG" in data.source.mesh.local.cell_data else ONE


def thinned(tensor: list[list[Node]], share: Node) -> list[list[Node]]:
    """The tensor with its first two axes multiplied by `share`. It stays symmetric and definite."""
    factors = (ONE, share**0.5, share)
    return [
        [entry if entry is ZERO else entry * factors[(i < 2) + (j < 2)] for j, entry in enumerate(row)]
        for i, row in enumerate(tensor)
    ]
