"""The moments of missing cells given all that was observed, from the particles and a backward pass.

The pass keeps weighted *futures*: paths from the next occasion on, each with the quadratic that it
leaves in the missing cells before it. Every future meets every particle, which gives the moments.
The pairs then become the futures of the occasion before, and are thinned as the particles are. This
is the smoother of Lindsten, Bunch, Särkkä, Schön and Godsill, with weights in the place of draws.
"""

import math
from typing import Final

import numpy as np

from pm_mvhmm.compiled.jit import kernel, subroutine
from pm_mvhmm.compiled.lanes import WIDTH, load, splat, store, total, where
from pm_mvhmm.results.gaps.particles import (
    Options,
    Particles,
    Room,
    advance,
    begin,
    log_move,
    room_for,
    room_for_particles,
)
from pm_mvhmm.results.gaps.quadratics import (
    Gaps,
    Window,
    integrate,
    n_entries,
    save,
    sweep,
    whole_vectors,
    window_at,
    write_occasion,
    write_path,
)
from pm_mvhmm.results.gaps.thinning import thin, to_weights

_NEGLIGIBLE: Final = 1e-14  # the probability of a future, given all the data


@kernel
def find_moments(gaps: Gaps, options: Options, most: int, uniforms: np.ndarray) -> np.ndarray:
    """Return the expected m and m², (2, missing cell). `uniforms` is (unit, occasion, pass).

    There are at `most` so many particles for each state, and so many futures.
    """
    n_units, n_occasions, n_states, _ = options.precision.shape
    n_paths, moments = whole_vectors(n_states * most), np.zeros((2, len(gaps.place)))
    room, first = room_for(gaps, options, n_paths), room_for_particles(gaps.most, n_paths)
    futures = room_for_particles(gaps.most, n_paths), room_for_particles(gaps.most, n_paths)
    edges, counts = _edges(gaps, n_units, n_occasions), np.empty(n_occasions, np.int64)
    longest = 0
    for unit in range(n_units):
        longest = max(longest, edges[unit, -1])
    labels = np.zeros((2, n_occasions, n_paths), np.int64)
    history = np.empty((longest, n_paths)), labels
    for unit in range(n_units):
        old, count = first, begin(gaps, unit, room, first)
        for t in range(n_occasions):
            new = _particles_at(history, edges[unit], t)
            count = advance(
                gaps, options, unit, t, uniforms[unit, t, 0], most, room, old, count, new
            )
            old, counts[t] = new, count
        later, earlier = futures
        weights, n_futures = np.empty(most), 1
        weights[0] = 1.0
        for entry in range(len(later.table)):
            later.table[entry, 0] = 0.0
        for t in range(n_occasions - 1, -1, -1):
            particles = _particles_at(history, edges[unit], t)
            pairs = _meet(
                gaps,
                options,
                unit,
                t,
                room,
                particles,
                counts[t],
                later,
                weights[:n_futures],
                moments,
            )
            if t:
                n_kept = thin(pairs, most, uniforms[unit, t, 1], room.kept)
                for i in range(n_kept):
                    weights[i] = pairs[room.kept[i]]
                _step_back(gaps, options, unit, t, room, later, n_futures, earlier, n_kept)
                later, earlier, n_futures = earlier, later, n_kept
    return moments


@subroutine
def _edges(gaps: Gaps, n_units: int, n_occasions: int) -> np.ndarray:
    """Return where each occasion's entries begin in its unit's history, (unit, occasion + 1)."""
    edges = np.zeros((n_units, n_occasions + 1), np.int64)
    for unit in range(n_units):
        for t in range(n_occasions):
            window = window_at(gaps, unit, t)
            edges[unit, t + 1] = edges[unit, t] + n_entries(window.size - window.n_spent)
    return edges


@subroutine
def _particles_at(history: tuple[np.ndarray, np.ndarray], edges: np.ndarray, t: int) -> Particles:
    table, labels = history
    return Particles(table[edges[t] : edges[t + 1]], labels[0, t], labels[1, t])


