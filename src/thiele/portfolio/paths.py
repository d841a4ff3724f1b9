"""Choosing between kernels and the general path for some model points."""

import os
from collections.abc import Sequence

import numpy as np

from thiele.arrays import Floats, Indexes, rows
from thiele.errors import error
from thiele.ir.contract import Basis, ProfitTest
from thiele.ir.form import Form
from thiele.ir.nodes import Result
from thiele.ir.reach import reached_from
from thiele.portfolio.compiled import CompiledEngine, why_not_compiled
from thiele.portfolio.general_path import Wanted, on_the_general_path
from thiele.portfolio.model_points import Done, ModelPoints, Work
from thiele.portfolio.run_off import RunOff
from thiele.results.valuation import Point, Valuation

_SETTING = "THIELE_KERNELS"
_FEWEST = 400  # With fewer model points than this, the general path has finished before a compiler would.
_FEWEST_ALIGNED = 2_500  # The same where all have the same dates, which makes the general path far quicker.
_FEWEST_ROWS = 20_000  # The same for policies times scenarios.
_STAYS_GAIN = 60  # With the time in a state, a kernel is about so many times as fast, and compiles in as many policies.
_CHUNK = 16_384
_ROWS = 250_000  # policies times scenarios


def _choice() -> str:
    choice = os.environ.get(_SETTING) or "auto"
    if choice not in ("auto", "always", "never"):
        raise error(None, f"{_SETTING} is set to {choice!r}", "set it to auto, always or never")
    return choice


def uses_kernels_for_stays(distinct: int, size: int, book_size: int) -> bool:
    """Whether so many policies, of which so many differ, are valued sooner by a kernel that shares nothing."""
    is_quicker = distinct * max(book_size / size, 1.0) >= _STAYS_GAIN and distinct * _STAYS_GAIN >= max(
        size, 4 * _STAYS_GAIN
    )
    return _choice() == "always" or (_choice() == "auto" and is_quicker)


def uses_kernels(points: ModelPoints, basis: Basis, formulas: Sequence[Form]) -> bool:
    """Whether kernels are worth having for those formulas and can serve. The workspace's tallies are told."""
    batch, choice = points.batch, _choice()
    if choice == "never" or (choice == "auto" and not _is_worth_compiling(points, basis)):
        return False
    if reason := next(filter(None, (why_not_compiled(batch.program, formula) for formula in formulas)), None):
        batch.workspace.left_kernel[reason] = np.ones(batch.size, bool)
        return False
    batch.workspace.left_kernel.setdefault("", np.zeros(batch.size, bool))  # This says that a kernel ran.
    return True


def _is_worth_compiling(points: ModelPoints, basis: Basis) -> bool:
    """A batch may be a small part of its book, whose other parts will use the same kernel."""
    batch = points.batch
    expected = points.count * max(batch.workspace.book_size / batch.size, 1.0)
    if batch.is_over_scenarios:
        return expected * len(batch.scenario_labels) >= _FEWEST_ROWS
    if not _FEWEST <= expected < _FEWEST_ALIGNED:
        return expected >= _FEWEST
    ages = [
        batch.issue_ages(life).age
        for life in basis.terms.lives
        if not life.dependencies.may_read(batch.program.unknowns)
    ]
    has_own_clock = batch.program.reads_valuation_date and np.size(points.point.valuation_time) > 1
    times = [*ages, 12 * points.point.at]
    return has_own_clock or any(np.any(np.round(rows(each, points.classes.examples), 9) % 1) for each in times)


def in_chunks(
    points: ModelPoints, formulas: Sequence[Form], work: Work[Done], steps_a_year: int = 1
) -> list[tuple[Indexes, Done]]:
    """Do work that needs a whole projection of each model point, by kernels if they can serve those formulas."""
    basis = points.batch.program.basis()
    frequency = max(
        [steps_a_year, *(each.frequency for each in (basis.terms.profit_test, *basis.terms.accounts) if each)]
    )
    if uses_kernels(points, basis, formulas):
        size = _CHUNK // (4 * frequency) + 512
        if points.batch.is_over_scenarios:
            records = [each for formula in formulas for each in reached_from(points.batch.program, formula)]
            is_by_period = any(
                isinstance(each, ProfitTest) or (isinstance(each, Result) and each.signature.needs_profit_test)
                for each in records
            )
            size = max((size if is_by_period else _ROWS) // len(points.batch.scenario_labels), 1)
        return points.in_even_chunks(CompiledEngine, work, size)
    return points.in_chunks(basis, work, frequency)


def projected(points: ModelPoints, wanted: Wanted) -> tuple[Floats, RunOff]:
    """Each cashflow's value as [cashflow, model point], and their run-off."""
    if not uses_kernels(points, wanted.basis, [wanted.basis.frame, *wanted.cashflows]):
        return on_the_general_path(points, wanted)

    def work(part: Valuation, point: Point, numbers: Indexes) -> RunOff:
        assert isinstance(part, CompiledEngine)
        values[:, numbers], own = part.project(wanted.of(numbers), point)
        return own

    values, run_off = np.empty((len(wanted.cashflows), points.count)), RunOff()
    for _, part in points.in_even_chunks(CompiledEngine, work, _CHUNK):
        run_off.add(part)
    return values, run_off
