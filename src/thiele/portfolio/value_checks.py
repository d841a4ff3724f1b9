"""Values are checked here against what an input or a reserved column allows, whether they were read or computed."""

from collections.abc import Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from thiele import limits
from thiele.arrays import Flags, Floats, Strings
from thiele.ir.program import InputDeclaration


class Check(NamedTuple):
    """A check says which values are wrong. Its cause reads on from the value, as in "`99` is outside its range"."""

    wrong: Flags
    cause: str
    remedy: str


def is_flag(declared: InputDeclaration) -> bool:
    """Whether the input is a 0 or a 1, so that a yes or a no can set it."""
    if declared.choices:
        return set(declared.choices) == {0, 1}
    return (declared.low, declared.high) == (0, 1) and declared.default in (0, 1) and not declared.is_interest


def input_checks(declared: InputDeclaration, values: Floats | Strings) -> list[Check]:
    """The checks of numbers or texts against an input's choices or range."""
    if declared.choices:
        return [Check(np.asarray(declared.refuses(values)), "is not one of its choices", f"use {declared.allowed}")]
    if declared.is_text or not np.isfinite([declared.low, declared.high]).any():
        return []
    remedy = f"use {declared.allowed}, or widen the range of `{declared.name}` in the spec"
    return [Check(np.asarray(declared.refuses(values)), "is outside its range", remedy)]


def interest_check(values: Floats) -> Check:
    return Check(values >= 1, "is interest of 100% or more", "write 5% as `5%` or 0.05")


def reserved_checks(name: str, values: Floats) -> list[Check]:
    if name == "count":
        return [Check(values < 0, "is negative", "a count is 0 or more")]
    if name == "duration_months":
        wrong = (values != np.floor(values)) | (np.abs(values) > 12 * limits.TERM_YEARS)
        return [Check(wrong, "is not a whole number of months within 1,000 years", "give months since issue")]
    return []


def _caseless(text: str) -> str:
    return normalize("NFKC", text).casefold()


def as_choices(declared: InputDeclaration, words: Sequence[str]) -> Strings:
    """The words, each spelt as the input's choice if it differs from just one of them only in letter case."""
    spellings: dict[str, list[str]] = {}
    for choice in map(str, declared.choices):
        spellings.setdefault(_caseless(choice), []).append(choice)
    matches = [spellings.get(_caseless(word), []) for word in words]
    return np.array([found[0] if len(found) == 1 else word for word, found in zip(words, matches, strict=True)], str)
