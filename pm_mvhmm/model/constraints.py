"""What a user knows of a model: its forbidden moves, some states, its start, and units' weights."""

import json
from collections.abc import Mapping
from functools import cache
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_numeric_dtype

from pm_mvhmm.panel import marks
from pm_mvhmm.panel.dims import NEXT_STATE, STATE, TIME, UNIT
from pm_mvhmm.support.arguments import one_of
from pm_mvhmm.support.messages import counted, name_place, show, warn

PANEL, ENTRY, STATIONARY = "panel", "entry", "stationary"
SAMPLING, FREQUENCY = "sampling", "frequency"

Mask = tuple[tuple[bool, ...], ...]

# Each word's rule on how far a move goes.
_WORDS: Final = {"adjacent": lambda step: abs(step) <= 1, "forward": lambda step: step >= 0}
_ATTRIBUTE: Final = "constraints"


class Constraints(NamedTuple):
    """The first five are the arguments of `fit`. The others come from the fitted panel."""

    allowed_moves: str | Mask | None = None
    known_states: str | None = None
    chain_start: str = PANEL
    weights: str | None = None
    weight_kind: str = SAMPLING
    pinned: tuple[int, ...] = ()  # the states that are known somewhere, and so keep their numbers
    weight_unit: float = 1.0  # the weight that counts for one unit

    @classmethod
    def asked_for(
        cls, y: xr.DataArray, sizes: list[int], arguments: Mapping[str, Any]
    ) -> "Constraints":
        """Check the `arguments` of `fit`, for the panel `y` and these numbers of states."""
        weights_name, known_name = cls.coordinates_in(arguments)
        found = cls(
            _checked_moves(arguments["allowed_moves"], sizes),
            known_name,
            one_of(arguments["chain_start"], "chain_start", (PANEL, ENTRY, STATIONARY)),
            weights_name,
            one_of(arguments["weight_kind"], "weight_kind", (SAMPLING, FREQUENCY)),
        )
        if found.is_stationary:
            _require_one_distribution(found.allowed(max(sizes)))
        if found.known_states is not None:
            marks.read_known_states(y, found.known_states, max(sizes))
        if found.weights is None:
            return found._replace(weight_kind=SAMPLING)
        weights = marks.read_weights(y, found.weights)
        weights = weights[y.notnull().any(y.dims[1:]).to_numpy() & (weights > 0)]
        if not len(weights):
            raise ValueError(f"The weight {found.weights!r} is 0 for every unit that is observed.")
        return found._replace(weight_unit=1.0 if found.are_repeats else float(weights.mean()))

    @staticmethod
    def coordinates_in(arguments: Mapping[str, Any]) -> list[str | None]:
        """Check the names that the `arguments` give for the weights and the known states."""
        return [_checked_name(arguments[name], name) for name in ("weights", "known_states")]

    def fitted_to(self, y: xr.DataArray, scored: xr.DataArray, n_states: int) -> "Constraints":
        """Find the states that the `scored` part of the `marked` panel `y` gives a meaning."""
        if (known := marks.known_of(scored)) is None:
            return self
        is_seen = scored.notnull().any(scored.dims[2:]).to_numpy()
        if not (is_reached := possible_states(known, self.allowed(n_states))[is_seen].any(0)).all():
            raise ValueError(
                f"State {is_reached.argmin()} cannot be reached at any scored occasion, given the "
                f"known states {self.known_states!r} and the moves that are allowed. Fit fewer "
                "states, or leave some occasions unknown."
            )
        pinned = np.unique(known[marks.weights_of(y) > 0])
        return self._replace(pinned=tuple(pinned[pinned != marks.UNKNOWN].tolist()))

    def marked(self, y: xr.DataArray, n_states: int) -> xr.DataArray:
        """Return `y` with its `marks`, from whichever of their coordinates it carries."""
        found: dict[str, Any] = {marks.AT_ENTRY: True} if self.chain_start == ENTRY else {}
        if self.weights is not None and self.weights in y.coords:
            found[marks.WEIGHT] = UNIT, marks.read_weights(y, self.weights) / self.weight_unit
        if self.known_states is not None and self.known_states in y.coords:
            known = marks.read_known_states(y, self.known_states, n_states)
            _require_possible(y, known, self.allowed(n_states))
            found[marks.KNOWN] = (UNIT, TIME), known
        return y.assign_coords(found) if found else y

    def allowed(self, n_states: int) -> np.ndarray:
        """Mark the moves that are allowed, (state, next_state). It must not be changed."""
        return _allowed(self.allowed_moves, n_states)

    @property
    def is_stationary(self) -> bool:
        """Whether `initial` follows from `transition`."""
        return self.chain_start == STATIONARY

    @property
    def are_repeats(self) -> bool:
        """Whether a unit stands for as many as its weight, each of which was observed."""
        return self.weight_kind == FREQUENCY

    @property
    def are_sampled(self) -> bool:
        """Whether there are weights, each of a unit that was observed just once."""
        return self.weights is not None and not self.are_repeats

    @property
    def orders_the_states(self) -> bool:
        """Whether it can matter which state has which number."""
        return bool(self.allowed_moves or self.pinned)

    @property
    def unordered(self) -> "Constraints":
        """The same, without all that orders the states."""
        return self._replace(allowed_moves=None, pinned=())

    def reason_against(self, n_states: int) -> str:
        """Say why a model cannot have so many states, if it cannot."""
        if self.pinned and self.pinned[-1] >= n_states:
            return f"State {self.pinned[-1]} is known to occur, so that takes more states."
        if isinstance(self.allowed_moves, tuple) and len(self.allowed_moves) != n_states:
            return f"`allowed_moves` is for {counted(len(self.allowed_moves), 'state')}."
        return ""

    def obeyed_by(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the `initial` and `transition` nearest to those of `params` that obey them."""
        transition = params["transition"] * self.allowed(len(params["initial"]))
        transition /= transition.sum(axis=1, keepdims=True)
        initial = stationary_of(transition) if self.is_stationary else params["initial"]
        return {"initial": initial, "transition": transition}

    @property
    def summary_lines(self) -> list[str]:
        """What they add to the printout of a fit or a selection."""
        moves = self.allowed_moves
        if isinstance(moves, tuple):
            forbidden = np.argwhere(np.logical_not(moves))
            moves = "all but " + ", ".join(f"{j} to {k}" for j, k in forbidden)
        facts = {
            "Allowed moves": moves,
            "Known states": self.known_states,
            "Chain start": self.chain_start if self.chain_start != PANEL else None,
            f"{self.weight_kind.capitalize()} weights": self.weights,
        }
        return [f"{title}: {fact}" for title, fact in facts.items() if fact is not None]

    def attrs(self) -> dict[str, str]:
        """Return them as an attribute of a posterior or a file, if there are any."""
        return {_ATTRIBUTE: json.dumps(self._asdict())} if self != NO_CONSTRAINTS else {}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "Constraints":
        """Invert `attrs`."""
        found = cls(**json.loads(attrs.get(_ATTRIBUTE, "{}")))
        if isinstance(moves := found.allowed_moves, list):
            moves = tuple(map(tuple, moves))
        return found._replace(allowed_moves=moves, pinned=tuple(found.pinned))


#: Those of the paper's model.
NO_CONSTRAINTS: Final = Constraints()


def count_unused_states(y: xr.DataArray, scored: xr.DataArray, constraints: Constraints) -> int:
    """Count the known states of single occasions that come before their unit's chain starts."""
    known = marks.known_of(scored)
    if known is None or not {UNIT, TIME} <= set(y[constraints.known_states].dims):
        return 0
    return int((y[marks.KNOWN] != marks.UNKNOWN).sum() - (known != marks.UNKNOWN).sum())


def warn_of_unused_states(count: int) -> None:
    """Say so, if there are any."""
    if count:
        warn(
            f"{count:,} of the known states come before their unit's chain starts, at its "
            "first scored time, and are not used."
        )


def stationary_of(transition: Any, linalg: Any = np.linalg) -> Any:
    """Return that of (..., state, next_state) chains. `linalg` may be PyTensor's."""
    n_states = getattr(transition, "type", transition).shape[-1]
    return linalg.inv(np.eye(n_states) - transition + 1).sum(axis=-2)


def connected(is_joined: np.ndarray) -> np.ndarray:
    """Mark the states that each can reach, through the pairs that are joined."""
    return np.linalg.matrix_power(is_joined | np.eye(len(is_joined), dtype=bool), len(is_joined))


def possible_states(known: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Mark the (unit, time, state) on any `allowed` path through the (unit, time) `known` ones."""
    is_possible = _reached(known, allowed)
    return is_possible & _reached(known[:, ::-1], allowed.T)[:, ::-1]


def _reached(known: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    is_open = marks.agrees_with(known, len(allowed))
    for t in range(1, 1 if allowed.all() else known.shape[1]):
        is_open[:, t] &= is_open[:, t - 1] @ allowed
    return is_open


def _require_possible(y: xr.DataArray, known: np.ndarray, allowed: np.ndarray) -> None:
    if not len(stuck := np.argwhere(~_reached(known, allowed).any(axis=2))):
        return
    unit, time = stuck[0]
    earlier = np.flatnonzero(known[unit, :time] != marks.UNKNOWN)
    origin = f"state {known[unit, earlier[-1]]}" if len(earlier) else "any state"
    since = show(y.get_index(TIME)[earlier[-1] if len(earlier) else 0])
    raise ValueError(
        f"The known state {known[unit, time]} at {name_place(y, (unit, time))} is impossible: "
        f"`allowed_moves` has no way to it from {origin} at time {since}. Correct one of the "
        "states, or allow the move."
    )


@cache
def _allowed(moves: str | Mask | None, n_states: int) -> np.ndarray:
    if isinstance(moves, str):
        allowed = _WORDS[moves](np.arange(n_states) - np.arange(n_states)[:, None])
    else:
        allowed = np.array(moves) if moves else np.ones((n_states, n_states), bool)
    allowed.flags.writeable = False
    return allowed


def _checked_name(name: Any, argument: str) -> str | None:
    if isinstance(name, str | None):
        return name
    raise TypeError(
        f"`{argument}` must be the name of a coordinate of y, not a {type(name).__name__}. Add one "
        "with y.assign_coords, and pass its name."
    )


def _checked_moves(given: Any, sizes: list[int]) -> str | Mask | None:
    if given is None or isinstance(given, str):
        return given if given is None else one_of(given, "allowed_moves", tuple(_WORDS))
    if isinstance(given, xr.DataArray) and set(given.dims) == {STATE, NEXT_STATE}:
        given = given.transpose(STATE, NEXT_STATE).sortby([STATE, NEXT_STATE])
    elif isinstance(given, pd.DataFrame):
        given = given.sort_index().sort_index(axis=1) if is_numeric_dtype(given.index) else given
    mask = np.array(given, dtype=object)
    if others := [n for n in sizes if mask.shape != (n, n)]:
        words = " A word, 'adjacent' or 'forward', serves any number." if len(sizes) > 1 else ""
        raise ValueError(
            f"`allowed_moves` has the shape {mask.shape}, but n_states={others[0]} needs "
            f"{(others[0],) * 2}.{words}"
        )
    for (j, k), value in np.ndenumerate(mask):
        if value not in (False, True):
            raise ValueError(
                f"`allowed_moves` must hold True or False, but is {value!r} from state {j} to {k}."
            )
    mask = mask.astype(bool)
    if not (is_left := mask.any(axis=1)).all():
        raise ValueError(
            f"`allowed_moves` has no move from state {is_left.argmin()}. For a state that is never "
            "left, allow staying in it."
        )
    if not (is_entered := mask.any(axis=0)).all():
        raise ValueError(
            f"State {is_entered.argmin()} cannot be reached: `allowed_moves` has no move into it, "
            "nor staying in it. Allow one, or fit fewer states."
        )
    return None if mask.all() else tuple(map(tuple, mask.tolist()))


def _require_one_distribution(allowed: np.ndarray) -> None:
    """Refuse a stationary start for a chain that falls apart, or leaves a state for good."""
    if len(apart := np.argwhere(~connected(allowed))):
        raise ValueError(
            f"With chain_start='stationary', every state must lead to every other. But under "
            f"`allowed_moves`, state {apart[0, 1]} cannot be reached from state {apart[0, 0]}. "
            "Allow a way back, or leave out `chain_start`."
        )
