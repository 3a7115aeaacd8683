"""The returns, against their definitions and against differences."""

from itertools import permutations

import numpy as np
import pytest

from parporo.case.notes import gathered_notes
from parporo.errors import InputError
from parporo.materials.tensors import PrincipalAxes, contract, from_matrices, norm_of, split
from tests.materials.points import (
    CLAY,
    CONE,
    EXTENT,
    SAND,
    STEEL,
    law_of,
    matrices,
    path,
    pressed,
    principal,
    sampled,
    tangent_error,
)

PYRAMID = {"plane", "upper edge", "lower edge"}
CUT_OFF = {"T", "T upper edge", "T apex", "T plane", "T plane upper edge", "T plane lower edge"}
# With the regions of the return that the path must visit.
MATERIALS = {
    "von Mises": (STEEL, {"cone"}),
    "cone": (CONE | {"fit": "compression"}, {"cone", "apex"}),
    "capped cone": (CONE | {"dilation_angle": 0, "tensile_strength": 0}, {"cone", "T", "T cone"}),
    "loose cone": (CONE | {"cohesion": 0, "dilation_angle": 0.2, "fit": "extension"}, {"cone", "apex"}),
    "pyramid": (SAND, PYRAMID | {"apex"}),
    "no dilation": (SAND | {"dilation_angle": 0}, PYRAMID | {"apex"}),
    "no cohesion": (SAND | {"cohesion": 0, "dilation_angle": 0.2, "tensile_strength": 0}, PYRAMID | {"apex"}),
    "Tresca": (SAND | {"friction_angle": 0}, PYRAMID),
    "cut off": (SAND | {"cohesion": 4e4, "dilation_angle": 0.2, "tensile_strength": 5e3}, PYRAMID | CUT_OFF),
    "auxetic": (SAND | {"cohesion": 6e4, "poisson_ratio": -0.2, "tensile_strength": 0}, PYRAMID | CUT_OFF),
    "clay": (CLAY | {"preconsolidation": 2.5e4}, {"wet", "dry"}),
    "stiff clay": (
        CLAY | {"preconsolidation": 4e4, "poisson_ratio": None, "shear_modulus": 2e6},
        {"wet", "dry"},
    ),
}
every_material = pytest.mark.parametrize("name", MATERIALS)
any_strain = pytest.mark.parametrize("components", [3, 4, 6])


def walk(name, components, **more):
    material = MATERIALS[name][0]
    law = sampled(material, components)
    return material, law, path(law, law.start(pressed(2e4, components)), components, **more)


def angles(material):
    friction = np.pi / 6 if material["friction_angle"] else 0.0
    return friction, material.get("dilation_angle", friction)


def cone_fit(material, angle):
    sine = np.sin(angle)
    fits = {"compression": 2 / 3**0.5 / (3 - sine), "extension": 2 / 3**0.5 / (3 + sine)}
    return fits.get(material.get("fit"), (9 + 3 * sine**2) ** -0.5)


def surfaces(material, stress, fields):
    """In Pa, and zero where the stress lies on them, by their names."""
    (first, _, third), (mean, deviator) = principal(stress), split(stress)
    radius, law = norm_of(deviator) / 2**0.5, material["law"]
    if law == "von-mises":
        return {"cone": 3**0.5 * radius - 1e5 - 2e6 * fields["equivalent_plastic_strain"]}
    if law == "cam-clay":
        return {"clay": -mean - 3 * radius**2 / (1.2**2 * mean) - fields["preconsolidation"]}
    sine, strength = np.sin(angles(material)[0]), material["cohesion"] * np.cos(angles(material)[0])
    if law == "drucker-prager":
        cone = radius + 3 * cone_fit(material, angles(material)[0]) * (sine * mean - strength)
        return {"T": mean - material.get("tensile_strength", np.inf), "cone": cone}
    plane = first - third + (first + third) * sine - 2 * strength
    return {"T": first - material.get("tensile_strength", np.inf), "plane": plane}


