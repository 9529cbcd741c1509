"""A particle filter over the states of series with lags, with their missing cells integrated out.

A particle is a path so far, with the quadratic that it leaves in the missing cells of its last
lags. Each state keeps particles of its own, so that none is lost before later data speak for it.
Where nothing is missing among the lags, the paths into a state are one. So the filter is exact
unless a run of gaps has more paths than there is room for.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, store, total
from pm_mvhmm.results.gaps.quadratics import (
    Gaps,
    Window,
    integrate,
    log_integral,
    n_entries,
    save,
    whole_vectors,
    window_at,
    write_occasion,
    write_path,
    write_quadratic,
)
from pm_mvhmm.results.gaps.thinning import thin, to_weights

# Before its last times, a series tells a forecast little but its state. A few paths carry that.
_RECENT_TIMES: Final = 3  # besides the lags
_EARLY_PARTICLES: Final = 5


class Options(NamedTuple):
    """The normal components among which each occasion chooses, and the chain of their states."""

    precision: np.ndarray  # (unit, occasion, state, option) the factor on the state's precision
    log_weight: np.ndarray  # likewise: all of the density but its exponent
    log_initial: np.ndarray  # (unit or 1, state)
    log_transition: np.ndarray  # (unit or 1, step or 1, state, next_state)


class Particles(NamedTuple):
    """The paths up to one occasion, in the order of their last states."""

    table: np.ndarray  # (entry, path) their quadratics, whose integrals are their weights
    state: np.ndarray  # (path,)
    option: np.ndarray  # (path,)


class Room(NamedTuple):
    """What the steps overwrite."""

    stack: np.ndarray
    column: np.ndarray  # (entry, lane)
    by_state: np.ndarray  # (state, entry, entry) the occasion's quadratics
    moves: np.ndarray  # (path,) log-probabilities
    weights: np.ndarray  # (option × path,)
    kept: np.ndarray  # (path,) places among those
    parent: np.ndarray  # (path,)
    log_weight: np.ndarray  # (path,)


@subroutine
def room_for(gaps: Gaps, options: Options, n_paths: int) -> Room:
    """Return that for so many paths, in whole vectors."""
    (_, _, n_states, n_options), size = options.precision.shape, gaps.most + 1
    return Room(
        np.zeros((size, size, WIDTH)),
        np.zeros((size, WIDTH)),
        np.zeros((n_states, size, size)),
        np.zeros(n_paths),
        np.zeros(n_options * n_paths),
        np.zeros(n_paths, np.int64),
        np.zeros(n_paths, np.int64),
        np.zeros(n_paths),
    )


@subroutine
def room_for_particles(size: int, n_paths: int) -> Particles:
    """Return that for so many, with quadratics in `size` cells."""
    table = np.zeros((n_entries(size), n_paths))
    return Particles(table, np.zeros(n_paths, np.int64), np.zeros(n_paths, np.int64))


@subroutine
def log_move(options: Options, unit: int, t: int, last: int, state: int) -> float:
    """Return the log-probability of a `state` at occasion t, after the `last`."""
    if t == 0:
        initial = options.log_initial[unit % len(options.log_initial), state]
        return initial if last == state else -math.inf
    by_unit, by_step, _, _ = options.log_transition.shape
    return options.log_transition[unit % by_unit, t - 1 if by_step > 1 else 0, last, state]


@subroutine
def begin(gaps: Gaps, unit: int, room: Room, particles: Particles) -> int:
    """Write a particle for each state, with the matrices that are conditioned on. Count them."""
    start, n_states = gaps.start[unit], len(room.by_state)
    places, own = gaps.place[start[0] : start[gaps.n_lags]], room.by_state[0]
    for path in range(whole_vectors(n_states)):
        k, entry = min(path, n_states - 1), 0
        write_quadratic(gaps.first_quadratic, gaps.first_linear[unit, k], places, 0, own)
        particles.state[path] = k
        for a in range(len(places) + 1):
            for b in range(a + 1):
                particles.table[entry, path], entry = own[a, b], entry + 1
    return n_states


@subroutine
def advance(
    gaps: Gaps,
    options: Options,
    unit: int,
    t: int,
    uniform: float,
    most: int,
    room: Room,
    old: Particles,
    n_old: int,
    new: Particles,
) -> int:
    """Write the particles after occasion t, at `most` so many for each state, and count them."""
    window, count, stride = window_at(gaps, unit, t), 0, whole_vectors(n_old)
    write_occasion(gaps, unit, t, window, room.by_state)
    weights = room.weights[: stride * options.precision.shape[3]]
    for k in range(len(room.by_state)):
        for path in range(stride):
            room.moves[path] = (
                log_move(options, unit, t, old.state[path], k) if path < n_old else -math.inf
            )
        for option in range(options.precision.shape[3]):
            of_option = (
                options.precision[unit, t, k, option],
                options.log_weight[unit, t, k, option],
            )
            _write_logs(
                window,
                old.table,
                room.by_state[k],
                of_option,
                room,
                weights[option * stride :][:stride],
            )
        peak = to_weights(weights)
        if window.n_spent == window.size:  # The paths have nothing left to tell them apart.
            _merge(weights, stride if window.size else len(weights))
        for i in range(thin(weights, most, uniform, room.kept)):
            new.state[count], room.log_weight[count] = k, peak + math.log(weights[room.kept[i]])
            new.option[count], room.parent[count] = divmod(room.kept[i], stride)
            count += 1
    for at in range(0, count, WIDTH):
        _write_vector(window, options.precision[unit, t], room, old, new, at, count)
    return count


@subroutine
def _write_logs(
    window: Window,
    table: np.ndarray,
    occasion: np.ndarray,
    of_option: tuple[float, float],
    room: Room,
    logs: np.ndarray,
) -> None:
    """Write the weight of every path that goes on by one option."""
    (precision, log_weight), stack = of_option, room.stack
    for at in range(0, len(logs), WIDTH):
        store(logs, at, load(room.moves, at) + log_weight)
        if not total(-math.inf < load(logs, at)):
            continue
        entry = 0
        for a in range(window.size + 1):
            for b in range(a + 1):
                if a <= window.n_earlier:
                    store(stack, (a, b, 0), load(table, (entry, at)) + precision * occasion[a, b])
                else:
                    store(stack, (a, b, 0), precision * occasion[a, b])
                entry += 1
        store(logs, at, load(logs, at) + log_integral(stack, 0, window.size, room.column))


@subroutine
def _merge(weights: np.ndarray, group: int) -> None:
    """Give the first of each `group` of weights their sum."""
    for first in range(0, len(weights), group):
        mass = 0.0
        for at in range(first, first + group, WIDTH):
            mass += total(load(weights, at))
            store(weights, at, 0.0)
        weights[first] = mass


@subroutine
def _write_vector(
    window: Window,
    precision: np.ndarray,
    room: Room,
    old: Particles,
    new: Particles,
    at: int,
    count: int,
) -> None:
    """Write the quadratics of some paths that were kept. Idle lanes repeat the last."""
    (_, size, n_spent, n_earlier), stack = window, room.stack
    for lane in range(WIDTH if size > n_spent else 0):
        path = min(at + lane, count - 1)
        k, parent = new.state[path], room.parent[path]
        factor = precision[k, new.option[path]]
        write_path(old.table, parent, 0, n_earlier, factor, room.by_state[k], size, lane, stack)
    store(new.table, (0, at), -2.0 * load(room.log_weight, at))
    if size > n_spent:
        integrate(stack, 0, n_spent, size, room.column)
        store(stack, (0, 0, 0), 0.0)
        save(stack, n_spent, size - n_spent, new.table, at)
        scale = log_integral(stack, n_spent, size, room.column) - load(room.log_weight, at)
        store(new.table, (0, at), 2.0 * scale)


@subroutine
def _load_vector(table: np.ndarray, at: int, size: int, stack: np.ndarray) -> None:
    """Invert `save`."""
    entry = 0
    for a in range(size + 1):
        for b in range(a + 1):
            store(stack, (a, b, 0), load(table, (entry, at)))
            entry += 1


class Origins(NamedTuple):
    """Draws of where each unit's series has got to."""

    state_probs: np.ndarray  # (unit, state) at its last time
    state: np.ndarray  # (unit, draw) in ascending order
    departures: np.ndarray  # (unit, draw, cell of the last lags) m; standard normal on entry


