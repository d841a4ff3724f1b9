"""A syntax error in an actuary's words, from what was being written when it happened."""

import re
import unicodedata

from lark import Lark, UnexpectedInput, UnexpectedToken

from thiele.errors import Diagnostic, Source, Span, listing, nearest

_CLAIM_TIMINGS = "add `immediately`, or `at start`, `at middle` or `at end of year` (`half_year`, `quarter`, `month`)"
_TIMINGS = (
    "write a timing such as `yearly in advance`, `per year continuously`, `at issue`, `at maturity`"
    " or `on death immediately`"
)
BOOK_FORMS = {
    "book": 'book "Title"',
    "policies": 'policies from "FILE"`, then any `sheet "NAME"`, and any `dates "day first"',
    "valued": 'valued at date("2026-12-31")`, then any `on BASIS',
    "skip": 'skip where status == "Lapsed"',
    "columns": "columns {",
    "product": 'product NAME from "SPEC" where CONDITION {',
}
IN_A_BOOK = [*BOOK_FORMS, "import", "let", "table", "stress", "total", "show", "expect"]
_FORMS = {
    "contract": 'contract "Title"',
    "import": 'import "bases.contract"',
    "input": "input issue_age = 30 in 18..70",
    "let": "let inflation = 2%",
    "issued": 'issued date("2026-01-31")',
    "life": 'life x aged 40` or `life x born date("1984-02-29")',
    "states": "states healthy, sick, dead",
    "decrements": "decrements lapse, surrender",
    "status": "status x and y",
    "term": "term 20 years",
    "solve": "solve P by equivalence` or `solve P so that A = B",
    "expect": "expect P = 3_261.09 within 0.01",
    "show": "show reserve(10) as tenth",
    "total": "total dsar(1) as strain",
    "table": 'table NAME { rows }`, `table NAME from "FILE"` or `table NAME from soa 3287',
    "account": "account fund yearly {` or `account fund monthly now BALANCE {",
    "profit_test": "profit_test yearly {",
    "basis": "basis pricing {",
    "stress": "stress heavier {",
    "interest": "interest: 5%",
    "mortality": "mortality: am92` or `mortality: rate 1.2 * q(am92)",
    "fractional": "fractional: udd",
    "approximate": "approximate: woolhouse",
} | {group: f"{group} {{" for group in ("benefits", "premiums", "expenses", "charges")}
_STATEMENTS = [word for word in _FORMS if word not in ("interest", "mortality", "fractional", "approximate")]
_FORMS |= BOOK_FORMS
_CLAUSES = "`in years`, `from age`, `until age`, `for`, `while`, `after`, `up to` or `guaranteed`"
_EVERY = "write `every 3 months in advance`, or `in arrears`; every five years is `every 60 months`"
_OTHER_WORDS = {
    "annually": "yearly",
    "annual": "yearly",
    "semiannually": "half_yearly",
    "half": "half_yearly",
    "beginning": "start",
    "age": "aged",
    "to": "..",
    "dob": "born",
    "birth": "born",
    "each": "every",
    "when": "where",
    "if": "where",
}
_CHARACTERS = {
    "×": "write `*` to multiply",
    "·": "write `*` to multiply",
    "÷": "write `/` to divide",
    "≤": "write `<=`",
    "≥": "write `>=`",
    "≠": "write `!=`",
    "→": "write `->`",
    "…": "write `..` for a range",
    ";": "put each statement on a line of its own",
    "%": "`%` goes straight after a number, as in 5%",
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`, or `!=` for unequal",
    "[": "use round brackets",
    '"': 'close the text with `"` on the same line',
    "“": 'close the text with `"` on the same line',
}
_CHARACTERS |= dict.fromkeys("'‘’”„«»", 'put text in straight double quotes, as in "M"')
_CHARACTERS |= dict.fromkeys("$£€¥", "write amounts with no currency sign")


def explain(source: Source, problem: UnexpectedInput, grammar: Lark) -> Diagnostic:
    text = source.text
    if isinstance(problem, UnexpectedToken):
        token, expected = problem.token, problem.accepts or problem.expected
        start = len(text.rstrip()) if token.type == "$END" else token.start_pos or 0
        found = "" if token.type in ("$END", "_NL") else "{" if token.type == "ROWS" else str(token)
    else:
        start = problem.pos_in_stream or 0
        found, expected = text[start], set()
    words = {t.pattern.value for t in grammar.terminals if t.name in expected and t.pattern.type == "str"}
    if grouped := _number_with_commas(source, start):
        return grouped
    span = Span(source, start, start + len(found))
    if not expected:
        name = unicodedata.name(found, f"U+{ord(found):04X}").lower()
        shown = f"`{found}` ({name})" if found.isprintable() else f"the character {name}"
        return Diagnostic(span, f"{shown} has no meaning here", _CHARACTERS.get(found, "remove it"))
    return _unclosed(span, found) or Diagnostic(span, *_out_of_place(span, found, words, "NUMBER" in expected))


def _number_with_commas(source: Source, start: int) -> Diagnostic | None:
    line_start = source.text.rfind("\n", 0, start) + 1
    pattern = re.compile(r"(?<![\w.])\d+(?:[, \u00a0\u202f']\d+)+(?:\.\d+)?%?")
    for match in pattern.finditer(source.text, max(line_start, start - 80), start + 80):
        if match.start() < start <= match.end():
            span, written = Span(source, match.start(), match.end()), match[0]
            if re.fullmatch(r"[1-9]\d{0,2}(\D\d{3})+(\.\d+)?", written):
                mended = re.sub(r"[^\d.]", "_", written)
                return Diagnostic(span, f"`{written}` is not one number", f"write `{mended}`")
            if re.fullmatch(r"\d+,\d+%?", written):
                mended = written.replace(",", ".")
                return Diagnostic(span, f"`{written}` has a decimal comma", f"write `{mended}`")
    return None


