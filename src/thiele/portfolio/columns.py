"""Which column of a policy file sets what."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from thiele.errors import Diagnostic, ThieleError, nearest, suggest
from thiele.ir.program import Program
from thiele.portfolio.pieces import Policies, plain_name

RESERVED = ("policy_id", "count", "duration_months", "state")
_RESERVED_SLIPS = {"counts": "count", "states": "state", "policyid": "policy_id"}
_POLICIES = "(pols?|policy|policies|contracts?|lives)"
_WEIGHT = re.compile(
    rf"(init|initial)?{_POLICIES}(count|cnt|if|inforce|weight)(init)?|(n|no|nb|num|number|count)(of)?(pols?|policies|lives|contracts)"
    r"|(mp|modelpoint)(count|weight)|weights?|policies|pols|lives|cnt|anzahl"
)


@dataclass(frozen=True)
class Columns:
    """`used` has the position of each name's column, and `by` that of the one to subtotal by."""

    used: dict[str, int]
    by: int | None
    ignored: tuple[str, ...]
    defaults: tuple[str, ...]
    doubts: tuple[str, ...]


def known_names(program: Program) -> list[str]:
    return list(dict.fromkeys([*program.inputs, *program.unknowns, *RESERVED]))


def _matches(name: str, headers: Sequence[str], names: Collection[str]) -> list[int]:
    """Letter case, accents and spaces do not matter, unless they are all that tells two names apart."""
    exact = [position for position, header in enumerate(headers) if header == name]
    return exact + [
        p
        for p, header in enumerate(headers)
        if plain_name(header) == plain_name(name) and header not in names and (len(name) > 1 or not exact)
    ]


def weight_doubts(ignored: Sequence[str]) -> list[str]:
    """A warning for each ignored column whose name says that it is a number of policies."""
    return [
        f"column `{header}` is ignored, so each row is one policy: name it `count` if it is the number of policies"
        for header in ignored
        if _WEIGHT.fullmatch(re.sub("[^a-z]", "", plain_name(header)))
    ]


def match_columns(program: Program, policies: Policies, given: Collection[str], by: str | None) -> Columns:
    """`given` has the names that are set for every policy."""
    headers, names, faults = policies.headers, known_names(program), list[Diagnostic]()

    def fault(message: str, remedy: str) -> None:
        faults.append(Diagnostic(None, message, remedy, place=policies.name))

    used = {}
    for name in names:
        if len(found := _matches(name, headers, names)) > 1:
            fault(f"{len(found)} columns are named `{name}`", "keep one")
        if found and name in given:
            fault(f"`{name}` is set for every policy, and is also a column", "drop one or the other")
        if found and name in ("count", "state") and name in (*program.inputs, *program.unknowns):
            fault(f"the column `{name}` is reserved, but the spec has its own `{name}`", "rename the one in the spec")
        if found:
            used[name] = found[0]
    grouped = _matches(by, headers, [by])[:1] if by is not None else []
    if by is not None and not grouped:
        fault(f"there is no column `{by}` to subtotal by", suggest(by, headers))
    ignored = [header for position, header in enumerate(headers) if position not in used.values() and header]
    unset = [
        name
        for name in (*program.inputs, *program.unknowns, "duration_months")
        if name not in used and name not in given
    ]
    for header in ignored:
        slip = (
            "duration_months" if plain_name(header).startswith("duration") else _RESERVED_SLIPS.get(plain_name(header))
        )
        if meant := nearest(plain_name(header), unset, cutoff=0.8) or (slip not in used and slip):
            fault(
                f"column `{header}` would be ignored, but it is a near miss of `{meant}`",
                f"rename it `{meant}`, or to something unlike it",
            )
    if not used and not faults:
        fault(f"none of its columns ({', '.join(headers[:12])}) is an input of this contract", suggest("", names))
    if faults:
        raise ThieleError(*faults)
    defaults = tuple(name for name in unset if name in program.inputs)
    doubts = tuple(
        f"column `{header}` is ignored, while `{name}` keeps its default"
        for header in ignored
        for name in defaults
        if set(plain_name(header).split("_")) & set(name.lower().split("_")) - {"policy", "of", "at"}
    )
    if "count" not in used:
        doubts += tuple(weight_doubts(ignored))
    return Columns(used, next(iter(grouped), None), tuple(ignored), defaults, doubts)
