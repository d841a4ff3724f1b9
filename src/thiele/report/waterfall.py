"""This module draws a waterfall chart, in which each move starts where the one above it ends."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from thiele.report.charts import COLOURS, INK, Canvas
from thiele.report.tables import Style

Bar = tuple[str, float]

_LONGEST_LABEL = 44


def waterfall(measure: str, old: Bar, moves: Sequence[Bar], new: Bar) -> Markup:
    """The two totals are marks and not bars, so that the axis need not reach to zero and small moves can be seen."""
    amounts = np.array([amount for _, amount in moves])
    levels = old[1] + np.concatenate([[0.0], np.cumsum(amounts)])
    labels = [label for label, _ in (old, *moves, new)]
    places, style = np.arange(len(labels)), Style(0 if np.abs(levels).max() >= 10_000 else 2)
    canvas = Canvas(f"Waterfall chart of the movement in {measure}", width=9.5, height=0.9 + 0.32 * len(labels))
    with canvas.drawing(measure) as axes:
        colours = [COLOURS[1] if amount > 0 else COLOURS[0] for amount in amounts]
        axes.barh(places[1:-1], amounts, 0.62, left=levels[:-1], color=colours)
        axes.vlines(levels, places[:-1] - 0.31, places[1:] + 0.31, color="#8a949e", linewidth=0.8)
        axes.plot([old[1], new[1]], places[[0, -1]], "D", color=INK, markersize=7)
        texts = [style(old[1]), *(_signed(style, amount) for amount in amounts), style(new[1])]
        ends = [old[1], *np.maximum(levels[:-1], levels[1:]), new[1]]
        for place, text, end in zip(places, texts, ends, strict=True):
            axes.annotate(text, (end, place), xytext=(8, 0), textcoords="offset points", va="center")
        spread = np.ptp(levels) or abs(old[1]) or 1.0
        axes.set_xlim(levels.min() - 0.05 * spread, levels.max() + 0.18 * spread)
        axes.set_yticks(places)
        axes.yaxis.set_major_formatter(lambda place, _: _shortened(labels[int(place)]))
        axes.set_ylim(len(labels) - 0.4, -0.6)
        axes.grid(axis="y", visible=False)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return canvas.svg


def _signed(style: Style, amount: float) -> str:
    return f"+{style(amount)}" if round(amount, style.digits) > 0 else style(amount)


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
