"""This module explains why results moved between two versions of a spec.

The changes are made one at a time, in the order of the file, and each is given the move that it causes. So the
parts sum to the whole. Changes that would leave no sound contract if they were made alone, as in a renaming, are made
together.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """An edit changes one element of a spec. `old` is None if it is added, and `new` is None if it is removed."""

    name: str
    old: Element | None
    new: Element | None


@dataclass(frozen=True)
class Attribution:
    """An attribution has the `old` and `new` results, and the `steps` between: each is some edits and their effect.

    Each array has a value for each of `measures`.
    """

    measures: list[str]
    old: Floats
    new: Floats
    steps: list[tuple[list[Edit], Floats]]


def _valuation(program: Program, settings: Mapping[str, str]) -> Valuation:
    """The valuation with those of the settings that this version has a name for."""
    known = {name: value for name, value in settings.items() if name in program.inputs or name in program.unknowns}
    return Engine(program, settings_from(program, known))


def _usual_times(old: Valuation, new: Valuation) -> list[float]:
    """The times at which to compare reserves: an early one, and one in the middle if the term is long enough."""
    term = min(scalar(side.term(side.program.terms.term)) for side in (old, new))
    early = min(1.0, term / 2)
    if term < 4:
        return [early]
    return [early, 10.0 if term == np.inf else term // 2]


def _measures(old: Valuation, new: Valuation, times: Sequence[float]) -> list[str]:
    """The formulas that are compared whether or not they moved."""
    times = times or _usual_times(old, new)
    old_states, new_states = (
        [program.model.states[state].name for state in open_states(program)] for program in (old.program, new.program)
    )
    measures = [name for name in new.program.unknowns if name in old.program.unknowns]
    measures += ["epv(premiums)", "epv(loss)"]
    measures += [f"reserve({time:g})" for time in times]
    measures += [f"reserve({times[-1]:g}, state: {name})" for name in new_states[1:4] if name in old_states]
    if old.program.profit_test and new.program.profit_test:
        measures.append("npv()")
    return measures


def _others_that_moved(old: Valuation, new: Valuation) -> dict[str, str]:
    """The formula, by its heading, of each `show` that moved, and of the loss on each other basis if that moved.

    A change may move one of these and none of the usual measures.
    """
    formulas = {name: show.value.span.text for name, show in new.program.shows.items()}
    formulas |= {f"loss on {basis.name}": f"epv(loss, basis: {basis.name})" for basis in new.program.bases_in_use()[1:]}
    moved = {}
    for name, formula in formulas.items():
        with suppress(ThieleError):
            if not np.isclose(old.number(formula), new.number(formula), rtol=1e-9, atol=1e-9):
                moved[name] = formula
    return moved


def _payment_terms(element: Element | None) -> object:
    """A cashflow's group and all that follows its label and amount. Any other element has None."""
    if element is None or not isinstance(element.node, n.Cashflows):
        return None
    return element.node.group, [part.shape() for part in element.node.lines[0].children()[2:]]


def _is_renaming(added: Edit, removed: Edit) -> bool:
    """Whether one cashflow comes and another goes, in the same group and paid at the same times."""
    terms = _payment_terms(removed.old)
    return not added.old and not removed.new and terms is not None and _payment_terms(added.new) == terms


def _with_renamings(edits: list[Edit]) -> list[list[Edit]]:
    """The edits, each in a group of its own but for the two halves of a renaming."""
    groups: list[list[Edit]] = []
    for edit in edits:
        halves = (group for group in groups if len(group) == 1 and _is_renaming(group[0], edit))
        if half := next(halves, None):
            half.append(edit)
        else:
            groups.append([edit])
    return groups


def _measured(valuation: Valuation, measures: Sequence[str]) -> Floats:
    return np.array([valuation.number(measure) for measure in measures])


def _choices(edits: list[Edit]) -> Iterator[Sequence[Edit]]:
    """Each way to make some of the edits but not all, with the fewest first."""
    groups = _with_renamings(edits)
    for size in range(1, len(groups)):
        for chosen in combinations(groups, size):
            yield [edit for group in chosen for edit in group]


def edits_between(before: dict[str, Element], after: dict[str, Element]) -> list[Edit]:
    """The elements that differ, in the order of the new file, and then those that it has dropped."""
    every = [Edit(name, before.get(name), after.get(name)) for name in dict.fromkeys([*after, *before])]
    return [edit for edit in every if not (edit.old and edit.new and edit.old.meaning == edit.new.meaning)]


def _edited(elements: dict[str, Element], edits: Sequence[Edit]) -> dict[str, Element]:
    changed = elements | {edit.name: edit.new for edit in edits}
    return {name: element for name, element in changed.items() if element}


def steps_of(
    elements: dict[str, Element],
    waiting: list[Edit],
    measure: Callable[[dict[str, Element]], Floats],
    start: Floats,
    end: Floats,
) -> Iterator[tuple[list[Edit], Floats]]:
    """Each step makes the fewest edits that leave a sound contract. If none is found, it makes all that remain."""
    reached = start
    while waiting:
        made, values = waiting, end
        for choice in islice(_choices(waiting), _MOST_TRIES):
            with suppress(ThieleError):
                made, values = list(choice), measure(_edited(elements, choice))
                break
        yield made, values - reached
        elements, reached = _edited(elements, made), values
        waiting = [edit for edit in waiting if edit not in made]


def attribute(old: Spec, new: Spec, settings: Mapping[str, str], times: Sequence[float]) -> Attribution:
    """How much of the move in each result is due to each change. Reserves are compared at `times`, if any are given."""
    for name in settings:
        if all(name not in program.inputs and name not in program.unknowns for program in (old, new)):
            settings_from(new, {name: settings[name]})  # This raises the usual error for an unknown name.
    old_side, new_side = (_valuation(require_contract(program), settings) for program in (old, new))
    by_heading = {formula.removesuffix("()"): formula for formula in _measures(old_side, new_side, times)}
    for heading, formula in _others_that_moved(old_side, new_side).items():
        by_heading.setdefault(heading, formula)
    formulas = list(by_heading.values())

    def measure(elements: dict[str, Element]) -> Floats:
        return _measured(_valuation(assemble(elements, new), settings), formulas)

    start, end = _measured(old_side, formulas), _measured(new_side, formulas)
    before, after = elements_of(old, new), elements_of(new, old)
    return Attribution(
        list(by_heading), start, end, list(steps_of(before, edits_between(before, after), measure, start, end))
    )
