"""Large jobs, each at more than one size. Time should grow in step with the job, and memory should stay under 1 GB.

Each job is one `thiele` command in a process of its own, so that its peak memory can be read when it ends.
Name some of the jobs on the command line to run only those.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from timing import verdict

THIELE = Path(sys.executable).with_name("thiele")
BYTES_IN_RSS_UNIT = 1 if sys.platform == "darwin" else 1024
TIMINGS = ["on death immediately", "on death at end of year", "yearly in advance", "monthly in arrears"]


def cashflows(count: int, term: str = "") -> str:
    lines = [f"b{number}: {100 + number} * 1.01 ^ floor(t) {TIMINGS[number % len(TIMINGS)]}" for number in range(count)]
    benefits = "\n".join(lines)
    return f"""
        life x aged 40
        {term}
        benefits {{
          {benefits}
        }}
        premiums {{ premium: P yearly in advance }}
        basis pricing {{
          interest: 4%
          mortality: sult
        }}
        solve P by equivalence
    """


def cashflows_with_term(count: int) -> str:
    return cashflows(count, "term 20 years")


def states(count: int) -> str:
    """A ladder of states, from each of which a policy may climb one rung or fall back to the first."""
    climbs = [f"s{rung} -> s{rung + 1}: force 0.05 * (1 + t / 20)" for rung in range(count - 1)]
    falls = [f"s{rung} -> s0: force 0.05" for rung in range(1, count - 1)]
    hazards = "\n".join(climbs + falls)
    return f"""
        states {", ".join(f"s{rung}" for rung in range(count))}
        status not s{count - 1}
        term 40 years
        benefits {{ income: 1000 monthly in arrears while s1 }}
        premiums {{ premium: P monthly in advance while s0 }}
        basis pricing {{
          interest: 4%
          {hazards}
        }}
        solve P by equivalence
    """


def paths(count: int) -> str:
    return cashflows_with_term(4) + f'show quantile(loss, 99%, method: "simulation", paths: {count}) as tail\n'


def lives(count: int) -> str:
    """A last-survivor assurance that is solved for its rate of interest."""
    ages = [20, 22, 25, 35, 45][:count]
    declarations = "\n".join(f"life x{number} aged {age}" for number, age in enumerate(ages))
    return f"""
        {declarations}
        status {" or ".join(f"x{number}" for number in range(count))}
        benefits {{ claim: 1000 on death immediately }}
        premiums {{ premium: 0.2 monthly in advance }}
        basis pricing {{
          interest: j
          mortality: am92
        }}
        solve j by equivalence
    """


class Job(NamedTuple):
    """A command on a spec of each size. `work` is the measure of a size that time should grow in step with."""

    command: str
    spec: Callable[[int], str]
    sizes: list[int]
    work: Callable[[int], int] = lambda size: size


def pairs_of_states(count: int) -> int:
    return count**2


def pairs_of_states_of_lives(count: int) -> int:
    """The pairs of states of which one can lead to the other: each life lives on, dies, or is dead already."""
    return 3**count


JOBS = {
    "cashflows": Job("value", cashflows_with_term, [250, 500, 1_000, 2_000]),
    "cashflows-no-term": Job("value", cashflows, [250, 500, 1_000, 2_000]),
    "states": Job("report", states, [16, 32, 64], pairs_of_states),
    "paths": Job("value", paths, [5_000_000, 20_000_000]),
    "lives": Job("value", lives, [3, 5], pairs_of_states_of_lives),
    "lives-report": Job("report", lives, [3, 5], pairs_of_states_of_lives),
}


def measure(command: str, spec: str) -> tuple[float, float]:
    """The processor's seconds and the peak gigabytes of one command."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.contract").write_text(spec, encoding="utf-8")
        process = subprocess.Popen([THIELE, command, "job.contract"], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"`thiele {command}` ended with status {process.returncode}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * BYTES_IN_RSS_UNIT / 1e9


def run(name: str, job: Job) -> None:
    seconds, gigabytes = {}, {}
    for size in job.sizes:
        seconds[size], gigabytes[size] = measure(job.command, job.spec(size))
        print(f"{name}, {size:,}: {seconds[size]:.2f} s, {gigabytes[size]:.2f} GB", flush=True)
    smaller, largest = job.sizes[-2:]
    growth = (seconds[largest] / seconds[smaller]) / (job.work(largest) / job.work(smaller))
    verdict(f"{name}: growth in time, over growth in the job", growth, 1.25, at_most=True)
    verdict(f"{name}: peak memory in GB", max(gigabytes.values()), 1, at_most=True)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or JOBS:
        run(chosen, JOBS[chosen])
