"""The types that a formula can have, and the Python values that stand for them."""

from enum import StrEnum
from typing import TypeAlias

from thiele.arrays import Data
from thiele.tables.mortality import Mortality
from thiele.tables.scale import Scale
from thiele.tables.yield_curve import YieldCurve


class Type(StrEnum):
    """Each is spelt as a message names it. A condition is held as the number 1 or 0, or NaN at a fault."""

    NUMBER = "a number"
    TEXT = "text"
    DATE = "a date"  # It is held as a number of days.
    CONDITION = "a condition"
    MORTALITY = "a table or a law"
    TABLE = "a lookup table"
    SCALE = "an improvement scale"
    CURVE = "a yield curve"
    UNKNOWN = "anything"  # The type of a mistake. It fits anywhere, so that one mistake is told once.


Value: TypeAlias = Data | Mortality | Scale | YieldCurve
