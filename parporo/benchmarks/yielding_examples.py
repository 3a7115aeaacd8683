"""The examples of ground that yields, against their references. The parameters are stated afresh."""

from __future__ import annotations

import numpy as np

from parporo.benchmarks import plastic_forms
from parporo.benchmarks.comparison import DAY, PLANE, Comparison, Curve, GriddedField, Panel
from parporo.benchmarks.record import Record

PLASTIC = "equivalent_plastic_strain"


def strip_footing(run: Record) -> Comparison:
    settlements, limit = -run.probes["footing"][:, 1], 40e3 * plastic_forms.prandtl(0.0)
    pressures = np.array([-run.simulation.boundaries(state)["ymax"].force[1] for state in run.states])
    curve = Curve("limit load", 1e3 * settlements, pressures, np.where(settlements > 0.07, limit, np.nan))
    xs, ys = np.linspace(0.01, 3.99, 200), np.linspace(-1.99, -0.01, 100)
    # The strain has no bound at the footing's edge.
    strain = run.at(PLASTIC, run.times[-1], xs, ys[:, None]).clip(0, 0.2)
    fan = 1 + np.sqrt(2) * np.exp(1j * np.pi * np.linspace(-0.75, -0.25, 30))
    outline = np.array([[*fan.real, 3], [*fan.imag, 0]])
    section = GriddedField("plastic strain (dimensionless)", PLANE, xs, ys, strain, outline)
    panel = Panel("mean pressure (Pa)", "settlement (mm)", [curve])
    return Comparison("Prandtl's solution", [panel], run.summary, [section])


def staged_embankment(run: Record) -> Comparison:
    lift, days = 1.5 * 1900 * 9.81, run.times / DAY
    lifts, top = [(day * DAY, lift) for day in (20, 160, 300)], 2 * 1000 * 9.81
    clay, excess = plastic_forms.virgin_consolidation(
        6.0, (top, top + 6 * 700 * 9.81), 0.2 / 2.5, 3e-13, lifts, run.times
    )
    sand = sum(load * (run.times > time) for time, load in lifts) * 2 * 1.3 * 0.4 / (0.7 * 20e6)
    settlement = Curve("surface, at the centre", days, -run.probes["surface"][:, 1], clay + sand)
    pressure = Curve("middle of the clay", days, run.probes["clay"][:, 2] - 5 * 9810, excess)
    panels = [
        Panel("settlement (m)", "time (day)", [settlement]),
        Panel("excess pressure (Pa)", "time (day)", [pressure]),
    ]
    xs, ys = np.linspace(0.2, 59.8, 150), np.linspace(-7.95, 4.45, 125)
    rise = run.at("pressure_change", 320 * DAY, xs, ys[:, None])
    spread = run.at("displacement", run.times[-1], xs, ys[:, None])[..., 0]
    sections = [
        GriddedField("excess pressure, day 320 (Pa)", PLANE, xs, ys, rise),
        GriddedField("last displacement along x (m)", PLANE, xs, ys, spread),
    ]
    return Comparison("a column of the clay", panels, run.summary, sections)


def slope(run: Record) -> Comparison:
    """Of a run that has sought its factor of safety."""
    factor, spiral = plastic_forms.critical_spiral(20.0, 10.0, 20e3, 10e3, np.radians(20))
    xs, ys = np.linspace(-4.9, 29.9, 175), np.linspace(-4.95, 9.95, 150)
    mechanism = run.at("failure_mechanism", run.times[-1], xs, ys[:, None])
    section = GriddedField("mechanism (dimensionless)", PLANE, xs, ys, mechanism.clip(0, 1), spiral)
    # The band is a cell or two thick, so its middle is a mean that favours the largest strains.
    sliding = (xs > 1) & (xs < spiral[0, -1] - 1)
    weights = np.nan_to_num(mechanism[:, sliding]) ** 4
    band = Curve("slip surface", xs[sliding], ys @ weights / weights.sum(0), np.interp(xs[sliding], *spiral))
    figures = {"factor of safety, over the spiral's, less 1": run.summary["factor_of_safety"] / factor - 1}
    return Comparison("Chen's spiral", [Panel(*PLANE[::-1], [band])], run.summary, [section], figures)


def wellbore(run: Record) -> Comparison:
    end, bore, hole = run.times[-1], 0.108, plastic_forms.Opening(3e6, np.radians(30), 28e6 - 25e6)
    border = bore * hole.border(52e6 - 25e6, 46e6 - 25e6, np.linspace(0, np.pi / 2, 50))
    radii = np.linspace(1.002 * bore, 3 * bore, 59)
    stress = -run.at("effective_stress", end, 0.0, radii)
    radial, hoop = np.where(radii < border[1, -1], hole.stresses(radii / bore), np.nan)
    curves = [Curve("hoop", radii, stress[:, 0, 0], hoop), Curve("radial", radii, stress[:, 1, 1], radial)]
    # The zone's depth along a ray is the sum of the shares that have yielded.
    angles, ray = (np.arange(12) + 0.5) * np.pi / 24, bore * (1 + (np.arange(400) + 0.5) / 400)
    yielded = run.at("yielded", end, np.outer(np.cos(angles), ray), np.outer(np.sin(angles), ray))
    reach = np.interp(angles, np.arctan2(*border[::-1]), np.hypot(*border))
    figures = {"plastic radius, on 12 rays": abs(bore * (1 + yielded.mean(axis=1)) / reach - 1).max()}
    grid = np.linspace(0.0005, 0.1995, 200)
    strain = run.at(PLASTIC, end, grid, grid[:, None])
    section = GriddedField("plastic strain (dimensionless)", PLANE, grid, grid, strain, border)
    panel = Panel("effective compression (Pa)", "y at x = 0 (m)", curves)
    return Comparison("Detournay and Fairhurst's solution", [panel], run.summary, [section], figures)
