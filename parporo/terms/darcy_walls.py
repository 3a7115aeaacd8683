"""Inner faces with a pressure of their own: drains, held faults and conduits.

Each side is a wall that drains, or leaks, towards that pressure. Where it is not given it stores nothing, so
it is eliminated, and what is left joins all the cells along one network of conduits. The flow's matrix holds
that whole only for small networks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.hho.leakage import AS_DRAIN, leak_terms
from parporo.parallel.collective import collective
from parporo.spaces.projection import ProjectedData
from parporo.terms.conduit_inverse import ConduitInverse, block_matrix
from parporo.terms.darcy_conduits import conduit_matrix, patches_of
from parporo.terms.setting import Setting

# A conduit that outconducts its walls by more would lose what they pass to round-off. It is slowed to this.
MOST_CONTRAST = 1e10


class Drops(NamedTuple):
    """The walls' cells, (walls, modes), and by row the data and any rate of opening."""

    cells: Floats
    data: Floats
    drawn: Floats | None = None


class Walls:
    """Every rank holds all of them, in rows: the `count` inner facets by id, then the outlets.

    Outlets are boundary facets with a `pressure` that touch a conduit. Pressures here are in excess of fluid
    at rest. Every method is collective, but `data`, which gives this rank's part of (rows, facet modes).

    faces, rows: the local inner facets and outlets that this rank owns, and their rows.
    cells: the owned cells at walls. drained: those that a given pressure acts on.
    networks: for each of `cells`' walls, a number that those of one conduit share.
    roots: by row, of the area. inverse: that of the facets' equations.
    """

    def __init__(
        self, setting: Setting, traces: Floats, fluxes: Floats, penalties: Floats, mobilities: Floats
    ):
        """By local face and side: traces and outward κ ∇p · n, a drain's penalties by mode, and n · κ n."""
        self._space, self._inner = space, inner = setting.space, setting.inner
        mesh, modes = space.mesh, space.facet_modes
        local = np.flatnonzero(inner.walled)
        outlets = self._outlets()
        self._ids = [
            np.sort(self._gather(mesh.faces.ids[part[part < mesh.faces.owned]])) for part in (local, outlets)
        ]
        self.count, self.size = len(self._ids[0]), sum(map(len, self._ids))
        self._row = np.full(mesh.faces.count, -1)
        self._row[local] = np.searchsorted(self._ids[0], mesh.faces.ids[local])
        self._row[outlets] = self.count + np.searchsorted(self._ids[1], mesh.faces.ids[outlets])
        self.faces = np.flatnonzero(self._row[: mesh.faces.owned] >= 0)
        self.rows = self._row[self.faces]
        places, sides = np.nonzero(mesh.local.face_cells[local] < space.cell_count)
        self.cells, self._sides = (
            mesh.local.face_cells[local[places], sides],
            2 * self._row[local[places]] + sides,
        )
        self.roots = self._by_row(space.facet_roots[self.faces])
        self._cell_roots = self._of_cells(space.cell_roots)
        self._indices = self._of_cells(mesh.cells.indices[: space.cell_count]).astype(int)

        self._wall = self._wall_terms(local, traces, fluxes, penalties, mobilities)
        self.data, self._held = ProjectedData(self.size, modes), np.arange(self.size) >= self.count
        self._eliminate(self._read_data(setting, outlets, penalties))
        self._at_rest = np.zeros((self.size, modes))
        self._traces = traces[self.faces, 0 + (mesh.local.face_cells[self.faces, 0] >= space.cell_count)]

    def _gather(self, values: Any) -> Any:
        return np.concatenate(self._space.comm.allgather(values))

    def _by_row(self, values: Floats) -> Floats:
        """From values on `faces`."""
        result = np.zeros((self.size, *values.shape[1:]))
        result[self.rows] = values
        return self._space.sum(result)

    def _of_cells(self, values: Any) -> Floats:
        """From (owned cells, ...) to (walls, ...), two to a facet."""
        result = np.zeros((2 * self.count, *values.shape[1:]))
        result[self._sides] = values[self.cells]
        return self._space.sum(result)

    def _to_cells(self, values: Floats) -> Floats:
        result = np.zeros((self._space.cell_count, *values.shape[1:]))
        np.add.at(result, self.cells, values[self._sides])
        return result

    def _outlets(self) -> Integers:
        local, inner = self._space.mesh.local, self._inner
        corners = self._gather(local.points[local.faces.take(np.flatnonzero(inner.conductivity)).values])
        faces = np.unique(np.concatenate([np.zeros(0, dtype=int), *(faces for _, faces in inner.pressures)]))
        loops, known = local.faces.take(faces), set(map(tuple, corners.tolist()))
        touching = [tuple(point) in known for point in local.points[loops.values].tolist()]
        return faces[np.unique(loops.rows[np.array(touching, dtype=bool)])]

    def _wall_terms(
        self, faces: Integers, traces: Floats, fluxes: Floats, penalties: Floats, mobilities: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By wall: the form's blocks within the cell, from it to the facet (negated), and on the facet."""
        inner, identity = self._inner, np.eye(self._space.facet_modes)
        barred, most = inner.barriers[faces], AS_DRAIN * penalties[:, :, 0].max(axis=1)
        conductances = 2 * inner.conductances(faces[barred], mobilities, most)
        penalty, share = penalties[faces][..., None] * identity, np.tile(identity, (len(faces), 2, 1, 1))
        slack = np.zeros_like(share)
        for side in range(2):
            passing = penalties[faces, side, 0] > 0
            leaking = barred & passing
            terms = leak_terms(conductances[passing[barred]], penalties[faces[leaking], side])
            penalty[leaking, side], share[leaking, side], slack[leaking, side] = terms
        traces, fluxes = traces[faces], fluxes[faces]
        across = traces @ penalty - fluxes @ share
        lifted = traces @ share.swapaxes(2, 3) + fluxes @ slack
        within = across @ traces.swapaxes(2, 3) - lifted @ fluxes.swapaxes(2, 3)
        self._lifts = lifted, share.swapaxes(2, 3)
        mine = faces < self._space.mesh.faces.owned
        order = np.argsort(self._gather(self._row[faces[mine]]))
        within, across, penalty = (
            self._gather(part[mine])[order].reshape(-1, *part.shape[2:]) for part in (within, across, penalty)
        )
        return within, across, penalty

    def _read_data(self, setting: Setting, outlets: Integers, penalties: Floats) -> Floats:
        """Fill `data` and `_held`, and give the mass matrices of the inner leakages, by row."""
        space, inner = self._space, self._inner
        leaks, held = np.zeros((self.size, space.facet_modes, space.facet_modes)), np.zeros(self.size)
        at_outlets = [(condition, np.intersect1d(faces, outlets)) for condition, faces in inner.pressures]
        for condition, faces in [*inner.drains, *at_outlets]:
            if not space.comm.allreduce(len(faces)):
                continue
            samples = setting.on_faces(condition, faces[faces < space.mesh.faces.owned], loading=False)
            with collective(space.comm):
                for place, sampled in samples:
                    rows = self._row[place.faces]
                    self.data.add(rows, sampled, place.project)
                    if condition.conductance is None:
                        held[rows] = 1.0
                        continue
                    if ((conductance := condition.conductance.sample(place.site)(0.0)) < 0).any():
                        raise InputError(f"{condition.conductance.key} must not be negative")
                    most = MOST_CONTRAST * penalties[place.faces, :, :1].max(axis=1)
                    leaks[rows] = place.mass_matrices(np.minimum(conductance, most))
        self._held |= space.sum(held) > 0
        return space.sum(leaks)

    def _along(self, own: Floats) -> Any:
        """The conduits' matrix. `own` is what each row passes to its walls and leaks."""
        from scipy.sparse import csr_matrix

        space, modes = self._space, self._space.facet_modes
        conductivity = self._by_row(self._inner.conductivity[self.faces])
        if not conductivity.any():
            return csr_matrix((self.size * modes,) * 2)
        faces = self.faces[(conductivity[self.rows] > 0) | (self.rows >= self.count)]
        with collective(space.comm):
            mine = list(patches_of(space, faces, self._row[faces]))
        patches = sorted(
            (patch for part in space.comm.allgather(mine) for patch in part), key=lambda p: p.row
        )
        conduits = [patch for patch in patches if patch.row < self.count]
        if (walls := own[conductivity > 0, 0, 0].max()) > 0:
            span = np.median([np.linalg.norm(np.ptp(patch.corners, axis=0)) for patch in conduits])
            conductivity = np.minimum(conductivity, MOST_CONTRAST * walls * span**2)
        return conduit_matrix(space, conduits, conductivity, patches[len(conduits) :], self.size)

    def _eliminate(self, leaks: Floats) -> None:
        """Make the matrices of `_pressure`, and find which walls reach a given pressure."""
        from scipy.sparse import coo_matrix, diags, kron
        from scipy.sparse.csgraph import connected_components

        space, (within, across, penalty) = self._space, self._wall
        modes, size = space.facet_modes, self.size
        own = leaks.copy()
        own[: self.count] += penalty[::2] + penalty[1::2]
        along = self._along(own)
        pairs = along.tocoo()
        first, second = pairs.row // modes, pairs.col // modes
        free = ~self._held[first] & ~self._held[second]
        links = coo_matrix((np.ones(free.sum()), (first[free], second[free])), shape=(size, size))
        self._labels = labels = connected_components(links, directed=False)[1]
        # What reaches a given pressure, and what reaches anything at all.
        fed = self._held | (leaks[:, 0, 0] > 0)
        fed[first[self._held[second]]] = True
        fed, wet = (np.bincount(labels, part)[labels] > 0 for part in (fed, own[:, 0, 0]))
        solved = (fed | wet) & ~self._held
        level = np.where(np.bincount(labels[first], self._held[second], size)[labels] > 0, 0.0, self.roots)
        labelled = np.where(solved, labels, -1)
        self.inverse = ConduitInverse(along, own, labelled, level, space.modes, space.dimension)
        self._keep = kron(diags(1.0 * self._held), np.eye(modes), format="csr")
        self._leaks, self._along_matrix = block_matrix(leaks, np.arange(size), size).tocsr(), along
        self._feed = self._leaks - along @ self._keep
        self._across = block_matrix(across, np.arange(2 * self.count) // 2, size).tocsr()
        self._within = block_matrix(within, np.arange(2 * self.count), 2 * self.count).tocsr()
        self._known = solved | self._held
        passing, rows = penalty[self._sides, 0, 0] > 0, self._sides // 2
        self.drained = self.cells[passing & fed[rows]]
        self.networks = np.where(passing & solved[rows], labels[rows], -1)
        self._weights = penalty[:, 0, 0] * np.repeat(self.roots[: self.count], 2) ** 2
        self._groups = connected_components(coo_matrix((np.ones(len(first)), (first, second)), (size, size)))[
            1
        ]

    def matrix(self, like: PETSc.Mat, block: int) -> PETSc.Mat:
        """What the walls add to c_h, bar `far`, in the layout of a matrix with blocks of that size."""
        from scipy.sparse import coo_matrix

        modes, (start, stop) = self._space.modes, like.getOwnershipRange()
        places = (self._indices[:, None] * block + np.arange(modes)).ravel()
        shape = len(places), like.getSize()[0]
        spread = coo_matrix((np.ones(len(places)), (np.arange(len(places)), places)), shape=shape).tocsc()
        mine = spread[:, start:stop].T.tocsr()
        part = mine @ self._within @ spread
        part -= mine @ self._across @ self.inverse.near @ (self._across.T @ spread)
        # Whole blocks, for the solvers that count on them.
        part = part.tobsr((block, block)).tocsr() if stop > start else part.tocsr()
        part.sort_indices()
        entries = part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data
        return PETSc.Mat().createAIJ(like.getSizes(), block, csr=entries, comm=like.comm)

    def far(self, pressure: Floats) -> Floats:
        """What `matrix` lacks for large conduits, times the owned cells' pressure."""
        return -self.spread(self.inverse.far(self.collect(pressure).ravel()))

    def bordering(self, firsts: Integers, factors: Floats, total: int) -> Any:
        """`far` as a sparse matrix, on `total` unknowns and then those of the large conduits.

        `firsts` are the places of the owned cells' pressures among the first, and `factors` scale them.
        """
        from scipy.sparse import coo_matrix

        modes = self._space.modes
        places = (self._of_cells(firsts).astype(int)[:, None] + np.arange(modes)).ravel()
        entries = np.repeat(self._of_cells(factors), modes), (places, np.arange(len(places)))
        return self.inverse.bordering(coo_matrix(entries, (total, len(places))).tocsr() @ self._across)

    def diagonal(self) -> Floats:
        """(owned cells, modes, modes): each wall's block with itself."""
        within, across, _ = self._wall
        inverse = np.repeat(self.inverse.diagonal[: self.count], 2, axis=0)
        return self._to_cells(within - across @ inverse @ across.swapaxes(1, 2))

    def conductances(self) -> tuple[Floats, Floats]:
        """(owned cells,), in m³/(Pa s): of the cell's walls, and from them all to the given pressures."""
        unit = np.zeros((self.size, self._space.facet_modes))
        unit[:, 0] = self.roots
        fed = self.inflow(Drops(np.zeros((2 * self.count, self._space.modes)), unit))[:, 0]
        return self._to_cells(self._weights), abs(fed) * self._space.cell_roots

    def take_rest(self, hydrostatic: Floats) -> None:
        """From the pressure of fluid at rest, (owned cells, modes)."""
        cells = self._space.mesh.local.cells_beside(self.faces)
        self._hydrostatic = hydrostatic
        self._at_rest = self._by_row((hydrostatic[cells, None] @ self._traces)[:, 0])

    def invert(self, inflow: Floats, own: bool = False) -> Floats:
        """The facets' pressure under an inflow, both by row; or what `inverse.own` makes of it."""
        if own:
            return np.asarray(np.einsum("rmn,rn->rm", self.inverse.own, inflow))
        return self.inverse(inflow.ravel()).reshape(inflow.shape)

    def collect(self, pressure: Floats) -> Floats:
        """The inflow by row that the owned cells' pressure drives."""
        return np.asarray(self._across.T @ self._of_cells(pressure).ravel()).reshape(self.size, -1)

    def spread(self, pressure: Floats) -> Floats:
        """The transpose of `collect`."""
        return self._to_cells((self._across @ pressure.ravel()).reshape(2 * self.count, -1))

    def own_maps(self, rows: Integers) -> Floats:
        """(rows, 2, modes, facet modes): `inverse.own` of what each side's pressure drives."""
        across = self._wall[1]
        return across.reshape(self.count, 2, *across.shape[1:])[rows] @ self.inverse.own[rows, None]

    def rows_of(self, faces: Integers) -> Integers:
        """Of some local faces; -1 for one that has none. Not collective."""
        return self._row[faces]

    def _pressure(self, cells: Floats, data: Floats, drawn: Floats | None) -> Floats:
        inflow = self._across.T @ cells.ravel() + self._feed @ data.ravel()
        if drawn is not None:
            inflow -= drawn.ravel()
        return np.asarray(self.invert(inflow) + self._keep @ data.ravel())

    def inflow(self, given: Drops) -> Floats:
        """Into the owned cells' modes."""
        rates = self._across @ self._pressure(*given) - self._within @ given[0].ravel()
        return self._to_cells(rates.reshape(given[0].shape))

    def excess(self, data: Floats) -> Floats:
        """From this rank's part of the data to all, above fluid at rest."""
        return self._space.sum(data) - self._at_rest

    def supply(self, data: Floats) -> Floats:
        """What this rank's part of the data adds to the sources."""
        return self.inflow(Drops(np.zeros((2 * self.count, self._space.modes)), self.excess(data)))

    def drops(
        self, means: Floats, further: Floats | None, data: Floats | None, drawn: Floats | None = None
    ) -> Drops:
        """For `inflow`: the cells' means in Pa, with any further digits, and the data, less a level."""
        sides, groups = self._of_cells(means), np.repeat(self._groups[: self.count], 2)
        # That of the best conducting wall, which then has none of the level's round-off.
        levels, order = np.zeros(self.size), np.argsort(self._weights, kind="stable")
        levels[groups[order]] = sides[order]
        cells = np.zeros((2 * self.count, self._space.modes))
        cells[:, 0] = sides - levels[groups] + (0.0 if further is None else self._of_cells(further))
        cells[:, 0] *= self._cell_roots
        excess = np.zeros_like(self._at_rest) if data is None else self.excess(data)
        excess[:, 0] -= levels[self._groups] * self.roots
        return Drops(cells, excess, drawn)

    def _solution(self, inside: Floats, drops: Drops) -> tuple[Floats, Floats]:
        cells = self._of_cells(inside) + drops.cells
        return cells, self._pressure(cells, drops.data, drops.drawn).reshape(self.size, -1)

    def _leaving(self, cells: Floats, pressure: Floats) -> Floats:
        """The flux out of the cell through each wall, (walls, facet modes)."""
        _, across, penalty = self._wall
        return np.asarray(
            cells[:, None] @ across - np.repeat(pressure[: self.count], 2, axis=0)[:, None] @ penalty
        )[:, 0]

    def outflow(self, inside: Floats, drops: Drops) -> Floats:
        """The volume that leaves the model at each of `faces` in unit time. See `Differences`."""
        cells, pressure = self._solution(inside, drops)
        modes, groups, leaving = pressure.shape[1], self._groups, self._leaving(cells, pressure)[:, 0]
        taking = self._held | (self._leaks.diagonal()[::modes] > 0)
        gained = np.pad(leaving[::2] + leaving[1::2], (0, self.size - self.count)) * self.roots
        if drops.drawn is not None:
            gained -= drops.drawn[:, 0] * self.roots
        rates = (gained - (self._along_matrix @ pressure.ravel())[::modes] * self.roots) * taking
        # A conduit gives off what its walls pass, whatever the round-off of a great conductivity.
        shares = np.bincount(groups, gained - rates) / np.maximum(np.bincount(groups, taking), 1)
        return np.asarray(rates + shares[groups] * taking)[self.rows]

    def lifted(self, inside: Floats, drops: Drops) -> tuple[Floats, Floats]:
        """By local face and side: the flux out of the cell, and what stands for the jump to the facet."""
        cells, pressure = self._solution(inside, drops)
        faces = np.flatnonzero((self._row >= 0) & (self._row < self.count))
        rows, (of_cell, of_facet) = self._row[faces], self._lifts
        leaving, jumps = np.zeros((2, len(self._row), 2, pressure.shape[1]))
        leaving[faces] = self._leaving(cells, pressure).reshape(self.count, 2, -1)[rows]
        cells = cells.reshape(self.count, 2, 1, -1)[rows]
        jumps[faces] = (cells @ of_cell - pressure[rows, None, None] @ of_facet)[:, :, 0]
        return leaving, jumps

    def solved(self, faces: Integers) -> Booleans:
        """Which of some local faces have a pressure that `whole_pressure` knows. Not collective."""
        return np.asarray(np.append(self._known, False)[self._row[faces]])

    def whole_pressure(self, pressure: Floats, data: Floats, drawn: Floats | None = None) -> Floats:
        """By row, from the cells' pressure, this rank's part of the data, and any rate of opening."""
        excess = self._pressure(self._of_cells(pressure - self._hydrostatic), self.excess(data), drawn)
        return np.asarray(excess.reshape(self.size, -1) + self._at_rest)
