"""thiele leaves the program that hosts it, and the machine, as it found them."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from support import ROOT, SPECS

import thiele
from thiele.limits import guarded
from thiele.pytest_plugin import _is_a_spec


@pytest.fixture
def host_limit():
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(1_234)
    yield 1_234
    sys.setrecursionlimit(before)


def test_the_recursion_limit_is_put_back_after_a_result_and_after_an_error(host_limit):
    loaded = thiele.load(SPECS / "term.contract")
    assert (loaded.eval("P"), sys.getrecursionlimit()) == (51.87, host_limit)
    with pytest.raises(thiele.ThieleError):
        loaded.with_inputs(issue_age="(" * 150 + "40" + ")" * 150)
    assert sys.getrecursionlimit() == host_limit


def test_the_first_thread_out_leaves_the_limit_high_for_the_other(host_limit):
    has_entered, may_leave = threading.Event(), threading.Event()

    def other():
        with guarded():
            has_entered.set()
            may_leave.wait(60)

    with guarded():
        (thread := threading.Thread(target=other)).start()
        has_entered.wait(60)
    while_other_works = sys.getrecursionlimit()
    may_leave.set()
    thread.join()
    assert (while_other_works > 100_000, sys.getrecursionlimit()) == (True, host_limit)


def test_a_limit_that_the_host_sets_meanwhile_stays(host_limit):
    with guarded():
        sys.setrecursionlimit(2_345)
    assert sys.getrecursionlimit() == 2_345


FOREIGN = [
    b"",
    b"\x00\x01\x02",
    b'{"consumer": "shop"}',
    b"contract Token {\n  uint total;\n}\n",
    b'import "a.sol";\n',
    b"This agreement is made between\nthe parties, for a\nterm of 3 years.\n",
]


@pytest.mark.parametrize("data", FOREIGN)
def test_the_pytest_plugin_passes_over_a_foreign_file(data, tmp_path):
    (tmp_path / "a.contract").write_bytes(data)
    assert not _is_a_spec(tmp_path / "a.contract")


def test_the_pytest_plugin_takes_our_specs_even_with_a_mistake(tmp_path):
    for folder in (SPECS, ROOT / "tests/cases", ROOT / "src/thiele/starters"):
        assert [path for path in folder.rglob("*.contract") if not _is_a_spec(path)] == []
    (tmp_path / "a.contract").write_text("oops\n" + (SPECS / "term.contract").read_text())
    assert _is_a_spec(tmp_path / "a.contract")


def test_another_projects_tests_pass_beside_its_own_contract_file(tmp_path):
    (tmp_path / "token.contract").write_bytes(FOREIGN[3])
    (tmp_path / "test_own.py").write_text("def test_own(): pass")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "1 passed" in done.stdout) == (0, True)


SLOW_WRITERS = """
import os, signal, sys, time
from pathlib import Path
from thiele import files, parallel

def work(job):
    if job:
        with files.replacing(Path(f"{job}.html")):
            os.write(1, f"{os.getpid()}\\n".encode())
            time.sleep(100)

signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
parallel.cores = lambda: 2
parallel.in_processes(work, range(9), least=2)
"""


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_workers_end_with_their_parent_and_leave_no_drafts(how, tmp_path):
    with subprocess.Popen([sys.executable, "-c", SLOW_WRITERS], cwd=tmp_path, stdout=subprocess.PIPE) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.send_signal(how)
        deadline = time.monotonic() + 30
        while any(map(is_running, workers)) and time.monotonic() < deadline:
            time.sleep(0.05)
        left = list(filter(is_running, workers))
        for pid in left:
            os.kill(pid, signal.SIGKILL)
    assert (left, list(tmp_path.iterdir())) == ([], [])
