"""Valuing one book by kernels and by the general path, and comparing all that they give."""

import os
from unittest import mock

import numpy as np

from thiele.dates import read_date
from thiele.ir.book import OneProduct
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run

INTEGRATED = 1e-8  # The accuracy that is promised where a hazard has to be integrated numerically.


def valued(contract, policies, kernels, step="yearly", date=None):
    """The run and its results, with `kernels` as "always", "never" or "auto"."""
    request = Request(policies=policies, step=step, with_reserves=True, valuation_day=date and read_date(date))
    with mock.patch.dict(os.environ, THIELE_KERNELS=kernels), guarded():
        run = Run(OneProduct.of(contract._valuation.program), request)
        return run, run.collected()


def reasons(run):
    """Why policies left the kernel, and how many."""
    tallies = run.outputs.tallies.items()
    return {key.removeprefix("general path: "): count for key, count in tallies if key.startswith("general path: ")}


def _padded(*series):
    return [np.pad(each, (0, max(map(len, series)) - len(each))) for each in series]


def differences(contract, policies, step="yearly", date=None):
    """The kernel's run, and each output's largest difference from the general path's as a share of its size.

    A present value is sized by the policy's largest, since a small one may be the difference of two large ones.
    """
    (run, found), (other, expected) = (valued(contract, policies, each, step, date) for each in ("always", "never"))
    assert found.warnings == expected.warnings
    values = expected.policies.drop("policy_id")
    largest = np.abs(values.select("^epv_.*$").to_numpy()).max(axis=1)
    shares = {}
    for name in values.columns:
        mine, theirs = (frame[name].to_numpy().astype(float) for frame in (found.policies, values))
        assert (np.isnan(mine) == np.isnan(theirs)).all(), name
        size = np.abs(theirs) + (1e-3 * largest if name != "epv_loss" and name.startswith("epv_") else 0) + 1e-9
        size = size + largest if name == "epv_loss" else size + 1e-3 * np.nanmax(np.abs(theirs), initial=0)
        shares[name] = np.nanmax(np.abs(mine - theirs) / size, initial=0)
    run_offs = [each.outputs.run_off() for each in (run, other)]
    for label in run_offs[1].cashflows:
        mine, theirs = _padded(*(each.cashflows[label] for each in run_offs))
        shares[f"cashflow {label}"] = np.abs(mine - theirs).max(initial=0) / (np.abs(theirs).max(initial=0) + 1e-9)
    mine, theirs = _padded(*(each.reserves for each in run_offs))
    shares["reserves"] = np.abs(mine - theirs).max() / (np.abs(theirs).max() + largest.max() + 1e-9)
    return run, shares


def assert_agree(contract, policies, step="yearly", date=None, left=None, within=1e-9):
    """Both paths give the same, and the kernel kept every policy but those in `left`, which has them by reason."""
    run, shares = differences(contract, policies, step, date)
    assert reasons(run) == (left or {}), reasons(run)
    assert run.outputs.tallies["compiled"] == len(policies) - sum(reasons(run).values()), run.outputs.tallies
    assert all(share <= within for share in shares.values()), shares
