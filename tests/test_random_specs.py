"""The generator keeps its promises, and identities hold on the specs that it writes."""

import pytest
from generator import FEATURES, faulty_spec, random_book, random_spec
from support import contract

import thiele

BOOK_FEATURES = {"in_force", "unwritten"}


def test_a_seed_settles_the_spec_and_the_book():
    assert random_spec(5) == random_spec(5)
    assert random_spec(5).text != random_spec(6).text
    assert random_book(random_spec(5), 1, 20).equals(random_book(random_spec(5), 1, 20))


def test_every_feature_is_used():
    used = set().union(*(random_spec(seed).features for seed in range(300)))
    assert used == set(FEATURES) - BOOK_FEATURES


@pytest.mark.parametrize(
    ("feature", "word"),
    [
        ("accounts", "account "),
        ("spot", "spot "),
        ("by_year", "by year"),
        ("solves", "solve "),
        ("elapsed", "^elapsed"),
    ],
)
def test_a_feature_can_be_switched_off(feature, word):
    assert any(word in random_spec(seed).text for seed in range(100))
    assert not any(word in random_spec(seed, without={feature}).text for seed in range(100))


def test_a_misspelt_feature_is_refused():
    with pytest.raises(ValueError, match="no such features: acounts"):
        random_spec(0, without={"acounts"})


@pytest.mark.parametrize("seed", range(25))
def test_identities_of_a_random_spec(seed):
    spec = random_spec(seed, without={"approximations"})
    valued = contract(spec.text)
    summary = valued.value()
    tolerance = 1e-9 * sum(map(abs, summary.epv.values()))
    assert sum(summary.probability_by_state.values()) == pytest.approx(1, abs=1e-9)
    assert valued.eval("epv(net_loss)") == pytest.approx(0, abs=tolerance)
    assert valued.eval("surplus(2, actual: pricing)") == pytest.approx(0, abs=tolerance)
    parts = valued.eval("variance(claim) + variance(regular) - 2 * covariance(claim, regular)")
    assert valued.eval("variance(claim - regular)") == pytest.approx(parts, rel=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_a_planted_mistake_is_an_error_with_its_place(seed):
    spec = faulty_spec(seed)
    with pytest.raises(thiele.ThieleError, match=r"test\.contract:\d+:\d+: error: "):
        contract(spec.text).value()
