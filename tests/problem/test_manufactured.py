"""Derived data against SymPy, which works from the equations on whole tensors."""

import numpy as np
import pytest
import sympy

from parporo.case import build_case
from tests.problem.helpers import moduli, random_site, settings

DISPLACEMENT = ["t**2*sin(x)*y + x/5", "exp(-t)*x*y**2", "z*cos(x + t*y)"]
PRESSURE = "(1 + t)*cos(x - 2*y) + x*t**2"
COEFFICIENTS = {"biot_coefficient": "0.5 + x*y/4", "storage": "1 + y", "density": "2 + x"}
MOBILITY = [["2 + x", "y/4", "0"], ["y/4", "3", "0.1"], ["0", "0.1", "1 + z"]]
GRAVITY, FLUID_DENSITY, CONDUCTANCE = [0.5, -1.0, -2.0], 1.5, 4.0
SOLID = (
    "displacement",
    "displacement_y",
    "normal_displacement",
    "tangential_displacement",
    "traction",
    "normal_stress",
)
LAWS = {
    "linear": {"lame_lambda": "2 + x"},
    "hencky-mises": {"lame_lambda": "x + exp(-dev)", "shear_modulus": "2 - exp(-dev)"},
    "damage": {"damage": "y*stress_norm/(1 + stress_norm)"},
}


def effective_stress(law, strain):
    x, y = sympy.symbols("x y")
    size, trace = strain.rows, strain.trace()
    if law == "hencky-mises":
        decay = sympy.exp(trace**2 / size - (strain * strain).trace())
        return (x + decay) * trace * sympy.eye(size) + 2 * (2 - decay) * strain
    stress = (2 + x * int(law == "linear")) * trace * sympy.eye(size) + 2 * strain
    norm = sympy.sqrt((stress * stress).trace())
    return stress if law == "linear" else (1 - y * norm / (1 + norm)) * stress


def oracle(law, size, normal):
    axes, t = sympy.symbols("x y z")[:size], sympy.Symbol("t")
    u, p = sympy.Matrix(DISPLACEMENT[:size]), sympy.sympify(PRESSURE)
    alpha, storage, density = map(sympy.sympify, COEFFICIENTS.values())
    gravity, n = sympy.Matrix(GRAVITY[:size]), sympy.Matrix(normal)
    strain = (u.jacobian(axes) + u.jacobian(axes).T) / 2
    stress = effective_stress(law, strain) - alpha * p * sympy.eye(size)
    flux = -sympy.Matrix(MOBILITY)[:size, :size] * (
        sympy.Matrix([p]).jacobian(axes).T - FLUID_DENSITY * gravity
    )
    content = storage * p + alpha * strain.trace()
    divergence = sum((stress[:, i].diff(axis) for i, axis in enumerate(axes)), sympy.zeros(size, 1))
    return {
        "force": list(-divergence - density * gravity),
        "source": content.diff(t) + flux.jacobian(axes).trace(),
        "fluid_content": content.subs(t, 0),
        "displacement": list(u),
        "displacement_y": u[1],
        "tangential_displacement": list(u),
        "normal_displacement": u.dot(n),
        "traction": list(stress * n),
        "normal_stress": (stress * n).dot(n),
        "pressure": p,
        "outflow": flux.dot(n),
        "leakage": p - flux.dot(n) / CONDUCTANCE,
    }


@pytest.mark.parametrize(("law", "size"), [*((law, 2) for law in LAWS), ("linear", 3)])
def test_derived_data(comm, law, size):
    mobility = [row[:size] for row in MOBILITY[:size]]
    boundary = [{"on": "all", kind: "exact"} for kind in (*SOLID, "pressure", "outflow")]
    boundary.append({"on": "all", "leakage": {"conductance": CONDUCTANCE, "pressure": "exact"}})
    case = settings(
        size,
        {"law": law, "mobility": mobility} | LAWS[law] | COEFFICIENTS,
        exact={"displacement": DISPLACEMENT[:size], "pressure": PRESSURE},
        load={"gravity": GRAVITY[:size]},
        fluid={"density": FLUID_DENSITY},
        boundary=boundary,
    )
    case["material"].insert(0, settings(material={"density": 9})["material"][0])
    problem = build_case(comm, case).problem
    fields = {
        "force": problem.force,
        "source": problem.source,
        "fluid_content": problem.initial.fluid_content,
    }
    fields |= {condition.kind: condition.value for condition in problem.conditions}
    normal = {2: [0.6, -0.8], 3: [2 / 7, -3 / 7, 6 / 7]}[size]
    site = random_site(size, material=1, normals=np.tile(np.reshape(normal, (size, 1, 1)), (1, 4, 1)))
    for name, exact in oracle(law, size, normal).items():
        function = sympy.lambdify(
            sympy.symbols([*"xyz"[:size], "t"]), exact, [vars(np)], cse=True, docstring_limit=0
        )
        np.testing.assert_allclose(
            fields[name].sample(site)(0.7), function(*site.locate(), 0.7), rtol=1e-10, err_msg=name
        )


def test_the_force_is_finite_at_zero_strain(comm):
    exact = {"displacement": ["t*x*y", "t*y*y"], "pressure": "x"}
    problem = build_case(comm, settings(2, {"law": "damage"}, exact=exact)).problem
    np.testing.assert_allclose(problem.force.sample(random_site(2))(0.0)[:, 0, 0], [1, 0])
    assert [(condition.kind, condition.faces.names) for condition in problem.conditions] == [
        ("displacement", ()),
        ("outflow", ()),
    ]


def test_python_functions_are_differentiated_too(comm):
    functions = settings(
        2,
        moduli(law=lambda strain: 2 * strain + 2 * np.trace(strain) * np.eye(2), mobility=lambda x: 1 + x),
        exact={
            "displacement": lambda x, y, z, t: (np.sin(x * t), y**3),
            "pressure": lambda t, x: np.exp(x) * t,
        },
    )
    texts = settings(
        2, {"mobility": "1 + x"}, exact={"displacement": ["sin(x*t)", "y**3"], "pressure": "exp(x)*t"}
    )
    first, second = (build_case(comm, case).problem for case in (functions, texts))
    for name in ("force", "source"):
        np.testing.assert_allclose(
            *(getattr(each, name).sample(random_site(2))(0.4) for each in (first, second))
        )


def test_a_plate_takes_the_exact_force(comm):
    from parporo.simulation import Analysis

    case = settings(
        mesh={"cells": [2, 2], "size": [3, 1]},
        exact={"displacement": ["x*x", "y*y"], "pressure": "x"},
        boundary=[
            {"on": ["xmin", "xmax", "ymin"], "displacement": "exact", "pressure": "exact"},
            {"on": "ymax", "plate_force": "exact"},
        ],
    )
    built = build_case(comm, case)
    simulation = Analysis(built.problem, built.mesh)
    simulation.run()
    assert simulation.summary()["errors"]["displacement_relative"] < 1e-10
    simulation.close()
