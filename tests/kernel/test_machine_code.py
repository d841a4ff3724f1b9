"""When a kernel is compiled, what its text holds, and how it is kept."""

import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster
from kernel_support import reasons, valued
from support import SPECS, contract

import thiele
from thiele.ir.book import OneProduct
from thiele.kernel import machine
from thiele.kernel.functions import NUMBERS, definitions
from thiele.kernel.tracing import LANES
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run

SPEC = """
contract "zebra cover"
input zebra_age = 40
input zebra_kind = "zebra one" in "zebra one", "zebra two"
table zebra_rates {
  age  q
  40   0.011
  41   0.012
  42   0.013
  43   0.014
}
life zebra aged zebra_age
term 2 years
benefits { zebra_claim: (if zebra_kind == "zebra two" then 7_654 else 1_234) * 1.03^t on death at end of year }
basis zebra_basis {
  interest:  4%
  mortality: zebra_rates
}
"""
POLICIES = pl.DataFrame({"zebra_age": np.linspace(40, 41.9, 10), "zebra_kind": ["zebra one", "zebra two"] * 5})


def losses(text=SPEC, kernels="always"):
    run, found = valued(contract(text), POLICIES, kernels)
    assert (run.outputs.tallies["compiled"], reasons(run)) == (10 * (kernels == "always"), {})
    return found.policies["epv_loss"].to_numpy()


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The text of each kernel that is compiled, starting from an empty cache."""
    texts, compile_ = [], machine._compiled
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(machine, "_LOADED", {})
    monkeypatch.setattr(machine, "_compiled", lambda text: texts.append(text) or compile_(text))
    return texts


def in_a_new_run():
    machine._LOADED.clear()
    np.testing.assert_allclose(losses(), losses(kernels="never"), rtol=1e-12)


def test_an_edited_number_or_table_does_not_recompile(compiled):
    before, count = losses(), len(compiled)
    edited = SPEC.replace("4%", "5.5%").replace("1.03", "1.07").replace("0.012", "0.02").replace("1_234", "999")
    edited = edited.replace("0.014\n", "0.014\n  44   0.015\n")
    np.testing.assert_allclose(after := losses(edited), losses(edited, "never"), rtol=1e-12)
    assert len(compiled) == count > 0
    assert (after != before).all()


def test_no_text_of_the_users_is_in_a_kernel(compiled):
    losses()
    assert compiled
    assert not any("zebra" in text for text in compiled)


def test_a_second_run_reads_the_cache_and_mends_it_if_it_is_damaged(compiled, tmp_path):
    in_a_new_run()
    count = len(compiled)
    in_a_new_run()
    assert len(compiled) == count > 0
    for path in tmp_path.glob("thiele/kernel-*"):
        path.write_bytes(path.read_bytes()[:-100])
    in_a_new_run()
    in_a_new_run()
    assert len(compiled) == 2 * count


def test_a_cache_that_cannot_be_written(compiled, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("pathlib.Path.touch", refuse)  # A folder's mode would not stop an administrator.
    in_a_new_run()
    assert compiled
    assert not list(tmp_path.glob("thiele/kernel-*"))


def test_another_processor_has_its_own_code(compiled, monkeypatch):
    in_a_new_run()
    count = len(compiled)
    monkeypatch.setattr(machine, "_processor", lambda: ("generic", ""))
    in_a_new_run()
    assert len(compiled) == 2 * count


def python(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_runs_share_an_empty_cache(tmp_path):
    (tmp_path / "spec.contract").write_text(SPEC)
    POLICIES.write_csv(tmp_path / "policies.csv")
    run = f"thiele.load({str(tmp_path / 'spec.contract')!r}).portfolio({str(tmp_path / 'policies.csv')!r})"
    script = f"import thiele; print({run}.totals['epv_loss'])"
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(python, script, XDG_CACHE_HOME=str(tmp_path), THIELE_KERNELS="always") for _ in range(2)]
    assert [float(each.result()) for each in runs] == pytest.approx([losses(kernels="never").sum()] * 2, rel=1e-12)
    assert list(tmp_path.glob("thiele/kernel-*"))
    assert not list(tmp_path.glob("thiele/.*.part"))


def test_one_contract_and_a_small_book_never_load_the_compiler():
    script = f"""
import sys, polars, thiele
term = thiele.load({str(SPECS / "term.contract")!r})
term.with_inputs(issue_age=44).reserves([0, 1, 2.5])
term.portfolio(polars.DataFrame({{"issue_age": [30 + place / 10 for place in range(100)]}}))
print("llvmlite" in sys.modules)
"""
    assert python(script, THIELE_KERNELS="auto") == "False\n"


@pytest.mark.filterwarnings("ignore")
def test_on_a_local_cluster(monkeypatch, tmp_path):
    monkeypatch.setenv("THIELE_KERNELS", "always")
    (path := tmp_path / "spec.contract").write_text(SPEC)
    book = OneProduct.of(thiele.load(path)._valuation.program)
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with guarded(), LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        runs = [
            Run(book, Request(policies=POLICIES, step="yearly", batch_size=4, scheduler=scheduler))
            for scheduler in (cluster.scheduler_address, None)
        ]
        shared, alone = (run.collected() for run in runs)
    assert (runs[0].outputs.tallies["compiled"], reasons(runs[0])) == (10, {})
    assert shared.policies.equals(alone.policies)
    assert shared.cashflows.equals(alone.cashflows)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_a_function_against_numpy(name):
    function = machine.machine_code(f"""{definitions()}
define void @kernel(ptr %parameters, ptr %columns, ptr %arrays, i64 %width) #0 {{
  %x = load {NUMBERS}, ptr %columns, align 8
  %y = call {NUMBERS} @{name}.v({NUMBERS} %x)
  store {NUMBERS} %y, ptr %columns, align 8
  ret void
}}
attributes #0 = {{ "min-legal-vector-width"="512" }}""")
    sizes = np.concatenate([np.geomspace(1e-300, 700, 2_000), np.linspace(0, 3, 1_001), np.geomspace(800, 1e300, 99)])
    arguments = np.concatenate([sizes, -sizes, [np.inf, -np.inf, np.nan, -1.0]])
    arguments = np.pad(arguments, (0, -len(arguments) % LANES))
    found = arguments.copy()
    for lanes in found.reshape(-1, 1, LANES):
        function(np.zeros(1), lanes, [])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(arguments), rtol=6e-16, atol=0)
