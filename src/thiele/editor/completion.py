"""This module offers what could be typed next, with the likeliest kind of thing first."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from thiele.check.built_ins import CALLS, STATE_VARIABLES, VARIABLES
from thiele.check.loader import beside
from thiele.editor.outline import Outline, Symbol, ends_outside_code
from thiele.errors import ThieleError
from thiele.ir.book import RESERVED_COLUMNS
from thiele.ir.contract import APPROXIMATIONS, GROUPS
from thiele.ir.operations import LAWS
from thiele.ir.signatures import Signature
from thiele.syntax import nodes as n
from thiele.syntax.builder import FREQUENCIES, PERIODS, POINTS
from thiele.syntax.lexer import ASSUMPTIONS, STATEMENTS
from thiele.syntax.mistakes import BOOK_FORMS, IN_A_BOOK
from thiele.tables.headers import column_name
from thiele.tables.laws import LAW_MEANINGS
from thiele.tables.library import BUILT_IN
from thiele.tables.mortality import FRACTIONAL

_WHEN = ["immediately", *(f"at {point} of {period}" for point in POINTS for period in PERIODS)]
_REGULAR = [f"{frequency} in {due}" for frequency in FREQUENCIES for due in ("advance", "arrears")]
_TIMINGS = [
    *_REGULAR,
    *(f"per year {timing}" for timing in _REGULAR[2:]),
    "per year continuously",
    "every",
    "per year every",
]
_TIMINGS += ["at issue", "before issue", "at maturity", *(f"at {point} of year" for point in POINTS)]
_CLAUSES = ["in years", "from age", "until age", "for", "while", "guaranteed", "after", "up to"]
_TIMED = r"\b(in (advance|arrears)|continuously|immediately|issue|at maturity|of (year|half_year|quarter|month))\s"
_OF_A_SPEC = [word for word in STATEMENTS if word not in BOOK_FORMS]
_NEXT_IN_A_BOOK = {
    "policies": ("from", "sheet", 'dates "day first"', 'dates "month first"'),
    "valued": ("at", "date", "on"),
    "skip": ("where",),
    "product": ("from", "where"),
}
LOGNORMAL = "`lognormal(force: R, volatility: S, paths: N, seed: K)`: risk-neutral paths of `equity` beside `cash`"
ROW_FUNCTIONS = {
    "column": '`column("HEADER")`: a column of the policy file, by its header',
    "blank": "`blank(COLUMN)`: whether the row's cell in that column is empty",
}


class Offer(NamedTuple):
    """An offer is one completion. `typed` is how many characters before the cursor it replaces."""

    text: str
    kind: str
    meaning: str = ""
    typed: int = 0


def _ranked(found: Iterable[Offer], recent: str) -> list[Offer]:
    """Put first the offers of several words, such as timings, that continue the words already typed."""
    tails = [recent[word.start() :] for word in re.finditer(r"\b\w", recent)]
    word = re.findall(r"\w*$", recent)[0]
    typed = [offer._replace(typed=len(next(filter(offer.text.startswith, tails), word))) for offer in found]
    return sorted(typed, key=lambda offer: offer.typed <= len(word))


def words(*each: str) -> list[Offer]:
    return [Offer(word, "keyword") for word in each]


def _named(symbols: Iterable[Symbol]) -> list[Offer]:
    return [Offer(symbol.name, symbol.kind, symbol.whole.text[:80]) for symbol in symbols]


def _columns(outline: Outline) -> list[Offer]:
    """Return the columns of a book's policy file, each as a formula would name it."""
    from thiele.portfolio.sources import open_policies

    node = next((each for each in outline.references if isinstance(each, n.Policies)), None)
    if node is None:
        return []
    known = [*re.findall(r"\w+", outline.source.text), *re.findall(r'"([^"\n]*)"', outline.source.text)]
    try:
        headers = open_policies(beside(node.path), known, node.sheet.value if node.sheet else None).headers
    except ThieleError:
        return []
    return [
        Offer(column_name(header) if column_name(header).isidentifier() else f'column("{header}")', "column", header)
        for header in headers
        if header
    ]


def _sums(outline: Outline, product: str | None) -> list[Offer]:
    symbols = [*outline.symbols, *outline.of_products(product)]
    labels = [symbol.name for symbol in symbols if symbol.kind == "cashflow"]
    names = ["policies", "count", *(f"epv_{name}" for name in ("loss", *GROUPS, *labels))]
    sums = [Offer(name, "variable", "a sum over the policies") for name in names + ["skipped"] * (product is None)]
    return _named(symbol for symbol in symbols if symbol.kind == "total") + sums


