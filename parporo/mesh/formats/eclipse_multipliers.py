"""An Eclipse deck's transmissibility multipliers, gathered on the six sides of each cell."""

from __future__ import annotations

from fnmatch import fnmatchcase

import numpy as np

from parporo.arrays import Booleans
from parporo.mesh.formats.eclipse_records import Keyword, items, number
from parporo.mesh.formats.source import FormatError, inside
from parporo.mesh.raw import RawMesh
from parporo.mesh.repair.axes import MULTIPLIERS

# In the order of that array's columns, with their rows of `SIDES`.
_SIDES = {"MULTX": 1, "MULTY": 2, "MULTZ": 4, "MULTX-": 3, "MULTY-": 0, "MULTZ-": 5}


def add_multipliers(raw: RawMesh, deck: list[Keyword], active: Booleans) -> None:
    """Give the mesh the array `MULTIPLIERS`, if any is not one. It must have its data and its faults."""
    used, factors = [], {}
    for name, side in _SIDES.items():
        values = raw.cell_data.get(name, np.ones(1))
        if not (np.isfinite(values) & (values >= 0)).all():
            raise FormatError(f"{name} must be finite, and not negative")
        factors[side] = np.broadcast_to(values, int(active.sum())).copy()
        used += [name] * bool((values != 1).any())
    for name, factor in _fault_factors(deck, raw.notes).items():
        cells, sides = np.unique(np.reshape(raw.side_groups.get(name, []), (-1, 2)).astype(int), axis=0).T
        for side, values in factors.items():
            values[cells[sides == side]] *= factor
        used += ["MULTFLT"] * (factor != 1)
    if used:
        raw.cell_data[MULTIPLIERS] = np.column_stack([np.argwhere(active)[:, ::-1], *factors.values()])
        raw.notes.append(f"Took {', '.join(dict.fromkeys(used))} as barriers to flow between cells.")


def _fault_factors(deck: list[Keyword], notes: list[str]) -> dict[str, float]:
    """Within a section a fault's last factor holds, and that of EDIT multiplies that of GRID."""
    records = [record for keyword in deck if keyword.name == "FAULTS" for record in keyword.records]
    faults = dict.fromkeys((items(record, 8)[0] or "").strip() for record in records)
    sections: list[dict[str, float]] = [{}]
    for keyword in deck:
        if keyword.name == "EDIT":
            sections.append({})
        if keyword.name == "SCHEDULE":
            break
        for record in keyword.records if keyword.name == "MULTFLT" else ():
            with inside(keyword.place):
                pattern, value = items(record, 3)[:2]
                if not pattern or not 0 <= (factor := number(value or "1")) < np.inf:
                    raise FormatError("a record must have a fault's name and a factor that is not negative")
            named = [name for name in faults if fnmatchcase(name.upper(), pattern.strip().upper())]
            if not named:
                notes.append(f"Did not apply MULTFLT to {pattern.strip()!r}, which FAULTS does not name.")
            sections[-1] |= dict.fromkeys(named, factor)
    return {name: float(np.prod([given.get(name, 1.0) for given in sections])) for name in faults}
