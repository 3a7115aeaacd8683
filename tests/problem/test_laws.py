import math
from itertools import combinations

import numpy as np
import pytest

from parporo.case import build_case
from parporo.errors import InputError
from parporo.materials.assumptions import check_law
from parporo.materials.formula_laws import user_law
from parporo.materials.law import tensor_basis
from tests.problem.helpers import moduli, random_site, settings, site_at

ROOT = np.random.default_rng(2).normal(size=(6, 6))
VOIGT = ROOT @ ROOT.T + 3 * np.eye(6)
HENCKY = {"law": "hencky-mises", "lame_lambda": "1 + exp(-dev)", "shear_modulus": "2 - exp(-dev)"}


def hencky(strain):
    size = len(strain)
    decay = np.exp(np.trace(strain) ** 2 / size - np.trace(strain @ strain))
    return (1 + decay) * np.trace(strain) * np.eye(size) + (4 - 2 * decay) * strain


def updating(strain):
    stress = 2 * strain
    stress += np.identity(len(strain)) * np.where(strain.trace() > 0, 1.0, 3.0) * np.einsum("ii", strain)
    stress[0, 0] += np.tanh(strain[0, 0])
    stress[1, 1] = stress[1, 1] + np.clip(strain[1][1], -0.1, 0.1)
    return stress / np.sqrt(1 + np.linalg.norm(strain))


def finite_strain(strain):
    stretch = np.eye(len(strain)) + strain / 10
    inverse = np.linalg.inv(stretch)
    return (
        stretch
        - inverse.T
        + np.log(np.linalg.det(stretch)) * inverse
        + np.maximum(strain, 0) * np.sum(strain**2)
    )


def by_entries(strain):
    size = range(len(strain))
    return np.exp(np.array([[strain[i, j] + (i == j) * strain[0, 0] for j in size] for i in size])) - 1


LAWS = {
    "linear": {"lame_lambda": "1 + x*y"},
    "anisotropic": moduli(stiffness=VOIGT),
    "hencky": HENCKY,
    "hencky-roots": moduli(
        law="hencky-mises", young_modulus="2 + x/(1 + sqrt(dev))", poisson_ratio="0.2 + trace/20"
    ),
    "hencky-lambda": {"law": "hencky-mises", "shear_modulus": lambda x, dev: 2 - x * np.exp(-dev)},
    "damage": {"law": "damage"},
    "damage-anisotropic": moduli(law="damage", stiffness=VOIGT, damage="y*(1 - 1/sqrt(1 + stress_norm))"),
    **{law.__name__ + "-function": moduli(law=law) for law in (hencky, finite_strain, by_entries)},
}


def law_of(comm, dimension, material):
    return build_case(comm, settings(dimension, material)).problem.materials[0].law


def strains(dimension):
    return np.random.default_rng(3).normal(size=(len(tensor_basis(dimension)), 4, 3)) / 3


NO_HISTORY = np.zeros((0, 1, 1))


def stress_of(sampled, strain):
    return sampled.respond(strain, NO_HISTORY)[0][: len(strain)]


def tensors(components, dimension):
    return np.einsum("crp,cij->rpij", components, tensor_basis(dimension))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", LAWS)
def test_tangent_against_differences(comm, name, dimension):
    law = law_of(comm, dimension, LAWS[name])
    assert law.linear == (name in ("linear", "anisotropic"))
    sampled = law.sample(random_site(dimension))
    strain = strains(dimension)
    for at, step in (
        (strain, 1e-6),
        (np.zeros((len(strain), 1, 1)), 1e-10 if "function" not in name else 1e-6),
    ):
        tangent = sampled.tangent(at, NO_HISTORY)
        for column, shift in enumerate(step * np.eye(len(strain))[..., None, None]):
            difference = (stress_of(sampled, at + shift) - stress_of(sampled, at - shift)) / (2 * step)
            np.testing.assert_allclose(
                *np.broadcast_arrays(tangent[:, column], difference), rtol=1e-7, atol=1e-8
            )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("function", [hencky, updating, finite_strain, by_entries])
def test_a_traced_law_is_its_function(function, dimension):
    strain = strains(dimension)
    stress = stress_of(user_law("law", dimension, function).sample(random_site(dimension)), strain)
    expected = [[function(tensor) for tensor in row] for row in tensors(strain, dimension)]
    np.testing.assert_allclose(tensors(stress, dimension), expected, atol=1e-13)


