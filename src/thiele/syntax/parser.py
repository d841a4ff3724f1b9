"""This module runs the grammar over a spec or a formula, and gives its syntax tree."""

import hashlib
import io
import re
import sys
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

import lark
from lark import Lark, Token, Tree, UnexpectedInput
from lark.lark import PostLex

from thiele import limits
from thiele.errors import Source, Span, ThieleError
from thiele.files import read_cached, write_cached
from thiele.syntax import nodes as n
from thiele.syntax.builder import Builder, too_deep
from thiele.syntax.mistakes import explain
from thiele.version import __version__

# Documents turn a typed minus into these. One character stands for one, so that columns stay right.
_DASHES = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212", "------")
_STRAY_BLANKS = re.compile(r"(?<!\w)[\u200b\u2060\ufeff]|[\u200b\u2060\ufeff](?!\w)")
_CODE = re.compile(r'("[^"\n]*"|“[^"”\n]*["”]|#.*)|[^"“#]+')


class _TooDeepError(Exception):
    """Brackets nest far too deep, so the parser stops early. The builder enforces the exact limit."""


class _Continuation(PostLex):
    """A line continues inside parentheses. Accepting NAME everywhere makes the lexer take whole words."""

    always_accept = ("NAME", "_NL")

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        opened: list[str] = []
        for token in stream:
            if token.type in ("LPAR", "LBRACE"):
                opened.append(token.type)
                if len(opened) > 2 * limits.NESTING:
                    raise _TooDeepError(token.start_pos)
            elif token.type in ("RPAR", "RBRACE"):
                del opened[-1:]
            if token.type != "_NL" or opened[-1:] != ["LPAR"]:
                yield token


def grammar_text() -> str:
    """Read the grammar, which is beside this file in a wheel and under the root in a checkout."""
    packaged = Path(__file__).with_name("contract.lark")
    path = packaged if packaged.exists() else Path(__file__).parents[3] / "grammar" / packaged.name
    return path.read_text(encoding="utf-8")


@cache
def grammar() -> Lark:
    """Return the parser. Its tables are cached on disk, as building them takes longer than a whole valuation."""
    text = grammar_text()
    makings = f"{text}{lark.__version__}{sys.version}{__version__}"
    name = f"grammar-{hashlib.sha256(makings.encode()).hexdigest()[:16]}"
    if (cached := read_cached(name)) is not None:
        return Lark.load(io.BytesIO(cached))
    parser = Lark(text, parser="lalr", start=["file", "formula"], postlex=_Continuation(), propagate_positions=True)
    parser.save(saved := io.BytesIO())
    write_cached(name, saved.getvalue())
    return parser


def plain(text: str) -> str:
    """Replace the dashes and invisible spaces that come with pasted text, except in strings and comments."""
    return (
        text if text.isascii() else _CODE.sub(lambda m: m[1] or _STRAY_BLANKS.sub(" ", m[0].translate(_DASHES)), text)
    )


def _parse(source: Source, start: str) -> Tree[Token]:
    if len(source.text) > limits.SPEC_BYTES:
        raise limits.too_much(Span(source, 0, 0), "this is over the limit of 1 MB", "move tables to files")
    try:
        return grammar().parse(plain(source.text), start=start)
    except _TooDeepError as problem:
        raise too_deep(Span(source, problem.args[0], problem.args[0])) from None
    except UnexpectedInput as problem:
        raise ThieleError(explain(source, problem, grammar())) from None


def parse_file(source: Source) -> n.File:
    tree = Builder(source).build(_parse(source, "file"))
    assert isinstance(tree, n.File)
    return tree


@lru_cache(maxsize=256)
def parse_formula(text: str, name: str = "<expression>") -> n.Expr:
    source = Source(name, text.strip())
    tree = Builder(source).build(_parse(source, "formula"))
    assert isinstance(tree, n.Expr)
    return tree
