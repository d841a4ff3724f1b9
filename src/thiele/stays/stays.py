"""Many stays in one state, followed to their ends.

Long after they began, stays differ only smoothly with their time of entry. So their later pieces are worked out for a
few times of entry alone, and interpolated, provided that the interpolation is seen to be accurate.
"""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev

from thiele.arrays import Floats, matrix, total
from thiele.ir.contract import Cashflow
from thiele.stays.chain import Chain
from thiele.stays.cuts import RULE
from thiele.stays.pieces import Pieces, first_pieces, whole_cells

# A policy enters a state at a slot of a cell: by a dated move as the cell begins, just after that date's closing
# payments, or at any instant. Entries at any instant are a polynomial in time, held by its values at the cell's nodes.
LANDED, OPEN, NODES, SLOTS = 0, 1, slice(2, None), 2 + RULE.order

_SAMPLES = chebyshev.chebpts2(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_SAMPLES, len(_SAMPLES) - 1))
_TOLERANCE = 1e-7


class Leg:
    """Some pieces of some stays. `reaching` is the chance of still being in the stay as each piece starts.

    With `link`, which is [stay, row], the leg's rows are not the stays themselves: each stay is that mixture of them.
    """

    def __init__(self, pieces: Pieces, entering: Floats, link: Floats | None = None) -> None:
        through = matrix(np.hstack([entering, pieces.staying]).cumprod(axis=1))
        self.pieces, self.link, self.reaching = pieces, link, through[:, :-1]
        self.outlasting = through[:, -1:]
        self._paid: dict[Cashflow, Floats] = {}

    def to_stays(self, by_row: Floats) -> Floats:
        return by_row if self.link is None else np.einsum("sr,r...->s...", self.link, by_row)

    def to_rows(self, numbers: Floats) -> Floats:
        return numbers if self.link is None else np.einsum("s,sr->r", numbers, self.link)

    def paid(self, cashflow: Cashflow) -> Floats:
        """The present value of what is paid, as [row, piece]."""
        if cashflow not in self._paid:
            self._paid[cashflow] = self.reaching * self.pieces.mean(self.pieces.paid(cashflow, True))
        return self._paid[cashflow]

    def onward(self, target: int) -> tuple[int, Floats] | None:
        """The chance that each row leads next to each slot of a state: a first cell, and [row, cell, slot]."""
        pieces, first = self.pieces, int(self.pieces.cell.min())
        if target not in pieces.moving and target not in pieces.landing:
            return None
        rows, cells = pieces.shape[0], int(pieces.cell.max()) + 2 - first
        found = np.zeros((rows, cells, SLOTS))
        moving = self.reaching * pieces.moving[target] if target in pieces.moving else None
        landing = self.reaching * pieces.landing[target] if target in pieces.landing else None
        if pieces.is_whole_cells:
            found[:, :-1, NODES] = 0.0 if moving is None else moving.transpose(1, 2, 0)
            found[:, 1:, LANDED] = 0.0 if landing is None else landing
            return first, found
        places = (np.arange(rows)[:, None] * cells + pieces.cell - first).ravel()
        for node, shares in enumerate(() if moving is None else pieces.shared_among_nodes(moving)):
            found[:, :, NODES.start + node] = np.bincount(places, shares.ravel(), rows * cells).reshape(rows, cells)
        if landing is not None:
            found[:, :, LANDED] = np.bincount(places + 1, landing.ravel(), rows * cells).reshape(rows, cells)
        return first, found

    def is_smooth(self) -> bool:
        """Whether all that its rows do and pay is a polynomial in their time of entry, to within the tolerance."""
        pieces = self.pieces
        series = [self.reaching * chance.sum(axis=0) for chance in pieces.moving.values()]
        series += [self.reaching * chance for chance in pieces.landing.values()]
        series += [self.paid(each) for each in pieces.chain.cashflows if pieces.state in each.paying_states]
        errors = [np.abs(np.einsum("kr,rp->kp", _TO_SERIES[-2:], each)).sum() for each in series]
        return all(
            error <= _TOLERANCE * np.abs(each).sum(axis=1).max() for error, each in zip(errors, series, strict=True)
        )


class Stays:
    """Stays from the times `start`, which began at the times `entered`.

    With `may_interpolate`, a leg may have a link.
    """

    def __init__(self, chain: Chain, state: int, start: Floats, entered: Floats, may_interpolate: bool = False) -> None:
        self.chain, self.state, self.count = chain, state, len(start)
        early, later_cell = first_pieces(chain, state, start, entered)
        self.legs: list[Leg] = [Leg(early, np.ones((self.count, 1)))]
        if later_cell is not None:
            interpolated = self._interpolated(entered, later_cell) if may_interpolate else None
            self.legs.append(
                interpolated or Leg(whole_cells(chain, state, entered, later_cell), self.legs[0].outlasting)
            )

    def _interpolated(self, entered: Floats, cell: int) -> Leg | None:
        if (
            self.count < 2 * len(_SAMPLES)
            or self.chain.has_uneven_rules
            or self.chain.jumps_between(entered.min(), entered.max())
        ):
            return None
        middle, radius = (entered.max() + entered.min()) / 2, np.ptp(entered) / 2
        mixture = np.einsum(
            "sk,kr->sr", chebyshev.chebvander((entered - middle) / radius, len(_SAMPLES) - 1), _TO_SERIES
        )
        pieces = whole_cells(self.chain, self.state, middle + radius * _SAMPLES, cell)
        leg = Leg(pieces, np.ones((len(_SAMPLES), 1)), self.legs[0].outlasting * mixture)
        return leg if leg.is_smooth() else None

    def paid(self, cashflow: Cashflow) -> Floats:
        """The present value of what each stay itself pays, as [stay]."""
        if self.state not in cashflow.paying_states:
            return np.zeros(self.count)
        return total(leg.to_stays(leg.paid(cashflow).sum(axis=1)) for leg in self.legs)

    def onward(self, targets: list[int]) -> Iterator[tuple[Leg, int, int, Floats]]:
        """Each leg with the place of each target that it leads to, and what `Leg.onward` gives."""
        for leg in self.legs:
            for place, target in enumerate(targets):
                if (found := leg.onward(target)) is not None:
                    yield leg, place, *found
