"""Highlighting for Pygments. A test keeps its words in step with the grammar."""

from typing import ClassVar

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

STATEMENTS = """contract import input let life states decrements status term benefits premiums expenses charges
basis table account profit_test solve expect show total stress issued
scenarios book policies valued skip columns product""".split()
ASSUMPTIONS = ["interest", "mortality", "fractional", "approximate"]
OPERATORS = ["and", "or", "not", "if", "then", "else"]
WORDS = """aged selected at in by equivalence on so that rounded to within as year years per continuously issue
before maturity of immediately yearly half_yearly quarterly monthly weekly advance arrears start middle end
half_year quarter month from age until for while guaranteed extends force spot survival rate probability closed
density sheet column soa where after up week weeks
returns once born every months now dates""".split()


class ContractLexer(RegexLexer):
    name = "Thiele contract"
    aliases: ClassVar = ["contract", "thiele"]
    filenames: ClassVar = ["*.contract", "*.book"]

    tokens: ClassVar = {
        "root": [
            (r"#.*", Comment.Single),
            (r'"[^"\n]*"', String),
            (rf"^([ \t]*)({'|'.join(ASSUMPTIONS)})(?=\s*:|\s+of\b)", bygroups(Whitespace, Keyword)),  # type: ignore[no-untyped-call]
            (r"[^\W\d]\w*(?=[ \t]*:)", Name.Label),
            (rf"^([ \t]*)({'|'.join(STATEMENTS)})\b", bygroups(Whitespace, Keyword.Declaration)),  # type: ignore[no-untyped-call]
            (words(OPERATORS, suffix=r"\b"), Operator.Word),
            (r"[^\W\d]\w*(?=\()", Name.Function),
            (words(WORDS, suffix=r"\b"), Keyword),
            (r"[^\W\d]\w*", Name),
            (r"\d[\d_]*(\.\d[\d_]*)?([eE][+-]?\d+)?%?", Number),
            (r"->|\.\.|[-+*/^<>=!%]", Operator),
            (r"[(){}\[\],.:]", Punctuation),
            (r"\n|[^\S\n]+", Whitespace),
            (r".", Text),
        ]
    }
