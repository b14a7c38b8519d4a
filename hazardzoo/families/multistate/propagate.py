"""Kernels that carry a state forward under piecewise-constant transition rates."""

import math

import numba
import numpy as np
from numba import types

from hazardzoo.arrays import Floats, Ints
from hazardzoo.ops.kernel import INDEX, MATRIX, NOTHING, REAL, REALS, TABLE, VECTOR, helper, kernel

_STATES = types.Array(types.int64, 1, "C", readonly=True)
_THREE_WAY, _FOUR_WAY = (types.Array(REAL, ndim, "C", readonly=True) for ndim in (3, 4))
_TIMELINE = types.Tuple([kind.copy(layout="A") for kind in (REALS, _STATES, REALS)])
_RNG = numba.typeof(np.random.default_rng())


@helper
def _series(
    state: Floats,
    stay: Floats,
    flows: Floats,
    source: Ints,
    target: Ints,
    width: float,
    work: Floats,
) -> None:
    """Multiply `state` by exp(Q width), and add its integral to `stay`. Needs flows below 1."""
    for s in range(state.size):
        work[0, s] = state[s]
    for power in range(1, 30):
        for s in range(state.size):
            stay[s] += width * work[0, s] / power
            work[1, s] = 0.0
        for e in range(flows.size):
            moved = work[0, source[e]] * flows[e] / power
            work[1, source[e]] -= moved
            work[1, target[e]] += moved
        largest = 0.0
        for s in range(state.size):
            work[0, s] = work[1, s]
            state[s] += work[1, s]
            largest = max(largest, abs(work[1, s]))
        if largest < 1e-15:
            break


@kernel(VECTOR, VECTOR, VECTOR, _STATES, _STATES, REAL, TABLE, returns=NOTHING)
def _by_squaring(
    state: Floats,
    stay: Floats,
    flows: Floats,
    source: Ints,
    target: Ints,
    width: float,
    work: Floats,
) -> None:
    """Do as `_series` for any flows, by doubling a short step."""
    halvings = int(np.log2(flows.sum())) + 1
    step, integral = np.eye(state.size), np.zeros((state.size, state.size))
    for s in range(state.size):
        _series(
            step[s], integral[s], flows / 2.0**halvings, source, target, width / 2.0**halvings, work
        )
    for _ in range(halvings):
        integral = integral + step @ integral
        step = step @ step
        # Rounding in a row's sum would otherwise double at every step.
        step = step / step.sum(axis=1).reshape(-1, 1)
    spent, moved = state @ integral, state @ step
    for s in range(state.size):
        state[s], stay[s] = moved[s], stay[s] + spent[s]


@kernel(_THREE_WAY, REALS, _STATES, _STATES, _STATES, REALS)
def product_integral(
    rates: Floats, nodes: Floats, reported: Ints, source: Ints, target: Ints, start: Floats
) -> Floats:
    """Return state probabilities and their integrals, as 2 by draws by times by states.

    `rates` is draws by transitions by the cells between `nodes`, and `reported` holds the
    increasing positions in `nodes` of the times wanted.
    """
    result = np.empty((2, len(rates), reported.size, start.size))
    state, stay = np.empty(start.size), np.empty(start.size)
    flows, work = np.empty(source.size), np.empty((2, start.size))
    one_source = True
    for e in range(source.size):
        one_source &= source[e] == source[0]
    for draw in range(len(rates)):
        for s in range(start.size):
            state[s], stay[s] = start[s], 0.0
        cell = 0
        for slot in range(reported.size):
            while cell < reported[slot]:
                width, total = nodes[cell + 1] - nodes[cell], 0.0
                for e in range(source.size):
                    flows[e] = rates[draw, e, cell] * width
                    total += flows[e]
                cell += 1
                if one_source and total > 1e-6:
                    # Competing risks have a closed form.
                    there, left = state[source[0]], -math.expm1(-total)
                    for s in range(start.size):
                        stay[s] += state[s] * width
                    lost = there * width * (1 - left / total)
                    state[source[0]] = there * (1 - left if total < 1 else math.exp(-total))
                    stay[source[0]] -= lost
                    for e in range(source.size):
                        state[target[e]] += there * left * flows[e] / total
                        stay[target[e]] += lost * flows[e] / total
                elif total <= 1:
                    _series(state, stay, flows, source, target, width, work)
                else:
                    _by_squaring(state, stay, flows, source, target, width, work)
            for s in range(start.size):
                result[0, draw, slot, s] = min(max(state[s], 0.0), 1.0)
                result[1, draw, slot, s] = stay[s]
    return result


type Timeline = tuple[Floats, Ints, Floats]
MOST_JUMPS = 100_000


@helper
def _next_jump(
    rates: Floats,
    factors: Floats,
    timeline: Timeline,
    exits: Ints,
    now: float,
    entered: float,
    threshold: float,
    choice: float,
) -> tuple[float, int]:
    """Return when the state is left and by which of `exits`; infinity and -1 if it is not.

    A transition's hazard is ``rates[e, cell] * factors[row, e, duration cell]``. The timeline
    holds the nodes, each cell's covariate row, and the cuts of the time in state.
    """
    nodes, row_of, durations = timeline
    cell = np.searchsorted(nodes, now, side="right") - 1
    m = 0 if now == entered else np.searchsorted(durations[1:-1], now - entered, side="right")
    while exits.size and cell < nodes.size - 1:
        boundary = entered + durations[m + 1] if m < durations.size - 2 else np.inf
        until, row, total = min(nodes[cell + 1], boundary), row_of[cell], 0.0
        for e in exits:
            total += rates[e, cell] * factors[row, e, m]
        if total * (until - now) > threshold:
            left = choice * total
            for e in exits:
                left -= rates[e, cell] * factors[row, e, m]
                if left < 0:
                    break
            return now + threshold / total, e
        threshold -= total * (until - now)
        now = until
        if boundary <= until:
            m += 1
        else:
            cell += 1
    return np.inf, -1


