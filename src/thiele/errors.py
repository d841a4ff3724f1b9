"""This module describes places in users' files and what is wrong there, in words that are safe to print."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import accumulate, islice
from typing import Literal

_WIDEST_LINE = 160
# Every control character but the tab, and the marks that break a line or reverse its direction.
_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """Return the text on one line, with each control character spelt out so that no terminal obeys it."""
    return _CONTROLS.sub(lambda control: control[0].encode("unicode_escape").decode(), str(text))


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """A source holds a text, the name that the user knows it by, and the bytes that it was decoded from."""

    name: str
    text: str
    data: bytes = b""

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def line_starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self.lines[:-1])]


@dataclass(frozen=True, slots=True)
class Span:
    """A span is the stretch of a source's text from offset `start` up to, but not including, offset `end`."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return bisect_right(self.source.line_starts, self.start)

    @property
    def column(self) -> int:
        return self.start - self.source.line_starts[self.line - 1] + 1

    @property
    def text(self) -> str:
        return " ".join(self.source.text[self.start : self.end].split())

    def __str__(self) -> str:
        return f"{printable(self.source.name)}:{self.line}:{self.column}"

    def quote(self, remark: str) -> str:
        """Return the source line, with a caret and the remark under the place."""
        line, column = self.source.lines[self.line - 1], self.column - 1
        skipped = max(0, column - _WIDEST_LINE // 2) if len(line) > _WIDEST_LINE else 0
        shown = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + _WIDEST_LINE])
        return f"{self.line:5} | {shown.rstrip()}\n      | {' ' * (column - skipped)}^ {printable(remark)}".rstrip()


@dataclass(frozen=True)
class Diagnostic:
    """A diagnostic says where a fault is, what it is and how to mend it.

    `links` are the other places involved, such as the rest of a cycle.
    """

    span: Span | None
    message: str
    remedy: str = ""
    links: tuple[tuple[Span, str], ...] = ()
    severity: Literal["error", "failed", "warning", "note"] = "error"
    place: str = ""  # for what has no span, such as a row of a policy file

    def __str__(self) -> str:
        place = self.span or self.place
        start = f"{place}: " if place else ""
        parts = [printable(f"{start}{self.severity}: {self.message}")]
        if self.span:
            parts.append(self.span.quote(self.remedy))
        elif self.remedy:
            parts.append(f"  {printable(self.remedy)}")
        parts += [f"{span}: note: {printable(note)}\n{span.quote('')}" for span, note in self.links]
        return "\n".join(parts)


class ThieleError(Exception):
    """The input is bad. `diagnostics` holds one or more faults, each with its place, cause and remedy."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    def __str__(self) -> str:
        return "\n".join(str(diagnostic) for diagnostic in self.diagnostics)


class LimitError(ThieleError):
    """The work asked for is beyond a stated limit, so trying other values will not help."""


class NoAnswerError(ThieleError):
    """The question is sound but has no single answer, as with the IRR of a profit that has two."""


def error(span: Span | None, message: str, remedy: str = "") -> ThieleError:
    return ThieleError(Diagnostic(span, message, remedy))


def warning(span: Span | None, message: str, remedy: str = "") -> Diagnostic:
    return Diagnostic(span, message, remedy, severity="warning")


def nearest(word: str, known: Iterable[str], cutoff: float = 0.7) -> str | None:
    by_lower = {name.lower(): name for name in islice(known, 2_000)}
    matches = get_close_matches(word.lower()[:80], by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a remedy for an unknown word: a near match if there is one, else `otherwise`, else the known words."""
    names = list(known)
    if match := nearest(word, names):
        return f"did you mean `{match}`?"
    return otherwise or (f"use {listing(names)}" if names else "")


def listing(words: Iterable[str], last: str = "or", most: int = 12) -> str:
    quoted = [f"`{word}`" for word in words]
    if len(quoted) > most:
        quoted[most - 1 :] = [f"{len(quoted) - most + 1} more"]
    return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}" if len(quoted) > 1 else "".join(quoted)
