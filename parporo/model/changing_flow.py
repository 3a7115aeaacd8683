"""Flow that depends on the solution: through the mobility, or through which seepage faces are wet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError, SolverError
from parporo.geometry.products import multiply
from parporo.hho.swip import darcy_operators
from parporo.parallel.collective import collective
from parporo.problem.mobility import LOADED, MEAN_STRESS, PRESSURE, STATE_NAMES, TRACE, DependentMobility
from parporo.problem.problem import Problem
from parporo.spaces.batch import Batch
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.darcy_mobility import JUMPS, CellMobility, FlowState
from parporo.terms.darcy_present import PresentForm, quotient
from parporo.terms.darcy_seepage import Seepage
from parporo.terms.darcy_slopes import FlowSlopes
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.setting import Setting
from parporo.terms.solid import Solid
from parporo.terms.term import CellTangent, History, LoadCase, Results, Solved, Term

# The step of a central difference, as a part of the strain or of the second number if that is more.
DIFFERENCE, SMALL_STRAIN = 1e-5, 1e-4


class ImpossibleMobility(SolverError):
    """A mobility is negative or not finite."""


def flow_changes(problem: Problem) -> bool:
    return any(isinstance(material.mobility, DependentMobility) for material in problem.materials) or any(
        condition.kind == "seepage" for condition in problem.conditions
    )


class ChangingFlow(Term):
    """Makes the form c_h of any solution. It keeps nothing of one. Every method is collective.

    names: the variables that mobilities depend on.
    origin: the vector from which `trace` counts. stress: that of the run's `Offsets`.
    """

    def __init__(self, setting: Setting, nominal: DarcyForm, equilibrium: Equilibrium) -> None:
        super().__init__(setting)
        space, materials = self.space, setting.problem.materials
        self._nominal, self._equilibrium = nominal, equilibrium
        self.origin: Floats | None = None
        self.stress: Floats | None = None
        laws = {
            n: part.mobility
            for n, part in enumerate(materials)
            if isinstance(part.mobility, DependentMobility)
        }
        self.names = [name for name in STATE_NAMES if any(name in law.names for law in laws.values())]
        for number, law in laws.items():
            if MEAN_STRESS in law.names and not materials[number].law.whole_stress:
                raise InputError(
                    f"{law.key}: depends on {MEAN_STRESS}, but the material's law leaves the stress along z "
                    "unknown. Give a 6 by 6 stiffness, or use `trace`"
                )
        numbers = nominal.either_side(space.materials[: space.cell_count] + 1.0) - 1
        self._within = (numbers[:, 0] == numbers[:, 1]) & np.isin(numbers[:, 0], list(laws))
        borders = ~self._within & (numbers[:, 1] >= 0)
        borders[nominal.drained] = True
        with collective(space.comm):
            self._laws = {
                batch: CellMobility(solid, laws[batch.material], borders[batch.facet_sides // 2])
                for batch, solid in equilibrium.solids.items()
                if batch.material in laws
            }
            self._cells = {
                b: (part, darcy_operators(b.shapes, part)) for b, part in nominal.mobilities.items()
            }
        faces = [faces for condition, faces in setting.conditions if condition.kind == "seepage"]
        self.seeps, self.seepage = bool(faces), Seepage(space, np.concatenate([np.zeros(0, int), *faces]))
        self.all_wet = np.ones(len(self.seepage.rows), dtype=bool)
        self._latest: PresentForm | None = None
        initial = setting.problem.initial
        # Other starts are checked when they are known.
        if self.names and not (initial.equilibrium or initial.fluid_content):
            zeros = dict.fromkeys(self.names, np.zeros((space.cell_count, space.modes)))
            self.checked(zeros | {JUMPS: np.zeros(len(borders))})

    def of_pressure(self, pressure: Floats, loads: LoadCase) -> dict[str, Floats]:
        """The part of a state that the pressure gives."""
        if not self.names:
            return {PRESSURE: pressure}
        jumps = (self._nominal.either_side(pressure) * self._nominal.jumps[..., 0]).sum(axis=(1, 2))
        jumps[self.space.mesh.local.boundary_faces] -= loads.outside[:, 0]
        return {PRESSURE: pressure, JUMPS: quotient(jumps, self.space.facet_roots)}

    def variables(self, vector: Floats, history: History, loads: LoadCase) -> FlowState:
        """`history` is the one before the vector's strain, or after it."""
        space, result = self.space, self.of_pressure(self.space.split(vector).pressure, loads)
        if TRACE in self.names:
            result[TRACE] = self._trace(vector if self.origin is None else vector - self.origin)
        if MEAN_STRESS in self.names:
            mean, strains = np.zeros_like(result[PRESSURE]), self._equilibrium.strains(vector)
            with collective(space.comm):
                for (batch, solid), strain in zip(self._equilibrium.solids.items(), strains, strict=True):
                    if self._needs_stress(batch):
                        mean[batch.cells] = self._sum_normal(
                            solid.response(solid.whole(strain), history[batch])[0]
                        )
            result[MEAN_STRESS] = (mean if self.stress is None else mean + self._sum_normal(self.stress)) / 3
        return result

    def form(self, variables: FlowState | None, wet: Booleans) -> PresentForm:
        """With the nominal mobility for None. Raises ImpossibleMobility."""
        cells = dict(self._cells)
        if variables is not None and self.names:
            fault = None
            with collective(self.space.comm), np.errstate(all="ignore"):
                for batch, law in self._laws.items():
                    if fault := law.fault(variables, values := law.sample(variables)):
                        break
                    cells[batch] = law.operators(variables, values)
            # Passed on by `collective`, its traceback would keep a solver's vectors alive on some ranks only.
            if self.space.max(bool(fault)):
                raise ImpossibleMobility(next(filter(None, self.space.comm.allgather(fault))))
            return PresentForm(self._nominal, cells, self._within, self.seepage, wet)
        if self._latest is None or self.space.max(self._latest.wet != wet):
            self._latest = PresentForm(self._nominal, cells, self._within, self.seepage, wet)
        return self._latest

    def rewetted(self, form: PresentForm, wet: Booleans) -> PresentForm:
        if not self.names:
            return self.form(None, wet)
        same = not self.space.max(form.wet != wet)
        return form if same else PresentForm(self._nominal, form.cells, self._within, self.seepage, wet)

    def checked(self, variables: FlowState | None) -> PresentForm:
        """The form of a state that the user gave, or that stands. Its wet set is arbitrary."""
        try:
            return self.form(variables, self.all_wet if self._latest is None else self._latest.wet)
        except ImpossibleMobility as error:
            raise InputError(f"{error}, in the state that the run starts from") from None

    def wetted(
        self, form: PresentForm, pressure: Floats, loads: LoadCase, remainder: Floats | None = None
    ) -> PresentForm:
        """With the wet set of a pressure."""
        if not self.seeps:
            return form
        outflow, _ = form.at_seepage(form.flux.differences(pressure, loads, remainder))
        return self.rewetted(form, outflow > 0)

    def of_solution(
        self, vector: Floats, history: History, loads: LoadCase, remainder: Floats | None
    ) -> PresentForm:
        variables = self.variables(vector, history, loads)
        return self.wetted(self.checked(variables), variables[PRESSURE], loads, remainder)

    def differentiate(
        self, form: PresentForm, variables: FlowState, loads: LoadCase, by: Sequence[str]
    ) -> None:
        """Give the form of some variables its `slopes`, by the pressure and by any others."""
        slopes = FlowSlopes(self.space, form, form.flux.differences(variables[PRESSURE], loads))
        with np.errstate(all="ignore"):
            form.slopes = {
                name: slopes.by(name, self._laws, variables) for name in dict.fromkeys([PRESSURE, *by])
            }

    def stress_slopes(
        self, vector: Floats, history: History, tangents: Sequence[CellTangent]
    ) -> dict[Batch, Floats]:
        """Of the mean effective stress by the strain: (cells or 1, modes, components * modes)."""
        result: dict[Batch, Floats] = {}
        if MEAN_STRESS not in self.names:
            return result
        strains, solids = self._equilibrium.strains(vector), self._equilibrium.solids.items()
        with collective(self.space.comm):
            for (batch, solid), strain, tangent in zip(solids, strains, tangents, strict=True):
                if self._needs_stress(batch):
                    rows = tangent.stiffness.reshape(len(tangent.stiffness), *strain.shape[1:], -1)
                    result[batch] = self._sum_normal(rows) / 3
                    if strain.shape[1] == 3:
                        result[batch] = result[batch] + _lateral_slopes(solid, strain, history[batch]) / 3
        return result

    def changes(self, vector: Floats, stress_slopes: Mapping[Batch, Floats]) -> FlowState:
        """What a small vector adds to the variables."""
        result = {PRESSURE: self.space.split(vector).pressure}
        if TRACE in self.names:
            result[TRACE] = self._trace(vector)
        if MEAN_STRESS in self.names:
            mean = result[MEAN_STRESS] = np.zeros_like(result[PRESSURE])
            for batch, strain in zip(self.space.batches, self._equilibrium.strains(vector), strict=True):
                if batch in stress_slopes:
                    rows = strain.reshape(len(batch), 1, -1)
                    mean[batch.cells] = multiply(rows, stress_slopes[batch].swapaxes(1, 2))[:, 0]
        return result

    def signature(self) -> Floats:
        """(cells,), numbers that change with a mobility's law, and not with the solution."""
        result, unit = np.zeros(self.space.cell_count), np.eye(1, self.space.modes)
        constants = self.space.cell_roots[:, None] * unit
        state = {name: value * constants for name, value in zip(STATE_NAMES, LOADED, strict=True)}
        with np.errstate(all="ignore"):
            for batch, law in self._laws.items():
                result[batch.cells] = np.log(abs(law.sample(state)).sum(axis=(0, 1))).mean(axis=1)
        return np.where(np.isfinite(result), result, 0.0)

    def results(self, solved: Solved) -> Results:
        def present() -> PresentForm:
            return self.of_solution(solved.vector, solved.history, solved.loads, solved.remainder)

        def flux() -> Floats:
            flux, pressure = present().flux, self.space.split(solved.vector).pressure
            return flux.reconstruct(flux.differences(pressure, solved.loads, solved.remainder))[0]

        def mobility(weights: Floats) -> Floats:
            # The constant mode's row of a mass matrix is the projection, but for a root.
            rows = [
                np.einsum("ij,cijm->cm", weights, part[..., 0, :]) for part in present().mobilities.values()
            ]
            return self.space.per_cell(rows, self.space.modes) * self.space.cell_roots[:, None]

        identity = np.eye(self.space.dimension)
        fields = {"mobility": partial(mobility, identity / len(identity))} if self.names else {}
        if self.names and self.space.max([not _is_isotropic(part) for part, _ in self._cells.values()]):
            fields |= {
                f"mobility_{2 * a}": partial(mobility, np.diag(row)) for a, row in zip("xyz", identity)
            }
        return {"darcy_flux": flux, **fields}

    def _needs_stress(self, batch: Batch) -> bool:
        return batch in self._laws and MEAN_STRESS in self._laws[batch].names

    def _trace(self, vector: Floats) -> Floats:
        traces = [self._sum_normal(strain) for strain in self._equilibrium.strains(vector)]
        return self.space.per_cell(traces, self.space.modes)

    def _sum_normal(self, tensors: Floats) -> Floats:
        """Over the second axis, of Mandel's components. In 2D, zz is the fourth if it is there."""
        return tensors[:, [0, 1, 2] if self.space.dimension == 3 else [0, 1, 3][: tensors.shape[1] - 1]].sum(
            axis=1
        )


def _is_isotropic(matrices: Floats) -> bool:
    return bool((matrices == matrices[:, :1, :1] * np.eye(matrices.shape[1])[..., None, None]).all())


def _lateral_slopes(solid: Solid, strain: Floats, history: Floats) -> Floats:
    """Those of σ_zz in plane strain, which a law's tangent leaves out: by central differences."""
    sampled = solid.points.evaluate(solid.whole(strain))
    steps = DIFFERENCE * np.maximum(abs(sampled).max(axis=0), SMALL_STRAIN)
    if solid.linear:
        sampled, steps = np.zeros((len(sampled), 1, 1)), np.ones((1, 1))
    slopes = []
    for unit in np.eye(len(sampled))[..., None, None]:
        above, below = (solid.law.respond(sampled + sign * steps * unit, history)[0][3] for sign in (1, -1))
        slopes.append((above - below) / (2 * steps))
    matrices = solid.points.mass_matrices(np.nan_to_num(np.array(slopes))).swapaxes(1, 2)
    return matrices.reshape(*matrices.shape[:2], -1)
