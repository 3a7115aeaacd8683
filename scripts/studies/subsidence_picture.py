#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Draw the results of the `subsidence` example in one picture: subsidence_picture.py RESULTS PICTURE.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from parporo import Solution

DAY = 86400
WELLS = {"producer": (490, 890, "o", "tab:green"), "injector": (1590, 890, "v", "tab:red")}


def picture(solution):
    figure = Figure((13, 3.9), layout="constrained")
    ground, wells, wall = figure.subplots(1, 3, width_ratios=[1, 1, 1.25])
    fault, history = solution.faults()["F1"], solution.history("wells")
    x, y, z = fault["points"].T

    east, north = np.meshgrid(np.linspace(-2000, 3500, 111), np.linspace(-1800, 3600, 109))
    lift = solution.evaluate("displacement", np.stack([east, north, 0 * east], axis=-1))[..., 2]
    limit = 1e3 * abs(lift).max()
    drawn = ground.pcolormesh(east / 1e3, north / 1e3, -1e3 * lift, cmap="RdBu", vmin=-limit, vmax=limit)
    figure.colorbar(drawn).ax.set_ylim(-1e3 * lift.max(), -1e3 * lift.min())
    ground.plot(np.polyval(np.polyfit(y, x, 1), np.sort(y)) / 1e3, np.sort(y) / 1e3, "k", label="fault")
    ground.set(title="subsidence of the ground (mm)", xlabel="x (km)", ylabel="y (km)", aspect="equal")

    for name, (well_x, well_y, marker, colour) in WELLS.items():
        style = {"marker": marker, "color": colour, "markeredgecolor": "white", "markersize": 8}
        ground.plot(well_x / 1e3, well_y / 1e3, linestyle="", **style)
        wells.plot(history["time"] / DAY, history[f"pressure[{name}]"] / 1e6, label=name, **style)
    wells.set(title="pressure in the wells (MPa)", xlabel="time (day)", ylim=(0, 18))
    ground.legend(loc="upper right")
    wells.legend(loc="center right")

    slip = 1e3 * np.linalg.norm(fault["slip"], axis=1)
    # Joined as they stand in the picture, which is stretched, the points make no needles.
    triangles = Triangulation(y / np.ptp(y), z / np.ptp(z)).triangles
    figure.colorbar(wall.tricontourf(y, z, triangles, slip, levels=10, cmap="YlOrRd"))
    wall.set(title="slip on the fault (mm)", xlabel="y (m)", ylabel="z (m)")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    picture(Solution.read(sys.argv[1])).savefig(sys.argv[2], dpi=90, metadata={"Software": None})
