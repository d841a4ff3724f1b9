"""Every command prints through this module, so that no terminal or CI log takes users' text for a command.

When the reader of a pipe goes away, the rest of the output is dropped. The command still writes its files and gives
its true exit status.
"""

import io
import os
import re
import shutil
import sys
from collections.abc import Iterable
from typing import TextIO

from thiele.errors import printable
from thiele.files import cannot_write

# GitHub obeys `::` at the start of a line, and `##[` anywhere in one.
_GITHUB_COMMAND = re.compile(r"^(\s*)(:)(?=:)|(#)(#)(?=\[)", re.MULTILINE)


def is_on_github() -> bool:
    return os.environ.get("GITHUB_ACTIONS") == "true"


def width() -> int | None:
    """Return how many characters fit across the terminal, or None if the output goes to a pipe or a file."""
    return max(shutil.get_terminal_size().columns, 30) if sys.stdout.isatty() else None


def prepare_streams() -> None:
    """Make sure that both output streams exist and can take any character."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "w", errors="backslashreplace"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _defused(command: re.Match[str]) -> str:
    """Spell out one character of a GitHub command, with an escape that also keeps JSON valid."""
    before, mark = (group for group in command.groups() if group is not None)
    return f"{before}\\u{ord(mark):04x}"


def harmless(text: str) -> str:
    """Return the lines of text with their control characters, and any commands to GitHub's log, spelt out."""
    text = "\n".join(map(printable, text.split("\n")))
    return _GITHUB_COMMAND.sub(_defused, text) if is_on_github() else text


def _silence(stream: TextIO) -> None:
    """Send the rest of a failed stream nowhere, or Python would fail on it again as it exits."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _write(stream: TextIO, text: str) -> None:
    try:
        stream.write(text)
        stream.flush()
    except OSError as problem:
        _silence(stream)
        if stream is sys.stdout and not isinstance(problem, BrokenPipeError):
            raise cannot_write("the output", problem) from None


def flush_streams() -> None:
    """Flush what typer has printed by itself, such as help, which may also have met a closed pipe or a full disk."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            _silence(stream)


def say(text: str, end: str = "\n") -> None:
    """Print a result on standard output."""
    _write(sys.stdout, harmless(text) + end)


def say_written(path: os.PathLike[str]) -> None:
    say(f"wrote {printable(path)}")


def tell(messages: Iterable[object]) -> None:
    """Print errors, warnings and notes on standard error."""
    for message in messages:
        _write(sys.stderr, harmless(str(message)) + "\n")


def annotate(command: str, stream: TextIO) -> None:
    """Print one of our own commands to GitHub's log."""
    _write(stream, printable(command) + "\n")