@pytest.mark.parametrize("dimension", [2, 3])
def test_hencky_mises_is_the_papers(comm, dimension):
    ours, theirs = (
        law_of(comm, dimension, law).sample(random_site(dimension)) for law in (HENCKY, moduli(law=hencky))
    )
    np.testing.assert_allclose(
        stress_of(ours, strains(dimension)), stress_of(theirs, strains(dimension)), atol=1e-14
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_damage_with_a_voigt_matrix(comm, dimension):
    material = moduli(law="damage", stiffness=VOIGT.tolist(), damage="stress_norm / (9 + stress_norm)")
    sampled, strain = law_of(comm, dimension, material).sample(random_site(dimension)), strains(dimension)
    full = np.zeros((4, 3, 3, 3))
    full[..., :dimension, :dimension] = tensors(strain, dimension)
    engineering = full[..., [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * [1, 1, 1, 2, 2, 2]
    intact = (engineering @ VOIGT)[..., [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]
    norm = np.linalg.norm(intact[..., :dimension, :dimension], axis=(2, 3))
    stress = intact * (9 / (9 + norm))[..., None, None]
    np.testing.assert_allclose(
        tensors(stress_of(sampled, strain), dimension), stress[..., :dimension, :dimension]
    )
    outputs = sampled.outputs(strain, NO_HISTORY)
    np.testing.assert_allclose(outputs.pop("damage"), norm / (9 + norm))
    if dimension == 2:
        np.testing.assert_allclose(sampled.respond(strain, NO_HISTORY)[0][3], stress[..., 2, 2])
    assert not outputs


@pytest.mark.parametrize("ratio", [0.3, -0.4])
def test_any_two_moduli_give_one_law(comm, ratio):
    lame, shear = 5 * ratio / ((1 + ratio) * (1 - 2 * ratio)), 5 / (2 + 2 * ratio)
    values = {"young_modulus": 5, "poisson_ratio": ratio, "lame_lambda": lame, "shear_modulus": shear}
    values["bulk_modulus"] = 5 / (3 - 6 * ratio)
    voigt = [[lame + 2 * shear, lame, 0], [lame, lame + 2 * shear, 0], [0, 0, shear]]
    for given in [*map(dict, combinations(values.items(), 2)), {"stiffness": voigt}]:
        tangent = law_of(comm, 2, moduli(**given)).sample(random_site(2)).tangent(strains(2), NO_HISTORY)
        np.testing.assert_allclose(tangent[..., 0, 0], np.multiply(voigt, [1, 1, 2]), err_msg=str(given))


@pytest.mark.parametrize(
    "material",
    [
        {"law": "damage", "damage": "2 * strain_norm"},
        {"law": "hencky-mises", "shear_modulus": "1 - 2 * strain_norm"},
        {"law": "hencky-mises", "lame_lambda": "1 - 10 / 3 * trace"},
    ],
)
def test_a_failed_material_has_no_stress(comm, material):
    strain = np.array([[[0.49, 0.51]], [[0, 0]], [[0, 0]]])
    stress = stress_of(law_of(comm, 2, material).sample(random_site(2, 1, 2)), strain)
    assert np.isnan(stress[:, 0]).tolist() == [[False, True]] * 3


def test_a_parameter_that_fails_somewhere_is_placed(comm):
    law = law_of(comm, 2, {"shear_modulus": "1 - x"})
    with pytest.raises(InputError, match=r"material.0.shear_modulus: must be positive; it is -1 at \(2, 8\)"):
        law.sample(site_at(np.array([[[0.5, 2.0]], [[7.0, 8.0]]])))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda strain: strain if np.trace(strain) > 0 else 2 * strain, "np.where"),
        (lambda strain: math.exp(strain[0, 0]) * strain, "use numpy for math"),
        (lambda strain: np.linalg.eigh(strain)[1], "eigh"),
        (np.trace, r"shape \(2, 2\)"),
        (lambda strain: strain @ np.array([[1, 2], [0, 1]]), "symmetric"),
        (lambda strain: strain / np.linalg.norm(strain), "finite at zero strain"),
    ],
)
def test_laws_that_cannot_be_used(function, message):
    with pytest.raises(InputError, match=f"^law: .*{message}"):
        user_law("law", 2, function)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", ["linear", "anisotropic", "damage"])
def test_sound_laws_meet_the_assumptions(comm, name, dimension):
    assert not check_law(law_of(comm, dimension, LAWS[name]), dimension).violations


def test_constants_of_hookes_law(comm):
    report = check_law(law_of(comm, 3, {}), 3)
    assert (report.growth, report.coercivity, report.monotonicity) == pytest.approx((8, 2, 2))


@pytest.mark.parametrize(
    ("factor", "onsets"),
    [
        (lambda size: 1 + size**2, {"growth": 99**0.5}),
        (lambda size: 1 / np.sqrt(1 + size), {"coercivity": 9999}),
        (lambda size: np.exp(-size), {"coercivity": math.log(100), "monotonicity": 1}),
        (lambda size: np.where(size < 0.01, 1, 0.5), {"monotonicity": 0.01}),
    ],
)
def test_the_checker_finds_where_assumptions_fail(factor, onsets):
    report = check_law(user_law("law", 2, lambda strain: factor(np.linalg.norm(strain)) * strain), 2)
    found = {violation.assumption: np.linalg.norm(violation.strain) for violation in report.violations}
    assert found.keys() == onsets.keys()
    for assumption, onset in onsets.items():
        assert 0.999 < found[assumption] / onset < 1.34
        assert f"{assumption} fails" in str(report)
