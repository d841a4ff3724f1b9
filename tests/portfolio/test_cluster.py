"""A real Dask cluster on this machine gives what one process gives."""

import logging
import os
import shutil
import signal

import polars as pl
import pytest
from distributed import Client, LocalCluster
from support import CASES, run

import thiele
from thiele.ir.book import OneProduct
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run

LIFELIB = CASES / "portfolio"


@pytest.mark.filterwarnings("ignore")
def test_with_a_worker_killed_mid_run_and_the_spec_gone(tmp_path):
    shutil.copytree(LIFELIB, tmp_path / "spec")
    loaded = thiele.load(tmp_path / "spec/in_force.contract")
    shutil.rmtree(tmp_path / "spec")
    book = OneProduct.of(loaded._valuation.program)
    wanted = {"policies": pl.read_csv(LIFELIB / "in_force.csv")[:4_000], "step": "monthly", "batch_size": 200}
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with guarded(), LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        shared, frames = Run(book, Request(scheduler=cluster.scheduler_address, **wanted)), []
        for frame in shared.frames():
            frames.append(frame)
            if len(frames) == 3:
                os.kill(victim, signal.SIGKILL)
        alone = Run(book, Request(**wanted)).collected()
    assert pl.concat(frames).equals(alone.policies)
    assert shared.outputs.cashflows().equals(alone.cashflows)


def test_the_command_starts_a_local_cluster(tmp_path):
    files = LIFELIB / "new_business.contract", LIFELIB / "new_business.csv"
    for name, more in (("one.csv", []), ("many.csv", ["--scheduler", "local"])):
        done = run("portfolio", *files, "-o", tmp_path / name, *more)
        assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "one.csv").read_bytes() == (tmp_path / "many.csv").read_bytes()


@pytest.mark.filterwarnings("ignore")
def test_a_worker_that_lacks_thiele_says_so_and_lives():
    def uninstall():
        import sys

        sys.modules.update({name: None for name in ["thiele", *sys.modules] if name.split(".")[0] == "thiele"})

    loaded, policies = thiele.load(LIFELIB / "new_business.contract"), pl.read_csv(LIFELIB / "new_business.csv")[:5]
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        client.run(uninstall)
        workers = client.run(os.getpid)
        with pytest.raises(thiele.ThieleError, match="a worker cannot import thiele"):
            loaded.portfolio(policies, scheduler=cluster.scheduler_address)
        assert client.run(os.getpid) == workers
