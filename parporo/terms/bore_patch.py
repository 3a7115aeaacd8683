"""The form c_h on the cells around a well, with one mobility and a known pressure or flux on their rim."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.cells import Facets
from parporo.geometry.products import pick
from parporo.hho.swip import TOP_DEGREE_PENALTY, darcy_operators
from parporo.parallel.collective import collective, on_root
from parporo.spaces.points import by_batch
from parporo.spaces.space import Space
from parporo.terms.darcy_form import DarcyForm

Columns = dict[str, Any]


def gathered(space: Space, parts: list[Columns]) -> Columns:
    """The rows of all ranks' parts, in the order of their `id`, whatever the partition. Collective."""
    parts = [part for theirs in space.comm.allgather(parts) for part in theirs]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(joined["id"], kind="stable")
    return {name: column[order] for name, column in joined.items()}


def beside(space: Space, chosen: Booleans) -> Booleans:
    """(local faces, 2): whether the cell on each side is among the chosen owned ones. Collective."""
    ghosted = np.zeros(space.mesh.cells.count + 1, dtype=bool)
    ghosted[: len(chosen)] = chosen
    space.mesh.cells.update(ghosted[:-1])
    return np.asarray(ghosted[space.mesh.local.face_cells])


class BorePatch:
    """Some cells with one `mobility`, (dimension, dimension). `drained` is by local face. All is collective.

    sides: a row for each facet of each cell, on all ranks. `id` is twice the facet's plus the side.
    rim: which of those have no second cell in the patch. The axis is no rim.
    """

    def __init__(
        self, space: Space, darcy: DarcyForm, chosen: Booleans, mobility: Floats, drained: Booleans
    ) -> None:
        self._space, self._given_penalty, mesh = space, darcy.given_penalty, space.mesh
        cells, inner = np.flatnonzero(chosen), beside(space, chosen).all(axis=1)
        matrices = mobility[None, :, :, None, None] * np.eye(space.modes)
        cell_parts, side_parts, self._rim_faces = [], [], [np.zeros(0, dtype=int)]
        with collective(space.comm):
            for number, places, rows in by_batch(space, cells):
                batch, ids = space.batches[number], mesh.cells.ids[cells[places]]

                def taken(array: Any, rows: Integers = rows) -> Any:
                    return np.broadcast_to(pick(array, rows), (len(rows), *array.shape[1:]))

                facets = Facets(*(taken(getattr(batch.shapes.facets, key.name)) for key in fields(Facets)))
                derivatives = taken(batch.shapes.low_derivatives)
                shapes: Any = SimpleNamespace(modes=space.modes, facets=facets, low_derivatives=derivatives)
                cell = darcy_operators(shapes, np.broadcast_to(matrices, (len(rows), *matrices.shape[1:])))
                cell_parts.append({"id": ids, "stiffness": cell.stiffness})
                faces, side = np.divmod(batch.facet_sides[rows], 2)
                real = facets.present & ~np.isin(faces, space.axis)
                varying = (taken(darcy.mobilities[batch])[..., 0, 1:] != 0).any(axis=(1, 2, 3))
                columns = {
                    "id": 2 * mesh.faces.ids[faces] + side,
                    "cell": np.broadcast_to(ids[:, None], faces.shape),
                    "varying": np.broadcast_to(varying[:, None], faces.shape),
                    "traces": facets.traces,
                    "fluxes": cell.fluxes,
                    "penalty": cell.penalty,
                    "as_paper": cell.normal_mobility / facets.diameters,
                    "normal": facets.normals,
                    "centre": mesh.geometry.face_centres[faces],
                    "rim": ~inner[faces],
                    "drained": drained[faces],
                }
                side_parts.append({name: column[real] for name, column in columns.items()})
                self._rim_faces.append(faces[real & ~inner[faces]])
        self._cells, self.sides = gathered(space, cell_parts), gathered(space, side_parts)
        self.rim = self.sides["rim"]

    def on_rim(self, function: Callable[[Floats, Integers], Floats]) -> Floats:
        """The projections, (rim, components, facet modes), of a function of points and their rows in the rim.

        It takes (facets, points, dimension) and (facets,), and gives (components, facets, points).
        """
        space, ids, parts = self._space, self.sides["id"][self.rim] // 2, []
        with collective(space.comm):
            for place in space.patches(np.concatenate(self._rim_faces)):
                rows = np.searchsorted(ids, space.mesh.faces.ids[place.faces])
                values = function(np.moveaxis(place.site.locate(), 0, -1), rows)
                parts.append({"id": rows, "values": place.project(values)})
        return np.asarray(gathered(space, parts)["values"])

    def solve(
        self, cells: Integers, sources: Floats, held: Booleans, pressure: Floats, inflow: Floats
    ) -> Floats:
        """The pressure, (cells, modes), in the cells of these ids, which have the sources.

        held: (rim,), where the `pressure` is given rather than the `inflow`. Both are (rim, facet modes).
        """
        return on_root(self._space.comm, lambda: self._solve(cells, sources, held, pressure, inflow))

    def _solve(
        self, cells: Integers, sources: Floats, held: Booleans, pressure: Floats, inflow: Floats
    ) -> Floats:
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import splu

        ids, modes, sides = self._cells["id"], self._space.modes, self.sides
        owners, traces, fluxes = np.asarray(ids.searchsorted(sides["cell"])), sides["traces"], sides["fluxes"]
        right, rim, inner = np.zeros((len(ids), modes)), np.flatnonzero(self.rim), np.flatnonzero(~self.rim)
        np.add.at(right, np.searchsorted(ids, cells), sources)
        np.add.at(right, owners[rim[~held]], (traces[rim] @ inflow[..., None])[~held, :, 0])
        fixed, first, second = rim[held], inner[::2], inner[1::2]
        outer, between = self._penalties(fixed[None]), self._penalties(np.array([first, second]))
        lifted = (traces[fixed] * outer - fluxes[fixed]) @ pressure[held, :, None]
        np.add.at(right, owners[fixed], lifted[..., 0])
        blocks = [(np.arange(len(ids)), np.arange(len(ids)), self._cells["stiffness"])]
        pairs = [(a, b, between, 0.5, 1 if a is b else -1) for a in (first, second) for b in (first, second)]
        for test, trial, penalty, weight, sign in [(fixed, fixed, outer, 1.0, 1), *pairs]:
            block = (traces[test] * penalty - weight * fluxes[test]) @ traces[trial].swapaxes(1, 2)
            block -= weight * traces[test] @ fluxes[trial].swapaxes(1, 2)
            blocks.append((owners[test], owners[trial], sign * block))
        tests, trials, values = map(np.concatenate, zip(*blocks, strict=True))
        within = np.arange(modes)
        places = np.broadcast_arrays(
            modes * tests[:, None, None] + within[:, None], modes * trials[:, None, None] + within
        )
        matrix = coo_array((values.ravel(), tuple(place.ravel().astype(np.int32) for place in places)))
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return np.asarray(factors.solve(right.ravel()).reshape(right.shape)[np.searchsorted(ids, cells)])

    def _penalties(self, sides: Integers) -> Floats:
        """(facets, 1, facet modes), as `DarcyForm` weighs them, from their (1 or 2, facets) sides."""
        space = self._space
        penalties = np.ones((sides.shape[1], 1, space.facet_modes))
        if self._given_penalty is not None:
            return np.asarray(penalties * self._given_penalty * self.sides["as_paper"][sides[0], None, None])
        top = mode_count(space.dimension - 1, space.degree - 1)
        penalties[~self.sides["varying"][sides].any(axis=0), :, top:] = TOP_DEGREE_PENALTY
        return np.asarray(
            penalties * self.sides["penalty"][sides].sum(axis=0)[:, None, None] / len(sides) ** 2
        )
