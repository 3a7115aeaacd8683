"""Flow through the rock: the paper's c_h, in its section 4.3, with gravity and the fluid's conditions.

    c_h(p, q) = (κ ∇p, ∇q) + Σ_F (penalty [p] - {κ ∇p} · n, [q])_F - ([p], {κ ∇q} · n)_F

With a fixed mobility the form is linear, so `DarcyForm` is both the residual and the tangent.
`model/changing_flow.py` has the other cases.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.problem.mobility import DependentMobility
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.supports import FLUID
from parporo.terms.darcy_flux import Flux
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting
from parporo.terms.term import LoadCase, Results, Solved, Term


class Darcy(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, boundary = self.space, self.space.mesh.local.boundary_faces
        _refuse_changing_flow(setting)
        self.form = DarcyForm(setting)
        self.flux = Flux(space, self.form)
        self._outside, self._outflow = (ProjectedData(len(boundary), space.facet_modes) for _ in range(2))
        for condition, faces in setting.conditions:
            if condition.kind in FLUID:
                data = self._outflow if condition.kind == "outflow" else self._outside
                for place, sampled in setting.on_faces(condition, faces, loading=data is self._outflow):
                    data.add(np.searchsorted(boundary, place.faces), sampled, place.project)

    def add_flow(self, pressure: Floats, weight: float, sums: Floats) -> None:
        sums += weight * self.form.apply(pressure)

    def add_fluid(self, rule: TimeRule, loads: LoadCase) -> None:
        loads.outside[:] += self._outside(rule)
        loads.outflow[:] += self._outflow(rule)
        if self.form.walls and loads.inner is not None:
            loads.inner[:] += self.form.walls.data(rule)

    def results(self, solved: Solved) -> Results:
        pressure, flux = self.space.split(solved.vector).pressure, self.flux
        differences = partial(flux.differences, pressure, solved.loads, solved.remainder)
        return {"darcy_flux": lambda: flux.reconstruct(differences())[0]}

    def destroy(self) -> None:
        self.form.destroy()


def _refuse_changing_flow(setting: Setting) -> None:
    """Barriers and walls have no derivatives by the mobility, and walls are built only once."""
    inner, problem = setting.inner, setting.problem
    for material in problem.materials:
        if isinstance(material.mobility, DependentMobility) and (
            keys := inner.wall_keys + inner.barrier_keys
        ):
            raise InputError(
                f"{material.mobility.key}: depends on the solution, which cannot yet be combined with "
                f"{keys[0]}. Give a fixed mobility, or use a thin layer of cells instead"
            )
    for condition in problem.conditions:
        if condition.kind == "seepage" and inner.wall_keys:
            raise InputError(
                f"{condition.value.key}: cannot yet be combined with {inner.wall_keys[0]}, which acts inside "
                "the mesh. Give a pressure on the wet part of the face instead"
            )