def region(names, values):
    """Where on the named surfaces a stress with these principal values lies."""
    upper, lower = -np.diff(values) < 1e-4
    if names == ["clay"]:
        return "wet" if 1.5 * np.var(values) * 3 < (1.2 * values.mean()) ** 2 else "dry"
    if upper and lower:
        return "T apex" if names == ["T"] else "apex"
    edge = ["upper edge"] if upper else ["lower edge"] if lower else []
    return " ".join(edge if edge and names == ["plane"] else names + edge)


@every_material
@any_strain
def test_the_stress_is_admissible_and_the_tangent_exact_in_every_region(name, components):
    material, law, _ = walk(name, components)
    # Plane strain reaches some regions only from a stress whose zz is far from the others.
    spread = 3e-3 * np.random.default_rng(1).normal(size=(max(components, 4), *EXTENT))
    history = law.start(pressed(2e4, components))
    if material["law"] not in ("cam-clay", "von-mises"):
        history = law.start(law.respond(spread, history)[0])
    visited, sizes = set(), np.geomspace(2e-4, 1e-2, EXTENT[1])
    for strain, before, stress, after in path(law, history, components, [sizes] * 4):
        assert tangent_error(law, strain, before) < 1e-6
        old, new = law.outputs(strain, before), law.outputs(strain, after)
        excess, flow = surfaces(material, stress, new), new["plastic_strain"] - old["plastic_strain"]
        assert all(values.max() < 1e-6 for values in excess.values())
        assert contract(stress, flow).min() > -1e-9
        gain = new["equivalent_plastic_strain"] - old["equivalent_plastic_strain"]
        assert np.allclose(gain, (2 / 3) ** 0.5 * norm_of(flow), rtol=0, atol=1e-14)
        assert np.array_equal(new["yielded"], np.maximum(old["yielded"], gain > 0))
        values = principal(stress)
        for row, point in np.argwhere(gain > 0):
            names = [name for name in excess if excess[name][row, point] > -1e-6]
            visited.add(region(names, values[:, row, point]))
    assert visited - {"T lower edge"} == MATERIALS[name][1]


@pytest.mark.parametrize("name", ["pyramid", "no dilation", "Tresca", "cut off", "auxetic"])
def test_mohr_coulomb_flows_along_the_potentials_of_the_planes_that_it_touches(name):
    from scipy.optimize import nnls

    material, law, steps = walk(name, 6, sizes=[2e-3])
    [(strain, before, stress, after)] = steps
    friction, dilation = angles(material)
    limits = np.repeat(
        [2 * material["cohesion"] * np.cos(friction), material.get("tensile_strength", np.inf)], [6, 3]
    )
    normals, flows = (
        np.vstack([*permutations([1 + np.sin(angle), 0, np.sin(angle) - 1]), np.eye(3)])
        for angle in (friction, dilation)
    )
    trial = before[:6] + contract(law.reference_tangent(6, before), strain[:, None])
    axes = np.linalg.eigh(matrices(trial))[1]
    stresses, plastic = (
        np.einsum("...ai,...ab,...bi->...i", axes, matrices(tensor), axes).reshape(-1, 3)
        for tensor in (stress, law.outputs(strain, after)["plastic_strain"])
    )
    for values, flow in zip(stresses, plastic, strict=True):
        touched = normals @ values > limits - 1e-6
        # With no dilation nothing flows to the apex, and the stress is put there all the same.
        if flow.any() and not (name == "no dilation" and touched[:6].all()):
            assert touched.any() and nnls(flows[touched].T, flow)[1] < 1e-12


@every_material
@any_strain
def test_a_converged_point_keeps_its_stress_and_counts_as_elastic(name, components):
    material, law, steps = walk(name, components, sizes=[1e-2, 0.3 if "clay" in name else 1e3])
    for strain, _, stress, after in steps:
        again, history = law.respond(strain, after)
        assert np.isfinite(after).all() and (norm_of(again - stress) <= 1e-13 * norm_of(stress)).all()
        assert np.array_equal(history[len(stress) :], after[len(stress) :])
        if material["law"] != "cam-clay":
            assert law.tangent(strain, after).shape == (components, components, 1, 1)


