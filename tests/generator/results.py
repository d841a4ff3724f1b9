"""What is asked of a contract: solves, the profit test, shows and totals, and expressions to evaluate."""

from generator.cashflows import Cashflows
from generator.draft import Draft
from generator.models import Model

SOURCES = ("interest", "expenses", "mortality", "decrements")


class Results:
    """Writes the statements and expressions that read a contract's results. All times are within every term."""

    def __init__(self, draft: Draft, model: Model, flows: Cashflows, bases: list[str]) -> None:
        self.draft, self.model, self.flows, self.bases = draft, model, flows, bases
        self.has_profit_test = draft.uses("profit_tests", 0.3 if model.has_term else 0.08)

    def add_statements(self) -> None:
        if self.has_profit_test:
            self._add_profit_test()
        if "P" in self.flows.unknowns:
            self._add_solve()
        if self.model.has_term and self.draft.uses("solves", 0.06):
            self._add_implied_rate()
        if self.draft.uses("shows", 0.4):
            for name, formula in self.draft.random.sample(list(self._shows().items()), 2):
                self.draft.add(f"show {formula} as shown_{name}" if self.draft.chance(0.8) else f"show {formula}")
        if self.draft.uses("totals", 0.25):
            strain = ["dsar(year)"] if self.model.lives and not self.model.transitions else []
            formula = self.draft.pick(f"epv(loss, basis: {self.bases[-1]})", "cover", "reserve(t)", *strain)
            self.draft.add(f"total {formula} as summed")

    def _add_profit_test(self) -> None:
        draft, basis = self.draft, self.bases[-1]
        rules = ["none", "zeroised", "100 * t", f"reserve(t, basis: {basis})", f"net_reserve(t, basis: {basis})"]
        rules += ["fund"] if self.flows.has_account else []
        lines = [f"reserves: {draft.pick(*rules)}", f"discount: {draft.pick(6, 8, 12)}%"]
        if draft.chance(0.3):
            lines.append(f"basis: {draft.pick(*self.bases)}")
        is_monthly = self.model.has_term and draft.uses("frequent_payments", 0.25)
        draft.add_block("profit_test monthly" if is_monthly else draft.pick("profit_test", "profit_test yearly"), lines)

    def _add_solve(self) -> None:
        ways = ["by equivalence"] * 4 + [f"by equivalence on {self.bases[-1]}"]
        ways += ["so that epv(loss) = -5% * epv(premiums)", "so that epv(premiums) = 1.2 * epv(benefits) + 300"]
        if self.model.has_term and "refund" not in self.flows.labels:
            ways.append("so that epv(loss) + 10% * sd(claim) = 0")
            ways += ["so that npv = 100", "so that profit_margin = 4%"] if self.has_profit_test else []
        rounding = self.draft.pick("", "", "", " rounded to 0.01", " rounded to 5")
        self.draft.add(f"solve P {self.draft.pick(*ways)}{rounding}")

    def _add_implied_rate(self) -> None:
        """An unknown that a basis reads, so that each trial value needs a projection of its own."""
        self.draft.add_block(f"basis implied extends {self.bases[0]}", ["interest: force implied_rate"])
        self.draft.add("solve implied_rate so that epv(claim, basis: implied) = 90% * epv(claim)")
        self.flows.unknowns.append("implied_rate")

    def _shows(self) -> dict[str, str]:
        shows = {
            "epv": f"epv({self._flows()}{self._basis()})",
            "reserve": f"reserve(3{self._basis()})",
            "net_reserve": "net_reserve(t)",
            "net_premium": "net_premium",
            "sd": "sd(loss)",
            "expected_time": f"expected_time({self.model.in_force[-1]})",
            "expected_count": "expected_count(claim)",
            "cover": "cover / 1_000 + t",
        }
        if self.has_profit_test:
            shows |= {"npv": "npv", "irr": "irr", "payback": "payback"}
        if self.flows.has_account:
            shows["fund"] = "value(fund, year: 2)"
        return shows

    def expressions(self) -> list[str]:
        """The unknowns, the loss and a reserve, then a sample from each family of results."""
        chosen = [*self.flows.unknowns, "epv(loss)", f"reserve({self._time()}{self._state()}{self._basis()})"]
        families = [(self._means(), 2), (self._reserves(), 2), (self._probabilities(), 2), (self._spreads(), 1)]
        families += [(self._distributions(), 1), (self._strains(), 1), (self._forms(), 1)]
        if self.has_profit_test:
            families.append((self._profits(), 3))
        for family, count in families:
            chosen += self.draft.random.sample(family, count)
        return list(dict.fromkeys(chosen))

    def _time(self) -> float:
        return self.draft.pick(0, 1, 1, 2, 3, 4, 0.5, 1.25, 2.37)

    def _year(self) -> int:
        return self.draft.pick(1, 2, 3, 4)

    def _state(self) -> str:
        return f", state: {self.draft.pick(*self.model.in_force)}" if self.draft.chance(0.4) else ""

    def _basis(self) -> str:
        return f", basis: {self.draft.pick(*self.bases)}" if self.draft.chance(0.3) else ""

    def _point(self) -> str:
        return f", at: {self._time()}{self._state()}" if self.draft.chance(0.5) else ""

    def _flows(self) -> str:
        return self.draft.pick(*self.flows.labels, "loss", "net_loss", "benefits", "premiums", "claim - 2 * regular")

    def _kind(self) -> str:
        return self.draft.pick("", "", ', reserves: "net"')

    def _means(self) -> list[str]:
        return [
            f"epv({self._flows()}{self._basis()})",
            f"epv({self._flows()}, at: {self._time()}{self._state()})",
            f"epv(loss, at: {self._time()}, state: {self.draft.pick(*self.model.ended)})",
            "net_premium",
        ]

    def _reserves(self) -> list[str]:
        return [
            f"net_reserve({self._time()}{self._state()}{self._basis()})",
            f"fpt_reserve({self._time()}{self._basis()})",
            f"zillmer_reserve({self._time()}, 300{self._state()})",
            f"retrospective_reserve({self._time()}{self._kind()})",
            f"asset_share({self._time()}{self._basis()})",
        ]

    def _probabilities(self) -> list[str]:
        condition = self.draft.pick(*self.model.in_force, *self.model.ended)
        return [
            f"probability({condition}, at: {self._time()}{self._basis()})",
            f"probability({condition}, at: 3.5, from: {self.draft.pick(1, 1.5)}{self._state()})",
            f"probability({self.model.in_force[0]}, throughout: {self._time()})",
            f"expected_count({self.draft.pick(*self.flows.labels)}{self._point()})",
            f"expected_time({self.draft.pick(*self.model.in_force)}{self._point()})",
        ]

    def _spreads(self) -> list[str]:
        return [
            f"variance({self._flows()}{self._point()})",
            f"sd(loss{self._point()}{self._basis()})",
            f"covariance(claim, {self._flows()}{self._point()})",
        ]

    def _distributions(self) -> list[str]:
        found = [
            f'quantile(loss, 0.9, method: "normal"{self._point()})',
            "loss_probability(policies: 100, above: 500)",
            "with(policies_needed(5%), P: 4_000, cover: 10_000)",
        ]
        # The exact distribution and a simulation are costly unless there are few paths and few steps.
        if self.model.has_term and len(self.model.in_force) == 1:
            found += [f"quantile({self._flows()}, 0.97{self._point()})", "loss_probability"]
        if self.model.has_term:
            found.append('quantile(loss, 0.8, method: "simulation", paths: 1_000, seed: 3)')
        return found

    def _strains(self) -> list[str]:
        surplus = f"surplus({self._year()}, actual: {self.bases[-1]}{self._state()}"
        order = " ".join(self.draft.random.sample(SOURCES, 4))
        found = [f"{surplus})", f'{surplus}, source: "{self.draft.pick(*SOURCES)}", order: "{order}")']
        state = f", state: {self.model.in_force[-1]}"
        found.append(f"dsar({self._year()}{self._kind()}{state})")
        found.append(f"mortality_profit({self._year()}, policies: 100, deaths: 2{self._kind()}{state})")
        return found

    def _forms(self) -> list[str]:
        formulas = ["cover * 1.01^t + year", *self.flows.basis_lets]
        formulas += [f"cover * q(sssm, of: {life})" for life in self.model.lives]
        formulas += ["fund", "fund.levy"] * 2 if self.flows.has_account else []
        return [
            f"value({self.draft.pick(*formulas)}, year: {self._year()})",
            f"with({self.draft.pick('P', 'reserve(2)')}, cover: 25_000)",
            "with(epv(loss), P: 1_000)",
        ]

    def _profits(self) -> list[str]:
        by_step = [f"profit({self._year()}{self._state()})", f"held_reserve({self._year()}{self._state()})"]
        by_step += ["profit(0)", f"signature({self._year()})", f"partial_npv({self._year()})"]
        return [*by_step, "npv", "irr", "profit_margin", "payback"]
