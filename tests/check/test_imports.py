import pytest
from support import contract

import thiele

SHARED = "basis shared {\ninterest: i\nmortality: rate 0\nlapse: rate 10%\n}\n"
SHARED += "basis partial {\ninterest: 1%\n}\nlet i = 25%\n"
MAIN = 'import "lib/a.contract"\nimport "lib\\b.contract"\nlife x aged 40\nbenefits {\npay: k at end of year 1\n}\n'


@pytest.fixture
def load(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/a.contract").write_text('import "b.contract"\ntable own from "own.csv"\nlet k = own(1)\n')
    (tmp_path / "lib/b.contract").write_text(SHARED)
    (tmp_path / "lib/own.csv").write_text("key,value\n1,100\n")

    def loaded(more=""):
        (tmp_path / "main.contract").write_text(MAIN + more)
        return thiele.load(tmp_path / "main.contract")

    return loaded


def test_paths_are_relative_to_the_file_and_a_file_is_taken_once(load):
    assert load().eval("epv(pay)") == pytest.approx(80)


def test_a_shared_line_acts_only_where_the_contract_has_the_decrement(load):
    assert load("decrements lapse").eval("epv(pay)") == pytest.approx(72)


def test_the_files_own_basis_is_the_default_and_its_lets_reach_the_parents_lines(load):
    loaded = load("basis own extends shared {\nlet i = 0\n}")
    assert (loaded.eval("epv(pay)"), loaded.eval("epv(pay, basis: shared)")) == pytest.approx((100, 80))


def test_an_imported_basis_that_does_not_fit_is_refused_on_use(load):
    with pytest.raises(thiele.ThieleError, match="basis `partial` has no mortality"):
        load().eval("epv(pay, basis: partial)")


def test_a_library_is_warned_of_a_near_miss_but_may_use_its_importers_names():
    library = contract("basis shared {\n  interest: guaranteed_rate\n  mortality: am9\n}")
    (told,) = library.warnings
    assert "did you mean `am92`?" in told
