"""Bad constraints get an error that names the place."""

import numpy as np
import pytest

import pm_mvhmm as mv
from tests.models import two_states

N = np.nan
Y = two_states(n_units=3, n_times=4).assign_coords(unit=["a", "b", "c"], time=range(2001, 2005))
Y = Y.assign_coords(x=("unit", [1.0, 2, 4]))


def known(*states):
    return {"coords": {"k": (("unit", "time"), [[N] * 4, states, [N] * 4])}, "known_states": "k"}


def weights(*values):
    return {"coords": {"w": ("unit", list(values))}, "weights": "w"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed_moves": np.eye(2)}, r"shape \(2, 2\), but n_states=3 needs \(3, 3\)"),
        ({"allowed_moves": "forwards"}, "`allowed_moves` must be"),
        ({"allowed_moves": np.full((3, 3), 0.3)}, "is 0.3 from state 0 to 0"),
        ({"allowed_moves": [[1, 1, 0]] * 3}, "State 2 cannot be reached"),
        ({"allowed_moves": [[1, 1, 1], [0, 0, 0], [1, 1, 1]]}, "no move from state 1"),
        (known(0, 3, N, N), "is 3 at unit 'b', time 2002, but the states are numbered from 0 to 2"),
        (known(0, 0.5, N, N), "is 0.5 at unit 'b', time 2002"),
        (known(-1, 0, N, N), "is -1 at unit 'b', time 2001.*Use NaN"),
        (
            known(None, "ill", None, None) | {"coords": {"k": ("unit", ["0", "ill", ""])}},
            "'ill' at unit 'b'",
        ),
        (
            known(1, N, N, 0) | {"allowed_moves": "forward"},
            "state 0 at unit 'b', time 2004 is impossible.*from state 1 at time 2001",
        ),
        (known(N, 0, 2, N) | {"allowed_moves": "adjacent"}, "unit 'b', time 2003 is impossible"),
        (
            {
                "coords": {"k": ("time", [1, N, N, N])},
                "known_states": "k",
                "allowed_moves": "forward",
            },
            "State 0 cannot be reached",
        ),
        ({"known_states": "kown"}, "no coordinate 'kown' for `known_states`"),
        ({"known_states": "row"}, "cannot vary within a matrix"),
        ({"known_states": np.zeros(3)}, "must be the name of a coordinate"),
        (weights(1, -2, 1), "'w' is negative at unit 'b'"),
        (weights(1, 2, N), "'w' is missing at unit 'c'"),
        (weights(1, np.inf, 1), "'w' is infinite at unit 'b'"),
        (weights(0, 0, 0), "is 0 for every unit"),
        (known(1, 1, 2, 1) | {"known_states": None, "weights": "k"}, "'k' is missing at unit 'a'"),
        (
            {"coords": {"w": ("unit", [1, 1, 0]), "g": ("unit", list("abc"))}}
            | {"weights": "w", "covariates": ["g"]},
            "Only units of weight 0 have a level of 'g'",
        ),
        ({"allowed_moves": 1 - np.eye(3), "transition_covariates": ["x"]}, "forbids in state 0"),
        ({"weights": "time"}, "a coordinate by unit"),
        ({"weights": "x", "weight_kind": "survey"}, "`weight_kind` must be"),
        ({"chain_start": "first"}, "`chain_start` must be"),
        ({"chain_start": "stationary", "initial_covariates": ["x"]}, "Leave out `initial_cov"),
        ({"chain_start": "stationary", "transition_covariates": ["x"]}, "Leave out `transition_"),
        (
            {"chain_start": "stationary", "allowed_moves": "forward"},
            "state 0 cannot be reached from state 1",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    options = dict(options)
    y = Y.assign_coords(options.pop("coords", {}))
    with pytest.raises((TypeError, ValueError), match=message):
        mv.fit(y, 3, "EII-II", **options)


def test_one_mask_does_not_serve_several_numbers_of_states():
    with pytest.raises(ValueError, match=r"n_states=3 needs.*A word"):
        mv.select(Y, [2, 3], allowed_moves=np.tri(2))


def test_a_cell_needs_a_unit_with_weight():
    y = Y.where((Y["unit"] == "a") | (Y["row"] == 0)).assign_coords(w=("unit", [0, 1, 1]))
    with pytest.raises(ValueError, match="Only units of weight 0 have the cell at row 1, col 0"):
        mv.fit(y, 1, "EII-II", weights="w")
