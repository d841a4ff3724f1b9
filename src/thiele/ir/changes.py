"""A stress as the checker leaves it: each line matched to what it changes in one contract, on one basis."""

from collections.abc import Iterable
from enum import Enum, auto

from thiele.errors import Diagnostic, Span
from thiele.ir.form import Form, rewritten
from thiele.ir.model import Cause
from thiele.ir.nodes import Base, Node


class Measure(Enum):
    """What `base` and the formula of a change stand for."""

    USUAL = auto()  # A yearly rate, an effective rate of interest, an amount, a value or a balance.
    FORCE = auto()
    AT_ONCE = auto()  # The share of policies that leave at the valuation date.
    AS_WRITTEN = auto()  # The chance that a basis gives for each period, or else the force.


class Change(Form):
    """One formula in `base`, and what it replaces: hazards, amounts, the interest, or a `let`, input or account."""

    span: Span
    value: Node
    measure: Measure = Measure.USUAL
    causes: tuple[Cause, ...] = ()
    labels: tuple[str, ...] = ()
    is_of_interest: bool = False
    name: str = ""

    def of(self, base: Node) -> Node:
        """The formula, with that in the place of `base`."""
        return rewritten(self.value, lambda node: base if isinstance(node, Base) else node)


class Stress(Form):
    """`unused` has the lines that name nothing in this contract, and `faults` matter only if the stress is used."""

    name: str
    span: Span | None
    changes: tuple[Change, ...]
    unused: tuple[Span, ...] = ()
    faults: tuple[Diagnostic, ...] = ()


def stress_lines_as_text(lines: Iterable[Span]) -> tuple[str, ...]:
    """The lines as they are written, without their alignment, and each only once."""
    return tuple(dict.fromkeys(" ".join(line.text.split()) for line in lines))
