"""Irreversible damage, and users' functions with a history."""

import numpy as np
import pytest

from parporo import InputError, check_law, element_test
from parporo.materials.history_function import TAKEN_NAMES
from parporo.results.fields import NAMES
from tests.materials.points import CLAY, ELASTIC, EXTENT, STEEL, law_of, path, pressed, sampled, tangent_error

DAMAGE = ELASTIC | {"law": "damage", "damage": "0.1 + 0.8 * strain_norm / (0.01 + strain_norm)"}
SHEAR, BULK, UNIT = 5e7 / 2.6, 5e7 / 1.2, np.eye(3)


@pytest.mark.parametrize("components", [3, 6])
def test_damage_keeps_its_largest_value_and_has_its_tangent_both_ways(components):
    law, intact = sampled(DAMAGE | {"irreversible": True}, components), sampled(ELASTIC, components)
    largest, nothing, shares = 0.0, np.zeros((1, *EXTENT)), []
    for strain, before, stress, after in path(law, nothing, components, [1e-3] * 3):
        size = np.linalg.norm(strain, axis=0)
        largest = np.maximum(largest, size)
        shares.append((largest > size).mean())
        damage = 0.1 + 0.8 * largest / (0.01 + largest)
        assert np.allclose(law.outputs(strain, after)["damage"], damage)
        assert np.allclose(stress, (1 - damage) * intact.respond(strain, nothing[:0])[0])
        assert tangent_error(law, strain, before) < 1e-6
        assert np.allclose(
            law.reference_tangent(components, after), 0.9 * intact.tangent(strain, nothing[:0])
        )
    assert 0.1 < shares[-1] < 0.9


def test_a_damaged_bar_unloads_along_its_secant_and_only_if_asked():
    kept, healed = (
        element_test(DAMAGE | {"irreversible": flag}, "uniaxial", [0.01, 0.005], steps=1)["axial_stress"]
        for flag in (True, False)
    )
    assert (
        kept[1] == pytest.approx(healed[1])
        and kept[2] == pytest.approx(kept[1] / 2)
        and healed[2] > 1.2 * kept[2]
    )


def hooke(strain):
    return 2 * SHEAR * strain + (BULK - 2 * SHEAR / 3) * np.einsum("pii,jk->pjk", strain, UNIT)


def mises(strain, history, initial_stress=0.0):
    plastic, strength = history.get("plastic_strain", 0.0), history.get("strength", 1e5)
    trial = initial_stress + hooke(strain - plastic)
    deviator = trial - np.einsum("pii,jk->pjk", trial, UNIT) / 3
    size = np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))
    gain = np.maximum(size - strength, 0) / (3 * SHEAR + 2e6)
    flow = 1.5 * deviator * (gain / np.maximum(size, strength))[:, None, None]
    return trial - 2 * SHEAR * flow, {"plastic_strain": plastic + flow, "strength": strength + 2e6 * gain}


@pytest.mark.parametrize("components", [3, 4, 6])
@pytest.mark.parametrize("tilted", [False, True])
def test_a_function_for_von_mises_is_the_built_in_law(components, tilted):
    axes = {"dip": "x"} | ({"azimuth": 0.3} if components == 6 else {})
    own, law = (
        sampled({"law": mises, "axes": axes if tilted else None}, components),
        sampled(STEEL, components),
    )
    initial = pressed(2e4, components) + 1e4 * np.random.default_rng(1).random(pressed(0, components).shape)
    walks = (path(each, each.start(initial), components, [2e-3] * 2) for each in (own, law))
    for (strain, before, stress, after), (_, previous, expected, history) in zip(*walks, strict=True):
        assert abs(stress - expected).max() < 1e-6
        assert abs(own.tangent(strain, before) - law.tangent(strain, previous)).max() < 1e-6 * BULK
        assert np.allclose(
            own.reference_tangent(components, after), law.reference_tangent(components, history), atol=1
        )
        found, fields = own.outputs(strain, after), law.outputs(strain, history)
        assert np.allclose(found["plastic_strain"], fields["plastic_strain"], atol=1e-14)
        assert np.allclose(found["strength"], 1e5 + 2e6 * fields["equivalent_plastic_strain"])
    with pytest.raises(InputError, match=r"material.law: at zero strain .* cannot carry"):
        own.start(100 * initial)


