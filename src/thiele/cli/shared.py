"""This module holds the arguments and steps that several commands have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from thiele.check.books import is_book
from thiele.check.checker import compile_file
from thiele.check.inputs import settings_from
from thiele.check.loader import Loader
from thiele.cli.terminal import tell
from thiele.engine import Engine
from thiele.errors import error
from thiele.results import review
from thiele.results.valuation import Valuation

Spec = Annotated[Path, typer.Argument(help="A .contract file.", metavar="SPEC", show_default=False, readable=False)]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set an input, or an unknown in place of solving. Repeatable."),
]
Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Specs, or folders of them.", readable=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def pairs(written: list[str] | None, flag: str = "--set", example: str = "issue_age=45") -> dict[str, str]:
    found: dict[str, str] = {}
    for each in written or ():
        name, equals, value = each.partition("=")
        if not equals or not name.strip():
            raise error(None, f"`{flag} {each}` is not NAME=VALUE", f"write it like `{flag} {example}`")
        found[name.strip()] = value.strip()
    return found


def valuation_of(spec: Path, settings: list[str] | None, loader: Loader | None = None) -> Valuation:
    if is_book(spec):
        raise error(None, f"{spec} is a book, and this command takes one spec", "value a book with `thiele portfolio`")
    program = compile_file(spec, loader)
    return Engine(program, settings_from(program, pairs(settings)))


@contextmanager
def opened(spec: Path, settings: list[str] | None, loader: Loader | None = None) -> Iterator[Valuation]:
    """Yield the spec's valuation. Its warnings follow the output, where they are seen last."""
    yield (valuation := valuation_of(spec, settings, loader))
    tell(review.warnings(valuation))
