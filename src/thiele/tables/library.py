"""The built-in tables are the SOA's files in the pymort package, and some that are derived from them."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from thiele.arrays import round_half_away
from thiele.tables.laws import NAMED_LAWS, Makeham
from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.mortality import Insured, Mortality
from thiele.tables.table import Table

_SOA = {"am92": 2360, "af92": 2361, "elt15_males": 1705, "elt15_females": 1704}
_C20 = {"pma92c20": 2365, "pfa92c20": 2368}
BUILT_IN = (*_SOA, *_C20, "ilt")


@cache
def folder() -> Path:
    # Found without importing pymort, which would import pandas.
    package = find_spec("pymort")
    if package is None or package.origin is None:
        raise BadTableError("the pymort package, which holds its rates, is missing", "run `pip install pymort`")
    return Path(package.origin).parent / "table_xml"


def soa_path(number: float) -> Path:
    path = folder() / f"t{number:.12g}.xml"
    if not path.is_file():
        raise BadTableError(f"there is no SOA table {number:.12g}", 'find one with `thiele table --search "NAME"`')
    return path


def soa_table(
    name: str, number: float, sheet: str | None = None, where: Sequence[tuple[str, str | float]] = ()
) -> Table:
    from thiele.tables import published, xtbml

    text = soa_path(number).read_text(encoding="utf-8-sig")
    return published.table_from(name, f"SOA {number:g}", xtbml.read(text), sheet, where)


def _yearly_rates(law: Mortality, ages: range) -> dict[int, float]:
    exact_ages = np.array(ages, dtype=float)
    return dict(zip(ages, np.ravel(law.rate(Insured(exact_ages, exact_ages, "udd"))), strict=True))


@cache
def built_in(name: str) -> Table:
    if name in _SOA:
        return soa_table(name, _SOA[name])
    if name in _C20:
        return _projected_to_2020(name)
    life = LifeTable.of(name, _yearly_rates(Makeham(0.0007, 0.00005, 10**0.04), range(13, 140)))
    return Table("SOA Illustrative Life Table, from its Makeham law", life.closed())


def law_as_table(name: str) -> Table:
    """The yearly rates of `sult` or `sssm` over the ages that the textbook prints, closed where none is left."""
    law = NAMED_LAWS[name]
    ultimate = _yearly_rates(law.ultimate(), range(20, 131))
    years = range(0 if law.ultimate() is law else 2)
    select = {(age, s): float(law.rate(Insured(age + s, age, "udd"))) for age in range(20, 101) for s in years}
    return Table("yearly rates from the law, closed at 131", LifeTable.of(name, ultimate, select).closed())


def _projected_to_2020(name: str) -> Table:
    """CMI Report 17's reduction factors, 28 years on from 1992."""
    base = soa_table(name, _C20[name])
    assert base.life is not None
    rates = base.life.rates
    z = np.clip(np.arange(len(rates)), 60, 110)[:, None]
    floor, fall = 1 - 0.87 * (110 - z) / 50, (0.55 * (110 - z) + 0.29 * (z - 60)) / 50
    projected = round_half_away(rates * (floor + (1 - floor) * (1 - fall) ** (28 / 20)), 6.0)
    return Table(
        f"SOA {_C20[name]}, projected to 2020 as in CMI Report 17", replace(base.life, rates=np.asarray(projected))
    )


def search(query: str) -> Iterator[tuple[int, str, str]]:
    """Number, name and content of each SOA table that has every word of the query, in any order."""
    words = re.findall(r"\w+", query.casefold())
    for number in sorted(int(path.stem[1:]) for path in folder().glob("t*.xml")):
        with soa_path(number).open(encoding="utf-8-sig") as file:
            head = file.read(12_000)
        name, content = (_element(head, tag) for tag in ("TableName", "ContentType"))
        text = f"{number} {name}".casefold()
        if all(re.search(rf"(?<![a-z]){word}" if word.isalpha() else word, text) for word in words):
            yield number, name, content


def _element(text: str, tag: str) -> str:
    match = re.search(f"<{tag}[^>]*>([^<]*)", text)
    return " ".join(html.unescape(match[1]).split()) if match else ""
