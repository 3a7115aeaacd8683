"""A depleted reservoir that a fault offsets, after Jansen (2019) and Novikov (2024)."""

import numpy as np

from parporo import Mesh

INNER, OUTER = (
    75.0,
    150.0,
)  # The reservoir is -OUTER < y < INNER on the left, -INNER < y < OUTER on the right.
SHEAR_MODULUS, POISSON_RATIO, BIOT, DEPLETION = 6.5e9, 0.15, 0.9, -25e6
# With no mobility and this storage, a source sets the pressure to a few pascals, whatever the strain.
STORAGE = 1e-3


def graded(length, smallest, growth):
    """From 0 to `length`, in steps that grow from at most `smallest`."""
    count = int(np.ceil(np.log1p(length / smallest * (growth - 1)) / np.log(growth)))
    ends = growth ** np.arange(count + 1.0) - 1
    return length * ends / ends[-1]


def offset_mesh(smallest=1.5, growth=2.0, extent=9000.0, dip=90.0):
    """A square of half side `extent`, graded towards the reservoir's corners.

    It has the region `reservoir`, and the faces `fault` on x = y / tan(dip), with the dip in degrees.
    """
    between, middle = graded((OUTER - INNER) / 2, smallest, growth), graded(INNER, smallest, growth)
    beyond = graded(extent - OUTER, smallest, growth)
    upper = np.r_[INNER - middle, INNER + between, OUTER - between, OUTER + beyond]
    right = graded(extent, smallest, growth)
    x, y = np.meshgrid(*(np.unique(np.r_[-half, half].round(9)) for half in (right, upper)), indexing="ij")
    numbers = np.arange(x.size).reshape(x.shape)
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    cells = np.stack(corners, axis=-1).reshape(-1, 4)
    x, y = x.ravel(), y.ravel()
    mirrored = y[cells].mean(axis=1) * np.sign(x[cells].mean(axis=1))
    leaning = x + y * np.tan(np.radians(90 - dip)) * (1 - abs(x) / extent)
    regions = {"reservoir": (mirrored > -INNER) & (mirrored < OUTER)}
    return Mesh(np.column_stack([leaning, y]), cells, regions=regions, boundaries={"fault": x == 0})


def offset_tables(mesh, depletion=DEPLETION):
    """All of a case but its fault. The reservoir is depleted in one step."""
    rock = {"shear_modulus": SHEAR_MODULUS, "poisson_ratio": POISSON_RATIO, "biot_coefficient": BIOT}
    inside = f"(y > -{OUTER}) * (y < {OUTER})"
    return {
        "mesh": mesh,
        "discretization": {"degree": 2},
        "time": {"end": 1, "steps": 1},
        "material": [
            {"shear_modulus": SHEAR_MODULUS, "poisson_ratio": POISSON_RATIO, "porous": False},
            rock | {"region": "reservoir", "storage": STORAGE, "mobility": 0},
        ],
        "load": {"source": f"{STORAGE * depletion} * {inside}"},
        "boundary": [{"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0}],
    }