def _in_a_book(outline: Outline, offset: int, lead: str, values: list[Offer]) -> list[Offer]:
    is_in_block, first_word = bool(outline.block_at(offset)), "".join(lead.split()[:1])
    if not first_word:
        return _named(outline.settable_at(offset)) + words(*RESERVED_COLUMNS) if is_in_block else words(*IN_A_BOOK)
    if is_in_block or (first_word in ("skip", "product") and "where" in lead):
        return _columns(outline) + [Offer(name, "function", usage) for name, usage in ROW_FUNCTIONS.items()] + values
    if first_word in ("show", "expect"):
        owner = re.search(r"(\w+)\.$", lead)
        return _sums(outline, owner[1]) if owner else _sums(outline, None) + values
    if first_word == "valued" and lead.rstrip().endswith(" on"):
        return _named(symbol for symbol in outline.of_products() if symbol.kind == "basis")
    if first_word in _NEXT_IN_A_BOOK:
        return words(*_NEXT_IN_A_BOOK[first_word])
    return values + _named(outline.of_products())


def _in_scenarios(lead: str, values: list[Offer]) -> list[Offer]:
    """Return what may follow the name in a `scenarios` line."""
    if "(" in lead:
        options = [f"{name}:" for name in ("force", "volatility", "paths", "seed") if f"{name}:" not in lead]
        return words(*options) if re.search(r"[(,]\s*$", lead) else values
    if '"' in lead:
        return words("returns", "sheet")
    return [Offer("lognormal", "function", LOGNORMAL)] if "=" in lead else words("from")


def offers(outline: Outline, offset: int) -> list[Offer]:
    before, block = outline.line_before(offset), "".join(outline.block_at(offset)[:1])
    lead = re.sub(r"\w*$", "", before[-200:])
    names = _named(outline.symbols)
    tables = [offer for offer in names if offer.kind == "table"] + [
        Offer(name, "table", "built in") for name in BUILT_IN
    ]
    tables += [Offer(name, "table", meaning) for name, meaning in LAW_MEANINGS.items()]
    tables += [Offer(name, "function", law.usage) for name, law in LAWS.items()]
    values = [*names, *(Offer(name, "variable", meaning) for name, meaning in (VARIABLES | STATE_VARIABLES).items())]
    values += [Offer(name, "function", f"{call.usage}: {call.meaning}") for name, call in CALLS.items()]
    values += [Offer(name, "cashflow") for name in (*GROUPS, "loss", "net_loss")] + tables
    if ends_outside_code(before):
        found = []
    elif re.search(r"\bstress:\s*$", lead):
        found = [offer for offer in names if offer.kind == "stress"]
    elif block == "stress" and not lead.strip():
        found = words("mortality", "interest", "decrements", *GROUPS) + names + _named(outline.of_products())
    elif block == "stress":
        found = [Offer("base", "variable", "the unstressed value"), *words("force", "at once"), *values]
    elif outline.is_book:
        found = _in_a_book(outline, offset, lead, values)
    elif re.fullmatch(r"\s*life\s+\w+\s+", lead):
        found = words("aged", "born")
    elif account := re.fullmatch(r"\s*account\s+\w+\s+(\w+\s+)?", lead):
        found = words("now") if account[1] else words("yearly", "monthly")
    elif block in GROUPS and re.search(r":.*\bevery\s+\S+\s+$", lead):
        found = [Offer(f"months in {due}", "timing") for due in ("advance", "arrears")]
    elif re.match(r"\s*scenarios\s+\w+\s", lead):
        found = _in_scenarios(lead, values)
    elif (owner := re.search(r"(\w+)\.$", lead)) and owner[1] in outline.scenarios:
        found = [Offer(index, "column", f"an index of {owner[1]}") for index in outline.indices_of(owner[1])]
    elif owner:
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
        found = words(*ASSUMPTIONS, "let") + names if block else words(*_OF_A_SPEC)
    elif re.search(r"\b(q|mu)\($", lead) or (block == "basis" and lead.rstrip().endswith(":")):
        found = tables + words("rate", "force", "survival", "density", "probability", "spot") + values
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
