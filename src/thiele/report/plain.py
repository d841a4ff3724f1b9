"""This module writes a contract's summary as text for a terminal, and any result as JSON for a program."""

import datetime
import json
import math
from collections.abc import Sequence
from dataclasses import fields, is_dataclass

import numpy as np

from thiele.ir.program import Program
from thiele.report.layout import Layout
from thiele.report.tables import Cell, Figure, from_rows
from thiele.results.summary import Summary, omitted_hazards


def summary_text(program: Program, summary: Summary) -> str:
    layout = Layout(program, summary)
    heading = ["".join(c for c in summary.title if c.isprintable())]
    for name in dict.fromkeys([summary.basis, summary.profit_test.basis if summary.profit_test else summary.basis]):
        if omitted := omitted_hazards(program, program.bases[name]):
            heading.append(f"Omitted from basis {name}, so zero on it: {', '.join(omitted)}")
        if approximations := program.bases[name].approximations:
            heading.append(f"Approximations on basis {name}: {', '.join(sorted(approximations))}")
    lists: dict[str, Sequence[Sequence[Figure | Cell]]] = {
        "Inputs": list(layout.inputs().rows()),
        "Unknowns": layout.unknowns(),
        "Results": layout.shows(),
        "Profit": layout.profit_measures(),
    }
    tables = [from_rows(title, title, ["", ""], rows) for title, rows in lists.items() if rows]
    tables += [
        layout.present_values(),
        layout.year_by_year(),
        *layout.by_state(),
        *layout.accounts(),
        *layout.profit_tests(),
    ]
    return "\n\n".join(["\n".join(heading), *(table.as_text() for table in tables)])


def _plain(value: object) -> object:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [_plain(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: object) -> str:
    return json.dumps(_plain(value), indent=2, allow_nan=False)
