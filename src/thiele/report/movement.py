"""This module lays out the movement of a book: as text, as data for JSON, and as a page with waterfall charts."""

from collections.abc import Sequence

import numpy as np

from thiele.arrays import Floats
from thiele.dates import as_date
from thiele.errors import printable
from thiele.ir.contract import GROUPS
from thiele.regression.movement.analysis import Kind, Movement, Step
from thiele.regression.movement.holdings import Side
from thiele.report.analysis import edit_data, edit_lines
from thiele.report.tables import MONEY, Cell, Figure, Table, from_rows

_MOST_COLUMNS = 6
_MOST_CHARTS = 8
_OF_PRESENT_VALUES = (Kind.CASHFLOWS, Kind.INTEREST)


def _date(side: Side) -> str | None:
    return None if side.day is None else as_date(side.day).isoformat()


def _heading(side: Side, word: str) -> str:
    return f"{word}, at {_date(side)}" if _date(side) else word


def _label(step: Step) -> str:
    name = step.name if step.edits else step.name.capitalize()
    if step.policies is None:
        return name
    return f"{name} ({step.policies:,}{' in both' * (step.kind is Kind.CHANGED)})"


def _applies(step: Step, measure: str, found: Movement) -> bool:
    """Only a present value has cashflows and interest. Any other total has its expected change in one figure."""
    is_present_value = measure not in _own_totals(found)
    return (
        is_present_value if step.kind in _OF_PRESENT_VALUES else step.kind is not Kind.RUN_OFF or not is_present_value
    )


def _own_totals(found: Movement) -> list[str]:
    programs = [program for side in (found.after, found.before) for program in side.run.programs.values()]
    return list(dict.fromkeys(name for each in programs for name, show in each.shows.items() if show.is_summed))


def _main_measures(found: Movement) -> list[str]:
    groups = [f"epv_{group}" for group in GROUPS]
    is_used = dict(zip(found.measures, (found.old != 0) | (found.new != 0), strict=True))
    return ["epv_loss", *(name for name in groups if is_used[name]), *_own_totals(found)]


def _table(found: Movement, measures: Sequence[str], title: str) -> Table:
    places = [found.measures.index(name) for name in measures]

    def row(name: str, values: Floats, step: Step | None = None) -> list[Figure | Cell]:
        applies = [step is None or _applies(step, measure, found) for measure in measures]
        return [
            name,
            *(Cell(values[place] if has else None, MONEY) for place, has in zip(places, applies, strict=True)),
        ]

    steps = [step for step in found.steps if any(_applies(step, measure, found) for measure in measures)]
    rows = [row(_heading(found.before, "Old"), found.old), *(row(_label(s), found.moves(s), s) for s in steps)]
    if not found.is_all_explained:
        rows.append(row("Unexplained", found.unexplained))
    rows += [row("Whole move", found.new - found.old), row(_heading(found.after, "New"), found.new)]
    return from_rows("Movement", title, ["", *measures], rows, totals=2)


def _tables(found: Movement, measures: Sequence[str], title: str) -> list[Table]:
    starts = range(0, len(measures), _MOST_COLUMNS)
    return [_table(found, measures[at : at + _MOST_COLUMNS], title + ", continued" * (at > 0)) for at in starts]


def _by_product(found: Movement) -> list[Table]:
    products = list(dict.fromkeys([*found.after.book.products, *found.before.book.products]))
    if len(products) == 1:
        return []
    place = found.measures.index("epv_loss")

    def of_side(side: Side, word: str) -> list[Figure | Cell]:
        totals = side.run.outputs.by_product
        return [_heading(side, word), *(Cell(totals.get(each, {}).get("epv_loss", 0.0), MONEY) for each in products)]

    rows = [of_side(found.before, "Old")]
    for step in (step for step in found.steps if step.kind is not Kind.RUN_OFF):
        moves = [step.by_product[each][place] if each in step.by_product else None for each in products]
        rows.append([step.name if step.edits else step.name.capitalize(), *(Cell(move, MONEY) for move in moves)])
    rows.append(of_side(found.after, "New"))
    return [from_rows("By product", "Movement in epv_loss, by product", ["", *products], rows, totals=1)]


def _changes(found: Movement) -> list[str]:
    return [line for step in found.steps for edit in step.edits for line in edit_lines(edit)]


def movement_text(found: Movement, width: int | None = None) -> str:
    tables = [*_tables(found, _main_measures(found), "Movement"), *_by_product(found)]
    changes = "\n".join(map(printable, _changes(found)))
    return "\n\n".join(filter(None, [changes, *(table.as_text(width) for table in tables)]))


def movement_data(found: Movement) -> dict[str, object]:
    def named(values: Floats) -> dict[str, float]:
        return dict(zip(found.measures, (values + 0.0).tolist(), strict=True))

    steps = [
        {
            "name": step.name,
            "kind": step.kind.value,
            "policies": step.policies,
            "changes": [edit_data(edit) for edit in step.edits],
            "moves": named(found.moves(step)),
            "by_product": {product: named(moves) for product, moves in step.by_product.items()},
        }
        for step in found.steps
    ]
    return {
        "old_date": _date(found.before),
        "new_date": _date(found.after),
        "old": named(found.old),
        "new": named(found.new),
        "steps": steps,
        "unexplained": named(found.unexplained),
    }


def movement_html(found: Movement) -> str:
    from thiele.report.html import render
    from thiele.report.waterfall import waterfall

    def chart(measure: str) -> str:
        place = found.measures.index(measure)
        moves = [(_label(step), found.moves(step)[place]) for step in found.steps if _applies(step, measure, found)]
        moves += [] if found.is_all_explained else [("Unexplained", found.unexplained[place])]
        old, new = _heading(found.before, "Old"), _heading(found.after, "New")
        return waterfall(measure, (old, found.old[place]), moves, (new, found.new[place]))

    main, place = _main_measures(found), found.measures.index("epv_loss")
    labels = [name for name in found.measures if name not in main and name.removeprefix("epv_") not in GROUPS]
    figures = np.array([found.old, found.new - found.old, found.new, found.unexplained])[:, place]
    names = [_heading(found.before, "EPV of loss"), "Whole move", _heading(found.after, "EPV of loss"), "Unexplained"]
    return render(
        "movement.html",
        title=found.after.book.title,
        old_title=found.before.book.title,
        headline=[(name, Cell(figure, MONEY)) for name, figure in zip(names, figures, strict=True)],
        warnings=list(dict.fromkeys(each.message for each in found.warnings)),
        charts=[(measure, chart(measure)) for measure in ["epv_loss", *_own_totals(found)][:_MOST_CHARTS]],
        tables=[
            *_tables(found, main, "Movement"),
            *_by_product(found),
            *_tables(found, labels, "Movement by cashflow"),
        ],
        changes=_changes(found),
    )
