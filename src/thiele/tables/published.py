"""This module makes a table from the SOA's model of one, which its XTbML files and its CSV export share."""

import re
from dataclasses import dataclass

import numpy as np

from thiele.errors import suggest
from thiele.tables.life_table import BadTableError, LifeTable
from thiele.tables.lookup import Column, Lookup
from thiele.tables.numbers import to_number
from thiele.tables.table import Table
from thiele.tables.where import Where, written

# AM92, AF92, TM92 and TF92 label their rows as ages at selection, but print them by attained age.
_ROWS_BY_ATTAINED_AGE = {2360, 2361, 2362, 2363}
# The Manulife extensions of the 1975-80 tables label their ultimate rates by the age at selection.
_ULTIMATE_BY_SELECT_AGE = {3601: 15, 3602: 15, 3603: 15, 3604: 15}
# SOA 2360 leaves out three rates of AM92: q[90]+1 (here from CMI Report 17), q17 and q18 (from SOA 2513).
_AM92, _AM92_SELECT, _AM92_ULTIMATE = 2360, {(90, 1): 0.110052}, {17: 0.0006, 18: 0.000594}

_MORTALITY = re.compile(r"mortality|cso|life table|group life|adb", re.IGNORECASE)
_NOT_RATES = re.compile(r"\bfactors?\b|improvement (rates?|scale)|^(projection )?scale\b", re.IGNORECASE)
_PROJECTED = re.compile(r"\b(with|without|projected|using|no)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    """One table of an SOA file, such as its select rates. `cells` has a key with a whole number for each axis."""

    description: str
    axes: tuple[str, ...]
    cells: dict[tuple[int, ...], float]


@dataclass(frozen=True)
class Published:
    """An SOA file has a number, a title, a kind of content such as `Annuitant Mortality`, and its parts."""

    identity: int | None
    title: str
    content: str
    parts: list[Part]


def axis_name(written: str) -> str:
    name = written.strip().lower()
    return {"duation": "duration", "years": "year"}.get(name, name)


def table_from(name: str, origin: str, published: Published, sheet: str | None, where: Where = ()) -> Table:
    origin, parts = f"{origin}: {published.title}", published.parts
    if sheet is not None:
        if not (sheet.isdecimal() and 1 <= int(sheet[:9]) <= len(parts)):
            raise BadTableError(f'it has no part "{sheet}"', _offer(parts))
        parts = [parts[int(sheet) - 1]]
        origin += f", part {sheet}"
    if not parts or not all(part.cells for part in parts):
        raise BadTableError("it has no values", "choose another table")
    if where:
        parts = [_chosen_cells(parts, where)]
        origin += f", where {written(where)}"
    kind = published.content or "mortality"
    if _NOT_RATES.search(published.title) and not _PROJECTED.search(published.title) and _MORTALITY.search(kind):
        kind = "factors"
    is_scale = bool(re.search("scale|improve", kind + published.title * (kind == "factors"), re.IGNORECASE))
    not_scale = None if is_scale or kind == "factors" else (f"its content is {kind}", "name an improvement scale")
    if any(axis_name(header) == "duration" for header, _ in where):
        not_life = ("its rows are one select year, by the age at selection", "remove `where`")
        return Table(origin, lookup=_lookup(parts[0]), not_life=not_life, not_scale=not_scale)
    if _MORTALITY.search(kind) and not is_scale and all(_is_by_age(part) for part in parts):
        return Table(origin, life=_life_table(name, published, parts))
    if len(parts) > 1:
        raise BadTableError(f"it holds {len(parts)} separate tables", _offer(parts))
    keys = ", ".join("floor(age)" if axis == "age" else axis for axis in parts[0].axes)
    if is_scale:
        not_life = ("it is an improvement scale", f"write `rate q(TABLE) * improvement({name}, from: Y0, to: Y1)`")
    elif _MORTALITY.search(kind):
        not_life = (f"it runs by {' and '.join(parts[0].axes)}", f"read it by key: `{name}({keys})`")
    else:
        not_life = (f"its content is {kind}, not mortality", f"read it by key where it belongs: `{name}({keys})`")
    return Table(origin, lookup=_lookup(parts[0]), not_life=not_life, not_scale=not_scale)


def _chosen_cells(parts: list[Part], where: Where) -> Part:
    """One row or column of a two-way part, such as one calendar year of a generational table."""
    if len(parts) > 1:
        raise BadTableError(f"`where` needs one part of its {len(parts)}", _offer(parts))
    part = parts[0]
    if len(part.axes) != 2 or len(where) != 1:
        raise BadTableError("`where` leaves it without a key", "test one of the two keys of a two-way table")
    header, wanted = where[0]
    if axis_name(header) not in part.axes:
        raise BadTableError(f"it has no key `{header}` for `where` to test", suggest(header, part.axes))
    tested = part.axes.index(axis_name(header))
    number = to_number(wanted, ".")
    cells: dict[tuple[int, ...], float] = {
        (key[1 - tested],): value for key, value in part.cells.items() if key[tested] == number
    }
    if not cells:
        values = [key[tested] for key in part.cells]
        raise BadTableError(f"it has no row where {written(where)}", f"choose from {min(values)} to {max(values)}")
    return Part(part.description, (part.axes[1 - tested],), cells)


def _offer(parts: list[Part]) -> str:
    shown = "; ".join(f'"{i}" ({part.description[-70:].strip()})' for i, part in enumerate(parts[:8], 1))
    return f"add `sheet` with the number of one: {shown}"


def _is_by_age(part: Part) -> bool:
    return part.axes in (("age",), ("age", "duration"))


def _lookup(part: Part) -> Lookup:
    keys = np.array(list(part.cells), dtype=float)
    columns = [Column(axis, keys[:, index]) for index, axis in enumerate(part.axes)]
    return Lookup((*columns, Column("rate", np.array(list(part.cells.values())))))


def _by_age(part: Part) -> dict[int, float]:
    return {key[0]: value for key, value in part.cells.items()}


def _life_table(name: str, published: Published, parts: list[Part]) -> LifeTable:
    *early, last = parts
    if len(last.axes) == 2 and (not early or len({key[1] for key in last.cells}) > 1):
        early, ultimate = parts, {}
    else:
        older = _ULTIMATE_BY_SELECT_AGE.get(published.identity or 0, 0)
        ultimate = {age + older: rate for age, rate in _by_age(last).items()}
        if len(ultimate) > 2 and np.median(np.diff(sorted(ultimate))) > 1:
            raise BadTableError("it is abridged: its rows are several years of age apart", "use a table by single ages")
    select: dict[tuple[int, int], float] = {}
    for part in early:
        if len(part.axes) == 2:
            first = min(key[1] for other in early for key in other.cells if len(key) == 2)
            if first not in (0, 1):
                raise BadTableError(f"its select durations start at {first}", "they must start at 0 or 1")
            cells = {(key[0], key[1] - first): value for key, value in part.cells.items()}
        elif len(parts) == 2 and re.search("select", part.description, re.IGNORECASE) and _is_ultimate(last):
            cells = {(age, 0): value for age, value in _by_age(part).items()}
        else:
            raise BadTableError(f"it holds {len(parts)} separate tables", _offer(parts))
        if cells.keys() & select.keys():
            raise BadTableError(f"it holds {len(parts)} separate tables", _offer(parts))
        select |= cells
    if select and published.identity in _ROWS_BY_ATTAINED_AGE:
        youngest = min(age for age, _ in select)
        select = {(age - since, since): q for (age, since), q in select.items() if age - since >= youngest}
        if published.identity == _AM92:
            select, ultimate = _AM92_SELECT | select, _AM92_ULTIMATE | ultimate
    survivors = published.content.lower() == "life table" and max([*ultimate.values(), 0]) > 1
    return LifeTable.of(name, ultimate, select, survivors=survivors)


def _is_ultimate(part: Part) -> bool:
    return "ultimate" in part.description.lower()