def _unclosed(span: Span, found: str) -> Diagnostic | None:
    """A bracket left open shows up only later: at the end of the file, or on a line that starts afresh."""
    before = span.source.text[: span.start]
    opened: list[re.Match[str]] = []
    for match in re.finditer(r'"[^"\n]*"|#.*|[(){}]', before):
        if match[0] in "({":
            opened.append(match)
        elif match[0] in ")}":
            del opened[-1:]
    if not opened:
        return None
    line = before.rpartition("\n")[2].split()
    if opened[-1][0] == "(":
        missing = not found or found == "}" or (not line and "\n" in before[opened[-1].start() :])
    else:
        at_end = not span.source.text[span.start :].strip()
        is_statement = len(line) == 1 and line[0] in (*_STATEMENTS, *BOOK_FORMS) and line[0] != "let"
        missing = at_end or (is_statement and found != "=")
    if not missing:
        return None
    bracket = opened[-1][0]
    place = Span(span.source, opened[-1].start(), opened[-1].end())
    return Diagnostic(place, f"this `{bracket}` is never closed", f"add `{')' if bracket == '(' else '}'}`")


def _out_of_place(span: Span, found: str, words: set[str], wants_value: bool) -> tuple[str, str]:
    before = span.source.text[: span.start].rpartition("\n")[2].partition("#")[0]
    line = before.split()
    keywords = sorted(word for word in words if word[0].isalpha())
    guess = _OTHER_WORDS.get(found.lower())
    guess = guess if guess in words else nearest(found, keywords) if found.isidentifier() else None
    unexpected = f"`{found}` is not expected here" if found else "this line stops too soon"
    if "contract" in words:
        statements = IN_A_BOOK if span.source.name.lower().endswith(".book") else _STATEMENTS
        guess = nearest(found, statements) if found.isidentifier() else None
        remedy = f"did you mean `{guess}`?" if guess else f"start with {listing(statements, most=30)}"
        if span.source.text[span.end :].lstrip(" ").startswith("="):
            remedy = f"write `let {found} = ...` or `input {found} = ...`"
        elif found in _FORMS:
            remedy = "put it inside `basis NAME { ... }`"
        return f"a statement cannot start with `{found}`", remedy
    if re.search(r"[-+*/^<>]\s*if\b", before + found):
        return "an `if` inside a formula needs brackets", "write `(if A then B else C)`"
    if line[:1] == ["table"] and "where" in line[2:]:
        return unexpected, 'write `where year = 2018, sex = "Male"`, after any `sheet` and `column`'
    if found == "=" and line[:1] in (["skip"], ["product"]) and "where" in line:
        return unexpected, "write `==` to compare"
    if re.search(r":.*\severy\s", f"{before} ") and ("months" in words or words == {"in"} or line[-1] == "every"):
        return unexpected, _EVERY
    if found in ("after", "up") and "while" in words:
        return unexpected, "write a length in weeks, months or years, like `after 13 weeks` or `up to 2 years`"
    if guess:
        return unexpected, f"did you mean `{guess}`?"
    if "immediately" in words:
        return "this event needs a time of payment", _CLAIM_TIMINGS
    if "per" in words and ":" in before:
        hint = "put `*` between two values, or " if found and re.match(r"[\w(]", found) else ""
        return (f"`{found}` is not a timing" if found else "this cashflow has no timing"), hint + _TIMINGS
    if line and line[-1].endswith("ly") and words == {"in"}:
        return f"`{line[-1]}` needs to say when", "add `in advance` or `in arrears`"
    if found == "*" and before.endswith("*"):
        return "`**` is not an operator", "write `^` for a power"
    if wants_value and line[-1:] == ["on"]:
        return "`on` needs an event", "write `death`, a decrement, or `STATE -> STATE`"
    if own := re.fullmatch(r"[^:]*:\s*(spot|force|rate|survival|probability)\s*", before):
        return f"`{own[1]}` needs a value after it", f"if `{own[1]}` is your own name, put the formula in brackets"
    if wants_value:
        remedy = "write a number, a name or a formula; to go on over lines, use brackets"
        return ("a value is missing here" if not found else f"a value is missing before `{found}`"), remedy
    if found in ("<", "<=", ">", ">=", "==", "!=") and re.search(r"[<>]|[=!]=", before):
        return "comparisons cannot be chained", "write `A < B and B < C`"
    if found == "=" and ":" in words:
        return unexpected, "write `:` after a label, or `let NAME = ...` for a name"
    if found == "=" and "==" in words:
        return unexpected, "write `==` to compare"
    for word in ("then", "else"):
        if word in words:
            return f"this `if` has no `{word}`", "write `if A then B else C`"
    if ")" in words:
        return unexpected, "put an operator or a comma before it, or close the bracket"
    form = _FORMS.get(line[0].rstrip(":")) if line else None
    if form and (line[0] not in _STATEMENTS or not line[0].endswith(":")):
        return unexpected, f"the line is written like `{form}`"
    if keywords and len(words) <= 8:
        return unexpected, f"write {listing(keywords)}"
    if "while" in words:
        return unexpected, f"a clause is {_CLAUSES}"
    if ":" in words or not line:
        return unexpected, "a line in a block is written `label: ...`"
    return unexpected, "put an operator before it, or start a new line"