def test_a_function_need_not_take_the_initial_stress_and_may_change_its_arguments():
    def careless(strain, history):
        stress, after = mises(strain, history)
        for array in (strain, *history.values()):
            array[:] = np.nan
        return stress, after

    assert not law_of(careless).prestressed and law_of(mises).prestressed
    found, expected = (
        element_test(law, "drained", [-0.01, 0], stress=-1e5, steps=4) for law in (careless, STEEL)
    )
    assert found["axial_stress"] == pytest.approx(expected["axial_stress"])


def test_a_function_may_give_its_tangent_and_sees_the_materials_axes():
    stiffness = np.einsum("ik,jl->ijkl", UNIT, UNIT) * 1e7
    stiffness[0, 0, 0, 0], stiffness[0, 0, 1, 1], stiffness[0, 1, 2, 2], stiffness[1, 0, 2, 2] = (
        4e7,
        1e6,
        2e6,
        2e6,
    )
    calls = []

    def layered(strain, history):
        calls.append(len(strain))
        return (
            np.einsum("ijkl,pkl->pij", stiffness, strain),
            {},
            np.tile(stiffness, (len(strain), 1, 1, 1, 1)),
        )

    axes = {"axes": {"dip": 0.4, "azimuth": 1.0}}
    own, traced = (
        sampled({"law": layered} | axes),
        sampled({"law": lambda e: np.tensordot(stiffness, e)} | axes),
    )
    [(strain, history, stress, _)] = path(traced, np.zeros((0, *EXTENT)), 6, [1e-3])
    calls.clear()
    assert np.allclose(own.tangent(strain, history), traced.tangent(strain, history)) and len(calls) == 1
    assert np.allclose(own.respond(strain, history)[0], stress)


def test_a_function_may_have_no_stiffness_until_it_has_a_stress():
    def soft(strain, history, initial_stress):
        pressure = history.get("_pressure", -np.einsum("pii->p", initial_stress) / 3)
        return initial_stress + 100 * pressure[:, None, None] * strain, {"_pressure": pressure}

    law, strain = sampled(soft), np.full((6, *EXTENT), 1e-3)
    assert law_of(soft).needs_stress and not law_of(soft).fields
    for history, modulus in ((np.zeros((7, *EXTENT)), 1e7), (law.start(pressed(3e4)), 3e6)):
        assert np.allclose(law.reference_tangent(6, history)[0, 0], modulus)
        assert np.allclose(law.respond(strain, history)[0][3], 1e-3 * modulus)
    with pytest.raises(InputError, match="have a stiffness"):
        law.start(pressed(0))
    for material in (soft, CLAY):
        with pytest.raises(InputError, match="no stiffness without a stress"):
            check_law(material)


def test_a_function_of_the_strain_alone_may_have_other_arguments():
    assert law_of(lambda strain, modulus=1e7: modulus * strain).linear


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda e, h: (e, {"a": h["a"]}), r"KeyError at line \d+ of .*histories.py: 'a'; .* history.get"),
        (lambda e, h, third: (e, h), r"TypeError.*it takes \(strain, history\)"),
        (lambda e, h: e, "must return a stress and a dictionary"),
        (lambda e, h: (e[0], h), r"the stress must have the shape \(points, 3, 3\)"),
        (lambda e, h: (e * 1j, h), "the stress must be an array of real numbers"),
        (lambda e, h: (1e7 * np.triu(e), h), "must return a symmetric stress"),
        (lambda e, h: (-e, h), "no positive, finite stiffness"),
        (lambda e, h: (e, {"a": np.zeros((3, 3))}), r"the history's 'a' must have the shape \(points, ...\)"),
        (lambda e, h: (e, {"a": e} if e.any() else {}), "always return the same entries"),
        (lambda e, h: (e, {"pressure": 0.0}), "'pressure' .* name is taken"),
        (lambda e, h: (e, h, np.eye(6)), r"the tangent must have the shape \(points, 3, 3, 3, 3\)"),
    ],
)
def test_mistakes_in_a_function_are_explained(function, message):
    with pytest.raises(InputError, match=f"material.law: .*{message}"):
        element_test(function, "uniaxial", 0.01, steps=1)


def test_no_history_can_hide_a_field():
    assert set(NAMES) <= set(TAKEN_NAMES)
