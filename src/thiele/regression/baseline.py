"""A spec's recorded results, in a text file beside it."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thiele import limits
from thiele.arrays import scalar
from thiele.check.checker import Spec
from thiele.check.loader import beside
from thiele.errors import Source, Span, ThieleError, error, printable
from thiele.files import decode, read_bytes
from thiele.ir.program import Program
from thiele.results import policy_values
from thiele.results.summary import summarise
from thiele.results.valuation import ISSUE, Valuation

FORMAT = 1
RELATIVE = 1e-9

_HEADING = "# Results of the spec beside this file. `thiele check --update` rewrites it."
_REMEDY = "restore it from version control, or write it afresh with `thiele check --update`"
_DIGITS = 12
_SCENARIOS = "# The scenarios in "

Recorded = dict[str, float | None]


class Result(NamedTuple):
    """`floor` is the difference allowed however small the value: a reserve of 0 is the gap between large sums."""

    value: float | None
    floor: float

    def matches(self, old: float | None) -> bool:
        if self.value is None or old is None:
            return self.value is old
        return abs(self.value - old) <= RELATIVE * abs(old) + self.floor

    def rounded(self) -> float | None:
        """To fewer digits than rounding can reach, so that a file written on any machine is nearly always the same."""
        if self.value is None:
            return None
        return float(f"{round(self.value, 1 - math.floor(math.log10(self.floor))):.{_DIGITS}g}") + 0.0


@dataclass(frozen=True)
class Change:
    """`old` or `new` is a word where there is no number."""

    name: str
    old: float | str
    new: float | str

    @property
    def difference(self) -> float | None:
        return None if isinstance(self.old, str) or isinstance(self.new, str) else self.new - self.old


def path_for(spec: Path) -> Path:
    return spec.with_suffix(".baseline") if spec.suffix.lower() == ".contract" else Path(f"{spec}.baseline")


def results_of(valuation: Valuation) -> dict[str, Result]:
    program = valuation.program
    summary = summarise(valuation, program.basis(), with_errors=False)
    size = max([*map(abs, summary.epv.values()), np.nanmax(np.abs([0.0, *summary.reserve]))]) or 1.0
    money = {f"epv({label})": value for label, value in summary.epv.items()}
    money.setdefault("epv(loss)", summary.totals["loss"])
    for basis in program.bases_in_use()[1:]:
        with suppress(ThieleError):  # It may be meant for some of the cashflows only.
            money[f"epv(loss, basis: {basis.name})"] = scalar(
                valuation.epv(basis, policy_values.loss(valuation, basis), ISSUE)
            )
    for number, (state, values) in enumerate(summary.reserve_by_state.items()):
        where = f", state: {state}" if number else ""
        money |= {f"reserve({time:.10g}{where})": value for time, value in zip(summary.times, values, strict=True)}
    if test := summary.profit_test:
        steps = np.flatnonzero(test.times <= (np.inf if program.has_term else summary.times[-1]))
        money |= {f"signature({step})": test.signature[step] for step in steps} | {"profit_test npv": test.npv}
    found = {name: Result(value, 1e-12) for name, value in summary.unknowns.items()}
    found |= {
        name: Result(float(value) if math.isfinite(value) else None, 1e-10 * size) for name, value in money.items()
    }
    return found | {f"show {name}": Result(value, 1e-12 + 1e-13 * size) for name, value in summary.shows.items()}


def scenario_lines(programs: Iterable[Program]) -> list[str]:
    """A comment with the hash of each file of scenarios. Only the results decide a check."""
    lines = []
    for program in programs:
        for each in program.scenario_sets.values() if isinstance(program, Spec) else ():
            if (path := each.node.path) is not None:
                lines.append(f"{_SCENARIOS}{printable(path.value)} have SHA-256 {program.files[str(beside(path))]}")
    return list(dict.fromkeys(lines))


def has_other_scenarios(path: Path, lines: Sequence[str]) -> bool:
    """Whether the baseline was recorded with other files of scenarios than those that the lines name."""
    text = decode(read_bytes(path, None, limits.TABLE_BYTES), str(path))
    return {line.strip() for line in text.splitlines() if line.startswith(_SCENARIOS)} != set(lines)


def text_of(results: dict[str, Result], earlier: Recorded, comments: Sequence[str] = ()) -> str:
    """A result that has not moved keeps its old digits, so that the file's history shows only real changes."""
    lines = [_HEADING, f"format {FORMAT}", *comments]
    for name, result in results.items():
        value = earlier[name] if name in earlier and result.matches(earlier[name]) else result.rounded()
        lines.append(f"{name} = {'none' if value is None else repr(value).removesuffix('.0')}")
    return "\n".join([*lines, "end", ""])


def read(path: Path) -> Recorded:
    source = Source(str(path), decode(read_bytes(path, None, limits.TABLE_BYTES), str(path)))
    lines = [
        (Span(source, start, start), line.strip()) for start, line in zip(source.line_starts, source.lines, strict=True)
    ]
    lines = [(span, line) for span, line in lines if line and not line.startswith("#")]

    def damaged(span: Span, how: str) -> ThieleError:
        return error(span, f"this baseline is damaged: {how}", _REMEDY)

    if not lines or not (version := re.fullmatch(r"format ([1-9]\d{0,8})", lines[0][1])):
        raise damaged(lines[0][0] if lines else Span(source, 0, 0), "it does not start with its format")
    if int(version[1]) > FORMAT:
        raise error(
            lines[0][0], f"this baseline has format {version[1]}, newer than this thiele's {FORMAT}", "upgrade thiele"
        )
    if lines[-1][1] != "end":
        raise damaged(lines[-1][0], "its last line is not `end`")
    found: Recorded = {}
    for span, line in lines[1:-1]:
        entry = re.fullmatch(r"(.+) = +(none|-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?)", " ".join(line.split()))
        if entry is None or (entry[2] != "none" and not math.isfinite(float(entry[2]))):
            raise damaged(span, "this is not `RESULT = NUMBER`")
        if entry[1] in found:
            raise damaged(span, f"`{entry[1]}` is there twice")
        found[entry[1]] = None if entry[2] == "none" else float(entry[2])
    return found


def changes(old: Recorded, new: dict[str, Result]) -> list[Change]:
    """Largest first, after those that came or went."""

    def shown(value: float | None) -> float | str:
        return "no answer" if value is None else value

    found = [Change(name, shown(value), "gone") for name, value in old.items() if name not in new]
    for name, result in new.items():
        if name not in old or not result.matches(old[name]):
            found.append(Change(name, shown(old[name]) if name in old else "new", shown(result.value)))
    return sorted(found, key=lambda change: -abs(math.inf if change.difference is None else change.difference))
