"""What the tests of policy files share: a contract that shows what it was given."""

from functools import cache

import pytest
from support import contract

import thiele

ECHO = """
input sex = "M" in "M", "F"
input cover = "partial" in "partial", "total"
input smoker = 0 in 0, 1
input amount = 1000
input issue_age = 40
life x aged issue_age
term 1 years
benefits {
  claim: amount on death at end of year
}
basis b {
  interest: 4%
  mortality: force 0.01
}
show if cover == "total" then 1 else 0 as totals
show amount as amounts
show smoker as smokers
show if sex == "M" then 1 else 0 as males
"""


@cache
def echo():
    return contract(ECHO)


def saved(folder, text):
    (folder / "book.csv").write_text(text, encoding="utf-8")
    return folder / "book.csv"


def amounts(source):
    return echo().portfolio(source).policies["amounts"].to_list()


def refusal(source):
    with pytest.raises(thiele.ThieleError) as caught:
        echo().portfolio(source)
    return str(caught.value)
