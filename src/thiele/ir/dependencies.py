"""What a formula varies with, how it varies in time, and which inputs it reads.

Every node derives this from its operands. Later stages read it to keep the grid coarse, to reuse what a changed input
cannot touch, and to share projections between policies.
"""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple


class Trait(StrEnum):
    """One thing that is true of a formula."""

    # How it varies in time. A formula with none of these four is level.
    SMOOTH = auto()  # It changes continuously.
    JUMPS = auto()  # It may jump or kink at instants that have to be searched for.
    YEARLY = auto()  # It steps at policy anniversaries.
    MONTHLY = auto()  # It steps at the ends of policy months.

    # What makes it hard to integrate.
    POWER = auto()  # It raises time to a power.
    SPIKE = auto()  # It takes the exponential of such a power, which can make a narrow peak.
    TABLE = auto()  # It reads a table that runs by year of age.
    SELECT = auto()  # It reads a law with a select period.
    LIMIT = auto()  # It reads a law with a limiting age.

    # What it reads.
    POLICY_TIME = auto()  # A time other than an age: `t`, `year`, `month` or `elapsed`.
    SINCE_ISSUE = auto()  # A time counted from issue: `t`, `year` or `month`.
    AGE = auto()
    ELAPSED = auto()  # The valuation date.
    STATE = auto()
    CLOCK = auto()  # The time in the state, or that of entering it.
    ACCOUNT = auto()
    OWN_LINE = auto()  # A line of the account that it is in.
    UNDEFINED = auto()  # A name that only other bases define.

    # The results that it reads. A result may depend on any input.
    RESULT = auto()
    BEYOND_MEANS = auto()  # One that is more than a sum of expected present values.
    AMOUNTS = auto()  # One that depends on what is paid, and not only on the states.
    RESERVE = auto()
    UNBASED = auto()  # A reserve that names no basis.


SCENARIO = "the scenario"  # The setting that holds a scenario's place, from 0. No input can have this name.

TIMED = frozenset({Trait.SMOOTH, Trait.JUMPS, Trait.YEARLY, Trait.MONTHLY})
CLOCKS = frozenset({Trait.POLICY_TIME, Trait.SINCE_ISSUE, Trait.AGE})


class ReserveMethod(StrEnum):
    """The ways of finding a reserve. A Zillmer reserve is the net one, adjusted."""

    GROSS = "gross"
    NET = "net"
    PRELIMINARY_TERM = "fpt"
    PAST_GROSS = "past gross"
    PAST_NET = "past net"

    @property
    def is_retrospective(self) -> bool:
        return self in (ReserveMethod.PAST_GROSS, ReserveMethod.PAST_NET)

    @property
    def is_gross(self) -> bool:
        return self in (ReserveMethod.GROSS, ReserveMethod.PAST_GROSS)


class ReserveRead(NamedTuple):
    """A reserve that a formula reads, and the name of the basis that it is on."""

    method: ReserveMethod
    basis: str


class Dependencies(NamedTuple):
    """A formula's traits, the inputs and unknowns that it reads, and the reserves that it reads."""

    traits: frozenset[Trait] = frozenset()
    inputs: frozenset[str] = frozenset()
    reserves: frozenset[ReserveRead] = frozenset()

    def has(self, *traits: Trait) -> bool:
        """Whether it has any of those traits."""
        return not self.traits.isdisjoint(traits)

    @property
    def varies_in_time(self) -> bool:
        return not self.traits.isdisjoint(TIMED)

    @property
    def reads_a_scenario(self) -> bool:
        """Whether it reads an index itself, and not only by way of a result."""
        return SCENARIO in self.inputs

    def may_read(self, names: Iterable[str]) -> bool:
        """Whether any of those inputs can change it, directly or through a result."""
        return Trait.RESULT in self.traits or not self.inputs.isdisjoint(names)

    def plus(self, *traits: Trait) -> "Dependencies":
        return Dependencies(self.traits.union(traits), self.inputs, self.reserves)

    def minus(self, *traits: Trait) -> "Dependencies":
        return Dependencies(self.traits.difference(traits), self.inputs, self.reserves)

    def stepped(self) -> "Dependencies":
        """After a comparison or a rounding, what changed continuously stands still between its jumps."""
        return self.minus(Trait.SMOOTH).plus(Trait.JUMPS) if Trait.SMOOTH in self.traits else self

    def kinked(self) -> "Dependencies":
        """After a `min` or the like, what changed continuously may also turn a corner."""
        return self.plus(Trait.JUMPS) if Trait.SMOOTH in self.traits else self


NOTHING = Dependencies()


def only(*traits: Trait) -> Dependencies:
    return Dependencies(frozenset(traits))


def union(parts: Iterable[Dependencies]) -> Dependencies:
    found = [part for part in parts if part != NOTHING]
    if len(found) < 2:
        return found[0] if found else NOTHING
    return Dependencies(
        frozenset().union(*[part.traits for part in found]),
        frozenset().union(*[part.inputs for part in found]),
        frozenset().union(*[part.reserves for part in found]),
    )
