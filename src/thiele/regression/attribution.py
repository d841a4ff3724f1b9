"""Why results moved between two versions of a spec.

The changes are made one at a time, in the order of the file, and each is given the move that it causes. So the
parts sum to the whole. Changes that make no contract apart, as in a renaming, are made together.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from thiele.arrays import Floats, scalar
from thiele.check.checker import Spec
from thiele.check.inputs import settings_from
from thiele.engine import Engine
from thiele.errors import ThieleError
from thiele.ir.program import Program
from thiele.regression.elements import Element, assemble, elements_of
from thiele.results.review import require_contract
from thiele.results.summary import open_states
from thiele.results.valuation import Valuation
from thiele.syntax import nodes as n

_MOST_TRIES = 300


@dataclass(frozen=True)
class Edit:
    name: str
    old: Element | None
    new: Element | None


@dataclass(frozen=True)
class Attribution:
    """Each array has a value for each of `measures`."""

    measures: list[str]
    old: Floats
    new: Floats
    steps: list[tuple[list[Edit], Floats]]


def _valuation(program: Program, settings: Mapping[str, str]) -> Valuation:
    known = {name: value for name, value in settings.items() if name in program.inputs or name in program.unknowns}
    return Engine(program, settings_from(program, known))


def _measures(old: Valuation, new: Valuation, times: Sequence[float]) -> list[str]:
    programs = old.program, new.program
    if not times:
        term = min(scalar(side.term(side.program.terms.term)) for side in (old, new))
        times = sorted({min(1.0, term / 2), *([10.0] if term == np.inf else [term // 2] if term >= 4 else [])})
    states = [[program.model.states[state].name for state in open_states(program)] for program in programs]
    others = [f"reserve({times[-1]:g}, state: {name})" for name in states[1][1:4] if name in states[0]]
    unknowns = [name for name in new.program.unknowns if name in old.program.unknowns]
    has_npv = all(program.profit_test for program in programs)
    return [
        *unknowns,
        "epv(premiums)",
        "epv(loss)",
        *(f"reserve({time:g})" for time in times),
        *others,
        *["npv()"] * has_npv,
    ]


def _others_that_moved(old: Valuation, new: Valuation) -> dict[str, str]:
    """Each `show`, and the loss on each other basis, by heading: a change may move these and nothing else."""
    formulas = {name: show.value.span.text for name, show in new.program.shows.items()}
    formulas |= {f"loss on {basis.name}": f"epv(loss, basis: {basis.name})" for basis in new.program.bases_in_use()[1:]}
    moved = {}
    for name, formula in formulas.items():
        with suppress(ThieleError):
            if not np.isclose(old.number(formula), new.number(formula), rtol=1e-9, atol=1e-9):
                moved[name] = formula
    return moved


def _with_renamings(edits: list[Edit]) -> list[list[Edit]]:
    """A cashflow that goes and one that comes in the same group, paid at the same times, are one change."""

    def terms(element: Element | None) -> object:
        node = element.node if element else None
        return isinstance(node, n.Cashflows) and (node.group, [part.shape() for part in node.lines[0].children()[2:]])

    groups: list[list[Edit]] = []
    for edit in edits:
        twins = (g for g in groups if len(g) == 1 and not g[0].old and terms(g[0].new) == terms(edit.old))
        if not edit.new and terms(edit.old) and (twin := next(twins, None)):
            twin.append(edit)
        else:
            groups.append([edit])
    return groups


def _measured(valuation: Valuation, measures: Sequence[str]) -> Floats:
    return np.array([valuation.number(measure) for measure in measures])


def _choices(edits: list[Edit]) -> Iterator[Sequence[Edit]]:
    groups = _with_renamings(edits)
    for size in range(1, len(groups)):
        for chosen in combinations(groups, size):
            yield [edit for group in chosen for edit in group]


def attribute(old: Spec, new: Spec, settings: Mapping[str, str], times: Sequence[float]) -> Attribution:
    for name in settings:
        if all(name not in program.inputs and name not in program.unknowns for program in (old, new)):
            settings_from(new, {name: settings[name]})
    sides = [_valuation(require_contract(program), settings) for program in (old, new)]
    headed = {formula.removesuffix("()"): formula for formula in _measures(sides[0], sides[1], times)}
    headed |= {name: formula for name, formula in _others_that_moved(*sides).items() if name not in headed}
    measures = list(headed.values())
    start, end = (_measured(side, measures) for side in sides)
    before, after = elements_of(old, new), elements_of(new, old)
    edits = [Edit(name, before.get(name), after.get(name)) for name in dict.fromkeys([*after, *before])]
    waiting = [edit for edit in edits if not (edit.old and edit.new and edit.old.meaning == edit.new.meaning)]
    current, reached, steps = dict(before), start, []
    while waiting:
        made, values, elements = waiting, end, after
        for choice in islice(_choices(waiting), _MOST_TRIES):
            trial = {name: element for name, element in (current | {e.name: e.new for e in choice}).items() if element}
            try:
                values = _measured(_valuation(assemble(trial, new), settings), measures)
            except ThieleError:
                continue
            made, elements = list(choice), trial
            break
        steps.append((made, values - reached))
        current, reached, waiting = elements, values, [edit for edit in waiting if edit not in made]
    return Attribution(list(headed), start, end, steps)
