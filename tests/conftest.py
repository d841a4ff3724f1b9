"""A test marked `sweep` tries one thing on many cases. `make test` runs every third case, and `make test-all` each."""

from collections import Counter


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run every case of the tests that are marked `sweep`")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--every-case"):
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        is_kept = item.get_closest_marker("sweep") is None or seen[item.path, item.originalname] % 3 == 0
        (kept if is_kept else left_out).append(item)
        seen[item.path, item.originalname] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept
