"""What a formula depends on: the names of inputs and unknowns, and these marks.

The lowering reads them to keep the grid coarse and to reuse what a change cannot touch.
"""

Facts = frozenset[str]

CLOCK = "@clock"  # changes smoothly between grid points
JUMPS = "@jumps"  # may jump or kink between grid points
POWER = "@power"  # raises the clock to a power
SPIKE = "@spike"  # takes the exponential of that, which can make a narrow peak
YEAR = "@year"
MONTH = "@month"
POLICY_TIME = "@t"  # reads t, year, month or elapsed, and not age alone
AGE = "@age"
ELAPSED = "@elapsed"
STATE = "@state"
TABLE = "@table"  # runs by year of age
SELECT = "@select"  # a law with a select period
LIMIT = "@limit"  # a law with a limiting age
ACCOUNT = "@account"
OWN_LINE = "@own"  # reads a line of the account that it is in
RESULT = "@result"  # reads a result, and so may depend on anything
BEYOND_MEANS = "@beyond"  # reads a result that is more than a sum of expected present values
AMOUNTS = "@amounts"  # reads a result that depends on what is paid, and not only on the states
RESERVE = "@reserve"
UNBASED = "@unbased"  # has a reserve that names no basis
ELSEWHERE = "@elsewhere"  # reads a name that only other bases define

NONE: Facts = frozenset()
TIMED: Facts = frozenset({CLOCK, JUMPS, YEAR, MONTH})
OF_THE_MOMENT: Facts = TIMED | {POLICY_TIME, AGE, STATE}


def reserve_mark(kind: str, basis: str | None) -> str:
    return f"{RESERVE}:{kind}:{basis or ''}"


def reserves_in(facts: Facts) -> list[tuple[str, str]]:
    """The kind and the basis (empty if not named) of each reserve that is read."""
    marks = [fact.split(":") for fact in facts if fact.startswith(f"{RESERVE}:")]
    return [(kind, basis) for _, kind, basis in marks]


def names_in(facts: Facts) -> Facts:
    return frozenset(fact for fact in facts if fact[0] != "@")
