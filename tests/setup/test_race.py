"""The logic of the race to a given error, on made-up codes."""

import pytest

from scripts.studies.benchmark import TUNED, read_arguments
from scripts.studies.common.contests import ROWS, Choice
from scripts.studies.common.race import choices_for, race_rows
from scripts.studies.common.tuning import STORE, Trials, choice_of, read_store, tune_footing, tune_waves


def made_up(choice):
    """A code that falls short of its order on coarse meshes, and whose cells cost more with the degree."""
    order = choice.degree + 1
    error = (30 / order / (choice.size + 1)) ** order / 100
    return {"error": error, "seconds": 0.5 + 1e-5 * order**3 * 1.6**order * choice.size**3}


@pytest.mark.parametrize("level", [1e-3, 1e-4, 1e-6])
def test_tuning_finds_the_fastest_choice_for_a_few_times_its_cost(level):
    degrees, trials = range(1, 8), Trials(made_up, [])
    best = tune_waves(trials, "waves3d", level, [(degree, None) for degree in degrees])
    everything = [made_up(Choice(degree, size)) for degree in degrees for size in range(1, 200)]
    least = min(run["seconds"] for run in everything if run["error"] <= level)
    assert best["error"] <= level
    assert best["seconds"] <= 1.06 * least
    assert sum(run["seconds"] for run in trials.runs[len(degrees) :]) < 5 * least


def test_tuning_ends_when_the_error_stalls():
    trials = Trials(lambda choice: {"error": 1e-4 + choice.size**-3.0, "seconds": choice.size}, [])
    with pytest.raises(SystemExit, match="stalls"):
        tune_waves(trials, "waves3d", 5e-5, [(2, None)])


def test_a_lucky_footing_does_not_count():
    errors = {4: 1e-5, 6: 1e-5, 8: 3e-3, 12: 9e-4, 16: 5e-4, 20: 3e-4}
    trials = Trials(lambda choice: {"error": errors[choice.size], "seconds": choice.size**3}, [])
    assert choice_of(tune_footing(trials, list(errors), 1e-3, [(1, None)])) == Choice(1, 12)
    assert [run["size"] for run in trials.runs] == [4, 6, 8, 12, 16]


@pytest.mark.parametrize(
    ("seconds", "error", "verdict"),
    [
        (4, 1e-9, "aim met"),
        (9, 1e-9, "must met"),
        (11, 1e-9, "missed"),
        (1, 1.0, "void: parporo above the level"),
        (1, float("nan"), "void: parporo above the level"),
    ],
)
def test_a_time_counts_only_at_the_level_of_error(seconds, error, verdict):
    def code(seconds, error):
        return {"degree": 2, "size": 8, "seconds": seconds, "error": error, "runs": [{"seconds": seconds}]}

    (row,) = race_rows("3d-fine", {"parporo": code(seconds, error), "peer": code(10, 1e-9)})
    assert row["verdict"] == verdict


@pytest.mark.parametrize("name", TUNED)
def test_the_stored_choices_were_seen_to_meet_their_levels(name):
    store, ours = read_store(STORE), Choice(3, 7)
    assert choices_for(name, store, ours)["parporo"] == ours
    for code, choice in store["choices"][name].items():
        (run,) = [
            run for run in store["runs"][ROWS[name].problem][code] if choice_of(run) == Choice(**choice)
        ]
        assert run["error"] <= ROWS[name].level


@pytest.mark.parametrize(
    ("words", "study"),
    [
        ("--repeats 5", "race"),
        ("--only W1,tets --small", "race"),
        ("--only W1", "speed"),
        ("--mesh perturbed --small", "speed"),
        ("--peer ngsolve", "speed"),
        ("accuracy --repeats 1", "accuracy"),
    ],
)
def test_flags_choose_their_study(words, study):
    assert read_arguments(words.split()).study == study


@pytest.mark.parametrize("words", ["--ours 3d-fine=3", "--ours W1=1,4", "tune --only tets", "speed --resume"])
def test_flags_that_cannot_apply_are_refused(words):
    with pytest.raises(SystemExit, match="2"):
        read_arguments(words.split())
