"""The pressure, strain and stress of degree k+1 that probes and files show. Everything is collective."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.materials.rings import stress_basis
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.seams import Spans, spans_of
from parporo.results.smoothing import Smoother, Weights
from parporo.spaces.space import Space
from parporo.terms.coupling import Coupling, as_stress

RECOVERED = ("pressure", "pressure_change", "strain", "effective_stress", "total_stress")
# A cell's correction takes a few hundred others, so past this share of the mesh all are corrected at once.
FEW_CELLS = 0.002

Given = Callable[[str], Floats]


# These weights are empirical. They gave the least errors for waves on Gmsh's triangles and tetrahedra, and a
# factor of three in any one of them changes little.
def pressure_weights(space: Space) -> Weights:
    """The interior penalty method errs most in the modes of degree k-1."""
    return Weights(
        (1e-4, 0.05, 1e-4, 0.5, 2.0), (0.15, 1.0, 1.0, 3.0) if space.degree > 1 else (0.5, 1.0, 0.1)
    )


def strain_weights(space: Space) -> Weights:
    if space.degree == 1:
        return Weights((1e-4, 0.1), (1.0, 1.0, 0.3))
    return Weights((1e-4, 0.03, 0.05, 0.2, 1.0), (0.5, 1.0, 2.0, 3.0))


def with_correction(coefficients: Floats, cells: Integers | slice, correction: Floats) -> Floats:
    """(owned cells, *shape, P^(k+1) modes)."""
    result = np.zeros((*coefficients.shape[:-1], correction.shape[-1]))
    result[..., : coefficients.shape[-1]] = coefficients
    result[cells] += correction
    return result


class Recovery:
    """Of one state. Corrections are (owned cells, components, P^(k+1) modes), with Mandel's components.

    changed: whether a material has changed, so that the present laws did not make all of the stress.
    """

    def __init__(self, system: System, state: State, changed: bool) -> None:
        self._system, self._space, self._state, self._changed = system, system.space, state, changed
        self._whole: dict[str, Floats] = {}

    @cached_property
    def spans(self) -> Spans:
        return spans_of(self._system, self._state)

    def corrected(self, name: str, given: Given, cells: Integers | None, placed: bool) -> Floats:
        """One of the `RECOVERED` fields, from the `given` ones of degree k, in some cells or in all.

        If cells were `placed`, each counts its strain from its own time, so that is not smooth.
        """
        space, coefficients = self._space, given(name)
        if not space.max(self.spans.solid):
            return coefficients
        if cells is not None and space.sum([len(cells)])[0] > FEW_CELLS * space.mesh.cells.total:
            cells = None
        correction = self._correction(name, given, cells, placed)
        if coefficients.ndim == 2:
            return with_correction(coefficients, slice(None), correction[:, 0])
        basis = stress_basis(space.dimension)[: correction.shape[1]]
        tensors = (basis.reshape(-1, 9).T @ correction).reshape(len(correction), 3, 3, correction.shape[2])
        tensors[..., : space.modes] += coefficients
        return tensors

    def _correction(self, name: str, given: Given, cells: Integers | None, placed: bool) -> Floats:
        if name in self._whole:
            return self._whole[name]
        space, spans = self._space, self.spans

        def other(name: str) -> Floats:
            return self._correction(name, given, cells, placed)

        if name == "pressure":
            result = self._smooth(given(name)[:, None], spans.fluid, pressure_weights(space), cells)
        elif name == "pressure_change":
            start = (given("pressure") - given(name))[:, None]
            result = other("pressure") - self._smooth(start, spans.fluid, pressure_weights(space), cells)
        elif name == "strain":
            strain = self._mandel(given(name))[:, : space.components]
            result = self._smooth(strain, spans.solid * (not placed), strain_weights(space), cells)
        elif self._changed:
            stress = self._mandel(given(name))
            result = self._smooth(stress, spans.solid * (not placed), strain_weights(space), cells)
        elif name == "effective_stress":
            result = self._linear_stress(other("strain"))
            if not (self._system.linear or placed):
                result += self._smooth(
                    self._mandel(given(name)), spans.nonlinear, strain_weights(space), cells
                )
        else:
            unit = np.broadcast_to(np.eye(1, space.modes), (space.cell_count, space.modes))
            biot = as_stress(space, self._system.term(Coupling).pore_stress(unit))[..., :1]
            result = other("effective_stress") - biot * other("pressure")
        if cells is None:
            self._whole[name] = result
        return result

    def _smooth(self, field: Floats, spans: Floats, weights: Weights, cells: Integers | None) -> Floats:
        space = self._space
        smoother = Smoother(space, spans, weights, cells)
        result = np.zeros((*field.shape[:2], mode_count(space.dimension, space.degree + 1)))
        result[smoother.cells] = smoother(field, self._system.darcy.drained_cells)
        return result

    def _mandel(self, tensors: Floats) -> Floats:
        basis = stress_basis(self._space.dimension)
        return basis.reshape(-1, 9) @ tensors.reshape(len(tensors), 9, self._space.modes)

    def _linear_stress(self, strain: Floats) -> Floats:
        """By each cell's mean stiffness, so that a linear law still holds at every point; zero for others."""
        space = self._space
        stress = np.zeros((len(strain), len(stress_basis(space.dimension)), strain.shape[2]))
        for batch, solid in self._system.solids.items():
            if not (solid.linear and (own := strain[batch.cells]).any()):
                continue
            if space.dimension == 3:
                stress[batch.cells] = solid.stiffness[:, :: space.modes, :: space.modes] @ own
                continue
            for component in range(space.components):  # Only the law knows σ_zz.
                unit = np.zeros((len(batch), space.components, space.modes))
                unit[:, component, 0] = 1.0
                moduli = solid.response(unit, self._state.history[batch])[0][..., :1]
                stress[batch.cells] += moduli * own[:, component, None]
        return stress
