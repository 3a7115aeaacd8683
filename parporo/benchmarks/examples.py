"""Each example against its reference. The parameters are stated afresh, so the case files are checked too."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats
from parporo.benchmarks import closed_forms
from parporo.benchmarks.closed_forms import Rock
from parporo.benchmarks.comparison import DAY, PLANE, Comparison, Curve, GriddedField, Panel
from parporo.benchmarks.record import Record, recorded
from parporo.benchmarks.yielding_examples import slope, staged_embankment, strip_footing, wellbore
from parporo.plotting.figures import describe_time

SERIES = "the exact series"
PRESSURE, TIME = "pressure (Pa)", "time (s)"


def _column(
    run: Record, layers: Sequence[tuple[float, Rock]], load: float, depths: Floats, times: Sequence[float]
) -> list[Panel]:
    """Profiles of the pressure at `times`, and the settlement from the first of them on."""
    top, later = sum(thickness for thickness, _ in layers), run.times >= times[0]
    exact = closed_forms.terzaghi(layers, load, top - depths, np.array(times)[:, None]).pressure
    profiles = [
        Curve(describe_time(time), depths, run.at("pressure", time, 0.0, top - depths), reference)
        for time, reference in zip(times, exact, strict=True)
    ]
    settled = -closed_forms.terzaghi(layers, load, top, run.times[later]).displacement
    settlement = Curve("top", run.times[later], -run.probes["top"][later, 1], settled)
    return [
        Panel(PRESSURE, "depth (m)", profiles, logarithmic=bool(depths[0])),
        Panel("settlement (m)", TIME, [settlement], logarithmic=True),
    ]


def terzaghi(run: Record) -> Comparison:
    clay, times = Rock.from_young(1e7, 0.2, 1.0, 2e-10, 1e-12), DAY * np.array([5, 10, 30, 100])
    panels = _column(run, [(10.0, clay)], 1e5, np.linspace(0, 10, 48), list(times))
    return Comparison(SERIES, panels, run.summary)


def terzaghi_adaptive(run: Record) -> Comparison:
    layers, times = [(1.0, Rock(0.5, 0.25, 1.0, 0.0, 1.0))], run.simulation.problem.output.times
    panels = _column(run, layers, 1.0, np.geomspace(1e-4, 1, 58), times)
    # Early settlements are far too small to count against the last one.
    settlement = panels[1].curves[0]
    figures = {"settlement, each against its own": abs(settlement.computed / settlement.reference - 1).max()}
    return Comparison(SERIES, panels, run.summary, figures=figures)


def two_layer(run: Record) -> Comparison:
    layers = [(1.0, Rock(1.0, 1.0, 1.0, 0.0, 0.01)), (1.0, Rock(2.0, 3.0, 0.6, 1 / 16, 1.5))]
    panels = _column(run, layers, 1.0, np.linspace(0, 2, 118), run.simulation.problem.output.times)
    return Comparison(SERIES, panels, run.summary)


def mandel(run: Record) -> Comparison:
    rock, across, times = Rock(0.5, 0.75, 0.6, 0.2125, 1.5), np.linspace(0, 1, 48), run.times

    def exact(x: Floats | float, time: Floats | float) -> closed_forms.ClosedForm:
        return closed_forms.mandel(rock, 1.0, 1.0, x, 0.1, time)

    profiles = [
        Curve(
            describe_time(time), across, run.at("pressure", time, across, 0.05), exact(across, time).pressure
        )
        for time in (0.02, 0.05, 0.1)
    ]
    centre = Curve("centre", times, run.probes["centre"][:, 2], exact(0.0, times).pressure)
    plate = Curve("plate", times, run.probes["corner"][:, 1], exact(1.0, times).displacement[:, 1])
    panels = [Panel(PRESSURE, "x (m)", profiles), Panel(PRESSURE, TIME, [centre])]
    return Comparison(SERIES, [*panels, Panel("displacement (m)", TIME, [plate])], run.summary)


def cryer(run: Record) -> Comparison:
    rock, distances = Rock.from_young(1e7, 0.1, 1.0, 0.0, 1e-8), np.linspace(0, 0.39, 40)

    def exact(distance: Floats | float, time: Floats | float) -> Floats:
        return closed_forms.cryer(rock, 0.4, 1e3, distance, time).pressure

    ray = np.outer(np.array([1, 2, 3]) / np.sqrt(14), distances)
    profiles = [
        Curve(describe_time(time), distances, run.at("pressure", time, *ray), exact(distances, time))
        for time in (0.09, 0.25, 0.5)
    ]
    centre = Curve("centre", run.times, run.probes["centre"][:, 3], exact(0.0, run.times))
    peak = exact(0.0, np.linspace(0.08, 0.1, 41)).max()
    panels = [Panel(PRESSURE, TIME, [centre]), Panel(PRESSURE, "radius (m)", profiles)]
    return Comparison(SERIES, panels, run.summary, figures={"peak": abs(centre.computed.max() / peak - 1)})


def barry_mercer(run: Record) -> Comparison:
    def exact(x: Floats | float, y: Floats | float, time: float) -> closed_forms.ClosedForm:
        return closed_forms.barry_mercer(Rock(1e4, 4.5e4, 1.0, 0.0, 1e-5), (0.25, 0.25), x, y, time)

    # The pressure is infinite at the well, so the samples keep their distance.
    along, height = np.linspace(0, 1, 58), 1 / 3
    pressures, displacements = [], []
    for label, time in (("t = π/2 s", np.pi / 2), ("t = 3π/2 s", 3 * np.pi / 2)):
        pressure, moved = exact(along, height, time)
        pressures.append(Curve(label, along, run.at("pressure", time, along, height), pressure))
        computed = run.at("displacement", time, along, height)
        displacements.append(Curve(label, along, computed[:, 0], moved[:, 0]))
    xs, ys = np.meshgrid(along, along)
    clear = np.hypot(xs - 0.25, ys - 0.25) > 0.08
    figures = {}
    for name, values in exact(xs[clear], ys[clear], time)._asdict().items():
        errors = run.at(name, time, xs[clear], ys[clear]) - values
        figures[f"{name} farther than 0.08 from the well"] = abs(errors).max() / abs(values).max()
    panels = [
        Panel(PRESSURE, "x at y = 1/3 (m)", pressures),
        Panel("displacement along x (m)", "x at y = 1/3 (m)", displacements),
    ]
    return Comparison(SERIES, panels, run.summary, figures=figures)


def cantilever(run: Record) -> Comparison:
    end, heights, grid = run.times[-1], (np.arange(48) + 0.5) / 48, (np.arange(96) + 0.5) / 96
    with recorded(run.simulation.comm, "cantilever", ["discretization.degree=3"]) as finer:
        profiles = [
            Curve(f"x = {x} m", heights, *(each.at("pressure", end, x, heights) for each in (run, finer)))
            for x in (0.27, 0.52, 0.77)
        ]
    # Two Gauss points a cell and direction integrate these exactly.
    gauss = ((np.arange(24)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / 24).ravel()
    stress, strain = (
        run.at(name, end, gauss[:, None], gauss, corrected=False) for name in ("total_stress", "strain")
    )
    figures = {
        "∫ div u, over the mean strain": np.trace(strain, axis1=2, axis2=3).mean() / abs(strain).mean(),
        "∫ σxx": stress[..., 0, 0].mean(),
        "∫ σxy + 1/2": stress[..., 0, 1].mean() + 1 / 2,
        "∫ y σxx - 1/6": (gauss * stress[..., 0, 0]).mean() - 1 / 6,
    }
    pressure = run.at("pressure", end, grid, grid[:, None])
    section = GriddedField(PRESSURE, PLANE, grid, grid, pressure)
    return Comparison("degree 3", [Panel(PRESSURE, "y (m)", profiles)], run.summary, [section], figures)


def gravity_column(run: Record) -> Comparison:
    end, depths, across = run.times[-1], np.linspace(0, 100, 41), np.linspace(0.25, 19.75, 40)
    overburden = 9.81 * np.interp(depths, [0, 30, 60, 100], np.cumsum([0, 30 * 1800, 30 * 2100, 40 * 2500]))
    stress = -run.at("total_stress", end, across[:, None], 100 - depths)[..., 1, 1].mean(axis=0)
    pressure = Curve("hydrostatic", depths, run.at("pressure", end, 10.0, 100 - depths), 9810 * depths)
    weight = Curve("weight of flat layers", depths, stress, overburden)
    panels = [
        Panel(PRESSURE, "depth (m)", [pressure]),
        Panel("mean vertical compression (Pa)", "depth (m)", [weight]),
    ]
    heights = np.linspace(0.25, 99.75, 200)
    sideways = -run.at("effective_stress", end, across, heights[:, None])[..., 0, 0]
    section = GriddedField("effective horizontal compression (Pa)", PLANE, across, heights, sideways)
    figures = {"motion of the top, in metres": abs(run.probes["top"][:, :2]).max()}
    return Comparison("statics", panels, run.summary, [section], figures)


def reservoir(run: Record) -> Comparison:
    days, xs, zs = run.times / DAY, np.linspace(2.5, 997.5, 200), np.linspace(-1258.75, -1001.25, 104)
    books = [run.simulation.balances.mass(state) for state in run.states]
    given = 500 * (np.minimum(days, 5) ** 2 / 10 + np.clip(days - 5, 0, 25))
    found = Curve("stored + drained", days, np.array([row.stored + row.drained for row in books]), given)
    rise, damage = (run.at(name, 30 * DAY, xs, 0.0, zs[:, None]) for name in ("pressure_change", "damage"))
    plane = "x at y = 0, on day 30 (m)", "z (m)"
    sections = [
        GriddedField("rise in pressure (Pa)", plane, xs, zs, rise),
        GriddedField("damage (dimensionless)", plane, xs, zs, damage),
    ]
    figures = {
        "largest damage": damage.max(),
        "largest cell-by-cell mass defect": max(row.cell_defect for row in books),
    }
    panel = Panel("volume (m³)", "time (day)", [found])
    return Comparison("the volume injected", [panel], run.summary, sections, figures)


COMPARISONS: dict[str, Callable[[Record], Comparison]] = {
    function.__name__.replace("_", "-"): function
    for function in (
        *(terzaghi, terzaghi_adaptive, two_layer, mandel, cryer),
        *(barry_mercer, cantilever, gravity_column, reservoir),
        *(strip_footing, staged_embankment, slope, wellbore),
    )
}


def compare(comm: MPI.Intracomm, example: str, changes: Sequence[str] = ()) -> Comparison:
    """Run an example, with `changes` as after `--set` that leave its exact solution alone. Collective."""
    comparison = COMPARISONS[example]
    with recorded(comm, example, changes, safety=comparison is slope) as run:
        return comparison(run)
