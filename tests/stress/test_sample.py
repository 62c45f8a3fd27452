import pytest

from tests.stress import cases, readers


@pytest.mark.parametrize("first", [0, 30])
def test_no_random_problem_is_wrongly_converged(first):
    outcomes = [cases.run(number) for number in range(first, first + 30)]
    assert [found for found in outcomes if found.wrong] == []
    assert sum(found.status == "converged" for found in outcomes) >= 20


@pytest.mark.parametrize("number", [685, 9346, 9922])
def test_a_cross_that_has_seen_most_of_a_kink_checks_the_rest(number):
    found = cases.run(number)
    assert (found.status, found.wrong) == ("converged", False)


def test_no_damaged_file_is_misread(tmp_path):
    for number in range(150):
        (folder := tmp_path / str(number)).mkdir()
        assert not readers.run(number, folder).wrong