@every_material
def test_turning_the_strain_turns_the_stress_and_2d_is_a_part_of_3d(name):
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]

    def turned(tensor):
        return from_matrices(np.moveaxis(turn @ matrices(tensor) @ turn.T, (-2, -1), (0, 1)), 6)

    law = sampled(MATERIALS[name][0])
    history = law.start(pressed(2e4))
    for strain, _, stress, _ in walk(name, 4)[2]:
        found, history = law.respond(turned(strain), history)
        assert abs(found - turned(stress)).max() < 1e-6


@every_material
@pytest.mark.parametrize("components", [4, 6])
def test_the_tangent_has_its_limit_at_equal_principal_values(name, components):
    law = sampled(MATERIALS[name][0], components, (3, 40))
    axial, lateral = 3e-3 * np.random.default_rng(0).normal(size=(2, 40))
    diagonals = np.array([[axial, lateral, lateral], [lateral, lateral, axial], [axial] * 3]).swapaxes(0, 1)
    strain = from_matrices(np.eye(3)[..., None, None] * diagonals, components)
    assert tangent_error(law, strain, law.start(pressed(2e4, components, (3, 40)))) < 1e-6


def test_principal_axes_are_exact_however_close_the_values():
    generator = np.random.default_rng(0)
    turns = np.linalg.qr(generator.normal(size=(600, 3, 3)))[0]
    turns[::7] = np.eye(3)
    values = 1 + generator.normal(size=(600, 3)) * generator.choice([0, 1e-15, 1e-8, 1], (600, 3))
    tensor = from_matrices(np.einsum("pai,pi,pbi->abp", turns, values, turns), 6)
    axes = PrincipalAxes.of(tensor)
    assert abs(sum(axes.values[i] * axes.dyad(i, i) for i in range(3)) - tensor).max() < 1e-14
    assert abs(np.einsum("iap,jap->pij", axes.directions, axes.directions) - np.eye(3)).max() < 1e-14


def test_cam_clay_obeys_its_two_exponentials_and_its_flow_rule_after_long_steps():
    _, law, steps = walk("clay", 6, sizes=[1e-3, 0.05, 0.3])
    for strain, before, stress, after in steps:
        fields, (mean, deviator) = law.outputs(strain, after), split(stress)
        plastic = -fields["plastic_strain"][:3].sum(axis=0)
        assert np.allclose(
            -mean, 2e4 * np.exp(2.5 / 0.04 * (-strain[:3].sum(axis=0) - plastic)), rtol=1e-9, atol=0
        )
        assert np.allclose(
            fields["preconsolidation"], 2.5e4 * np.exp(2.5 / 0.16 * plastic), rtol=1e-8, atol=0
        )
        flow = fields["plastic_strain"] - law.outputs(strain, before)["plastic_strain"]
        normal = 3 * deviator + pressed(1.2**2 * (-2 * mean - fields["preconsolidation"]) / 3)
        assert abs(flow - norm_of(flow) * normal / norm_of(normal)).max() < 1e-9
        assert np.array_equal(law.reference_tangent(6, after), law.reference_tangent(6, before))


def test_cam_clay_with_no_stress_has_the_elasticity_of_100_kpa():
    law, strain = sampled(CLAY), np.random.default_rng(0).normal(size=(6, *EXTENT))
    nothing, elastic = (
        np.zeros((law_of(CLAY).variables, *EXTENT)),
        law.tangent(0 * strain, law.start(pressed(1e5))),
    )
    assert np.allclose(law.reference_tangent(6, nothing), elastic) and np.allclose(
        law.tangent(strain, nothing), elastic
    )
    assert np.allclose(law.respond(strain, nothing)[0], contract(elastic, strain[:, None]))


