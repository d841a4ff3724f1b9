"""Random specs with one mistake planted, so that messages can be tested and compared."""

import random
import re
from collections.abc import Collection
from dataclasses import replace

from generator.specs import Spec, random_spec

# A mistake is a pattern and its replacement. The pattern's first match in the spec is replaced.
_END = r"\Z"
_CLAIM = r"(?<=  claim: )"
_BENEFIT = r"(?<=benefits \{\n)"
_INTEREST = r"(?<=  interest: ).*"
_ASSUMPTION = r"(?<=basis pricing \{\n)"
_HAZARD = r"(?:(?<=  mortality: )|(?<=  healthy -> sick: )).*"
_TERM = r"(?<=\nterm ).*"

FOUND_IN_CHECKING = {
    "misspelt name": (_CLAIM, "covr + "),
    "misspelt function": (_CLAIM, "maxx(1, 2) * "),
    "misspelt statement": (r"(?<=\n)premiums", "premium"),
    "misspelt timing": (r"in advance", "in advnce"),
    "misspelt event": (r"on death", "on deth"),
    "misspelt table": (_HAZARD, "am29"),
    "misspelt basis": (_END, "show epv(loss, basis: prcing)\n"),
    "misspelt label": (_END, "show epv(clam)\n"),
    "misspelt option": (_END, "show reserve(1, stat: 1)\n"),
    "misspelt choice": (r'== "M"', '== "m"'),
    "misspelt fractional": (r"(?<=fractional: ).*", "uniform"),
    "misspelt approximation": (r"(?<=approximate: ).*", "woolhose"),
    "misspelt account line": (r"fund\.levy", "fund.levi"),
    "misspelt column": (r"scales\.extra", "scales.extr"),
    "misspelt state": (r"sick -> dead:", "sik -> dead:"),
    "unclosed bracket": (_CLAIM, "(1 + "),
    "thousands comma": (_CLAIM, "1,000 + "),
    "text for a number": (_CLAIM, '"ten" * '),
    "table for a number": (_CLAIM, "am92 * "),
    "cashflow for a number": (_CLAIM, "regular * "),
    "number for a condition": (_CLAIM, "(if cover then 1 else 2) * "),
    "too many arguments": (_CLAIM, "exp(1, 2) * "),
    "too few arguments": (_END, "show zillmer_reserve(1)\n"),
    "missing option": (_END, "show surplus(1)\n"),
    "overlapping years": (_CLAIM, "by year { 1..3: 1, 3..: 2 } * "),
    "label twice": (_BENEFIT, "  regular: 1 at issue\n"),
    "backwards window": (_BENEFIT, "  extra: 10 yearly in advance in years 3..1\n"),
    "no timing": (_BENEFIT, "  extra: 100\n"),
    "name twice": (_END, "let cover = 1\n"),
    "reserved name": (_END, "let year = 1\n"),
    "circle of names": (_END, "let one = other + 1\nlet other = one\nshow one\n"),
    "circle of bases": (_END, "basis one extends other {\n}\nbasis other extends one {\n}\n"),
    "no interest": (r"  interest: .*\n", ""),
    "interest twice": (_ASSUMPTION, "  interest: 1%\n"),
    "bare interest": (_INTEREST, "5"),
    "no mortality": (r"  mortality: .*\n", ""),
    "no status": (r"status .*\n", ""),
    "no closing line": (r"  closing: .*\n", ""),
    "no discount": (r"  discount: .*\n", ""),
    "condition never met": (r"while (x|healthy)\b.*", r"while \1 and not \1"),
    "unknown not used": (_END, "solve spare by equivalence\n"),
    "input out of range": (r"input cover = .*", "input cover = 5 in 10_000..90_000"),
}
FOUND_IN_VALUING = {
    "division by zero": (_CLAIM, "1 / (year - 2) * "),
    "log of a negative": (_CLAIM, "ln(2.5 - year) * "),
    "root of a negative": (_CLAIM, "sqrt(1.5 - year) * "),
    # Only with a term: with none, the search for a value that converges is slow.
    "overflow": (r"(?s)(\nterm .*?  claim: )", r"\1exp(400 * year) * "),
    "year not listed": (_CLAIM, "by year { 1: 1, 3..: 2 } * "),
    "key not listed": (r"min\(year, 3\)", "year"),
    "negative force": (_HAZARD, "force 0.02 - 0.01 * t"),
    "rate above one": (_HAZARD, "rate 0.4 * year"),
    "probability above one": (_HAZARD, "probability 0.4 * year at end of year"),
    "rising survival": (_HAZARD, "survival 1 + t / 10"),
    "age not in the table": (r"(?<=  mortality: ).*", "rate q(am92, rated: -75)"),
    "interest below minus one": (_INTEREST, "5% - 60% * (year - 1)"),
    "hazard reads its reserve": (_HAZARD, "force 0.01 + abs(reserve(t, basis: pricing)) / 1e9"),
    "negative term": (_TERM, "1 - cover years"),
    "term too long": (_TERM, "cover years"),
    "fault in an account": (r"(?<=  levy: )", "1 / (year - 3) * "),
    "no root": (r"solve P .*", "solve P so that P^2 + epv(claim) = -1e9"),
    "negative time": (_END, "show reserve(1 - cover)\n"),
}


def faulty_spec(seed: int, *, without: Collection[str] = (), only: Collection[str] | None = None) -> Spec:
    """The spec of that seed with one mistake, which is as likely to be found in checking as only in valuing."""
    spec, chance = random_spec(seed, without=without, only=only), random.Random(f"mistake {seed}")
    mistakes = chance.choice([FOUND_IN_CHECKING, FOUND_IN_VALUING])
    possible = [name for name, (pattern, _) in mistakes.items() if re.search(pattern, spec.text)]
    name = chance.choice(possible)
    pattern, replacement = mistakes[name]
    return replace(spec, text=re.sub(pattern, replacement, spec.text, count=1), mistake=name)
