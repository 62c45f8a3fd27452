import itertools

import pytest

from tests.stress import cases, combinations, dynamics, readers


@pytest.mark.parametrize("first", [0, 30])
def test_no_random_problem_is_wrongly_converged(first):
    outcomes = [cases.run(number) for number in range(first, first + 30)]
    assert [found for found in outcomes if found.wrong] == []
    assert sum(found.status == "converged" for found in outcomes) >= 20


@pytest.mark.parametrize("number", [685, 9346, 9922])
def test_a_cross_that_has_seen_most_of_a_kink_checks_the_rest(number):
    found = cases.run(number)
    assert (found.status, found.wrong) == ("converged", False)


@pytest.mark.parametrize("first", [0, 15, 30])
def test_no_combination_of_features_is_wrongly_converged(first):
    outcomes = [combinations.run(number) for number in range(first, first + 15)]
    assert [found for found in outcomes if found.wrong] == []
    short = {(found.kind, found.status) for found in outcomes if found.status != "converged"}
    assert short <= {("fit", "stagnated"), ("RiskControl", "max_evaluations")}  # Of few runs.
    assert all(found.bar[0] <= 4 * found.bar[1] for found in outcomes if found.bar)


def test_a_projected_state_leaves_no_atom_beyond_its_bound():
    settings = ["RiskControl", "discrete", True, "saddle", "identity", "composite", "deviation"]
    settings += ["chance", None, 1, 1e-9, "ht", "numpy"]
    rod = combinations.Rod(14694, **dict(zip(combinations.FACTORS, settings, strict=True)))
    found, excess = combinations.CALLS["RiskControl"](rod)
    assert (found.method, found.converged) == ("reduced-basis", True)
    assert excess < 1


def test_a_stand_in_leaves_no_atom_beyond_its_bound():
    settings = ["RiskControl", "discrete", False, "indefinite", "penalty", "one-at-a-time", "cvar"]
    settings += ["chance", 150, 2, 1.0, "ht-linear", "numpy"]
    rod = combinations.Rod(4914, **dict(zip(combinations.FACTORS, settings, strict=True)))
    found, excess = combinations.CALLS["RiskControl"](rod)
    assert (found.method, found.converged) == ("stand-in", True)
    assert excess < 1


def test_the_combinations_hold_every_pair_that_the_library_offers():
    def pairs(settings):
        return set(itertools.combinations(settings.items(), 2))

    drawn = set().union(*(pairs(combinations.settings_of(number)) for number in range(5000)))
    usual = {name: levels[0] for name, levels in combinations.FACTORS.items()}
    for names in itertools.combinations(usual, 2):
        for levels in itertools.product(*map(combinations.FACTORS.get, names)):
            pair = tuple(zip(names, levels, strict=True))
            assert pair in drawn or not combinations.applies(usual | dict(pair))


def test_no_damaged_file_is_misread(tmp_path):
    for number in range(150):
        (folder := tmp_path / str(number)).mkdir()
        assert not readers.run(number, folder).wrong


@pytest.mark.parametrize("first", [0, 108])
def test_no_eigenvalue_trajectory_or_nonlinear_solution_is_wrongly_converged(first):
    outcomes = [dynamics.run(number) for number in range(first, first + 12)]
    assert [found for found in outcomes if found.wrong or found.status != "converged"] == []
