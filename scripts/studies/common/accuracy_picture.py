"""Error against time, from the runs that tuned both codes."""

from scripts.studies.common.contests import CODES, ROWS

PROBLEMS = ("waves3d", "waves2d")


def plot_accuracy(runs, path):
    """`runs` are by problem and code. A line joins a degree's runs, with the faster solver at each size."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure, lines = Figure(figsize=(10, 4.6), layout="constrained"), {}
    for axes, problem in zip(figure.subplots(1, len(PROBLEMS)), PROBLEMS):
        for (code, title), style in zip(CODES.items(), ("C0o-", "C1s--")):
            slowest_first = sorted(runs.get(problem, {}).get(code, []), key=lambda run: -run["seconds"])
            for degree in {run["degree"] for run in slowest_first}:
                by_size = {run["size"]: run for run in slowest_first if run["degree"] == degree}
                points = [(run["seconds"], run["error"]) for _, run in sorted(by_size.items())]
                (lines[title],) = axes.loglog(*zip(*points), style, markersize=4, linewidth=1)
                place = {"xytext": (4, -3), "textcoords": "offset points"}
                axes.annotate(degree, points[-1], color=style[:2], fontsize="small", **place)
        for row in ROWS.values():
            if row.problem == problem:
                lines["levels of the race"] = axes.axhline(row.level, color="gray", linestyle=":")
                axes.set_title(row.title)
        axes.set(xscale="log", yscale="log", xlabel="whole-process time on 2 ranks (s)")
        axes.set_ylabel("relative L² error (dimensionless)")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axes.grid(alpha=0.3)
    title = "numbers give the degree of the pressure"
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=3, title=title)
    figure.savefig(path, dpi=120)
    return figure
