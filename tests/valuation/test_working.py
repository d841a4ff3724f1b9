import pytest
from support import CASES, SPECS

import thiele
from thiele.check.checker import formula
from thiele.limits import guarded
from thiele.valuation.working import working_of

EVERY = [
    path for folder in (SPECS, CASES) for path in sorted(folder.rglob("*.contract")) if 'contract "' in path.read_text()
]


def assert_sums(path, expression):
    valuation = thiele.load(path)._valuation
    with guarded():
        lines, result = working_of(valuation, formula(valuation.program, expression))
    size = sum(abs(line.value) for line in lines)
    assert sum(line.value for line in lines) == pytest.approx(result, abs=1e-10 * size)
    for line in (line for line in lines if line.discount is not None):
        assert line.amount * line.probability * line.discount == pytest.approx(line.value, abs=1e-12 * size)


@pytest.mark.parametrize("expression", ["epv(loss)", "reserve(0.75)"])
@pytest.mark.parametrize("path", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_rows_sum_to_the_result(path, expression):
    assert_sums(path, expression)


@pytest.mark.parametrize(
    "expression",
    [
        "epv(claim - 2 * regular, at: 3)",
        "net_reserve(5, basis: valuation)",
        "fpt_reserve(0.5)",
        "fpt_reserve(4)",
        "zillmer_reserve(4, 300)",
        "asset_share(4)",
        'retrospective_reserve(15, reserves: "net")',
        "reserve(99)",
    ],
)
def test_every_kind_of_reserve(expression):
    assert_sums(SPECS / "profit_tested_term.contract", expression)


@pytest.mark.parametrize("time", [0, 0.3, 0.5, 1, 1.75, 2])
@pytest.mark.parametrize("rule", ["woolhouse", "woolhouse3"])
def test_the_past_under_woolhouse(rule, time, tmp_path):
    (path := tmp_path / "savings.contract").write_text(f"""
        life x aged 40
        term 2 years
        benefits {{ maturity: 1_200 at maturity }}
        premiums {{ regular: 50 monthly in advance }}
        basis only {{
          interest: 5%
          mortality: rate 0.1
          approximate: {rule}
        }}
    """)
    assert_sums(path, f"asset_share({time})")