@subroutine
def _meet(
    gaps: Gaps,
    options: Options,
    unit: int,
    t: int,
    room: Room,
    particles: Particles,
    count: int,
    futures: Particles,
    weights: np.ndarray,
    moments: np.ndarray,
) -> np.ndarray:
    """Add the `moments` of the cells that occasion t brought.

    Return the weight of each of its choices with each future, (state × option × future,).
    """
    window, (_, n_occasions, n_states, n_options) = (
        window_at(gaps, unit, t),
        options.precision.shape,
    )
    n_own, length = window.size - window.n_earlier if t else window.size, whole_vectors(count)
    first_own = window.first + window.size - n_own
    pairs = np.zeros(whole_vectors(n_states * n_options * len(weights)))
    own, logs = np.empty((2, n_own, length)), room.weights[:length]
    for future in range(len(weights)):
        for path in range(length):
            logs[path] = 0.0 if path < count else -math.inf
            if path < count and t + 1 < n_occasions:
                logs[path] = log_move(
                    options, unit, t + 1, particles.state[path], futures.state[future]
                )
        _join(window, particles.table, futures.table, future, room, logs, own)
        to_weights(logs)
        mass = splat(0.0)
        for at in range(0, length, WIDTH):
            mass += load(logs, at)
        scale = weights[future] / total(mass)
        for at in range(0, length, WIDTH):
            weight = scale * load(logs, at)
            for cell in range(n_own):
                for power in range(2):
                    term = where(weight, weight * load(own, (power, cell, at)), 0.0)
                    moments[power, first_own + cell] += total(term)
        # Choices that leave the same quadratic to the earlier cells are one.
        tells_option, tells_future = (
            window.n_earlier > 0,
            window.n_earlier > 0 and window.size > window.n_spent,
        )
        for path in range(count):
            choice = particles.state[path] * n_options + tells_option * particles.option[path]
            pairs[choice * len(weights) + tells_future * future] += scale * logs[path]
    for at in range(0, len(pairs), WIDTH):
        store(pairs, at, where(load(pairs, at) < _NEGLIGIBLE, 0.0, load(pairs, at)))
    return pairs


@subroutine
def _join(
    window: Window,
    particles: np.ndarray,
    futures: np.ndarray,
    future: int,
    room: Room,
    logs: np.ndarray,
    own: np.ndarray,
) -> None:
    """Add to `logs` each particle's weight with one future, and write its last cells' moments."""
    size, stack = window.size - window.n_spent, room.stack
    n_others = size - own.shape[1]
    for at in range(0, len(logs), WIDTH):
        entry = 0
        for a in range(size + 1):
            for b in range(a + 1):
                store(stack, (a, b, 0), load(particles, (entry, at)) + futures[entry, future])
                entry += 1
        value = integrate(stack, 0, n_others, size, room.column)
        for i in range(n_others + 1, size + 1):
            value -= 0.5 * sweep(stack, i, n_others + 1, size + 1, room.column)
        value -= 0.5 * load(stack, (0, 0, 0))
        store(logs, at, where(-math.inf < load(logs, at), load(logs, at) + value, -math.inf))
        for cell in range(own.shape[1]):
            i = n_others + 1 + cell
            mean = 0.0 - load(stack, (i, 0, 0))
            store(own, (0, cell, at), mean)
            store(own, (1, cell, at), mean * mean - load(stack, (i, i, 0)))


@subroutine
def _step_back(
    gaps: Gaps,
    options: Options,
    unit: int,
    t: int,
    room: Room,
    later: Particles,
    n_later: int,
    earlier: Particles,
    count: int,
) -> None:
    """Write the futures from occasion t on, for the pairs that `room` has kept."""
    window, stack = window_at(gaps, unit, t), room.stack
    _, size, n_spent, n_earlier = window
    write_occasion(gaps, unit, t, window, room.by_state)
    for at in range(0, count, WIDTH):
        for lane in range(WIDTH):
            choice, future = divmod(room.kept[min(at + lane, count - 1)], n_later)
            k, option = divmod(choice, options.precision.shape[3])
            earlier.state[at + lane], factor = k, options.precision[unit, t, k, option]
            if n_earlier:
                write_path(
                    later.table, future, n_spent, size, factor, room.by_state[k], size, lane, stack
                )
        for i in range(size, n_earlier if n_earlier else size, -1):
            sweep(stack, i, 1, i, room.column)
        store(stack, (0, 0, 0), 0.0)
        save(stack, 0, n_earlier, earlier.table, at)
