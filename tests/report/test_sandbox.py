"""A firm's template can read the figures, and do nothing else."""

from pathlib import Path

import numpy as np
import pytest
from support import SPECS

import thiele
from thiele.limits import guarded
from thiele.report.html import FirmTemplate
from thiele.syntax.parser import parse_formula


@pytest.fixture
def render(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def rendered(text):
        Path("own.html").write_text(text)
        values = {"array": np.array([1.0, 2.5]), "path": Path("out"), "node": parse_formula("1"), "save": np.save}
        with guarded():
            return FirmTemplate(Path("own.html")).render(values).strip()

    return rendered


@pytest.mark.parametrize(
    "expression",
    [
        'array.tofile("out")',
        'array.dump("out")',
        'array[0].tofile("out")',
        'array.T.copy().dump("out")',
        '(array|attr("tofile"))("out")',
        '([array]|map(attribute="tofile")|first)("out")',
        '"{0.ctypes.data}".format(array)',
        'path.write_text("text")',
        'node.parse_file("own.html")',
        'save("out", array)',
    ],
)
def test_nothing_that_touches_a_file_can_be_reached(expression, render, tmp_path):
    with pytest.raises(thiele.ThieleError, match="may only read"):
        render("{{ " + expression + " }}")
    assert [path.name for path in tmp_path.iterdir()] == ["own.html"]


def test_the_summarys_own_arrays_cannot_write(tmp_path):
    (tmp_path / "own.html").write_text(f'{{{{ summary.reserve.tofile("{tmp_path}/out") }}}}')
    with pytest.raises(thiele.ThieleError, match=r"own\.html:1:1"):
        thiele.load(SPECS / "endowment.contract").report(tmp_path / "a.html", template=tmp_path / "own.html")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{ array.sum() }} {{ array.max().round(1) }} {{ array.tolist() }} {{ array.size }}", "3.5 2.5 [1.0, 2.5] 2"),
        ('{{ "{:,.2f}".format(array[1]) }} {{ "a".upper() }} {{ ("b"|safe).upper() }}', "2.50 A B"),
        ("{% for k, v in dict(a=1).items() %}{{ loop.cycle(k, v) }}{% endfor %}{{ range(3)|sum }}", "a3"),
        ("{% set n = namespace(all=[]) %}{{ n.all.append(1) or n.all }}{{ cycler(7).next() }}", "[1]7"),
        ("{% set comma = joiner() %}{{ comma() }}a{{ comma() }}b{{ node.written }}", "a, b1"),
    ],
)
def test_ordinary_templates_work(text, expected, render):
    assert render(text) == expected


@pytest.mark.parametrize("text", ['{% include "own.html" %}', "{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}"])
def test_endless_recursion_is_an_error_and_not_a_crash(text, render):
    with pytest.raises(thiele.ThieleError, match="without end"):
        render(text)