@kernel(MATRIX, _THREE_WAY, _TIMELINE, _STATES, _STATES, INDEX, REAL, _RNG)
def sample_path(
    rates: Floats,
    factors: Floats,
    timeline: Timeline,
    source: Ints,
    target: Ints,
    state: int,
    entered: float,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """Return the times and transitions of one history."""
    times: list[float] = []
    moves, now = [], timeline[0][0]
    while len(times) < MOST_JUMPS:
        exits = np.flatnonzero(source == state)
        now, move = _next_jump(
            rates, factors, timeline, exits, now, entered, rng.exponential(), rng.random()
        )
        if move < 0:
            break
        times.append(now)
        moves.append(move)
        state, entered = target[move], now
    return np.array(times), np.array(moves)


@kernel(_THREE_WAY, _FOUR_WAY, _TIMELINE, REALS, _STATES, _STATES, REALS, REAL, MATRIX, _RNG)
def simulated_occupancy(
    rates: Floats,
    factors: Floats,
    timeline: Timeline,
    times: Floats,
    source: Ints,
    target: Ints,
    start: Floats,
    first_entered: float,
    lattice: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Do as `product_integral` by simulation; also return the share of paths that outstay the data.

    A third part of the result counts the entries into each state.

    `lattice` holds low-discrepancy points, a row for each path. Shifted at random for each draw,
    they drive the first jumps, which cuts the Monte Carlo error severalfold.
    """
    n_paths, n_states, (nodes, _, durations) = len(lattice), start.size, timeline
    exits = [np.flatnonzero(source == s) for s in range(n_states)]
    result, outstaying = np.zeros((3, len(rates), times.size, n_states)), 0.0
    uniform = np.empty(2)
    for draw in range(len(rates)):
        own_rates = rates[draw]
        own_factors = factors[draw]
        shift = rng.uniform(0.0, 1.0, (lattice.shape[1],))
        # At each time: the change in the count in each state, and in the time spent less count * t.
        count, spent = np.zeros((times.size + 1, n_states)), np.zeros((times.size + 1, n_states))
        entries = np.zeros((times.size + 1, n_states))
        for first_state in np.flatnonzero(start):
            weight = start[first_state] / n_paths
            for path in range(n_paths):
                state, now, entered, slot, outstays = first_state, nodes[0], first_entered, 0, False
                for jump in range(MOST_JUMPS + 1):
                    if jump == MOST_JUMPS:
                        raise ValueError(
                            "A path jumps without end: some hazards are absurdly large."
                        )
                    for j in range(2):
                        column = 2 * jump + j
                        uniform[j] = (
                            (lattice[path, column] + shift[column]) % 1
                            if column < shift.size
                            else rng.random()
                        )
                    until, move = _next_jump(
                        own_rates,
                        own_factors,
                        timeline,
                        exits[state],
                        now,
                        entered,
                        -np.log1p(-uniform[0]),
                        uniform[1],
                    )
                    outstays |= (
                        exits[state].size > 0 and min(until, nodes[-1]) - entered > durations[-1]
                    )
                    count[slot, state] += weight
                    spent[slot, state] -= weight * now
                    if move < 0:
                        break
                    while slot < times.size and times[slot] < until:
                        slot += 1
                    count[slot, state] -= weight
                    spent[slot, state] += weight * until
                    state, now, entered = target[move], until, until
                    entries[slot, state] += weight
                outstaying += weight * outstays / len(rates)
        for s in range(n_states):
            present = before = entered = 0.0
            for slot in range(times.size):
                present, before = present + count[slot, s], before + spent[slot, s]
                entered += entries[slot, s]
                result[0, draw, slot, s] = min(max(present, 0.0), 1.0)
                result[1, draw, slot, s] = before + present * times[slot]
                result[2, draw, slot, s] = entered
    return result, outstaying


@kernel(_THREE_WAY, _FOUR_WAY, _TIMELINE, _STATES, _STATES, REALS, INDEX, _RNG)
def arrival_rates(
    rates: Floats,
    factors: Floats,
    timeline: Timeline,
    source: Ints,
    target: Ints,
    start: Floats,
    n_paths: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the density of entering each state at the timeline's end, as draws by states.

    It is the mean, over simulated paths, of the hazards that they then face.
    """
    nodes, row_of, durations = timeline
    exits = [np.flatnonzero(source == s) for s in range(start.size)]
    result = np.zeros((len(rates), start.size))
    for draw in range(len(rates)):
        for first_state in np.flatnonzero(start):
            for _ in range(n_paths):
                state, entered = first_state, nodes[0]
                for _ in range(MOST_JUMPS):
                    now, move = _next_jump(
                        rates[draw],
                        factors[draw],
                        timeline,
                        exits[state],
                        entered,
                        entered,
                        rng.exponential(),
                        rng.random(),
                    )
                    if move < 0:
                        break
                    state, entered = target[move], now
                m = np.searchsorted(durations[1:-1], nodes[-1] - entered)
                for e in exits[state]:
                    hazard = rates[draw, e, -1] * factors[draw, row_of[-1], e, m]
                    result[draw, target[e]] += hazard * start[first_state] / n_paths
    return result
