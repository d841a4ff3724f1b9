"""This script draws the README's chart, from the spec that the README shows."""

import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thiele

ROOT = Path(__file__).parents[2]
TERM = 20


def readme_contract():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    text = re.search(r"```contract \S+\n(.*?)```", readme, re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "endowment.contract")
        path.write_text(text, encoding="utf-8")
        return thiele.load(path)


def draw(contract):
    # The reserve jumps as each premium is paid, so each year is sampled from just after its start.
    times = np.concatenate([[0], *(np.linspace(year + 1e-4, year + 1, 5) for year in range(TERM))])
    plt.rcParams |= {"svg.hashsalt": "thiele", "svg.fonttype": "none", "font.size": 11}
    figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
    axes.plot(times, contract.reserves(times), color="#1f5fa8")
    for year in (10, TERM):
        reserve = contract.eval(f"reserve({year})")
        axes.plot(year, reserve, "o", color="#1f5fa8", clip_on=False)
        axes.annotate(f"{reserve:,.2f}", (year, reserve), (-8, 5), textcoords="offset points", ha="right")
    axes.set_title(f"The reserve, with a premium of {contract.eval('P'):,.2f} a year", loc="left")
    axes.set(xlabel="Years since issue", xticks=range(0, TERM + 1, 5), xlim=(0, TERM), ylim=(-5_000, 112_000))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e3e6ea")
    figure.savefig(ROOT / "docs/images/endowment.svg", metadata={"Date": None})


if __name__ == "__main__":
    draw(readme_contract())
