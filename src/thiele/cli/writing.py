"""The commands `thiele new`, `thiele fmt` and `thiele lsp` help with writing a spec."""

from pathlib import Path
from typing import Annotated

import typer

from thiele.check.loader import Loader
from thiele.cli.books import Sheet
from thiele.cli.drafting import new_book
from thiele.cli.shared import Paths
from thiele.cli.terminal import say, tell
from thiele.errors import ThieleError, error, printable, suggest
from thiele.files import write_text

KINDS = {
    "term": "level cover for a fixed term",
    "endowment": "pays on death, or at maturity",
    "whole_life": "cover for life, with limited premiums",
    "annuity": "a guaranteed pension, bought with a lump sum",
    "joint_life": "pays at the first of two deaths",
    "disability": "an income during sickness, with premiums waived",
    "unit_linked": "a unit fund, with a profit test",
    "universal_life": "an account that pays for its own cover, with a profit test",
    "variable_annuity": "a fund with death and maturity guarantees, valued over scenarios",
}
_LIBRARIES = {"solvency2": "a library for a book: Solvency II's life stresses, and the capital that they give"}
_EVERY_KIND = {
    **KINDS,
    **_LIBRARIES,
    "book": "how to value a policy file, drafted from its headers: `thiele new book EXTRACT`",
}


def _kinds(incomplete: str) -> list[tuple[str, str]]:
    return [(kind, meaning) for kind, meaning in _EVERY_KIND.items() if kind.startswith(incomplete)]


def new(
    kind: Annotated[
        str | None, typer.Argument(metavar="KIND", help="Left out, the kinds are listed.", autocompletion=_kinds)
    ] = None,
    extract: Annotated[
        Path | None, typer.Argument(metavar="[EXTRACT]", help="The policy file to draft a book from.", readable=False)
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to create. By default the spec is printed.")
    ] = None,
    sheet: Sheet = None,
) -> None:
    """Start from a commented spec that runs as it is, or draft a book. No file is ever overwritten."""
    if kind is None:
        say("\n".join(f"{name:15} {meaning}" for name, meaning in _EVERY_KIND.items()))
        if output:
            raise error(None, "no kind is given", f"name one, as in `thiele new term -o {output}`")
        return
    if kind == "book":
        new_book(extract, output, sheet)
        return
    if kind not in _EVERY_KIND:
        raise error(None, f"there is no kind `{kind}`", suggest(kind, _EVERY_KIND))
    if extract or sheet:
        raise error(
            None, "only a book is drafted from a policy file", f"to name the new spec, write `-o {kind}.contract`"
        )
    text = (Path(__file__).parents[1] / "starters" / f"{kind}.contract").read_text(encoding="utf-8")
    if output is None:
        say(text, end="")
    else:
        write_text(output, text, overwrite=False)
        advice = f'add `import "{output}"` to a book' if kind in _LIBRARIES else f"try `thiele value {output}`"
        say(printable(f"wrote {output}; now {advice}"))


def _format(path: Path, only_check: bool) -> bool:
    """Format the file, and tell whether that changes it. Windows line ends stay, as git may have put them there."""
    from thiele.syntax.formatter import formatted

    source = Loader().source(path)
    text = formatted(source).replace("\n", "\r\n" if b"\r\n" in source.data.replace(b"\0", b"") else "\n")
    if (differs := text.encode() != source.data) and not only_check:
        write_text(path, text)
    return differs


def fmt(
    paths: Paths,
    check: Annotated[bool, typer.Option("--check", help="Change nothing, and exit 1 if a file would change.")] = False,
) -> None:
    """Give specs and books the one canonical layout. Comments and numbers stay as typed."""
    from thiele.regression.finding import specs_under

    status = 0
    for path in specs_under(paths):
        try:
            if _format(path, check):
                say(f"{'would format' if check else 'formatted'} {printable(path)}")
                status = max(status, check)
        except ThieleError as problem:
            tell([problem])
            status = 2
    raise typer.Exit(int(status))


def lsp(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Run the language server on standard input and output, for an editor."""
    try:
        from thiele.editor.server import server
    except ImportError:
        raise error(
            None, "the language server needs pygls, which is not installed", "install thiele with its `lsp` extra"
        ) from None
    server.start_io()
