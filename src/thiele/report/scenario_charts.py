"""This module draws the charts of scenarios as static SVG."""

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from thiele.report.charts import COLOURS, INK, Canvas
from thiele.report.scenario_content import TAIL_LEVEL, Fan, Martingale, Outcomes


def fan(found: Fan) -> Markup:
    canvas, (lowest, low, median, high, highest) = Canvas(f"Fan chart of account {found.account}"), found.levels
    with canvas.drawing("Years since issue", "Balance") as axes:
        axes.fill_between(found.times, lowest, highest, color=COLOURS[0], linewidth=0, alpha=0.16, label="5% to 95%")
        axes.fill_between(found.times, low, high, color=COLOURS[0], linewidth=0, alpha=0.32, label="25% to 75%")
        axes.plot(found.times, median, color=COLOURS[0], linewidth=1.8, label="Median")
        axes.plot(found.times, found.mean, color=INK, linewidth=1.2, linestyle="--", label="Mean")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return canvas.svg


def distribution(outcomes: Outcomes) -> Markup:
    values, tail_mean = outcomes.values, outcomes.tail_mean(TAIL_LEVEL)
    # A few far values would squeeze the rest into one bar, so they are counted in the bars at the ends.
    low, high = outcomes.percentile(0.002), max(outcomes.percentile(0.998), tail_mean)
    counts, edges = np.histogram(np.clip(values, low, high), int(np.clip(np.sqrt(len(values)), 12, 50)))
    canvas = Canvas(f"The distribution of the {outcomes.what} over the scenarios")
    with canvas.drawing(f"The {outcomes.what} in a scenario", "Share of scenarios") as axes:
        axes.stairs(counts / len(values), edges, fill=True, color=COLOURS[5])
        axes.axvline(outcomes.mean, color=INK, linewidth=1.4, linestyle="--", label="Mean")
        axes.axvline(tail_mean, color=COLOURS[1], linewidth=1.8, label=f"Tail mean at {TAIL_LEVEL:.0%}")
        axes.xaxis.set_major_locator(MaxNLocator(4 if np.abs(edges).max() < 1e5 else 3))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(100 * value, 6):g}%"))
    return canvas.svg


def convergence(outcomes: Outcomes) -> Markup:
    numbers, means, errors = outcomes.convergence()
    canvas = Canvas(f"The mean {outcomes.what} by the number of scenarios")
    with canvas.drawing("Number of scenarios", f"Mean {outcomes.what}") as axes:
        low, high = means - 2 * errors, means + 2 * errors
        axes.fill_between(numbers, low, high, color=COLOURS[0], linewidth=0, alpha=0.2, label="± 2 standard errors")
        axes.plot(numbers, means, color=COLOURS[0], linewidth=1.6, label="Mean so far")
        axes.axhline(outcomes.mean, color=INK, linewidth=0.8, linestyle="--")
        if numbers[-1] >= 50 * numbers[0]:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return canvas.svg


def martingale(test: Martingale) -> Markup:
    canvas = Canvas(f"Martingale test of {test.index}")
    with canvas.drawing("Years", "Discounted growth") as axes:
        low, high = test.means - 2 * test.errors, test.means + 2 * test.errors
        axes.fill_between(test.times, low, high, color=COLOURS[0], linewidth=0, alpha=0.2, label="± 2 standard errors")
        axes.plot(test.times, test.means, color=COLOURS[0], linewidth=1.6, label="Mean")
        axes.axhline(1, color=INK, linewidth=0.8, linestyle="--")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return canvas.svg


def of_outcomes(outcomes: Outcomes | None) -> dict[str, Markup]:
    return {} if outcomes is None else {"outcomes": distribution(outcomes), "convergence": convergence(outcomes)}
