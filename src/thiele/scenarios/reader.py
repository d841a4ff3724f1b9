"""This module reads a file of economic scenarios (docs/reference/scenario-files.md) into paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from thiele.arrays import Floats
from thiele.scenarios.levels import ADD_RETURNS, IndexValues
from thiele.scenarios.paths import FilePaths, NotAnIndex
from thiele.scenarios.records import FROM_ZERO, RecordReader, Records, Values, period_name
from thiele.scenarios.sources import sources_of
from thiele.tables.headers import column_name
from thiele.tables.life_table import BadTableError
from thiele.tables.numbers import to_number

_EVERY_DATE = "give every scenario the same dates, evenly spaced, once each"
_SUMMARIES = {"mean", "average", "avg", "total", "sum", "std", "stdev", "std_dev", "sd", "standard_deviation"}
_OTHER_SUMMARIES = {"median", "min", "max", "minimum", "maximum", "variance"}


@dataclass(frozen=True)
class _Axes:
    """The axes are the dates and the scenarios that every index must fill."""

    labels: list[str]
    ranks: NDArray[np.int32]  # The position in `labels` of each scenario, by its order of appearance.
    step: int  # Months between dates.
    first: int  # The first date that needs a value: 1 for returns, and 0 for levels.
    last: int


def read_scenarios(name: str, data: bytes, is_returns: bool, sheet: str | None = None) -> FilePaths:
    """Read the CSV, Parquet or Excel file called `name`, or raise `BadTableError`.

    A fault in the scenarios or the dates is raised here. A fault in one index's values waits until it is used.
    """
    labels: dict[str, int] = {}
    found: list[Records] = []
    for source in sources_of(name, data, sheet):
        found += RecordReader(source, labels, is_returns).read()
    if not found:
        raise BadTableError("it has no rows under its header", "add a row for each scenario and date")
    _refuse_summaries(list(labels))
    axes = _axes(list(labels), found, is_returns)

    columns: dict[str, Floats | NotAnIndex] = {}
    for records in found:
        scenarios, months = records.places()
        scenarios, dates = axes.ranks[scenarios], months // axes.step
        of_index = f" of `{records.indices[0].header}`" if len(found) > 1 else ""
        _require_every_date(scenarios, dates, axes, records.unit, of_index)
        for values in records.indices:
            index = column_name(values.header)
            if index in columns:
                remedy = "rename or remove one, or choose a sheet with `sheet`"
                columns[index] = NotAnIndex(f"it has more than one index called `{index}`", remedy)
            else:
                columns[index] = _logs(values, records, scenarios, dates, axes)
            values.numbers = bytearray()  # This keeps the peak of memory at one index more than the result.
    return FilePaths(axes.labels, 12 // axes.step, axes.last, columns)


def _refuse_summaries(labels: Sequence[str]) -> None:
    """A row of averages would pass for one more scenario."""
    summaries = _SUMMARIES | _OTHER_SUMMARIES if any(map(str.isdigit, labels)) else _SUMMARIES
    for label in labels:
        if column_name(label) in summaries:
            raise BadTableError(f"`{label}` looks like a summary and not a scenario", "remove its rows, or rename it")


def _axes(labels: list[str], found: Sequence[Records], is_returns: bool) -> _Axes:
    numbers = [to_number(label, ".") for label in labels]
    order = np.arange(len(labels)) if None in numbers else np.argsort(np.array(numbers), kind="stable")
    labels = [labels[at] for at in order]
    months = np.unique(np.concatenate([np.unique(np.frombuffer(each.months, np.int16)) for each in found]))
    unit = found[0].unit
    if months[-1] == 0:
        raise BadTableError(f"scenario {labels[0]} has no date after {unit} 0", "add the later dates")
    if months[0] > 0 and not is_returns:
        cause = f"scenario {labels[0]} has no {unit} 0: the file starts at {period_name(months[0], unit)}"
        raise BadTableError(cause, f"{ADD_RETURNS}; if they are levels, {FROM_ZERO}")
    step = int(np.gcd.reduce(months))
    if step not in (1, 3, 6, 12):
        cause = f"its dates are {step} months apart: scenario {labels[0]} goes from 0 to {period_name(step, unit)}"
        raise BadTableError(cause, "give monthly, quarterly, half-yearly or yearly dates")
    return _Axes(labels, np.argsort(order).astype(np.int32), step, int(is_returns), int(months[-1]) // step)


def _require_every_date(
    scenarios: NDArray[np.int32], dates: NDArray[np.int16], axes: _Axes, unit: str, of_index: str
) -> None:
    scenario = _first_faulty_scenario(scenarios, dates, axes)
    if scenario is None:
        return
    counts = np.bincount(dates[scenarios == scenario], minlength=axes.last + 1)
    which = f"scenario {axes.labels[scenario]}{of_index}"

    def period(date: int | np.integer) -> str:
        return period_name(int(date) * axes.step, unit)

    if counts.max() > 1:
        raise BadTableError(f"{which} has {period((counts > 1).argmax())} more than once", _EVERY_DATE)
    missing = axes.first + int(counts[axes.first :].argmin())
    if counts[missing:].any() or not counts.any():
        raise BadTableError(f"{which} has no {period(missing)}", _EVERY_DATE)
    longest = int(dates.argmax())
    other = f"scenario {axes.labels[scenarios[longest]]}" if dates[longest] == axes.last else "another index"
    raise BadTableError(f"{which} ends at {period(missing - 1)}, but {other} runs to {period(axes.last)}", _EVERY_DATE)


def _first_faulty_scenario(scenarios: NDArray[np.int32], dates: NDArray[np.int16], axes: _Axes) -> int | None:
    """The first scenario that lacks a date or repeats one."""
    rows = np.bincount(scenarios, minlength=len(axes.labels))
    is_faulty = rows < axes.last + 1 - axes.first
    if not is_faulty.any():  # Only now is a table of dates by scenarios known to be no larger than the file.
        is_given = np.zeros((axes.last + 1, len(axes.labels)), dtype=np.bool_)
        is_given[dates, scenarios] = True
        is_faulty = (is_given.sum(axis=0) != rows) | ~is_given[axes.first :].all(axis=0)
    return int(is_faulty.argmax()) if is_faulty.any() else None


def _logs(
    values: Values, records: Records, scenarios: NDArray[np.int32], dates: NDArray[np.int16], axes: _Axes
) -> Floats | NotAnIndex:
    if values.fault is not None:
        return values.fault
    table = np.full((axes.last + 1, len(axes.labels)), np.nan)
    table[dates, scenarios] = np.frombuffer(values.numbers)
    index = IndexValues(values.header, table, axes.labels, axes.step, records.unit)
    try:
        if axes.first:
            return index.logs_of_returns(values.states_unit, records.titles_mention_unit)
        return index.logs_of_levels()
    except BadTableError as problem:
        return NotAnIndex(*problem.args)
