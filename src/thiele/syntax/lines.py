"""A spec as the lines that the formatter lays out: its tokens, with the comments that the parser drops."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from thiele.syntax.parser import grammar, plain

COMMENT, OWN_COMMENT, BREAK, BLANK = "comment", "comment on its own line", "_NL", "blank"
BANDS_OPEN, BANDS_CLOSE, BANDS_APART = "by year {", "by year }", "by year ,"


class Piece(NamedTuple):
    kind: str
    text: str

    @property
    def is_comment(self) -> bool:
        return self.kind in (COMMENT, OWN_COMMENT)


@dataclass
class Line:
    """One statement, entry or comment. `block` numbers the block that it is inside, or is 0."""

    block: int
    after_blank: bool
    pieces: list[Piece] = field(default_factory=list)


def _between(text: str, start: int, end: int) -> Iterator[Piece]:
    """The comments, line ends and empty lines in a stretch that has no token."""
    for found in re.finditer(r"#.*|\n(?:[^\S\n]*\n)*", text[start:end]):
        if found[0][0] == "#":
            place = start + found.start()
            stands_alone = not text[text.rfind("\n", 0, place) + 1 : place].strip()
            yield Piece(OWN_COMMENT if stands_alone else COMMENT, found[0].rstrip())
        else:
            yield Piece(BLANK if found[0].count("\n") > 1 else BREAK, "")


def _pieces(text: str) -> Iterator[Piece]:
    text, end = plain(text), 0
    for token in grammar().parse_interactive(text, start="file").iter_parse():
        if token.type != BREAK:
            yield from _between(text, end, token.start_pos or 0)
            yield Piece(token.type, f'"{token[1:-1]}"' if token.type == "TEXT" else str(token))
            end = token.end_pos or 0
    yield from _between(text, end, len(text))


def lines_of(text: str) -> list[Line]:
    """Where the writer broke a line inside brackets is forgotten, so that the layout follows from the rest."""
    lines, opened, blocks = [Line(0, False)], list[str](), 0

    def start_line(block: int, after_blank: bool = False) -> None:
        if lines[-1].pieces:
            lines.append(Line(block, after_blank))
        else:
            lines[-1].block, lines[-1].after_blank = block, lines[-1].after_blank or after_blank

    for piece in _pieces(text):
        line, inside = lines[-1], opened[-1] if opened else ""
        code = [each.kind for each in line.pieces[-8:] if not each.is_comment]
        if piece.kind in (BREAK, BLANK, "COMMA") and inside == BANDS_OPEN:
            line.pieces.append(Piece(BANDS_APART, ","))
        elif piece.kind in (BREAK, BLANK):
            if not inside:
                start_line(line.block, piece.kind == BLANK)
        elif piece.kind == "LPAR" or (piece.kind == "LBRACE" and code[-2:] == ["BY", "YEAR"]):
            opened.append(BANDS_OPEN if piece.kind == "LBRACE" else piece.kind)
            line.pieces.append(piece._replace(kind=opened[-1]))
        elif piece.kind in ("RPAR", "RBRACE") and inside:
            _drop_last_comma(line.pieces)
            line.pieces.append(piece._replace(kind=BANDS_CLOSE) if opened.pop() == BANDS_OPEN else piece)
        elif piece.kind == "LBRACE":
            line.pieces.append(piece)
            start_line(blocks := blocks + 1)
        elif piece.kind == "RBRACE":
            start_line(0)
            lines[-1].pieces.append(piece)
        else:
            # A comment after an opening brace stays on the brace's line.
            (lines[-2] if piece.kind == COMMENT and not line.pieces else line).pieces.append(piece)
    for line in lines:
        line.pieces = _with_single_separators(line.pieces)
    return [line for line in lines if line.pieces]


def _drop_last_comma(pieces: list[Piece]) -> None:
    for index in range(len(pieces) - 1, -1, -1):
        if pieces[index].kind in ("COMMA", BANDS_APART):
            del pieces[index]
        elif not pieces[index].is_comment:
            return


def _with_single_separators(pieces: list[Piece]) -> list[Piece]:
    kept, last = [], ""
    for piece in pieces:
        if piece.kind != BANDS_APART or last not in (BANDS_OPEN, BANDS_APART):
            kept.append(piece)
        last = last if piece.is_comment else piece.kind
    return kept
