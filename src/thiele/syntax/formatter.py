"""The one canonical layout. Comments and numbers stay as they were typed."""

from collections import defaultdict
from itertools import zip_longest

from thiele.errors import Source, Span, error
from thiele.syntax.builder import ROW_WORD
from thiele.syntax.lines import BANDS_APART, BANDS_CLOSE, BANDS_OPEN, COMMENT, OWN_COMMENT, Line, Piece, lines_of
from thiele.syntax.parser import parse_file

WIDTH = 120
INDENT = "  "

_VALUE_ENDS = {"NAME", "NUMBER", "TEXT", "RPAR", BANDS_CLOSE}
_VALUE_STARTS = {"NAME", "NUMBER", "TEXT", "LPAR", "MINUS", "BY", "IF", "NOT"}
_TIGHT_BEFORE = {"COMMA", "RPAR", "COLON", "DOT", "CIRCUMFLEX", BANDS_APART}
_TIGHT_AFTER = {"LPAR", "DOT", "CIRCUMFLEX"}
_BREAK_BEFORE = {"PLUS", "MINUS", "STAR", "SLASH", "AND", "OR", "THEN", "ELSE"}


def _is_tight(earlier: Piece | None, last: Piece, this: Piece) -> bool:
    if this.text == "..":
        return last.kind in _VALUE_ENDS
    if last.text == "..":
        return this.kind in _VALUE_STARTS | _TIGHT_BEFORE
    is_sign = last.kind in ("MINUS", "PLUS") and (earlier is None or earlier.kind not in _VALUE_ENDS)
    is_call = this.kind == "LPAR" and last.kind in _VALUE_ENDS
    return is_sign or is_call or this.kind in _TIGHT_BEFORE or last.kind in _TIGHT_AFTER


def _gaps(pieces: list[Piece]) -> list[str]:
    """The space before each piece."""
    gaps, code = [], list[Piece]()
    for piece in pieces:
        is_tight = not code or (not piece.is_comment and _is_tight(code[-2] if code[1:] else None, code[-1], piece))
        gaps.append("" if is_tight else " ")
        code = code if piece.is_comment else [*code[-1:], piece]
    return gaps


def _label_end(line: Line) -> int:
    """The place after a block entry's colon, or 0 if the line has none."""
    kinds = [piece.kind for piece in line.pieces[:4]]
    return kinds.index("COLON") + 1 if line.block and "COLON" in kinds and kinds[0] != "LET" else 0


def _joined(pieces: list[Piece], gaps: list[str]) -> str:
    return "".join(gap + piece.text for gap, piece in zip(gaps, pieces, strict=False))


def _broken(pieces: list[Piece], gaps: list[str], indent: str) -> list[str]:
    """A `by year` gets a line for each band; inside brackets, a line ends at a comment or where it is full."""
    done, text, opened, must_break = [], indent, list[str](), False
    for index, (piece, gap) in enumerate(zip(pieces, gaps, strict=True)):
        if piece.kind == BANDS_APART:
            must_break = True
            continue
        is_last_comment = piece.is_comment and not opened
        may_break = opened[-1:] == ["LPAR"] and (
            pieces[index - 1].kind == "COMMA" or (piece.kind in _BREAK_BEFORE and pieces[index - 1].kind in _VALUE_ENDS)
        )
        is_full = may_break and len(text) + len(_up_to_next_break(pieces, gaps, index)) > WIDTH
        if piece.kind in (BANDS_CLOSE, "RPAR"):
            opened.pop()
        if piece.kind == COMMENT or is_last_comment:
            text += f" {piece.text}"
        elif must_break or is_full or piece.kind in (BANDS_CLOSE, OWN_COMMENT):
            done.append(text)
            text = indent + INDENT * len(opened) + piece.text
        else:
            text += gap + piece.text
        must_break = piece.is_comment or piece.kind == BANDS_OPEN
        opened += [piece.kind] if piece.kind in (BANDS_OPEN, "LPAR") else []
    return [*done, text]


