"""A variable annuity's 2,000 policies in 1,000 scenarios, warm, beside a loop written by hand and a local cluster."""

import resource
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import distributed
import numba
import numpy as np
import polars as pl
from timing import ROOT, race, verdict

import thiele
from thiele.parallel import cores

POLICIES, SCENARIOS, MONTHS = 2_000, 1_000, 240
TABLE = ROOT / "tests/cases/books/male.csv"
SURVIVE = (1 - np.loadtxt(TABLE, delimiter=",", skiprows=1)[:, 1]) ** (1 / 12)


def market(paths, seed=0):
    """Monthly returns on cash, which wanders, and on equity."""
    rng = np.random.default_rng(seed)
    cash = (0.03 + np.cumsum(rng.normal(0, 0.001, (paths, MONTHS)), axis=1)) / 12
    equity = cash + rng.normal(-(0.18**2) / 24, 0.18 / 12**0.5, (paths, MONTHS))
    keys = {"scenario": np.repeat(np.arange(paths), MONTHS) + 1, "month": np.tile(np.arange(MONTHS), paths) + 1}
    return pl.DataFrame(keys | {"cash": np.expm1(cash).ravel(), "equity": np.expm1(equity).ravel()})


def policies(size, seed=0):
    rng = np.random.default_rng(seed)
    term, guarantee = rng.integers(10, 21, size), np.round(rng.lognormal(11, 0.6, size), -2)
    columns = {"issue_age": rng.integers(45, 71, size), "term": term, "duration_months": rng.integers(1, 108, size)}
    return pl.DataFrame(columns | {"guarantee": guarantee, "fund_value": guarantee * rng.uniform(0.7, 1.5, size)})


@numba.njit(parallel=True, fastmath=True)
def _loop(age, term, duration, guarantee, balance, growth, discount):
    loss = np.zeros(len(age))
    for i in numba.prange(len(age)):
        months, value = 12 * term[i] - duration[i], 0.0
        for path in range(len(growth)):
            fund, alive, v = balance[i], 1.0, 1.0
            for k in range(months):
                fee, survive = 0.015 / 12 * fund, SURVIVE[age[i] + (duration[i] + k) // 12]
                value -= alive * v * fee
                fund, v = (fund - fee) * growth[path, k], discount[path, k]
                value += alive * (1 - survive) * v * max(guarantee[i] - fund, 0.0)
                alive *= survive * (1 - 0.004 * min(max(fund / guarantee[i], 0.5), 1.5) * (k + 1 < months))
            value += alive * v * max(guarantee[i] - fund, 0.0)
        loss[i] = value / len(growth)
    return loss


def by_hand(extract, returns):
    cash, equity = (1 + returns[name].to_numpy().reshape(-1, MONTHS) for name in ("cash", "equity"))
    return _loop(*(column.to_numpy() for column in extract), equity, 1 / np.cumprod(cash, axis=1))


def loaded(returns: pl.DataFrame) -> thiele.Contract:
    with tempfile.TemporaryDirectory() as folder:
        returns.write_parquet(Path(folder, "market.parquet"))
        shutil.copy(TABLE, folder)
        return thiele.load(shutil.copy(ROOT / "benchmarks/variable_annuity.contract", folder))


def by_thiele(contract: thiele.Contract, extract: pl.DataFrame, scheduler: str | None = None) -> np.ndarray:
    return contract.portfolio(extract, scheduler=scheduler).policies["epv_loss"].to_numpy()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    returns, extract = market(SCENARIOS), policies(POLICIES)
    here, loop = partial(by_thiele, loaded(returns), extract), partial(by_hand, extract, returns)
    np.testing.assert_allclose(here(), loop(), rtol=1e-9, atol=1e-6)
    best = race({"thiele": here, "by hand": loop}, rounds=5)
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in best.items()))
    verdict("scenarios, over the loop by hand", best["thiele"] / best["by hand"], 2, at_most=True)
    verdict("peak memory in GB, with the loop's", peak_gigabytes(), 1, at_most=True)

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=cores(), **options) as cluster:
        spread = partial(here, cluster.scheduler_address)
        np.testing.assert_allclose(spread(), here(), rtol=1e-12)
        best = race({"here": here, "cluster": spread}, rounds=3)
    print(f"a local cluster of {cores()}: {best['cluster']:.2f} s, {best['cluster'] / best['here']:.2f} times as long")


if __name__ == "__main__":
    main()
