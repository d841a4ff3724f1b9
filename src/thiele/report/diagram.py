"""The states, with their moves and payments, as a picture and as a table."""

import textwrap

import numpy as np
from markupsafe import Markup

from thiele.ir.model import Move
from thiele.ir.program import Program
from thiele.report.charts import COLOURS, INK, Canvas
from thiele.report.phrases import state_words
from thiele.report.tables import Table, from_rows

MOST_DRAWN = 12


def _paid_in(program: Program, state: int) -> list[str]:
    count = len(program.model.states)
    # Only the starting state can be there at issue.
    cashflows = [c for c in program.cashflows.values() if not (state and c.timing.is_at_issue)]
    guaranteed = [
        f"{c.label} (guaranteed)" for c in cashflows if state not in c.states and state in {s % count for s in c.vested}
    ]
    return [c.label for c in cashflows if state in c.states] + guaranteed


def _paid_on(program: Program, move: Move) -> list[str]:
    return [cashflow.label for cashflow in program.cashflows.values() if move in cashflow.moves]


def payments_table(program: Program) -> Table:
    names = [state_words(program, state.name) for state in program.model.states]
    rows = [(f"While {name}", ", ".join(paid)) for s, name in enumerate(names) if (paid := _paid_in(program, s))]
    rows += [
        (f"{names[a]} → {names[b]}", ", ".join(_paid_on(program, (a, b))) or "nothing")
        for (a, b), _ in program.model.causes
    ]
    return from_rows("States and moves", "Payments by state and move", ["State or move", "Paid"], rows)


def _lines(labels: list[str], width: int) -> str:
    return "\n".join(textwrap.wrap(", ".join(labels), width, max_lines=4, placeholder=" …"))


def diagram(program: Program) -> Markup:
    """The states stand on an ellipse, so that no arrow passes through a third."""
    model = program.model
    count, moves = len(model.states), [move for move, _ in model.causes]
    angles = np.pi * (1 - 1 / count if count > 2 else 1) - 2 * np.pi * np.arange(count) / count
    angles += np.pi / 6 * (count == 3)
    order = (
        [0, 1, 3, 2, *range(4, count)]
        if len(program.terms.lives) == 2 and not program.has_states
        else list(range(count))
    )
    places = {state: np.array([np.cos(angle), np.sin(angle)]) for state, angle in zip(order, angles, strict=True)}
    canvas = Canvas(
        "The states, with their moves and payments",
        5.0 if count < 6 else 7.5,
        1.3 if count == 2 else 3.6 if count < 6 else 5.5,
    )
    with canvas.drawing() as axes:
        xs, ys = np.array(list(places.values())).T
        margin = 0.3 * np.ptp(xs) + 0.05
        axes.set(xlim=(xs.min() - margin, xs.max() + margin), ylim=(ys.min() - 0.35, ys.max() + 0.35))
        axes.set_axis_off()
        boxes = {}
        for s, state in enumerate(model.states):
            is_live = s in model.in_force
            frame = {
                "boxstyle": "round,pad=0.55",
                "fc": "#e3f0f8" if is_live else "#f1f2f4",
                "ec": COLOURS[0] if is_live else "#8a949e",
            }
            text = "\n".join(
                filter(
                    None,
                    [
                        textwrap.fill(state_words(program, state.name), 20, max_lines=3),
                        _lines(paid, 20).join("[]") if (paid := _paid_in(program, s)) else "",
                    ],
                )
            )
            boxes[s] = axes.text(
                places[s][0], places[s][1], text, ha="center", va="center", bbox=frame, fontsize=9.5, zorder=2
            )
        for source, target in moves:
            bend = 0.16 if (target, source) in moves else 0.0
            arrow = {
                "arrowstyle": "-|>",
                "color": INK,
                "connectionstyle": f"arc3,rad={bend}",
                "shrinkA": 3,
                "shrinkB": 3,
            }
            arrow |= {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
            axes.annotate("", tuple(places[target]), tuple(places[source]), arrowprops=arrow, zorder=3)
            if paid := _paid_on(program, (source, target)):
                way = places[target] - places[source]
                crosses = count > 3 and abs(order.index(source) - order.index(target)) not in (1, count - 1)
                spot = places[source] + way * (0.66 if crosses else 0.5) + bend / 2 * np.array([way[1], -way[0]])
                backing = {"fc": "white", "ec": "none", "pad": 1.5}
                axes.text(
                    spot[0],
                    spot[1],
                    _lines(paid, 16),
                    ha="center",
                    va="center",
                    fontsize=9.5,
                    color=COLOURS[1],
                    bbox=backing,
                    zorder=4,
                )
    return canvas.svg
