"""The share of each state in time: as it was seen, and as a model expects it.

Runs from the start are grouped by their times. A subject is taken to stay in a state until it is
seen in another, and subjects that drop out are allowed for as by Aalen and Johansen (1978).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._bounded.box import Box
from ...kernels._core.kernel import Kernel
from ...kernels._core.offers import BEFORE, SEEN, SINCE, WITHIN
from ..curve import distinct
from ..problem import Point
from .looks import first_states, from_the_start, transition
from .records import Records, earlier_rows
from .state_sets import by_size
from .terms import known_at, part

# The most times, and the fewest runs at each unless times repeat: a share is then good to 10%.
_MOST_TIMES, _LEAST_RUNS = 32, 25

# The commonest states that are shown, and the most kinds of run that the expectation is mixed from.
_MOST_STATES, _MOST_KINDS = 12, 64

# Subjects are followed until this share of them is left, beyond which the curves are noise.
_FEW_LEFT = 0.05


class Shares(NamedTuple):
    states: list[str]
    times: np.ndarray  # for subjects, since the first look at each
    seen: np.ndarray  # [time, state]
    rows: np.ndarray  # for each run or subject, the row that has its parameters
    weights: np.ndarray  # [run or subject, time]


def _of_runs(records: Records, states: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    t = records.columns["t"]
    counted = records.weight > 0
    looks = counted & ~records.is_entry
    rows = np.flatnonzero(looks if looks.any() else counted)
    times, groups = np.unique(t[rows], return_inverse=True)
    weight = records.weight[rows]
    if times.size > _MOST_TIMES:
        wanted = int(np.clip(weight.sum() // _LEAST_RUNS, 1, _MOST_TIMES))
        before = np.cumsum(np.bincount(groups, weight)) - np.bincount(groups, weight)
        bins = np.where(times == np.inf, wanted, before * wanted // weight.sum())
        groups = np.unique(bins[groups], return_inverse=True)[1]
        times = np.bincount(groups, weight * t[rows]) / np.bincount(groups, weight)
    weights = (groups[:, None] == np.arange(times.size)) * weight[:, None]
    weights /= weights.sum(0)
    return times, weights.T @ np.eye(count)[states[rows]], rows, weights


def _of_subjects(records: Records, states: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    assert records.subject is not None
    _, firsts, subjects = np.unique(records.subject.astype(str), True, True)
    since = records.columns["t"] - records.columns["t"][firsts][subjects]
    followed = np.zeros(firsts.size)
    np.maximum.at(followed, subjects, since)
    weight = np.zeros(firsts.size)
    np.maximum.at(weight, subjects, records.weight * (earlier_rows(records) >= 0))
    times = np.linspace(0, np.quantile(followed[weight > 0], 1 - _FEW_LEFT), _MOST_TIMES)

    def states_at(time: float) -> np.ndarray:
        latest = firsts.copy()
        np.maximum.at(latest, subjects[since <= time], np.flatnonzero(since <= time))
        return states[latest]

    before = states[firsts]
    seen = [np.bincount(before, weight, count) / weight.sum()]
    for start, end in itertools.pairwise(times):
        after, moves = states_at(end), np.zeros((count, count))
        np.add.at(moves, (before, after), weight * (followed > start))
        moves += np.diag(moves.sum(1) == 0)  # a state that nobody is seen in keeps its share
        seen.append(seen[-1] @ (moves / moves.sum(1, keepdims=True)))
        before = after
    weights = np.broadcast_to(weight[:, None] / weight.sum(), (weight.size, times.size))
    return times, np.array(seen), firsts, weights


def seen_shares(records: Records) -> Shares:
    assert records.seen is not None
    names, states = np.unique(records.seen.astype(str), return_inverse=True)
    totals = np.bincount(states, records.weight)
    shown = np.argsort(-totals, kind="stable")[:_MOST_STATES]
    shown = np.array(sorted(shown, key=lambda i: (len(names[i]) * names[i].isdigit(), names[i])))
    # All the rarer states count as one more.
    places = np.full(names.size, shown.size)
    places[shown] = range(shown.size)
    estimate = _of_runs if records.subject is None else _of_subjects
    times, seen, rows, weights = estimate(records, places[states], shown.size + 1)
    return Shares(names[shown].tolist(), times, seen[:, :-1], rows, weights)


def expected_shares(
    shares: Shares, kernel: Kernel, records: Records, point: Point, box: Box, best: np.ndarray
) -> np.ndarray:
    """[time, state], as a mixture over the kinds of run."""
    every = known_at(kernel, records, point, shares.rows)
    every["t"] = every["t"] * (records.subject is not None)
    found = np.zeros(shares.seen.shape)
    for some, sets in by_size(kernel, every, records, box):
        own, rows = part(every, some), shares.rows[some]
        known = from_the_start(own, np.zeros(some.size, int)) | {SINCE: own["t"]}
        if records.subject is not None:
            known[BEFORE] = first_states(kernel, sets, own, rows, records, box)
            known[WITHIN] = sets.of_rows(rows)
        firsts, kinds = distinct(transition(kernel, sets, known).known, some.size)
        # Beyond the limit, each kind is represented by the next of an even sample.
        stride = -(-firsts.size // _MOST_KINDS)
        firsts, kinds = firsts[::stride], kinds // stride
        weights = np.zeros((firsts.size, shares.times.size))
        np.add.at(weights, kinds, shares.weights[some])

        shape = firsts.size, *shares.seen.shape
        spread = functools.partial(_spread, shape)
        known = {key: spread(x[firsts, None, None]) for key, x in known.items()}
        known["t"] = known["t"] + spread(shares.times[:, None])
        known[SEEN] = spread(np.array([sets.numbers.get(state, 0) for state in shares.states]))
        chances = transition(kernel, sets, known).values(box)(best)[0].reshape(shape)
        found += (weights[..., None] * chances).sum(0) * np.isin(shares.states, list(sets.numbers))
    return found


def _spread(shape: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, shape).ravel()
