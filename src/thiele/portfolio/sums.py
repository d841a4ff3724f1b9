"""A book's sums as a valuation, in which its `show` and `expect` lines are evaluated."""

from collections.abc import Iterable, Mapping, Sequence

from thiele.arrays import Floats, column
from thiele.engine import Engine
from thiele.ir.book import Book
from thiele.results.valuation import ScenarioRows


class Sums(Engine):
    """Its settings are the sums over the policies. A statistic over scenarios reads those of each scenario."""

    def __init__(self, book: Book, means: Mapping[str, float], by_scenario: Mapping[str, Floats]) -> None:
        super().__init__(book.own, means)
        self.book, self.by_scenario = book, by_scenario

    @property
    def scenario_labels(self) -> Sequence[str]:
        return self.book.scenario_labels

    def in_scenarios(self) -> Iterable[ScenarioRows]:
        count = len(self.scenario_labels)
        settings = self.settings | {name: column(sums) for name, sums in self.by_scenario.items()}
        return [ScenarioRows(Engine(self.program, settings, count), slice(0, 1), slice(0, count))]
