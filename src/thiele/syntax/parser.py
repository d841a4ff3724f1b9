"""Running the grammar."""

import re
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, UnexpectedInput
from lark.lark import PostLex

from thiele import limits
from thiele.errors import Source, Span, ThieleError
from thiele.files import cache_folder
from thiele.syntax import nodes as n
from thiele.syntax.builder import Builder, too_deep

# Documents turn a typed minus into these. One character stands for one, so that columns stay right.
_DASHES = str.maketrans("\u2010\u2011\u2012\u2013\u2014\u2212", "------")
_STRAY_BLANKS = re.compile(r"(?<!\w)[\u200b\u2060\ufeff]|[\u200b\u2060\ufeff](?!\w)")
_CODE = re.compile(r'("[^"\n]*"|“[^"”\n]*["”]|#.*)|[^"“#]+')


class _TooDeepError(Exception):
    """Stops the parser early; the builder holds a formula to the exact limit."""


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
    """The wheel carries the grammar beside this file; a checkout keeps it at its root."""
    packaged = Path(__file__).with_name("contract.lark")
    path = packaged if packaged.exists() else Path(__file__).parents[3] / "grammar" / packaged.name
    return path.read_text(encoding="utf-8")


@cache
def grammar() -> Lark:
    # Building the tables takes longer than a whole valuation. lark rebuilds a stale or damaged cache.
    folder = cache_folder()
    return Lark(
        grammar_text(),
        parser="lalr",
        start=["file", "formula"],
        postlex=_Continuation(),
        propagate_positions=True,
        cache=str(folder / "grammar.cache") if folder else False,
    )


def plain(text: str) -> str:
    """With what was pasted from a document made plain. Strings and comments stay as they are."""
    return (
        text if text.isascii() else _CODE.sub(lambda m: m[1] or _STRAY_BLANKS.sub(" ", m[0].translate(_DASHES)), text)
    )


def _parse(source: Source, start: str) -> Any:
    if len(source.text) > limits.SPEC_BYTES:
        raise limits.too_much(Span(source, 0, 0), "this is over the limit of 1 MB", "move tables to files")
    try:
        tree = grammar().parse(plain(source.text), start=start)
    except _TooDeepError as problem:
        raise too_deep(Span(source, problem.args[0], problem.args[0])) from None
    except UnexpectedInput as problem:
        from thiele.syntax.mistakes import explain

        raise ThieleError(explain(source, problem, grammar())) from None
    return Builder(source).build(tree)


def parse_file(source: Source) -> n.File:
    tree: n.File = _parse(source, "file")
    return tree


@lru_cache(maxsize=256)
def parse_formula(text: str, name: str = "<expression>") -> n.Expr:
    tree: n.Expr = _parse(Source(name, text.strip()), "formula")
    return tree
