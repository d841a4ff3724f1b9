"""Each file in bad/ ends with the message that it must give, on lines that start with `#>`."""

import pytest
from support import ROOT, run

import thiele

BAD = sorted((ROOT / "tests/bad").glob("*.contract"))


def expected(path):
    return "\n".join(line[3:] for line in path.read_text().splitlines() if line.startswith("#> "))


@pytest.mark.parametrize("path", BAD, ids=lambda path: path.stem)
def test_message(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    if path.stem.startswith("warn_"):
        loaded = thiele.load(path.name)
        loaded.value()
        assert "\n".join(loaded.warnings) == expected(path)
    else:
        with pytest.raises(thiele.ThieleError) as caught:
            thiele.load(path.name).value()
        assert str(caught.value) == expected(path)
    assert "^ " in expected(path)


@pytest.mark.parametrize(("name", "status"), [("several_mistakes", 2), ("division_by_zero", 2), ("warn_unused_let", 0)])
def test_the_command_tells_it_on_standard_error(name, status):
    done = run("value", f"{name}.contract", cwd=ROOT / "tests/bad")
    assert (done.returncode, done.stderr.rstrip()) == (status, expected(ROOT / f"tests/bad/{name}.contract"))
    assert bool(done.stdout) == (status == 0)
