"""A batch of policies over economic scenarios: each policy's means, and the batch's totals in each scenario.

The policies are taken a chunk at a time, so memory does not grow with policies times scenarios.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thiele.arrays import Floats, Indexes, Numbers
from thiele.evaluate.evaluator import Evaluator
from thiele.ir.contract import Basis
from thiele.ir.dependencies import Trait, only
from thiele.ir.foresight import refuse_foresight, refuse_foresight_in
from thiele.ir.form import Form, walk
from thiele.ir.nodes import Node, Result
from thiele.ir.program import Program
from thiele.ir.reach import reads_scenarios
from thiele.ir.signatures import MEAN, STATISTICS
from thiele.portfolio.compiled import CompiledEngine
from thiele.portfolio.general_path import Wanted, project_together
from thiele.portfolio.model_points import ModelPoints, varying
from thiele.portfolio.paths import in_chunks
from thiele.portfolio.run_off import RunOff, RunOffWanted
from thiele.results.scenarios import by_scenario
from thiele.results.valuation import Point, Valuation


class OverScenarios(NamedTuple):
    """`means` has each policy's value of each cashflow, and `sums` the batch's in each scenario, at those counts."""

    means: Sequence[Numbers]
    sums: Floats
    run_off: RunOff


def ready_for_a_book(program: Program) -> Program:
    """The program without its scenarios if nothing in a book's run would read them, since it is then far quicker."""
    if program.scenarios is None:
        return program
    bases = [program.basis(), *(program.basis(each.basis) for each in program.unknowns.values() if not each.sides)]
    for basis in bases:
        refuse_foresight(program, basis, False)
    if program.profit_test is not None:
        bases.append(program.basis(program.profit_test.basis))
        refuse_foresight(program, bases[-1], True)
    formulas: list[Form] = [show.value for show in program.shows.values()]
    formulas += [side for unknown in program.unknowns.values() for side in unknown.sides]
    for formula in formulas:
        refuse_foresight_in(program, formula)
    if any(reads_scenarios(program, each) or _takes_a_statistic(each) for each in (*bases, *formulas)):
        return program
    return replace(program, scenarios=None)


def present_values(
    valuation: Valuation, basis: Basis, point: Point, counts: Numbers, steps: RunOffWanted | None
) -> OverScenarios:
    points, count = (
        ModelPoints(valuation, varying(valuation, only(Trait.RESULT)), point),
        len(valuation.scenario_labels),
    )
    weights, cashflows = points.summed(counts), basis.cashflows

    def work(chunk: Valuation, at: Point, numbers: Indexes) -> tuple[Floats, RunOff]:
        sums, run_off = np.zeros((len(cashflows), count)), RunOff()
        for part in chunk.in_scenarios():
            own = numbers[part.policies]
            wanted = Wanted(
                basis, cashflows, dict.fromkeys(cashflows, np.repeat(weights[own] / count, part.shape[1])), steps
            )
            engine = part.valuation
            values, more = (
                engine.project(wanted, part.at(at))
                if isinstance(engine, CompiledEngine)
                else project_together(engine, wanted, part.at(at))
            )
            by_policy = values.reshape(len(cashflows), *part.shape)
            means[:, own] += by_policy.sum(axis=2) / count
            sums[:, part.scenarios] += np.einsum("p,cps->cs", weights[own], by_policy)
            run_off.add(more)
        return sums, run_off

    means, sums, run_off = np.zeros((len(cashflows), points.count)), np.zeros((len(cashflows), count)), RunOff()
    for _, (own_sums, own_run_off) in in_chunks(points, [basis.frame, *cashflows], work):
        sums += own_sums
        run_off.add(own_run_off)
    return OverScenarios([points.to_policies(row) for row in means], sums, run_off)


def differs_by_scenario(formula: Node) -> bool:
    """A formula that takes a statistic over the scenarios has one value for them all."""
    return not _takes_a_statistic(formula)


def _takes_a_statistic(formula: Form) -> bool:
    return any(
        isinstance(each, Result) and each.signature in STATISTICS and each.signature is not MEAN
        for each in walk(formula)
    )


def totals_by_scenario(
    valuation: Valuation,
    point: Point,
    counts: Numbers,
    formulas: Sequence[Node],
    reading: Callable[[Valuation, Point], Evaluator],
) -> Floats:
    """Each formula with its results taken in one scenario, summed over the policies, as [formula, scenario]."""
    points = ModelPoints(valuation, varying(valuation, only(Trait.RESULT)), point)
    weights = points.summed(counts)
    inner = [
        (each.number("formula") or each) if isinstance(each, Result) and each.signature is MEAN else each
        for each in formulas
    ]

    def work(chunk: Valuation, at: Point, numbers: Indexes) -> Floats:
        sums = np.zeros((len(inner), len(valuation.scenario_labels)))
        for row, formula in zip(sums, inner, strict=True):
            evaluator = reading(chunk, at)
            values = by_scenario(evaluator, chunk, formula)
            assert evaluator.in_force is not None
            row += np.einsum("p,ps->s", weights[numbers] * ~evaluator.in_force.unanswered[:, 0], values)
        return sums

    found: Floats = np.sum([sums for _, sums in in_chunks(points, formulas, work)], axis=0)
    return found