@every_material
def test_absurd_strains_give_an_admissible_stress_or_nan_and_no_points_give_none(name):
    material, law, _ = walk(name, 6)
    history, strain = law.start(pressed(2e4)), np.random.default_rng(0).normal(size=(6, *EXTENT))
    strain *= np.append(np.geomspace(0.1, 1e5, EXTENT[1] - 3), [1e200, np.inf, np.nan])
    stress, after = law.respond(strain, history)
    law.tangent(strain, history)
    found = np.isfinite(stress).all(axis=0)
    assert not found[:, -3:].any() and found[:, : 1 if "clay" in name else -3].all()
    found &= abs(stress).max(axis=0) < 1e150  # The check below would overflow.
    fields = {name: values[..., found] for name, values in law.outputs(strain, after).items()}
    scale = abs(stress[:, found]).max(axis=0) + fields.get(
        "preconsolidation", 5e7 * abs(strain[:, found]).max(axis=0) / 1e5
    )
    assert all(
        (excess < 1e-9 * scale).all() for excess in surfaces(material, stress[:, found], fields).values()
    )
    empty = sampled(material, extent=(0, 5))
    history = empty.start(pressed(2e4, extent=(0, 5)))
    assert empty.respond(np.zeros((6, 0, 5)), history)[1].shape == history.shape
    assert empty.tangent(np.zeros((6, 0, 5)), history).shape[:2] == (6, 6)


@pytest.mark.parametrize("factor", [0.8, 1.5])
@pytest.mark.parametrize("material", [STEEL, SAND, CONE])
def test_a_weakened_law_is_that_of_the_divided_strengths(material, factor):
    def divided(factor):
        if material is STEEL:
            return material | {"yield_stress": 1e5 / factor, "hardening_modulus": 2e6 / factor}
        friction, dilation = np.arctan(np.array([0.6, 0.2]) / factor)
        strengths = {"cohesion": 1e4 / factor, "tensile_strength": 3e3 / factor}
        return material | strengths | {"friction_angle": friction, "dilation_angle": dilation}

    law, weak = sampled(divided(1)), sampled(divided(factor))
    for strain, _, _, after in path(law, law.start(pressed(2e4)), 6):
        assert np.allclose(
            law.weakened(factor).respond(strain, after)[0], weak.respond(strain, after)[0], atol=1e-6
        )
    assert law_of(material).reducible and not law_of(CLAY).reducible


@pytest.mark.parametrize(
    "material, varying",
    [
        (STEEL, {"yield_stress": "1e5 * {x}", "young_modulus": "5e7 * {y}"}),
        (SAND, {"cohesion": "4e4 * {x}", "friction_angle": "{y}", "tensile_strength": "1e4 * {y}"}),
        (CONE, {"friction_angle": "{y}", "dilation_angle": "{x} * {y}", "poisson_ratio": "{x} / 2"}),
        (CLAY, {"preconsolidation": "2e4 + 1e3 * {x}", "critical_slope": "1 + {y}", "void_ratio": "1 + {x}"}),
    ],
)
def test_each_point_takes_its_own_parameters(material, varying):
    def at(x, y, extent):
        law = sampled(material | {name: text.format(x=x, y=y) for name, text in varying.items()}, 3, extent)
        return law, law.start(pressed(2e4, 3, extent))

    law, history = at("x", "y", (3, 2))
    strain = 3e-3 * np.random.default_rng(0).normal(size=(3, 3, 2))
    for row, point in np.ndindex(3, 2):
        single, start = at(*law.site.locate()[:, row, point], (1, 1))
        here = np.s_[..., row : row + 1, point : point + 1]
        assert np.allclose(single.respond(strain[here], start)[1], law.respond(strain, history)[1][here])
        assert np.allclose(single.tangent(strain[here], start), law.tangent(strain, history)[here])


@pytest.mark.parametrize(
    "material, key, limit",
    [
        (STEEL, "yield_stress", [-2e5, -1e5]),
        (SAND | {"cohesion": 0}, "cohesion", [-3e5, -1e5]),
        (SAND | {"tensile_strength": 1e3}, "tensile_strength", [1e3, 0]),
        (CONE | {"cohesion": 0, "fit": "compression"}, "cohesion", [-3e5, -1e5]),
        (CLAY, "preconsolidation", [-1.2e5, -1.2e5]),
    ],
)
def test_a_start_may_lie_on_the_surface_but_not_outside(material, key, limit):
    law, stress = sampled(material, 3, (1, 1)), np.array([limit[1], limit[0], 0, limit[1]])[:, None, None]
    outwards = np.array([1, 1, 1, 1] if material is CLAY else [0, 1, 0, 0])[:, None, None] * stress
    found, after = law.respond(np.zeros((3, 1, 1)), law.start(stress + 1e-7 * outwards))
    assert np.allclose(found, stress, atol=0.1) and not law.outputs(found, after)["yielded"].any()
    with pytest.raises(
        InputError, match=rf"material.{key}: the initial .* at \(0.5.*outside the yield surface"
    ):
        law.start(stress + 1e-4 * outwards)


