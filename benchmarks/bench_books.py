"""Dated books in which no two policies are alike, with yearly cashflows, warm, beside loops written by hand.

Name any of `books`, `variants`, `specs`, `capital` and `compile` to run only those parts.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import loops
import numpy as np
import polars as pl
from timing import ROOT, race, verdict

import thiele

SIZE, DATE = int(os.environ.get("POLICIES", 300_000)), "2026-12-31"

# Each product again, with other timings, amounts and hazards.
VARIANTS = {
    "protection": {
        "sum_assured on death immediately": "sum_assured * (1 - t / (term + 1)) on death immediately",
        "4 * inflated monthly in advance": "48 * inflated per year quarterly in arrears",
        "own_table\n  fractional: constant_force": "rate 90% * q(own_table) * 0.99^(floor(calendar) - 2020)",
    },
    "pensions": {
        "monthly in advance while member": "quarterly in arrears while member guaranteed 5 years",
        "(1 + escalation)^(year - 1)": "min((1 + escalation)^(year - 1), 3)",
        "rate q(own_table) * improved": "own_table",
    },
    "savings": {
        "on death at end of month": "on death immediately",
        "probability 0.4% at end of month": "force 0.03 + 0.02 * exp(-t)",
        "premium monthly in advance": "12 * premium per year quarterly in advance",
    },
    "sickness": {
        "per year monthly in arrears while sick": "* inflated per year continuously while sick",
        "400 on healthy -> sick immediately": "400 * inflated on healthy -> sick at end of quarter",
        "force 0.02 + 2 * dying": "own_table",
    },
}


def losses(contract: thiele.Contract, policies: pl.DataFrame, date: str | None = DATE) -> np.ndarray:
    return contract.portfolio(policies, date=date).policies["epv_loss"].to_numpy()


def variant_of(book: str, folder: Path) -> thiele.Contract:
    text = (loops.CASES / f"{book}.contract").read_text()
    for old, new in (VARIANTS[book] | {'"assumptions': f'"{loops.CASES}/assumptions'}).items():
        assert old in text, old
        text = text.replace(old, new)
    (folder / f"{book}.contract").write_text(text)
    return thiele.load(folder / f"{book}.contract")


def books() -> None:
    for book in loops.BOOKS:
        policies, contract = loops.policies(book, SIZE), thiele.load(loops.CASES / f"{book}.contract")
        expected = loops.by_kernel(book, policies)[0]
        assert np.abs(losses(contract, policies) - expected).max() < 1e-6 * np.abs(expected).max()
        best = race(
            {"thiele": partial(losses, contract, policies), "loop": partial(loops.by_kernel, book, policies)}, 3
        )
        print(f"{book}: {best['thiele'] / SIZE * 1e6:.2f} µs a policy, and the loop {best['loop'] / SIZE * 1e6:.2f}")
        verdict("  over the loop", best["thiele"] / best["loop"], 4 if book == "sickness" else 2, at_most=True)


def variants() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for book in loops.BOOKS:
            contracts = {"own": thiele.load(loops.CASES / f"{book}.contract"), "other": variant_of(book, Path(folder))}
            policies = loops.policies(book, SIZE)
            best = race({name: partial(losses, contract, policies) for name, contract in contracts.items()}, 2)
            verdict(f"{book} with other terms, over its own time", best["other"] / best["own"], 3, at_most=True)


def in_force(contract: thiele.Contract, size: int) -> pl.DataFrame:
    """Exact ages within five years of each default, amounts of any size, and any duration in the first ten years."""
    rng, columns = np.random.default_rng(0), {}
    for name, declared in contract._valuation.program.inputs.items():
        if name.endswith("age"):
            columns[name] = np.clip(declared.default + rng.uniform(-5, 5, size), declared.low, declared.high)
        elif isinstance(declared.default, float) and declared.default >= 200:
            columns[name] = np.clip(declared.default * rng.lognormal(0, 0.2, size), declared.low, declared.high)
    return pl.DataFrame(columns | {"duration_months": rng.uniform(0, 119, size).round()})


def specs() -> None:
    pensions, size = loops.policies("pensions", SIZE), SIZE // 6
    for path in sorted((ROOT / "specs").glob(f"{os.environ.get('SPEC', '*')}.contract")):
        contract = thiele.load(path)
        if re.search(r"time_in_state|entered", path.read_text()):
            continue  # A book with a second clock has a target of its own.
        ways = {
            "spec": partial(losses, contract, in_force(contract, size), None),
            "loop": partial(loops.by_kernel, "pensions", pensions),
        }
        best = race(ways, 1)
        what = f"{path.stem} at {best['spec'] / size * 1e6:.1f} µs a policy, over the pensions loop"
        verdict(what, best["spec"] / size / (best["loop"] / SIZE), 10, at_most=True)


def extract(size: int) -> pl.DataFrame:
    """The year-end extract, with its rows repeated and every date moved, so that no two are alike."""
    rows = pl.read_csv(loops.CASES / "extract.csv", infer_schema=False, encoding="cp1252", skip_rows=2).sample(
        size, with_replacement=True, seed=0
    )
    rng = np.random.default_rng(0)
    issue, birth = rng.integers(0, 300, size), rng.integers(300, 1_500, size)
    moves = {"Commenced": issue, "Expires": issue, "DOB": birth, "Spouse DOB": rng.permutation(birth)}
    dates = [pl.col(name).str.to_date("%d/%m/%Y") - pl.duration(days=pl.Series(days)) for name, days in moves.items()]
    return rows.with_columns(*dates, pl.int_range(size).alias("Policy No."))


def capital() -> None:
    policies = extract(SIZE)
    paths = {"stressed": ROOT / "tests/cases/stress/capital.book", "unstressed": loops.CASES / "year_end.book"}
    best = race({name: partial(thiele.load_book(path).run, policies) for name, path in paths.items()}, 2)
    verdict("seven stresses, over the unstressed run", best["stressed"] / best["unstressed"], 6, at_most=True)


def compile_() -> None:
    """The whole command on a thousand policies, with an empty cache and then a full one."""
    with tempfile.TemporaryDirectory() as folder:
        for book in loops.BOOKS:
            loops.policies(book, 1_000).write_csv(policies := Path(folder, "policies.csv"))
            command = [
                sys.executable,
                "-m",
                "thiele",
                "portfolio",
                loops.CASES / f"{book}.contract",
                policies,
                "--date",
                DATE,
            ]
            took = []
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(
                    [*command, "--cashflows", Path(folder, "out.csv")],
                    env=os.environ | {"XDG_CACHE_HOME": folder},
                    check=True,
                    capture_output=True,
                )
                took.append(time.perf_counter() - start)
            verdict(
                f"{book}: seconds for the first run, where the second takes {took[1]:.1f}", took[0], 15, at_most=True
            )


if __name__ == "__main__":
    parts = {"books": books, "variants": variants, "specs": specs, "capital": capital, "compile": compile_}
    for part in sys.argv[1:] or parts:
        parts[part]()