@kernel
def draw_origins(
    gaps: Gaps, options: Options, most: int, uniforms: np.ndarray, origins: Origins
) -> None:
    """Filter with at `most` so many particles a state. `uniforms` is (unit, occasion + 1)."""
    n_units, n_occasions, n_states, _ = options.precision.shape
    n_paths = whole_vectors(n_states * most)
    room = room_for(gaps, options, n_paths)
    old, new = room_for_particles(gaps.most, n_paths), room_for_particles(gaps.most, n_paths)
    for unit in range(n_units):
        count = begin(gaps, unit, room, old)
        for t in range(n_occasions):
            limit = (
                most
                if t + _RECENT_TIMES + gaps.n_lags >= n_occasions
                else min(most, _EARLY_PARTICLES)
            )
            count = advance(gaps, options, unit, t, uniforms[unit, t], limit, room, old, count, new)
            old, new = new, old
        _draw(
            gaps,
            unit,
            window_at(gaps, unit, n_occasions - 1),
            uniforms[unit, -1],
            room,
            old,
            count,
            origins,
        )


@subroutine
def _draw(
    gaps: Gaps,
    unit: int,
    window: Window,
    uniform: float,
    room: Room,
    last: Particles,
    count: int,
    origins: Origins,
) -> None:
    """Share the draws evenly among the `last` particles, and draw their cells, the latest first."""
    size, weights, stack = (
        window.size - window.n_spent,
        room.log_weight[: whole_vectors(count)],
        room.stack,
    )
    for path in range(count, len(weights)):
        weights[path] = -math.inf
    to_weights(weights)
    mass, n_draws, draw, reached = 0.0, origins.state.shape[1], 0, 0.0
    for path in range(count):
        mass += weights[path]
    origin = (gaps.start.shape[1] - 1 - gaps.n_lags) * gaps.n_cells
    places = gaps.place[window.first + window.n_spent : window.first + window.size]
    for path in range(count):
        lane = path % WIDTH
        if lane == 0:
            _load_vector(last.table, path, size, stack)
            integrate(stack, 0, size, size, room.column)
        origins.state_probs[unit, last.state[path]] += weights[path] / mass
        reached += weights[path]
        while draw < n_draws and (
            (draw + uniform) * mass <= reached * n_draws or path == count - 1
        ):
            origins.state[unit, draw], cells = last.state[path], origins.departures[unit, draw]
            for i in range(size, 0, -1):
                if places[i - 1] >= origin:
                    pivot, pull = stack[i, i, lane], stack[i, 0, lane]
                    for a in range(i + 1, size + 1):
                        pull += stack[a, i, lane] * cells[places[a - 1] - origin]
                    cell = places[i - 1] - origin
                    cells[cell] = cells[cell] / math.sqrt(pivot) - pull / pivot
            draw += 1
