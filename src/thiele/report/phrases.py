"""This module puts a spec's states, causes and formulas into the words that an actuary would say."""

import re
from collections.abc import Sequence

from thiele.errors import ThieleError
from thiele.ir.program import Program
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_formula

_BY_YEAR = re.compile(r"\bby\s+year\s*\{[^{}]*\}")
_TEXT = re.compile(r'("[^"]*")')


def joined(items: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def state_words(program: Program, name: str) -> str:
    """A state by who is alive in it, as "only y alive" for `y and not x`. A spec's own states keep their names."""
    lives = [life.name for life in program.terms.lives]
    state = next((state for state in program.model.states if state.name == name), None)
    if state is None or state.is_exit or program.has_states or not lives:
        return name
    alive = [life for life in lives if life in state.holds]
    if 0 < len(alive) < len(lives):
        return f"only {joined(alive)} alive"
    words = {1: "", 2: "both "}.get(len(lives), "all ") + ("alive" if alive else "dead")
    return name if any(words == other.name for other in program.model.states) else words


def move_words(program: Program, where: str) -> str:
    """A state, or a move that is written `A -> B`."""
    return " → ".join(state_words(program, name) for name in where.split(" -> "))


def cause_words(program: Program, cause: str) -> str:
    if not cause.startswith("mortality of "):
        return cause.replace("->", "→")
    return "death" if len(program.terms.lives) == 1 else cause.replace("mortality", "death", 1)


def _band_words(band: n.Band) -> str:
    first, last, value = band.years.first.span.text, band.years.last, band.value.span.text
    if last is None:
        return f"{value} from year {first}"
    return f"{value} in year {first}" if last.span.text == first else f"{value} in years {first} to {last.span.text}"


def _by_year_words(written: re.Match[str]) -> str:
    try:
        formula = parse_formula(written[0])
    except ThieleError:
        return written[0]
    if not isinstance(formula, n.ByYear):
        return written[0]
    words = joined([_band_words(band) for band in formula.bands])
    return words if written[0] == written.string else f"({words})"


def formula_words(text: str) -> str:
    """A formula as it is written, but with its `by year` bands in words and its numbers as they are printed."""
    while (worded := _BY_YEAR.sub(_by_year_words, text)) != text:
        text = worded
    pieces = _TEXT.split(text)
    for place in range(0, len(pieces), 2):
        piece = re.sub(r"\s+", " ", re.sub(r"#.*", "", pieces[place])).replace(" * ", " × ").replace(" == ", " is ")
        pieces[place] = re.sub(r"\b\d{1,3}(_\d{3})+\b", lambda number: number[0].replace("_", ","), piece)
    return "".join(pieces)


def rate_words(text: str) -> str:
    """A formula for a rate, in which a bare number such as 0.03 is a percentage."""
    return f"{100 * float(text):.10g}%" if re.fullmatch(r"-?\d*\.\d+|0", text) else formula_words(text)
