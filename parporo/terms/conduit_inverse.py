"""The inverse of the facets' equations: dense for small conduits, and factorised for large ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.arrays import Booleans, Floats, Integers

# The entries that conduits may add to the flow's matrix. They take about 100 bytes each, with all copies.
MOST_ENTRIES = 3e6
# See `ConduitInverse._approximation`. Measured: about here the two ways take the same iterations.
DRAINING = 0.5
# An approximation that is off by more than this factor doubles the iterations.
POOR = 3.0


class ConduitInverse:
    """S, the inverse of the conduits' matrix `along` plus the blocks `own`. Nothing here is collective.

    near: a sparse matrix for the flow's. It is S, but on the `large` conduits. poor: whether it is far off.
    own: (rows, modes, modes), the inverse of each row's own block. diagonal: S's, or those where it is large.
    """

    def __init__(
        self, along: Any, own: Floats, labels: Integers, level: Floats, cell_modes: int, dimension: int
    ) -> None:
        """It acts within each set of rows with one label but -1.

        `level` is a unit pressure's first mode where it drives no flow along the conduit, and else zero.
        """
        from scipy.sparse import coo_matrix

        size, modes = own.shape[:2]
        solved, stiffness = labels >= 0, diagonal_blocks(along, np.arange(size), modes)
        self.own = np.zeros_like(own)
        self.own[solved] = np.linalg.inv((own + stiffness)[solved])
        joined = solved & (np.diff(along.indptr)[::modes] > 0)
        exact = block_matrix(self.own * ~joined[:, None, None], np.arange(size), size).tocsr()
        self.large: list[_Factorized] = []
        names, counts = np.unique(labels[joined], return_counts=True)
        entries, across = 0.0, np.zeros(size)
        for label in names[np.argsort(counts, kind="stable")]:
            rows = np.flatnonzero(labels == label)
            network = _Factorized(along, own, rows, level)
            entries += (2.0 * cell_modes * len(rows)) ** 2
            if entries > MOST_ENTRIES:
                self.large.append(network)
                across[rows] = len(rows) ** (1 / (dimension - 1))
                continue
            places = network.places
            where = np.repeat(places, len(places)), np.tile(places, len(places))
            exact += coo_matrix((network.solve(np.eye(len(places))).ravel(), where), shape=exact.shape)
        self.diagonal = diagonal_blocks(exact, np.arange(size), modes)
        self.diagonal[across > 0] = self.own[across > 0]
        following = stiffness[:, 0, 0] < DRAINING * across * own[:, 0, 0]
        passing = (across > 0) & (own[:, 0, 0] > 0)
        ratios = stiffness[passing, 0, 0] / own[passing, 0, 0]
        self.poor = bool(((ratios > POOR) & (ratios * POOR < across[passing] ** 2)).any())
        self._exact, self._rough = exact, self._approximation(along, own, following)
        self.near, self._whole = exact + self._rough, along + block_matrix(own, np.arange(size), size).tocsr()

    @staticmethod
    def _approximation(along: Any, own: Floats, following: Booleans) -> Any:
        """As if p_f were that of no conduit where it is `following` the walls, and zero elsewhere.

        Either way the flow's energy can only be too large. The first is off by the ratio of what a facet
        passes along to what it passes its walls, and the second by the conduit's squared width in facets
        over that ratio.
        """
        blocks = np.zeros_like(own)
        blocks[following] = np.linalg.pinv(own[following], hermitian=True)
        plain = block_matrix(blocks, np.arange(len(own)), len(own)).tocsr()
        plain.eliminate_zeros()
        return plain - plain @ along @ plain

    def __call__(self, inflow: Floats) -> Floats:
        """Of a flat array."""
        return np.asarray(self._exact @ inflow + self._of_large(inflow))

    def far(self, inflow: Floats) -> Floats:
        """What `near` leaves out of that."""
        return np.asarray(self._of_large(inflow) - self._rough @ inflow)

    def bordering(self, across: Any) -> Any:
        """A sparse matrix whose Schur complement, on the rows of `across`, is `-across far acrossᵀ`."""
        from scipy.sparse import bmat, diags

        places = np.concatenate([network.places for network in self.large])
        whole = self._whole[places][:, places]
        scales = diags(whole.diagonal() ** -0.5)
        border = -across[:, places] @ scales
        blocks = [[across @ self._rough @ across.T, border], [border.T, scales @ whole @ scales]]
        return bmat(blocks, format="csr")

    def _of_large(self, inflow: Floats) -> Floats:
        result = np.zeros_like(inflow)
        for network in self.large:
            result[network.places] = network.solve(inflow[network.places])
        return result


class _Factorized:
    """One conduit. With its level as an unknown apart, a great conductivity's round-off cannot drain it."""

    def __init__(self, along: Any, own: Floats, rows: Integers, level: Floats) -> None:
        from scipy.sparse.linalg import splu

        modes = own.shape[1]
        self.places = places = (rows[:, None] * modes + np.arange(modes)).ravel()
        walls = block_matrix(own[rows], np.arange(len(rows)), len(rows))
        self._first = first = int(level[rows].all())
        matrix = (along[places][:, places] + walls).tocsc()[first:, first:]
        self._factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        if first:
            # The unit level, less what the other unknowns make of the flow that it drives through the walls.
            unit = np.kron(level[rows], np.eye(modes)[0])
            passed = walls @ unit
            self._level = unit - np.append(0.0, self._factors.solve(passed[1:]))
            self._resistance = 1 / (self._level @ passed)

    def solve(self, inflow: Floats) -> Floats:
        """For one or more columns."""
        result = np.zeros_like(inflow)
        result[self._first :] = self._factors.solve(inflow[self._first :])
        if self._first:
            result += np.multiply.outer(self._level, self._resistance * (self._level @ inflow))
        return result


def block_matrix(values: Floats, columns: Integers, count: int) -> Any:
    """A sparse matrix with one of (rows, a, b) in each row of blocks, at those of `count` columns."""
    from scipy.sparse import bsr_matrix

    shape = len(values) * values.shape[1], count * values.shape[2]
    return bsr_matrix((values, columns, np.arange(len(values) + 1)), shape=shape)


def diagonal_blocks(matrix: Any, rows: Integers, modes: int) -> Floats:
    places = rows[:, None, None] * modes + np.indices((modes, modes))[:, None]
    return np.asarray(matrix[places[0].ravel(), places[1].ravel()]).reshape(-1, modes, modes)
