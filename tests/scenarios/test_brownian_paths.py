"""Generated paths are Brownian motion, and do not depend on how many are drawn or how far."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats

from thiele.errors import LimitError
from thiele.scenarios.paths import BrownianPaths


def test_steps_are_independent_normals():
    paths = BrownianPaths(20_000, 7).logs("brownian", 2)
    steps = np.diff(paths, axis=0) * 12**0.5
    assert not paths[0].any()
    assert stats.kstest(steps.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(steps) - np.eye(24)).max() < 4.5 / 20_000**0.5
    assert abs(np.corrcoef(paths[-1, ::2], paths[-1, 1::2])[0, 1]) < 0.04
    assert paths[24].var() == pytest.approx(2, rel=0.04)


def test_the_stream_never_changes():
    first = NormalDist().inv_cdf(((10485372142689056130 >> 12) + 0.5) / 2**52)
    assert BrownianPaths(3, 1).logs("brownian", 1)[1, 0] == pytest.approx(first / 12**0.5, rel=1e-13)


def test_a_path_depends_on_its_seed_alone():
    whole = BrownianPaths(50, 3).logs("brownian", 30)
    growing = BrownianPaths(7, 3)
    years = [0, 0.1, 5, 1, 30, 12.5, 29]
    with ThreadPoolExecutor(4) as pool:
        for wanted, part in zip(years, pool.map(lambda term: growing.logs("brownian", term), years), strict=True):
            assert len(part) >= 12 * wanted + 1
            assert np.array_equal(part[:361], whole[: len(part), :7])
            assert part.flags.c_contiguous and not part.flags.writeable
    assert np.array_equal(pickle.loads(pickle.dumps(growing)).logs("brownian", 30), whole[:, :7])
    for seed in (4, -3):
        assert not np.isin(BrownianPaths(50, seed).logs("brownian", 1)[1:], whole).any()


@pytest.mark.parametrize(("count", "years"), [(1_000_000, 13), (10, float("inf")), (10**12, 0)])
def test_too_many_numbers(count, years):
    with pytest.raises(LimitError, match="150,000,000 numbers"):
        BrownianPaths(count, 1).logs("brownian", years)


def test_no_heavy_import():
    code = "import sys, thiele.scenarios.paths; assert not {'polars', 'pyarrow', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
