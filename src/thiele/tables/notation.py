"""A column's header says what it holds: rates of mortality, survivors, or something else."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from thiele.tables.headers import compact, fold, words_of
from thiele.tables.numbers import Cell
from thiele.tables.sheets import cell_text
from thiele.tables.units import unit_of

_SYMBOL_ALONE = re.compile(r"([ql])(?:x?|x\+(\d{1,3})|(\[x(?:-(\d{1,3}))?\])(?:\+(\d{1,3}))?)")
_SYMBOL_IN_WORDS = re.compile(
    r"(?<![a-z0-9])(?:(?P<symbol>[ql]) ?[_ (]?x|(?P<female>[ql])[_(]?y|[1n][_ ]?q[_(]?x)(?![a-z+])"
)
_RATES_IN_WORDS = re.compile(
    r"death prob|probabilit(y|ies) of (death|dying)|sterbewahrscheinlichkeit|quotients? de mortalite|sterftekans"
    r"|probabilit[ae]s? (di morte|de deces)|probabilidade?s? de (morte|muerte)|riesgo de muerte|dodsrisk"
)
_SURVIVORS_IN_WORDS = re.compile(
    r"^(number (of )?)?(survivors|surviving|survivants|sopravviventi|supervivientes|uberlebende)\b"
)
# What is made from q, or covers another span than a year, is not q.
_MADE_FROM_RATES = re.compile(
    r"^1 ?- ?q|\b(log|log10|ln|logit)[ _(]*q|(?<![a-z])(ratio|monthly|quarterly|cumulative)(?![a-z])"
    r"|(?<![a-z0-9.])(?<![a-z] )([2-9]|10)[ _]q[_ (]?x"
    r"|^(?!.*\b(with|without|incl|including|excl|excluding|after|before|no)\b).*(improvement|reduction factor)"
)
_OTHER_FUNCTION = re.compile(
    r"(?<![a-z])([mdetpa]|mu|aa|g2|\d+[_ ]?q)[_ (]?x(?![a-z])|lapse|surrender|withdraw|improve|scale|central|force of"
    r"|survival|expecta|factor|faktor"
)
_BOUND = re.compile(r"lower|upper|[lu]?c[il]\d*|[lu]b|confidence|s[ed]|std|error|var|variance|moe")
_BOUND_FILLERS = re.compile(r"low|high|bounds?|limits?|interval|standard|deviation|margin|of|the|for|[me]|loaded|\d+")


class Notation(NamedTuple):
    """A column holds q or l at age `row + offset`, in select year `since` (None if ultimate), times 10^`shift`."""

    symbol: Literal["q", "l"]
    offset: int
    since: int | None
    shift: int


@lru_cache(maxsize=4096)
def notation(cell: Cell, loose: bool = False) -> Notation | None:
    """What the header names. `loose` also takes words around the symbol, as in `qx male`, or in place of it."""
    shift, text = unit_of(re.sub(r"(?i)(?<=[ql])x(?=\s*[x*×/])", "x ", cell_text(cell)))
    match = _SYMBOL_ALONE.fullmatch(compact(text))
    if match is None:
        symbol = _symbol_in_words(text) if loose else None
        return Notation(symbol, 0, None, shift) if symbol else None
    symbol = "q" if match[1] == "q" else "l"
    if match[3]:
        since = int(match[5] or 0)
        return Notation(symbol, since - int(match[4] or 0), since, shift)
    return Notation(symbol, int(match[2] or 0), None, shift)


def _symbol_in_words(text: str) -> Literal["q", "l"] | None:
    if _MADE_FROM_RATES.search(text):
        return None
    if match := _SYMBOL_IN_WORDS.search(text):
        return "l" if "l" in (match["symbol"], match["female"]) else "q"
    if _RATES_IN_WORDS.search(text):
        return "q"
    return "l" if _SURVIVORS_IN_WORDS.search(text) else None


def has_symbol(header: str) -> bool:
    """Whether the header writes `qx` or `lx` itself, which leaves no doubt that a life table is meant."""
    match = _SYMBOL_IN_WORDS.search(fold(header))
    return notation(header) is not None or bool(match and match["symbol"] and notation(header, loose=True))


def spans_an_interval(header: str) -> bool:
    """Whether the header is `nqx` or `q(x, n)`, the rate from one row's age to the next's."""
    return bool(re.search(r"(?<![a-z])n[_ ]?q[_(]?x|q ?\(x, ?n\)", fold(header)))


def is_years_lived(header: str) -> bool:
    """Whether the header has the capital `Lx`, which beside `lx` or `Tx` stands for the years lived."""
    return bool(re.search(r"(?<![A-Za-z])L ?[_(\[]?[xXy](?![a-z])|^L$", header))


def is_other_function(header: str) -> bool:
    """Whether the header names something that is not a yearly rate of mortality, such as `mx` or `lapse`."""
    return bool(_OTHER_FUNCTION.search(fold(header)) or _MADE_FROM_RATES.search(fold(header)))


def speaks_of_bounds(header: str) -> bool:
    """Whether the header has a word such as `lower` or `ci`."""
    return any(_BOUND.fullmatch(word) for word in words_of(header))


def is_bound_of(header: str, rates: str) -> bool:
    """Whether the header is that of a confidence bound or a standard error of the column headed `rates`."""
    own = [word for word in words_of(header) if word not in {*words_of(rates), "q", "x", "qx"}]
    says_bound = any(_BOUND.fullmatch(word) for word in own)
    return says_bound and all(_BOUND.fullmatch(word) or _BOUND_FILLERS.fullmatch(word) for word in own)
