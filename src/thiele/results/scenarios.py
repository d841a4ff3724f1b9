"""Results over economic scenarios.

The number of the scenario is one more setting of a valuation. So a valuation with a row for each scenario is a batch
like any other, and whatever does not read that setting is found once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from thiele.arrays import Floats, Numbers, matrix
from thiele.errors import Span, error
from thiele.evaluate.evaluator import Evaluator
from thiele.evaluate.faults import needed
from thiele.evaluate.moment import Moment
from thiele.ir.foresight import refuse_foresight_in
from thiele.ir.nodes import Node
from thiele.results.valuation import ScenarioRows, Valuation


def mean(valuation: Valuation, work: Callable[[ScenarioRows], Numbers]) -> Numbers:
    """The mean over the scenarios of something that is [row, time], as [policy, time]."""
    summed: Floats | None = None
    for part in valuation.in_scenarios():
        value = part.by_policy(work(part)).sum(axis=1)
        summed = np.zeros((valuation.size, value.shape[1])) if summed is None else summed
        summed[part.policies] += value
    assert summed is not None
    return summed / len(valuation.scenario_labels)


def by_scenario(evaluator: Evaluator, valuation: Valuation, formula: Node) -> Floats:
    """The formula's value in each scenario, as [policy, scenario]."""
    if valuation.program.scenarios is not None:
        refuse_foresight_in(valuation.program, formula)
    values = np.empty((valuation.size, len(valuation.scenario_labels)))
    for part in valuation.in_scenarios():
        inner = for_rows(evaluator, part)
        values[part.policies, part.scenarios] = part.by_policy(needed(inner, formula))[:, :, 0]
        if evaluator.in_force is not None and inner.in_force is not None:
            evaluator.in_force.unanswered[part.policies] |= part.by_policy(inner.in_force.unanswered.astype(float)).any(
                axis=1
            )
    return values


def for_rows(evaluator: Evaluator, part: ScenarioRows) -> Evaluator:
    in_force = evaluator.in_force
    if in_force is not None:
        in_force = replace(
            in_force, duration=part.spread(in_force.duration), unanswered=np.zeros((part.valuation.size, 1), bool)
        )
    return Evaluator(part.valuation, Moment(*map(part.spread, evaluator.moment)), evaluator.state, in_force)


# Each of these takes values as [policy, scenario], and gives [policy, 1].


def in_scenario(values: Floats, labels: Sequence[str], wanted: Numbers, span: Span) -> Floats:
    """A scenario goes by its number in the file, or by its place from 1 if the file has names."""
    try:
        numbers = np.array([float(label) for label in labels])
    except ValueError:
        numbers = np.arange(1.0, len(labels) + 1)
    is_wanted = numbers == matrix(wanted)
    if not is_wanted.any(axis=1).all():
        missing = np.ravel(wanted)[np.argmin(is_wanted.any(axis=1))]
        raise error(span, f"there is no scenario {missing:g}", f"they run from {numbers.min():g} to {numbers.max():g}")
    picked: Floats = (values * is_wanted).sum(axis=1, keepdims=True)
    return picked


def standard_error(values: Floats) -> Floats:
    """The sample standard deviation, over the root of the number of scenarios."""
    spread: Floats = values.std(axis=1, ddof=1, keepdims=True) / np.sqrt(values.shape[1])
    return spread


def percentile(values: Floats, level: Numbers) -> Floats:
    """The least value that has that share of the scenarios at or below it."""
    count = values.shape[1]
    place = np.clip(np.ceil(matrix(level) * count - 1e-9) - 1, 0, count - 1).astype(np.intp)
    return np.take_along_axis(np.sort(values, axis=1), place, axis=1)


def tail_mean(values: Floats, level: Numbers) -> Floats:
    """The mean of the largest 1 - level of the values, with a part share for the one at the edge."""
    in_tail = (1 - matrix(level)) * values.shape[1]
    shares = np.clip(in_tail - np.arange(values.shape[1]), 0.0, 1.0)
    found: Floats = (np.sort(values, axis=1)[:, ::-1] * shares).sum(axis=1, keepdims=True) / in_tail
    return found
