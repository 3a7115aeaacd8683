import numpy as np

from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.functions import COORDINATES, TIME
from parporo.expressions.parser import parse

NAMES = dict(zip("xyzt", (*COORDINATES, TIME)))


def node(text):
    return parse(text, NAMES, "key")


def formula(text):
    return Formula("key", [node(text)])


def site_at(points, **more):
    return Site(lambda: points, np.arange(points.shape[1]), more.pop("cell_data", {}), **more)


def random_site(dimension, rows=4, points=3, **more):
    return site_at(np.random.default_rng(1).uniform(0.1, 0.9, (dimension, rows, points)), **more)


def settings(dimension=2, material=None, **tables):
    """The smallest case, with changes. A key set to None is absent."""
    base = {"lame_lambda": 2.0, "shear_modulus": 1.0, "mobility": 1.0}
    return {
        "mesh": {"cells": [2] * dimension},
        "time": {"end": 1.0, "steps": 1},
        "material": [base | (material or {})],
    } | tables


def moduli(**given):
    return {"lame_lambda": None, "shear_modulus": None} | given
