"""This module offers what could be typed next, with the likeliest kind of thing first."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from thiele.check.built_ins import CALLS, VARIABLES
from thiele.editor.outline import Outline, ends_outside_code
from thiele.ir.contract import APPROXIMATIONS, GROUPS
from thiele.ir.operations import LAWS
from thiele.ir.signatures import Signature
from thiele.syntax.builder import FREQUENCIES, PERIODS, POINTS
from thiele.syntax.lexer import ASSUMPTIONS, STATEMENTS
from thiele.tables.laws import LAW_MEANINGS
from thiele.tables.library import BUILT_IN
from thiele.tables.mortality import FRACTIONAL

_WHEN = ["immediately", *(f"at {point} of {period}" for point in POINTS for period in PERIODS)]
_REGULAR = [f"{frequency} in {due}" for frequency in FREQUENCIES for due in ("advance", "arrears")]
_TIMINGS = [*_REGULAR, *(f"per year {timing}" for timing in _REGULAR[2:]), "per year continuously"]
_TIMINGS += ["at issue", "before issue", "at maturity", *(f"at {point} of year" for point in POINTS)]
_CLAUSES = ["in years", "from age", "until age", "for", "while", "guaranteed"]
_TIMED = r"\b(in (advance|arrears)|continuously|immediately|issue|at maturity|of (year|half_year|quarter|month))\s"


class Offer(NamedTuple):
    """An offer is one completion. `typed` is how many characters before the cursor it replaces."""

    text: str
    kind: str
    meaning: str = ""
    typed: int = 0


def _block_at(outline: Outline, offset: int) -> str:
    """Return the first word of the outermost block around the offset, or "" outside any block."""
    opened: list[str] = []
    for line in re.sub(r'"[^"\n]*"|#.*', "", outline.source.text[:offset]).split("\n"):
        for brace in re.findall("[{}]", line):
            opened = [*opened, line.split()[0]] if brace == "{" else opened[:-1]
    return opened[0].removesuffix("{") if opened else ""


def _ranked(found: Iterable[Offer], recent: str) -> list[Offer]:
    """Put first the offers of several words, such as timings, that continue the words already typed."""
    tails = [recent[word.start() :] for word in re.finditer(r"\b\w", recent)]
    word = re.findall(r"\w*$", recent)[0]
    typed = [offer._replace(typed=len(next(filter(offer.text.startswith, tails), word))) for offer in found]
    return sorted(typed, key=lambda offer: offer.typed <= len(word))


def offers(outline: Outline, offset: int) -> list[Offer]:
    before, block = outline.line_before(offset), _block_at(outline, offset)
    lead = re.sub(r"\w*$", "", before[-200:])
    names = [Offer(symbol.name, symbol.kind, symbol.whole.text[:80]) for symbol in outline.symbols]
    tables = [offer for offer in names if offer.kind == "table"] + [
        Offer(name, "table", "built in") for name in BUILT_IN
    ]
    tables += [Offer(name, "table", meaning) for name, meaning in LAW_MEANINGS.items()]
    tables += [Offer(name, "function", law.usage) for name, law in LAWS.items()]
    values = [*names, *(Offer(name, "variable", meaning) for name, meaning in VARIABLES.items())]
    values += [Offer(name, "function", f"{call.usage}: {call.meaning}") for name, call in CALLS.items()]
    values += [Offer(name, "cashflow") for name in (*GROUPS, "loss", "net_loss")] + tables

    def words(*each: str) -> list[Offer]:
        return [Offer(word, "keyword") for word in each]

    if ends_outside_code(before):
        found = []
    elif owner := re.search(r"(\w+)\.$", lead):
        lines = [
            Offer(s.name, s.kind, s.whole.text[:80])
            for s in outline.symbols
            if s.owner and s.owner.name.name == owner[1]
        ]
        is_life = any(offer.text == owner[1] and offer.kind == "life" for offer in names)
        found = lines or words("age" if is_life else "ultimate")
    elif re.search(r"\b(basis:|actual:|extends|equivalence on)\s*$", lead):
        found = [offer for offer in names if offer.kind == "basis"]
    elif convention := re.match(r"\s*(fractional|approximate)\s*:", lead):
        found = words(*FRACTIONAL if convention[1] == "fractional" else APPROXIMATIONS)
    elif not lead.strip() and block in ("", "basis"):
        found = words(*ASSUMPTIONS, "let") + names if block else words(*STATEMENTS)
    elif re.search(r"\b(q|mu)\($", lead) or (block == "basis" and lead.rstrip().endswith(":")):
        found = tables + words("rate", "force", "survival", "probability", "spot") + values
    elif (call := re.search(r"(\w+)\((?:[^()]|\([^()]*\))*,\s*$", lead)) and call[1] in CALLS:
        callee = CALLS[call[1]]
        found = words(*(f"{option}:" for option in (callee.options if isinstance(callee, Signature) else ()))) + values
    elif block in GROUPS and re.search(_TIMED, lead):
        found = words(*_CLAUSES) + values
    elif block in GROUPS and ":" in lead:
        events = ["death", *(offer.text for offer in names if offer.kind == "decrement")]
        claims = [f"on {event} {when}" for event in events for when in _WHEN]
        timings = [Offer(timing, "timing") for timing in (*claims, *_TIMINGS, *_WHEN)] + words(*_CLAUSES)
        found = values + timings if re.search(r"[:*/+(^,-]\s*$", lead) else timings + values
    else:
        found = values + words("by equivalence", "so that", "rounded to", "within", "if", "by year")
    distinct: dict[str, Offer] = {}
    for offer in found:
        distinct.setdefault(offer.text, offer)
    return _ranked(distinct.values(), before[-60:])
