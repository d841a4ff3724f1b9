"""Which column of a policy file sets what."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from thiele.errors import Diagnostic, ThieleError, nearest, suggest
from thiele.ir.book import CLOCK_COLUMNS, RESERVED_COLUMNS, reserved_types
from thiele.ir.nodes import Cell, Node
from thiele.ir.program import Program
from thiele.portfolio.pieces import Policies, plain_name
from thiele.tables.headers import column_name

_RESERVED_SLIPS = {"counts": "count", "states": "state", "policyid": "policy_id"}
_POLICIES = "(pols?|policy|policies|contracts?|lives)"
_WEIGHT = re.compile(
    rf"(init|initial)?{_POLICIES}(count|cnt|if|inforce|weight)(init)?|(n|no|nb|num|number|count)(of)?(pols?|policies|lives|contracts)"
    r"|(mp|modelpoint)(count|weight)|weights?|policies|pols|lives|cnt|anzahl"
)


@dataclass(frozen=True)
class Columns:
    """How one product's names are set. `used` has the position of each name's column, and `computed` its formula.

    `unset` are the names that nothing sets, and `defaults` the inputs among them.
    """

    used: dict[str, int]
    computed: dict[str, Node]
    unset: tuple[str, ...]
    defaults: tuple[str, ...]


def known_names(program: Program) -> list[str]:
    return list(dict.fromkeys([*program.inputs, *program.unknowns, *reserved_types(program)]))


def _matches(
    name: str, headers: Sequence[str], names: Collection[str], plain: Callable[[str], str] = plain_name
) -> list[int]:
    """Letter case, accents and spaces do not matter, unless they are all that tells two names apart."""
    exact = [position for position, header in enumerate(headers) if header == name]
    return exact + [
        p
        for p, header in enumerate(headers)
        if plain(header) == plain(name) and header not in names and (len(name) > 1 or not exact)
    ]


def weight_doubts(ignored: Sequence[str]) -> list[str]:
    """A warning for each ignored column whose name says that it is a number of policies."""
    return [
        f"column `{header}` is ignored, so each row is one policy: name it `count` if it is the number of policies"
        for header in ignored
        if _WEIGHT.fullmatch(re.sub("[^a-z]", "", plain_name(header)))
    ]


def match_columns(
    program: Program, policies: Policies, given: Collection[str], formulas: Mapping[str, Node], is_in_book: bool
) -> Columns:
    """`given` has the names that are set for every policy, and `formulas` those that a book sets."""
    headers, names, faults = policies.headers, known_names(program), list[Diagnostic]()

    def fault(message: str, remedy: str) -> None:
        faults.append(Diagnostic(None, message, remedy, place=policies.name))

    used, computed = {}, {}
    for name in names:
        if name in formulas and name not in given:
            cell = formulas[name]
            if isinstance(cell, Cell) and not cell.tests_blank:
                used[name] = cell.position
            else:
                computed[name] = cell
            continue
        if len(found := _matches(name, headers, names, column_name if is_in_book else plain_name)) > 1:
            fault(f"{len(found)} columns are named `{name}`", "keep one")
        if found and name in given:
            fault(f"`{name}` is set for every policy, and is also a column", "drop one or the other")
        if found and name in ("count", "state") and name in (*program.inputs, *program.unknowns):
            fault(f"the column `{name}` is reserved, but the spec has its own `{name}`", "rename the one in the spec")
        if found and not (name == "duration_months" and program.issued is not None and is_in_book):
            used[name] = found[0]
    if program.issued is not None and "duration_months" in (*used, *computed):
        message = f"`duration_months` is given, but {program.source.name} takes each duration from its date of issue"
        fault(message, "drop `duration_months`, or the spec's `issued` line")
    if all(name in (*used, *computed) for name in CLOCK_COLUMNS) and program.reads_clock:
        fault("both `months_in_state` and `state_since` are given", "keep one")
    if faults:
        raise ThieleError(*faults)
    wanted = [*program.inputs, *program.unknowns, *["duration_months"] * (program.issued is None)]
    unset = tuple(name for name in wanted if name not in (*used, *computed, *given))
    return Columns(used, computed, unset, tuple(name for name in unset if name in program.inputs))


def grouping_column(policies: Policies, name: str) -> int:
    """The position of a column to group by."""
    found = _matches(name, policies.headers, [name]) or _matches(name, policies.headers, [name], column_name)
    if not found:
        message = f"there is no column `{name}` to subtotal by"
        raise ThieleError(Diagnostic(None, message, suggest(name, policies.headers), place=policies.name))
    return found[0]


def ignored_columns(
    policies: Policies, read: Collection[int], products: Sequence[Columns], is_in_book: bool
) -> tuple[tuple[str, ...], list[str]]:
    """The headers that nothing reads, and warnings about them. A near miss of a name that nothing sets is an error."""
    ignored = [header for position, header in enumerate(policies.headers) if position not in read and header]
    are_set = {name for each in products for name in (*each.used, *each.computed)}
    unset = list(dict.fromkeys(name for each in products for name in each.unset))
    misses = [(header, meant) for header in ignored if (meant := _near_miss(header, unset, are_set, is_in_book))]
    faults = [
        Diagnostic(
            None,
            f"column `{header}` would be ignored, but it is a near miss of `{meant}`",
            _how_to_use(header, meant, is_in_book),
            place=policies.name,
        )
        for header, meant in misses
    ]
    if not read and not faults:
        message = f"none of its columns ({', '.join(policies.headers[:12])}) is an input of this contract"
        faults.append(Diagnostic(None, message, suggest("", [*unset, *RESERVED_COLUMNS]), place=policies.name))
    if faults:
        raise ThieleError(*faults)
    doubts = [
        f"column `{header}` is ignored, while `{name}` keeps its default"
        for header in ignored
        for name in dict.fromkeys(name for each in products for name in each.defaults)
        if set(plain_name(header).split("_")) & set(name.lower().split("_")) - {"policy", "of", "at"}
    ]
    return tuple(ignored), doubts + ([] if "count" in are_set else weight_doubts(ignored))


def _near_miss(header: str, unset: Sequence[str], are_set: Collection[str], is_in_book: bool) -> str | None:
    name = plain_name(header)
    is_duration = name.startswith("duration") and "duration_months" in unset
    slip = "duration_months" if is_duration else None if is_in_book else _RESERVED_SLIPS.get(name)
    return nearest(name, unset, cutoff=0.8) or (None if slip in are_set else slip)


def _how_to_use(header: str, meant: str, is_in_book: bool) -> str:
    if is_in_book:
        return (
            f"set it in the book: `columns {{ {meant}: {column_name(header)} }}`, or to the value that it should have"
        )
    return f"rename it `{meant}`, or to something unlike it"
