"""Laboratory tests on one point, against closed forms and reference values."""

import numpy as np
import pytest

from parporo import InputError, SolverError, element_test
from parporo.cli.arguments import parse_arguments
from parporo.cli.element import element
from parporo.plotting.tables import read_columns
from tests.materials.points import CLAY, CONE, ELASTIC, SAND


def ends(material, test, strain, steps, stress="-100 kPa"):
    """The rows at the targets, in kPa and %."""
    curves = element_test(material, test, strain, stress=stress, steps=steps)
    return {
        name: column[steps::steps] * (100 if "strain" in name else 1e-3) for name, column in curves.items()
    }


@pytest.mark.parametrize("steps", [1, 7])
def test_a_von_mises_bar(steps):
    steel = {"young_modulus": "200 GPa", "yield_stress": "250 MPa", "hardening_modulus": "10 GPa"}
    found = ends({"law": "von-mises", "poisson_ratio": 0.3, **steel}, "uniaxial", [0.004, -0.004], steps, 0)
    assert found["axial_stress"] == pytest.approx([276.19e3, -326.08e3], rel=1e-4)


@pytest.mark.parametrize("steps", [1, 20])
def test_a_mohr_coulomb_triaxial_cycle(steps):
    found = ends(SAND | {"dilation_angle": "10 deg"}, "drained", ["-2 %", "-1.7 %", 0], steps)
    assert found["axial_stress"] == pytest.approx([-334.64, -184.64, -21.786], rel=1e-4)
    assert found["volumetric_strain"] == pytest.approx([0.4556, 0.5756, 1.1126], rel=1e-4)


@pytest.mark.parametrize(
    "fit, stress, volume",
    [("compression", -334.64, 0.4556), ("extension", -240.78, 0.5208), ("plane-strain", -235.08, 0.4670)],
)
def test_a_drucker_prager_triaxial(fit, stress, volume):
    found = ends(CONE | {"dilation_angle": "10 deg", "fit": fit}, "drained", -0.02, 5)
    assert [*found["axial_stress"], *found["volumetric_strain"]] == pytest.approx([stress, volume], rel=2e-4)


@pytest.mark.parametrize(
    "test, strain, preconsolidation, tolerance, expected",
    [
        ("drained", -0.2, 1e5, 0.01, {"deviator_stress": 177.8, "volumetric_strain": -7.713}),
        ("drained", -0.2, 4e5, 0.01, {"deviator_stress": 205.0}),
        ("undrained", -0.05, 1e5, 0.005, {"deviator_stress": 68.80, "mean_pressure": 57.85}),
        ("undrained", -0.05, 4e5, 0.005, {"deviator_stress": 211.7, "mean_pressure": 163.4}),
        ("oedometer", -0.1, 1e5, 0.005, {"axial_stress": -408.7, "lateral_stress": -264.7}),
        ("oedometer", -0.1, 2e5, 0.005, {"axial_stress": -711.6, "lateral_stress": -460.9}),
    ],
)
def test_cam_clay(test, strain, preconsolidation, tolerance, expected):
    found = ends(CLAY | {"preconsolidation": preconsolidation}, test, strain, 200)
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("ratio", [1, 2, 4])
def test_undrained_clay_ends_at_the_critical_state(ratio):
    found = ends(CLAY | {"preconsolidation": ratio * 1e5}, "undrained", -0.8, 16)
    assert found["deviator_stress"] == pytest.approx(120 * (ratio / 2) ** 0.8, rel=1e-6)


@pytest.mark.parametrize(
    "changes, strength",
    [
        ({"dilation_angle": 0}, [20 / 3**0.5, -20 * 3**0.5]),
        ({"tensile_strength": 2e3}, [2, -20 * 3**0.5]),
        ({"friction_angle": 0, "tensile_strength": 0}, [0, -20]),
        ({"cohesion": 0, "dilation_angle": 0}, [0, 0]),
    ],
)
def test_a_bar_finds_its_two_strengths_in_steps_that_overshoot_the_apex(changes, strength):
    found = ends(SAND | changes, "uniaxial", [0.05, -0.05], 1, 0)
    assert found["axial_stress"] == pytest.approx(strength, abs=1e-6)


def test_an_elastic_sample_has_skemptons_pore_pressure():
    found = ends(ELASTIC | {"biot_coefficient": 0.8, "storage": 1e-8}, "undrained", -0.001, 1, [-2e5, -1e5])
    pore, mean = found["pore_pressure"], found["deviator_stress"] / 3 - 100 / 3
    assert pore == pytest.approx(0.8 / (0.8**2 + 1e-8 * 5e7 / 1.2) * mean) and pore > 0
    assert found["lateral_stress"] - 0.8 * pore == pytest.approx(-100)


def test_parameters_that_vary_need_a_point():
    material = ELASTIC | {"young_modulus": "1e7 * (1 - y)"}
    assert element_test(material, "uniaxial", 0.01, steps=1, at=[0, -2])["axial_stress"] == pytest.approx(
        [0, 3e5]
    )
    with pytest.raises(InputError, match="at: is needed"):
        element_test(material, "uniaxial", 0.01)


def test_a_sample_that_breaks_says_where():
    with pytest.raises(SolverError, match=r"past an axial strain of 0\.9206%"):
        element_test(ELASTIC | {"law": "damage", "damage": "100 * strain_norm"}, "uniaxial", 0.02, steps=3)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"test": "triaxial"}, "test: 'triaxial' is unknown"),
        ({"strain": -5}, "strain: must lie between"),
        ({"strain": []}, "strain: expected"),
        ({"stress": 1e5}, "material.cohesion: .* compression is negative"),
        ({"stress": [1, 2, 3]}, "stress: expected one value"),
        ({"test": "uniaxial", "stress": -1e5}, "stress: a uniaxial test has no lateral stress"),
        ({"steps": 0}, "steps: expected"),
        (
            {"material": ELASTIC | {"law": "damage", "damage": "100 * strain_norm"}, "stress": -1e7},
            "stress: no",
        ),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        element_test(**{"material": SAND, "test": "drained", "strain": -0.01} | arguments)


def test_the_command_prints_and_writes(tmp_path, capsys):
    case = tmp_path / "sand.toml"
    case.write_text("[[material]]\n[[material]]\n" + "\n".join(f"{key} = {SAND[key]!r}" for key in SAND))
    words = f"element {case} --strain -2% -1e-2 --stress -1e5 --steps 4 --output {tmp_path}/new".split()
    with pytest.raises(InputError, match="--material: say which"):
        element(parse_arguments(words))
    element(parse_arguments([*words, "--material", "1", "--set", "material.1.cohesion=0"]))
    assert "-300" in capsys.readouterr().out and (tmp_path / "new/element-drained.png").stat().st_size
    columns = read_columns(tmp_path / "new/element-drained.csv")
    assert np.allclose(columns["axial_stress"][[0, 4, 8]], [-1e5, -3e5, -1e5 / 3])
