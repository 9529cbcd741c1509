"""The 98 codes."""

import pytest

import pm_mvhmm as mv
from pm_mvhmm.model.covariance.structures import expand_structures, parse_structure
from pm_mvhmm.model.parameters import Model


def test_there_are_98_distinct_codes():
    assert len(set(mv.STRUCTURES)) == 98
    assert (mv.STRUCTURES[0], mv.STRUCTURES[-1]) == ("EII-II", "VVV-VV")
    assert all(parse_structure(code.lower()).code == code for code in mv.STRUCTURES)


def test_patterns_name_each_code_once():
    assert expand_structures(["V?V-EE", "vev-ee", "EII-II"]) == ["EII-II", "VEV-EE", "VVV-EE"]
    assert len(expand_structures("V??-EE")) == 7


@pytest.mark.parametrize("wrong", ["VEV-E", "VEVEE", "VEV_EE", "VXV-EE"])
def test_a_wrong_code_gets_the_nearest_ones(wrong):
    with pytest.raises(ValueError, match=r"nearest codes are .*VEV-EE"):
        parse_structure(wrong)


@pytest.mark.parametrize(
    ("sizes", "n_distinct"),
    [((1, 2, 3), 3 * 3), ((3, 1, 3), 2 * 7), ((3, 2, 1), 14), ((1, 1, 1), 1), ((3, 2, 3), 98)],
)
def test_equivalent_codes_have_one_parameter_count(sizes, n_distinct):
    distinct = {parse_structure(code).simplest_equivalent(*sizes).code for code in mv.STRUCTURES}
    assert len(distinct) == n_distinct
    for structure in map(parse_structure, mv.STRUCTURES):
        simplest = structure.simplest_equivalent(*sizes)
        assert simplest.is_nested_in(structure)
        one, other = (Model(sizes[0], each.code, "normal") for each in (simplest, structure))
        assert one.n_parameters(*sizes[1:]) == other.n_parameters(*sizes[1:])
