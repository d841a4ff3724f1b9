"""The two passes. States are taken a group at a time, so only a cycle needs matrices."""

from collections.abc import Callable

import numpy as np

from thiele.arrays import ByState, Floats, Indexes, total
from thiele.projection.matrices import Matrix, times
from thiele.projection.schedule import Schedule


def recur(carry: Floats, added: Floats) -> Floats:
    """x[k] = added[k] + carry[k] * x[k + 1], as [policy, step]."""
    if carry.shape != added.shape:
        carry, added = np.broadcast_arrays(carry, added)
    if len(added) > 1:
        values = np.array(added.T, dtype=float, order="C")
        for step in range(len(values) - 2, -1, -1):
            values[step] += carry[:, step] * values[step + 1]
        return values.T
    value = 0.0
    pairs = zip(carry[0, ::-1].tolist(), added[0, ::-1].tolist(), strict=True)
    return np.array([[value := more + share * value for share, more in pairs]])[:, ::-1]


def _recur_together(carry: Matrix, added: ByState, count: int) -> ByState:
    states = list(carry)
    size = max(len(entry) for row in (added, *carry.values()) for entry in row.values())
    # [state, other state, policy, step], with what is added as one more column.
    terms = np.zeros((len(states), len(states) + 1, size, count))
    for i, state in enumerate(states):
        for j, entry in enumerate([*(carry[state].get(other, 0.0) for other in states), added.get(state, 0.0)]):
            terms[i, j] = entry
    values = _by_doubling(terms) if size == 1 and len(states) < 9 else _by_stepping(terms)
    return dict(zip(states, values, strict=True))


def _by_doubling(terms: Floats) -> Floats:
    """After each round, a step's entries cover twice as many steps: more arithmetic, but few numpy calls."""
    stride = 1
    while stride < terms.shape[-1]:
        joined = np.einsum("ijpk,jlpk->ilpk", terms[:, :-1, :, :-stride], terms[..., stride:])
        joined[:, -1] += terms[:, -1, :, :-stride]
        terms[..., :-stride] = joined
        stride *= 2
    return terms[:, -1]


def _by_stepping(terms: Floats) -> Floats:
    by_step = terms.transpose(3, 2, 0, 1)
    matrix, values = by_step[..., :-1], by_step[..., -1:].copy()
    for step in range(len(values) - 2, -1, -1):
        values[step] += matrix[step] @ values[step + 1]
    return values[..., 0].T


def following(values: Floats) -> Floats:
    """Each step's next value; nothing follows the last."""
    shifted = np.zeros(values.shape)
    shifted[:, :-1] = values[:, 1:]
    return shifted


def earlier(values: Floats) -> Floats:
    """Each step's previous value; nothing comes before the first."""
    return following(values[:, ::-1])[:, ::-1]


def _sweep(groups: list[list[int]], carry: Callable[[int], ByState], added: ByState, count: int) -> ByState:
    """Solve x[k] = added[k] + carry[k] @ x[k + 1], given the groups with each after all that it reads."""
    values: ByState = {}
    later: ByState = {}
    for group in groups:
        rows = {state: carry(state) for state in group}
        known = {}
        for state, row in rows.items():
            for other in (row.keys() & values.keys()) - later.keys():
                later[other] = following(values[other])
            parts = [row[other] * later[other] for other in row if other in later]
            if parts or state in added:
                known[state] = total([*parts, added[state]] if state in added else parts)
        if len(group) > 1 and known:
            values |= _recur_together(rows, known, count)
        elif known:
            values[group[0]] = recur(rows[group[0]][group[0]], known[group[0]])
    return values


def backward(schedule: Schedule, paid: ByState, discount: Floats) -> ByState:
    """Expected present value of what remains, as [policy, step] for each state.

    Thiele's recursion: V[k] = paid[k] + discount[k] * transition[k] @ V[k + 1].
    """
    paying = schedule.leading_to(paid)

    def carry(state: int) -> ByState:
        return {other: times(chance, discount) for other, chance in schedule.matrix[state].items() if other in paying}

    return _sweep([group for group in schedule.groups[::-1] if group[0] in paying], carry, paid, schedule.grid.count)


def forward(schedule: Schedule, entry: ByState, index: Indexes | int = 0, discount: Floats | None = None) -> ByState:
    """The chance of each state as each step opens, for a policy that enters at step `index`.

    Kolmogorov's recursion: p[k + 1] = p[k] @ transition[k]; with `discount`, times the discount so far.
    """
    count = schedule.grid.count

    def carry(state: int) -> ByState:
        rows = {source: row[state] for source, row in schedule.matrix.items() if state in row}
        weighed = {source: chance if discount is None else chance * discount for source, chance in rows.items()}
        return {source: following(np.broadcast_to(c, (len(c), count))[:, ::-1]) for source, c in weighed.items()}

    enters = np.arange(count)[None, ::-1] == index
    reverse = _sweep(schedule.groups, carry, {state: weight * enters for state, weight in entry.items()}, count)
    return {state: values[:, ::-1] for state, values in reverse.items()}
