"""This module values policies at the new date on the old assumptions, as those stood at the old date.

A yield curve and `elapsed` are still counted from the old date. So the curve gives its forward rates, and expenses
have had their inflation. A stress, though, always starts at the date of the result that names it. So a total under a
stress is taken with the clock restarted, as is a policy that is still to be written at the new date.
"""

from dataclasses import replace

import numpy as np

from thiele.arrays import Floats, Numbers, rows
from thiele.check.checker import Spec
from thiele.errors import Source
from thiele.evaluate.moment import INSTANT
from thiele.ir import nodes as ir
from thiele.ir.book import summed_columns
from thiele.ir.form import walk
from thiele.ir.program import Program
from thiele.ir.stress import UNDER
from thiele.regression.elements import Element
from thiele.regression.movement.holdings import Columns, Elements, Holding
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_file, parse_formula

_NEW_DATE = "years_at_the_new_date_"


def _years_carried(start: Numbers, end: Numbers) -> Numbers:
    years: Numbers = np.where(end > INSTANT, end - start, 0.0)[()]
    return years


def _stressed_totals(program: Program) -> list[str]:
    def is_stressed(formula: ir.Node) -> bool:
        return any(isinstance(node, ir.Result) and UNDER in (node.basis or "") for node in walk(formula))

    return [name for name, show in program.shows.items() if show.is_summed and is_stressed(show.value)]


def as_expected(holding: Holding, end: Numbers, chances: Floats, version: Elements) -> Columns:
    """Return the old policies' mean values at the time `end`, given the chance of each state as [state, policy].

    Their accounts are rolled forward. `version` is their spec, taken apart.
    """
    moved = holding.with_batch(
        replace(holding.batch, duration=end, years_carried=_years_carried(holding.batch.duration, end))
    )
    means = _mean_over_states(moved, chances)
    if stressed := _stressed_totals(holding.program):
        restarted = _mean_over_states(_restarted(moved, version), chances)
        means |= {name: restarted[name] for name in stressed}
    return means


def _restarted(carried: Holding, version: Elements) -> Holding:
    """Return the policies with the clock restarted, and with each account's `now` set to its rolled-forward balance."""
    totals, restarted, names = {}, {}, []
    for key, element in version.parts.items():
        if isinstance(account := element.node, n.Account) and account.now is not None:
            names.append(name := f"{account.name.name}_rolled_forward_")
            totals[name] = _written(f"total {account.name.name} as {name}")
            restarted[name] = _written(f"input {name} = 0")
            restarted[key] = replace(element, node=account.model_copy(update={"now": parse_formula(name)}))
    settings = dict(carried.batch.settings)
    if names:
        one_in_force = replace(carried.batch, counts=1.0, state=np.float64(min(carried.program.model.in_force)))
        balances = replace(carried, program=version.assembled(totals), batch=one_in_force).values()
        settings |= {name: balances[name][:, None] for name in names}
    batch = replace(carried.batch, settings=settings, years_carried=0.0)
    return replace(carried, program=version.assembled(restarted), batch=batch)


def _written(text: str) -> Element:
    (statement,) = parse_file(Source("<diff>", text)).statements
    return Element(statement, text, statement.span)


def _mean_over_states(moved: Holding, chances: Floats) -> Columns:
    """A policy that has left or ended counts only while it has something to pay, as only then is it in an extract."""
    program, batch = moved.program, moved.batch
    means = {name: np.zeros(batch.size) for name in summed_columns(program)}
    is_in_term = np.broadcast_to(np.ravel(batch.duration <= moved.term() + INSTANT), batch.size)
    for state, chance in enumerate(chances):
        if not len(policies := np.flatnonzero(chance > 0)):
            continue
        part = moved.part(policies)
        counts = rows(batch.counts, policies) * rows(chance[:, None], policies)
        values = part.with_batch(replace(part.batch, state=np.float64(state), counts=counts)).values()
        has_payments = np.any([values[f"epv_{label}"] != 0 for label in program.cashflows], axis=0)
        is_on_the_book = has_payments | (is_in_term[policies] & (state in program.model.in_force))
        for name, mean in means.items():
            mean[policies] += np.where(is_on_the_book, np.nan_to_num(values[name]), 0.0)
    return means


def with_balances_at_the_new_date(version: Elements) -> Spec:
    """Rewrite a spec so that each account's `now` is its balance at the new date, and not at the old one.

    Each step that starts before the new date closes with that balance, and has 0 in its other lines.
    """
    is_past, nothing = parse_formula(f"t < {_NEW_DATE} - {INSTANT}"), parse_formula("0")

    def held_back(line: n.Entry, now: n.Expr) -> n.Entry:
        past = now if line.name.name == "closing" else nothing
        value = n.If(span=line.value.span, condition=is_past, then=past, otherwise=line.value)
        return line if line.name.name == "opening" else line.model_copy(update={"value": value})

    rewritten = {}
    for name, element in version.parts.items():
        if isinstance(account := element.node, n.Account) and account.now is not None:
            lines = tuple(held_back(line, account.now) for line in account.lines)
            rewritten[name] = replace(element, node=account.model_copy(update={"lines": lines}))
            rewritten[_NEW_DATE] = _written(f"input {_NEW_DATE} = 0")
    return version.assembled(rewritten)


def as_carried(holding: Holding, start: Numbers, program: Spec, usual: Columns) -> Columns:
    """Return the new policies' values on the assumptions of the time `start`.

    `program` has its balances at the new date. `usual` has their values with the clock restarted.
    """
    batch, settings = holding.batch, dict(holding.batch.settings)
    if _NEW_DATE in program.inputs:
        # Solving is done from issue, where the rewritten accounts would give another price.
        settings |= {_NEW_DATE: batch.duration} | {name: usual[name][:, None] for name in program.unknowns}
    carried = replace(batch, settings=settings, years_carried=_years_carried(start, batch.duration))
    values = replace(holding, program=program, batch=carried).values()
    return values | {name: usual[name] for name in _stressed_totals(program)}
