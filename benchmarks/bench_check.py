"""`thiele check` on 200 specs with baselines, beside one command's start."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from timing import ROOT, race, verdict

run = partial(subprocess.run, check=True, capture_output=True)
thiele = Path(sys.executable).with_name("thiele")

with tempfile.TemporaryDirectory() as folder:
    shutil.copytree(ROOT / "specs/shared", Path(folder, "shared"))
    for number, spec in enumerate(islice(cycle(sorted((ROOT / "specs").glob("*.contract"))), 200)):
        for suffix in (".contract", ".baseline"):
            shutil.copy(spec.with_suffix(suffix), Path(folder, f"{number}{suffix}"))
    one = partial(run, [thiele, "check", ROOT / "specs/endowment.contract"])
    best = race({"one": one, "many": partial(run, [thiele, "check", folder])}, rounds=3)
print(f"one spec {best['one']:.2f} s, 200 specs {best['many']:.2f} s")
verdict("200 specs, over one command", best["many"] / best["one"], 15, at_most=True)
