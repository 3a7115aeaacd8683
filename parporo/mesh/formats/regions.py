"""Groups from integer cell arrays, for formats that have no groups of their own."""

from __future__ import annotations

import re

import numpy as np

from parporo.mesh.formats.cells import MOST_GROUPS, by_value, extend
from parporo.mesh.raw import RawMesh

# In order of preference, without case or punctuation.
_REGION_ARRAYS = ["attribute", "materialids", "gmshphysical", "cellentityids", "nametoread", "meditref"]
_REGION_ARRAYS += ["celltags", "region", "regions", "regionid", "regionids", "materialid", "material"]
_REGION_ARRAYS += ["materials", "matid", "subdomain", "subdomains", "objectid", "blockid", "zone", "facies"]
_IDENTIFIERS = re.compile(r"vtk|bulk|global|pedigree|original|(cell|element|file)?(ids?|index)$")
_MOST_VALUES = 64


def add_array_groups(raw: RawMesh) -> None:
    """Value 3 of the main array gives the group `3`, and of any other array, such as `layer`, `layer_3`.

    The arrays must have a row for each place.
    """
    arrays = {}
    for name, values in raw.cell_data.items():
        plain = re.sub(r"[\W_]", "", name.lower())
        if values.ndim != 1 or _IDENTIFIERS.match(plain):
            continue
        if plain in _REGION_ARRAYS:
            known = values[~np.isnan(values)]
            is_whole = ((known == np.floor(known)) & (abs(known) < 2**53)).all()
            if is_whole and len(np.unique(known)) <= MOST_GROUPS:
                arrays[name] = _REGION_ARRAYS.index(plain)
        elif values.dtype.kind in "iu" and len(np.unique(values)) <= _MOST_VALUES:
            arrays[name] = len(_REGION_ARRAYS)
    main = min(arrays, key=arrays.__getitem__, default=None)
    if main is not None and len(arrays) > 1 and arrays[main] == len(_REGION_ARRAYS):
        main = None
    for name in arrays:
        places = np.flatnonzero(~np.isnan(raw.cell_data[name]))
        for value, members in by_value(raw.cell_data[name][places].astype(np.int64)):
            extend(raw.groups, str(value) if name == main else f"{name}_{value}", places[members])
