"""This module draws the reports' charts as static SVG. The same figures give the same bytes."""

import io
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from markupsafe import Markup, escape
from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from thiele.arrays import Floats, Indexes
from thiele.results.sensitivity import Sensitivity

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
INK = "#22303c"
_GROUP_COLOURS = {"Benefits": 1, "Expenses": 2, "Charges": 5}
_DASHES = ("-", "--", "-.", ":")
_MOST_SERIES = 8
_STYLE: dict[Any, object] = {
    **{key: value for key, value in rcParamsDefault.items() if key != "backend"},
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a949e",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6eaee",
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


class Canvas:
    """A canvas holds one chart. Draw on the axes that `drawing()` yields; `svg` is then ready to place in a page."""

    def __init__(self, description: str, width: float = 4.2, height: float = 2.8) -> None:
        self.description, self.size, self.svg = description, (width, height), Markup()

    @contextmanager
    def drawing(self, x_label: str = "", y_label: str = "") -> Iterator[Axes]:
        with rc_context(_STYLE | {"svg.hashsalt": self.description}), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The browser draws the text, so a glyph missing here does no harm.
            figure = Figure(figsize=self.size, layout="constrained")
            axes = figure.subplots()
            axes.set(xlabel=x_label, ylabel=y_label)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 9) + 0.0:,.10g}"))
            yield axes
            if len(labels := axes.get_legend_handles_labels()[1]) > 1:
                longest = max(map(len, labels))
                columns = 3 if longest <= 9 else 2 if longest <= 19 else 1
                figure.set_figheight(self.size[1] + 0.2 * ((len(labels) - 1) // columns))
                figure.legend(loc="outside upper center", ncols=columns)
            out = io.StringIO()
            figure.savefig(out, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        self.svg = self._inline(out.getvalue())

    def _inline(self, svg: str) -> Markup:
        box = re.findall(r'viewBox="[^"]*"', svg)[0]
        body = svg[svg.index(">", svg.index("<svg")) + 1 :]
        body = re.sub(r"<style.*?</style>|<!--.*?-->", "", body, flags=re.DOTALL).replace("xlink:href", "href")
        prefix = f"c{zlib.crc32(self.description.encode()):x}"

        def tidy(tag: re.Match[str]) -> str:
            text = re.sub(r"(\d\.\d\d)\d+", r"\1", " ".join(tag[0].split()))
            text = re.sub(
                r"font-family: [^;\"]*;? ?|(?<=px) 'DejaVu[^;\"]*",
                lambda m: "" if "font" in m[0] else " sans-serif",
                text,
            )
            text = re.sub(r'^<g id="[^"]*"', "<g", text)
            return re.sub(r'( id="|url\(#|href="#)', rf"\1{prefix}", text)

        body = re.sub(r">\s+<", "><", re.sub(r"<[^>]*>", tidy, body)).strip()
        return Markup(f'<svg {box} role="img" aria-label="{escape(self.description)}">{body}')


def _name(label: str) -> str:
    """Shorten a label for the legend, and hide a leading underscore, for which matplotlib would leave it out."""
    return f"\u200b{label[:64]}" if label.startswith("_") else label[:64]


def lines(
    description: str, times: Floats, series: Mapping[str, Floats], y_label: str, x_label: str = "Years since issue"
) -> Markup:
    canvas = Canvas(description)
    with canvas.drawing(x_label, y_label) as axes:
        if len(series) > _MOST_SERIES:
            axes.set_title(f"The first {_MOST_SERIES} of {len(series)}; the table has them all", fontsize=9.5)
        for index, (label, values) in enumerate(list(series.items())[:_MOST_SERIES]):
            colour, dashes = COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]
            axes.plot(times, values, label=_name(label), linewidth=1.8, color=colour, linestyle=dashes)
        axes.axhline(0, color="#8a949e", linewidth=0.8)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return canvas.svg


def bars(description: str, steps: Indexes, series: Mapping[str, Floats], x_label: str, y_label: str) -> Markup:
    """Draw stacked bars, with positive amounts going up from the axis and negative ones going down."""
    canvas = Canvas(description)
    with canvas.drawing(x_label, y_label) as axes:
        above, below = np.zeros((2, len(steps)))
        for label, values in series.items():
            colour = COLOURS[_GROUP_COLOURS.get(label, 0)]
            base = np.where(values >= 0, above, below)
            if len(steps) > 60:
                axes.stairs(
                    base + values,
                    np.append(steps, steps[-1] + 1) - 0.5,
                    baseline=base,
                    fill=True,
                    color=colour,
                    label=_name(label),
                )
            else:
                axes.bar(steps, values, bottom=base, width=0.75, color=colour, label=_name(label))
            above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
        axes.use_sticky_edges = False
        axes.axhline(0, color="#8a949e", linewidth=0.8)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return canvas.svg


def distribution(amounts: Floats, chances: Floats) -> Markup:
    canvas = Canvas("The distribution function of the loss")
    with canvas.drawing("Present value of the loss", "Chance of a loss no greater") as axes:
        margin = 0.04 * (np.ptp(amounts) or abs(amounts[0]) or 1.0)
        axes.step(
            [amounts[0] - margin, *amounts, amounts[-1] + margin],
            [0, *chances, chances[-1]],
            where="post",
            color=COLOURS[0],
        )
        if amounts[0] - margin < 0 < amounts[-1] + margin:
            axes.axvline(0, color="#8a949e", linewidth=0.8)
        axes.xaxis.set_major_locator(MaxNLocator(4 if np.abs(amounts).max() < 1e5 else 3))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0%}"))
    return canvas.svg


def tornado(result: str, found: Sequence[Sensitivity]) -> Markup:
    ordered = sorted(found, key=lambda s: -round(abs(s.down or 0) + abs(s.up or 0), 6))[:12][::-1]
    canvas = Canvas(f"Tornado chart of the change in the {result}", height=1.3 + 0.42 * len(ordered))
    with canvas.drawing(f"Change in the {result}", "Assumption") as axes:
        places = np.arange(len(ordered))
        axes.barh(places + 0.17, [s.down or 0 for s in ordered], 0.34, color=COLOURS[0], label="Down")
        ups, is_declared = np.array([s.up or 0 for s in ordered]), np.array([s.is_declared for s in ordered])
        axes.barh(places - 0.17, np.where(is_declared, 0, ups), 0.34, color=COLOURS[3], label="Up")
        if is_declared.any():
            axes.barh(places[is_declared], ups[is_declared], 0.34, color=COLOURS[2], label="As stressed")
        names = [s.assumption[:28] + ("" if s.is_declared else f"\n± {s.shock}") for s in ordered]
        axes.yaxis.set_major_formatter(FuncFormatter(lambda place, _: names[int(place)]))
        axes.set_yticks(places)
        axes.axvline(0, color="#8a949e", linewidth=0.8)
        axes.grid(axis="y", visible=False)
        axes.xaxis.set_major_locator(MaxNLocator(2, symmetric=True))
    return canvas.svg