def test_cam_clay_needs_compression_and_scales_its_surface_by_the_ratio():
    law = sampled(CLAY | {"preconsolidation": None, "overconsolidation_ratio": 2}, 6, (1, 1))
    history = law.start(np.array([-8e4, -8e4, -14e4, 0, 0, 0])[:, None, None])
    assert law.outputs(history[:6], history)["preconsolidation"] == pytest.approx(2 * (1e5 + 6e4**2 / 1.44e5))
    with pytest.raises(InputError, match=r"material.law: .* no stiffness without compression"):
        law.start(np.zeros((6, 1, 1)))


@pytest.mark.parametrize(
    "material, message",
    [
        (SAND | {"dilation_angle": "31 deg"}, "dilation_angle: must be at most friction_angle"),
        (SAND | {"dilation_angle": "x"}, "dilation_angle: must be at most friction_angle; it is not at"),
        (SAND | {"dilation_angle": -0.1}, "dilation_angle: must be at least 0"),
        (SAND | {"friction_angle": 30}, 'friction_angle: .* write "30 deg"'),
        (SAND | {"friction_angle": "90 deg"}, "friction_angle: .* below 90 degrees"),
        (SAND | {"friction_angle": None}, "friction_angle: is missing"),
        (SAND | {"cohesion": -1}, "cohesion: must not be negative"),
        (
            SAND | {"cohesion": -1, "friction_angle": 0, "tensile_strength": 1},
            "cohesion: must not be negative",
        ),
        (SAND | {"cohesion": 0, "friction_angle": 0}, "cohesion: must be positive where"),
        (SAND | {"tensile_strength": -1}, "tensile_strength: must not be negative"),
        (SAND | {"fit": "extension"}, 'fit: needs law = "drucker-prager"'),
        (SAND | {"law": "linear"}, 'cohesion: needs law = "mohr-coulomb" or "drucker-prager"'),
        (SAND | {"young_modulus": "1e7 * (1 + dev)"}, "young_modulus: depends on the strain"),
        ({"law": "von-mises", "stiffness": np.eye(6)}, "stiffness: the von-mises law is isotropic"),
        (STEEL | {"yield_stress": 0}, "yield_stress: must be positive"),
        (STEEL | {"hardening_modulus": -1}, "hardening_modulus: must not be negative"),
        (STEEL | {"irreversible": True}, 'irreversible: needs law = "damage"'),
        (CLAY | {"swelling_slope": 0.2}, "swelling_slope: must be below virgin_slope"),
        (CLAY | {"young_modulus": 1e7}, "young_modulus: is not used by the cam-clay law"),
        (CLAY | {"shear_modulus": 1e7}, "exactly one of poisson_ratio and shear_modulus"),
        (CLAY | {"poisson_ratio": 0.5}, "poisson_ratio: must lie strictly"),
        (CLAY | {"preconsolidation": None}, "exactly one of preconsolidation and overconsolidation_ratio"),
        (CLAY | {"preconsolidation": -1e5}, "preconsolidation: must be positive"),
        (CLAY | {"preconsolidation": None, "overconsolidation_ratio": 0.9}, "ratio: must be at least 1"),
    ],
)
def test_bad_parameters_are_refused_by_their_key(material, message):
    with pytest.raises(InputError, match=message):
        sampled(material)


def test_a_cut_off_beyond_the_apex_is_noted():
    with gathered_notes() as notes:
        law_of(SAND | {"tensile_strength": 1.7e4, "dilation_angle": np.pi / 6})
        assert not notes
        law_of(SAND | {"tensile_strength": 2e4})
    assert "material.tensile_strength: It has no effect" in notes[0] and "1.732e+04 Pa" in notes[0]
