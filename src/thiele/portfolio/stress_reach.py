"""This module finds what each stress of a run changes in each product, and warns of the risks that seem to be missed.

A stress goes by names, so one that was written for other products can leave a product as it was, and add no capital.
"""

import re
from collections.abc import Iterator, Mapping

from thiele.errors import Diagnostic, listing, warning
from thiele.ir import nodes as ir
from thiele.ir.changes import Change, Measure, Stress
from thiele.ir.form import walk
from thiele.ir.program import Program
from thiele.ir.stress import UNDER

_NAME_OF_A_LAPSE = re.compile("laps|surr|withdr|cancel|discontinu|paid_?up|transfer", re.IGNORECASE)


def stresses_in(formula: ir.Node) -> list[str]:
    """The names of the stresses that a formula takes its results under."""
    bases = [node.basis or "" for node in walk(formula) if isinstance(node, ir.Result)]
    return [stress for basis in bases for stress in basis.split(UNDER)[1:]]


def _stresses_totalled(program: Program) -> list[Stress]:
    names = [name for show in program.shows.values() if show.is_summed for name in stresses_in(show.value)]
    declared = program.stresses.get(program.basis().name, {})
    return [declared[name] for name in dict.fromkeys(names) if name in declared]


def _is_an_exemption(change: Change) -> bool:
    """`diagnosis: force base` and `diagnosis: 0% at once` only keep a decrement out of a broader line."""
    if change.measure is Measure.AT_ONCE:
        return isinstance(change.value, ir.Constant) and change.value.value == 0
    return isinstance(change.value, ir.Base)


def _things_changed(stress: Stress) -> list[str]:
    things: list[str] = []
    for change in stress.changes:
        if not _is_an_exemption(change):
            things += ["mortality" if cause.kind == "mortality" else str(cause) for cause in change.causes]
            things += [*change.labels, "interest" if change.is_of_interest else change.name]
    return list(dict.fromkeys(filter(None, things)))


def reach(products: Mapping[str, Program]) -> dict[str, dict[str, list[str]]]:
    """For each stress that a `total` uses, what it changes in each product whose totals use it."""
    found: dict[str, dict[str, list[str]]] = {}
    for product, program in products.items():
        for stress in _stresses_totalled(program):
            found.setdefault(stress.name, {})[product] = _things_changed(stress)
    return found


def missed_risks(products: Mapping[str, Program]) -> Iterator[Diagnostic]:
    """Warn where a product seems to have, under a name of its own, a risk that a stress knows by another."""
    for product, program in products.items():
        owner = f"product `{product}`" if product else "this contract"
        stresses = _stresses_totalled(program)
        yield from _moves_not_stressed(program, stresses, owner)
        yield from _taken_for_lapses(stresses, owner)


def _moves_not_stressed(program: Program, stresses: list[Stress], owner: str) -> Iterator[Diagnostic]:
    changed = {cause for stress in stresses for change in stress.changes for cause in change.causes}
    moves = dict.fromkeys(cause for _, cause in program.model.causes if cause.kind == "transition")
    missed = [str(move) for move in moves if move not in changed]
    idle = [(stress, line) for stress in stresses for line in stress.unused if "->" in line.text.partition(":")[0]]
    if missed and idle:
        stress, line = idle[0]
        yield warning(
            line,
            f"no stress changes {listing(missed)} in {owner}, and this line of `{stress.name}` names nothing there",
            f"add a line for each of those moves, or `{missed[0]}: force base` for one that is to stay as it is",
        )


def _taken_for_lapses(stresses: list[Stress], owner: str) -> Iterator[Diagnostic]:
    """A stress whose exemption names nothing may be sweeping up that very decrement, under another name."""
    for stress in stresses:
        for change in stress.changes if stress.unused else ():
            is_for_all = change.span.text.partition(":")[0].strip() == "decrements"
            doubtful = [str(cause) for cause in change.causes if not _NAME_OF_A_LAPSE.search(str(cause))]
            if change.measure is Measure.AT_ONCE and is_for_all and doubtful:
                yield warning(
                    change.span,
                    f"stress `{stress.name}` takes {listing(doubtful, 'and')} in {owner} for a lapse",
                    f"give it a line of its own in each stress of lapses, such as `{doubtful[0]}: 0% at once` here",
                )
