"""Steps of a projection that cannot be valued. They are an error only if a result can reach them."""

from collections.abc import Callable
from typing import NamedTuple

from thiele.arrays import Flags
from thiele.errors import Diagnostic

Explain = Callable[[int, int], Diagnostic]  # From a policy and a step to what is wrong there.


class UndefinedSteps(NamedTuple):
    """The steps that have one fault, as [policy, step] for each state that a policy may start them in."""

    where: dict[int, Flags]
    explain: Explain
