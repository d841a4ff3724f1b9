"""A scenario file's header says which columns hold the scenario, the time and the indices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from thiele.tables.headers import column_name, fold, words_of
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import Cell, is_number, to_number
from thiele.tables.sheets import cell_text

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}

_UNITS = {
    "month": "month months monthly mth mths monat monate mois mes",
    "quarter": "quarter quarters quarterly qtr quartal trimestre",
    "year": "year years yearly annual yr yrs jahr jahre annee annees ano",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_UNIT_OF_LETTER = {"m": "month", "q": "quarter", "y": "year"}
_TIME = set("time t step steps timestep timesteps period periods periode date zeit".split())
_SCENARIO = set(
    "scenario scenarios scen scn sim sims simulation simulations path paths trial trials run iteration iter "
    "szenario pfad escenario".split()
)
_FILLERS = set("id no nr num number n name index idx of in projection proj elapsed end mc esg".split())
_INDEX_NAME = set(
    "index indices variable series asset asset_class class fund name parameter measure output item "
    "index_name variable_name series_name asset_name fund_name risk_factor".split()
)
_WEIGHT = set("weight weights probability prob scenario_weight scenario_probability".split())
_DATED = re.compile(r"([^\d+-]*?)[ _=-]*(\d+(?:[.,]\d+)?)([^\d]*)")


@dataclass(frozen=True)
class Layout:
    """A layout holds the positions of a file's columns.

    Time runs either down the column `time`, or across the top, where `times` gives that of each of `values`.
    """

    scenario: int
    unit: str
    values: list[int]
    time: int | None
    times: list[float]
    index_name: int | None
    weight: int | None


def _words(cell: Cell) -> set[str]:
    """The header's words that say something, with `ScenarioID` as two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell_text(cell))
    words = {re.sub(r"^(scenario|sim|path|trial)(id|no|num|number)$", r"\1", word) for word in words_of(spaced)}
    return words - _FILLERS


def _is_scenario(cell: Cell) -> bool:
    """A corner such as `Scenario / Month` counts."""
    words = _words(cell)
    return bool(words & _SCENARIO) and words <= _SCENARIO | _TIME | set(_UNIT_OF_WORD)


def _is_time(cell: Cell) -> bool:
    words = _words(cell) - {"sim", "simulation"}
    return bool(words) and words <= _TIME | set(_UNIT_OF_WORD)


def _units(cell: Cell) -> set[str]:
    return {_UNIT_OF_WORD[word] for word in _words(cell) if word in _UNIT_OF_WORD}


def _dated(cell: Cell) -> tuple[float, set[str]] | None:
    """The time and any unit in a header such as `12`, `month 12` or `Y1`."""
    match = _DATED.fullmatch(fold(cell))
    if match is None or (time := to_number(match[2].replace(",", "."), ".")) is None:
        return None
    rest = f"{match[1]} {match[3]}".strip()
    if rest in _UNIT_OF_LETTER:
        return time, {_UNIT_OF_LETTER[rest]}
    return (time, _units(rest)) if not rest or _is_time(rest) else None


def is_header(cells: Sequence[Cell]) -> bool:
    """Whether the row names a scenario column, and either a time column or times.

    A title that gives settings, such as `Scenarios, 1000, Years, 30`, is no header.
    """
    scenario = _scenario_column(cells)
    if scenario is None:
        return False
    others = [cell for at, cell in enumerate(cells) if at != scenario]
    if any(map(_is_time, others)):
        return not any(map(is_number, cells[scenario + 1 : scenario + 2]))
    dated = [found for cell in others if (found := _dated(cell))]
    return len(dated) > 1 or any(units for _, units in dated)


def _scenario_column(cells: Sequence[Cell]) -> int | None:
    """A plain `scenario` comes before a `run`, which may number the whole file, and before a `simulation year`."""
    found = [at for at, cell in enumerate(cells) if _is_scenario(cell)]
    return min(found, key=lambda at: (_is_time(cells[at]), "run" in _words(cells[at])), default=None)


def layout_of(header: Sequence[Cell], above: Sequence[Cell]) -> Layout:
    """The layout of a row that `is_header`. The row `above` it may give the unit of times across the top."""
    scenario = _scenario_column(header)
    assert scenario is not None
    others = [at for at in range(len(header)) if at != scenario]
    weight = next((at for at in others if column_name(cell_text(header[at])) in _WEIGHT), None)
    named = next((at for at in others if column_name(cell_text(header[at])) in _INDEX_NAME), None)
    time_columns = [at for at in others if _is_time(header[at])]
    if not time_columns:
        dated = {at: found for at in others if (found := _dated(header[at]))}
        units = set[str]().union(*(units for _, units in dated.values()))
        units = units or _units(header[scenario]).union(*(_units(cell) for cell in above if _is_time(cell)))
        if len(units) != 1:
            remedy = "head the columns `month 0`, `month 1` and so on, or `year 0`, `year 1`"
            raise BadTableError("are the times across the top months or years? The file must give one unit", remedy)
        return Layout(scenario, units.pop(), list(dated), None, [time for time, _ in dated.values()], named, weight)

    time, unit = _time_column(header, time_columns)
    values = [at for at in others if at not in (*time_columns, weight) and column_name(cell_text(header[at]))]
    # `fund` or `index` may just as well head an index. It names them only beside a single column of values.
    if named is not None and len(values) == 2 and any(is_unnamed(header[at]) for at in values if at != named):
        return Layout(scenario, unit, [at for at in values if at != named], time, [], named, weight)
    if not values:
        raise BadTableError("it has no column for an index", "add a column for each index, with its name at the top")
    return Layout(scenario, unit, values, time, [], None, weight)


def is_unnamed(header: Cell) -> bool:
    """Whether a column of values leaves it to something else to name the index."""
    return column_name(cell_text(header)) in ("value", "values", "level", "return", "returns", "index_value")


def _time_column(header: Sequence[Cell], candidates: Sequence[int]) -> tuple[int, str]:
    """The time column with the shortest unit, and that unit."""
    for unit in MONTHS_IN:
        for at in candidates:
            if _units(header[at]) == {unit}:
                return at, unit
    raise BadTableError(
        f"does the column `{cell_text(header[candidates[0]])}` count months or years? Its header does not say",
        "head it `month`, `quarter` or `year`, and count from 0 at the valuation date",
    )
