"""Kernels beside the general path on random specs, and beside the expected files of the dated books.

Set KERNEL_SEEDS to a number to try that many random specs.
"""

import os

import numpy as np
import polars as pl
import pytest
from generator import random_book, random_spec
from kernel_support import differences, reasons, valued
from support import CASES, contract

import thiele

BOOKS = CASES / "books"
COMPILED = (0, 3, 5, 6)  # These specs have nothing that only the general path can value.
SEEDS = range(int(os.environ["KERNEL_SEEDS"])) if "KERNEL_SEEDS" in os.environ else COMPILED


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_spec(seed):
    spec = random_spec(seed)
    run, shares = differences(contract(spec.text), random_book(spec, seed, 20), "yearly" if seed % 3 else "monthly")
    assert max(shares.values()) <= 1e-9, shares
    if seed in COMPILED:
        assert (run.outputs.tallies["compiled"], reasons(run)) == (20, {})
    assert run.outputs.tallies["compiled"] + sum(reasons(run).values()) == 20


@pytest.mark.parametrize("name", ["protection", "pensions", "savings", "sickness"])
def test_a_dated_book(name):
    run, found = valued(thiele.load(BOOKS / f"{name}.contract"), BOOKS / f"{name}.csv", "always", date="2026-12-31")
    policies, years = (pl.read_csv(BOOKS / f"{name}.{kind}.csv") for kind in ("expected", "expected_cashflows"))
    assert (run.outputs.tallies["compiled"], reasons(run)) == (len(policies), {})
    for column in policies.columns[1:]:
        np.testing.assert_allclose(found.policies[column], policies[column], rtol=1e-7, atol=1e-5, err_msg=column)
    for column in years.columns[1:]:
        amounts, wanted = (np.pad(frame[column].to_numpy(), (0, 60))[:60] for frame in (found.cashflows, years))
        np.testing.assert_allclose(amounts, wanted, rtol=1e-7, atol=1e-5, err_msg=column)