def _up_to_next_break(pieces: list[Piece], gaps: list[str], start: int) -> str:
    end = start + 1
    while (
        end < min(len(pieces), start + WIDTH) and pieces[end].kind not in _BREAK_BEFORE and not pieces[end].is_comment
    ):
        if pieces[end - 1].kind in ("COMMA", BANDS_OPEN, BANDS_APART):
            break
        end += 1
    return _joined(pieces[start:end], gaps[start:end])


def _table(heading: str, rows: str) -> list[str]:
    """Columns aligned, and no empty lines. Uneven rows stay as typed: only their spacing shows what is missing."""
    typed = rows[1:-1].split("\n")
    first, *rest = map(ROW_WORD.findall, typed)
    if first and first[0][0] == "#":
        heading, first, typed = f"{heading} {first[0].rstrip()}", [], typed[1:]
    lines = [
        ([w for w in words if w[0] != "#"], [w.rstrip() for w in words if w[0] == "#"])
        for words in (first, *rest)
        if words
    ]
    if len({len(cells) for cells, _ in lines if cells}) > 1:
        return [heading, *(INDENT + line.strip() for line in typed if line.strip())]
    widths = [max(map(len, column)) for column in zip_longest(*(cells for cells, _ in lines), fillvalue="")]
    aligned = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells, _ in lines)
    return [
        heading,
        *(INDENT + " ".join([text, *comment]).strip() for text, (_, comment) in zip(aligned, lines, strict=True)),
    ]


def _laid_out(line: Line, label_width: int) -> list[str]:
    pieces, indent = line.pieces, INDENT * bool(line.block)
    gaps = _gaps(pieces)
    if end := _label_end(line):
        gaps[end] += " " * (label_width - len(_joined(pieces[:end], gaps)))
    code = pieces[:-1] if pieces[-1].is_comment else pieces
    if code and code[-1].kind == "ROWS":
        closing = " ".join(["}", *(piece.text for piece in pieces[len(code) :])])
        return [*_table(_joined(code[:-1], gaps) + " {", code[-1].text), closing]
    if len(indent + _joined(code, gaps)) <= WIDTH and not any(piece.is_comment for piece in code):
        return [indent + _joined(pieces, gaps)]
    return _broken(pieces, gaps, indent)


def _has(line: Line, *kinds: str) -> bool:
    return any(piece.kind in kinds for piece in line.pieces)


def _wants_blank(lines: list[Line], index: int) -> bool:
    """One where the writer left any, one around each block with the comments above it, and none at a block's edge."""
    above, line = lines[index - 1], lines[index]
    if _has(above, "LBRACE") or _has(line, "RBRACE"):
        return False
    if line.after_blank or _has(above, "RBRACE", "ROWS"):
        return True
    if above.pieces[0].is_comment:
        return False
    while lines[index].pieces[0].is_comment and index + 1 < len(lines) and not lines[index + 1].after_blank:
        index += 1
    return _has(lines[index], "LBRACE", "ROWS")


def _comments(lines: list[Line]) -> list[str]:
    pieces = [piece for line in lines for piece in line.pieces]
    in_tables = [
        word.rstrip() for p in pieces if p.kind == "ROWS" for word in ROW_WORD.findall(p.text) if word[0] == "#"
    ]
    return [piece.text for piece in pieces if piece.is_comment] + in_tables


def formatted(source: Source) -> str:
    """Raises if the source does not parse, or if the result would not be the same tree with the same comments."""
    tree, lines = parse_file(source), lines_of(source.text)
    widths: dict[int, int] = defaultdict(int)
    for line in lines:
        label = line.pieces[: _label_end(line)]
        widths[line.block] = max(widths[line.block], len(_joined(label, _gaps(label))))
    out = []
    for index, line in enumerate(lines):
        out += [""] * bool(index and _wants_blank(lines, index)) + _laid_out(line, widths[line.block])
    text = "".join(f"{line}\n" for line in out)
    if text != source.text and (
        parse_file(Source(source.name, text)).shape() != tree.shape() or _comments(lines_of(text)) != _comments(lines)
    ):
        raise error(
            Span(source, 0, 0), "formatting would change what this file says, so it is left alone", "please report it"
        )
    return text
