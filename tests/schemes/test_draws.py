"""Each test of a law has a false-alarm rate of 1e-6 or less."""

import ast
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import dhboot
from dhboot.contracts.draws import stream_key
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws, permutations, streams
from dhboot.schemes import distributions
from dhboot.schemes.independent import Independent, multipliers
from dhboot.schemes.weights.blocks import Runs
from dhboot.schemes.weights.exhaustive import AllCounts
from dhboot.schemes.weights.pairs import FixedTotal

KEY, N = stream_key(0, "test"), 5000
ONE = np.array([0, N])
EVERY_KIND = [
    FixedTotal(KEY, ONE, np.array([N])),
    FixedTotal(KEY, ONE, np.array([N]), whole=False),
    FixedTotal(KEY, np.array([0, 7, 2100, N]), np.array([7, 2093, 2900])),
    Independent(distributions.poisson(), KEY),
    *(multipliers(name, KEY) for name in distributions.MULTIPLIERS),
    *(Runs(KEY, N, 30, style) for style in range(3)),
]


def rows(first, last):
    return Tile(first, np.empty((last - first, 0)))


@pytest.mark.parametrize("kind", EVERY_KIND)
@settings(max_examples=8, deadline=None, derandomize=True)
@example(100, 4000, 1)
@given(st.integers(0, N - 1), st.integers(1, N), st.sampled_from([1, 3]))
def test_a_draw_depends_on_replicate_and_row_alone(kind, first, length, width):
    last, batch = min(first + length, N), np.arange(5, 140)
    whole = kind.draw(rows(0, N), np.arange(140))[5:, first:last]
    assert np.array_equal(kind.draw(rows(first, last), batch), whole)
    terms = np.random.default_rng(0).normal(size=(last - first, width))
    assert np.allclose(kind.sums(rows(first, last), batch, terms), whole @ terms)
    marks = np.random.default_rng(1).random((4, last - first)) < [[0], [0.3], [0.9], [1]]
    chosen = np.arange(0, last - first, 97)
    totals, own = kind.marked_weights(rows(first, last), batch, marks, chosen)
    assert np.allclose(totals, whole @ marks.T)
    assert np.array_equal(own, whole[:, chosen])


def test_the_generator_is_splitmix64():
    # The reference implementation's first outputs from the state 1234567.
    words = [int(streams.word(np.uint64(1234567), i)) for i in range(2)]
    assert words == [6457827717110365317, 3203168211198807973]


@pytest.mark.parametrize(("n", "total"), [(7, 7), (3000, 3000), (50, 100_000), (70_000, 70_000)])
def test_counts_are_multinomial(n, total):
    count = 4000 if n < 10_000 else 300
    weights = FixedTotal(KEY, np.array([0, n]), np.array([total])).draw(
        rows(0, n), np.arange(count)
    )
    assert (weights.sum(axis=1) == total).all()
    for size in (1, n // 3, n - 1):
        law, sums = stats.binom(total, size / n), weights[:, :size].sum(axis=1)
        spread = law.cdf(sums - 1) + np.random.default_rng(1).random(count) * law.pmf(sums)
        assert stats.kstest(spread, "uniform").pvalue > 1e-7


def test_shares_are_dirichlet():
    weights = FixedTotal(KEY, ONE, np.array([N]), whole=False).draw(rows(0, N), np.arange(2000))
    assert np.allclose(weights.sum(axis=1), N)
    for size in (1, 1500):
        shares = weights[:, :size].sum(axis=1) / N
        assert stats.kstest(shares, stats.beta(size, N - size).cdf).pvalue > 1e-7


def test_normals_are_normal_into_the_tails():
    z = distributions.gaussian(KEY, np.arange(400), np.arange(N)).ravel()
    edges = np.array([-np.inf, -4, -3.65, -3, -2, -1, 0, 0.3, 1, 2, 3, 3.65, 4, np.inf])
    expected = len(z) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 1e-6


@pytest.mark.parametrize("name", distributions.MULTIPLIERS)
def test_multipliers_are_standard_and_uncorrelated(name):
    v = multipliers(name, KEY).draw(rows(0, N), np.arange(200))
    for centred in (v, v * v - 1, v[1:] * v[:-1], v[:, 1:] * v[:, :-1]):
        assert abs(centred.mean()) <= 5.5 * centred.std() / centred.size**0.5


def test_every_subset_is_equally_likely():
    places = permutations.shuffled(KEY, np.arange(60_000), np.arange(7), 7)
    assert (np.sort(places, axis=1) == np.arange(7)).all()
    seen = np.unique((places < 3) @ 2 ** np.arange(7), return_counts=True)[1]
    assert len(seen) == len(list(combinations(range(7), 3)))
    assert stats.chisquare(seen).pvalue > 1e-6


def test_count_vectors_come_once_each_in_gray_code_order():
    scheme = AllCounts(np.array([6]))
    vectors = scheme.draw(rows(0, 6), np.arange(462))
    assert len(np.unique(vectors, axis=0)) == 462
    assert all(np.abs(a - b).sum() == 2 for a, b in pairwise(vectors))
    assert np.allclose(scheme.probabilities(462), stats.multinomial(6, [1 / 6] * 6).pmf(vectors))


def test_no_kernel_imports_another():
    """Numba's cache would miss a change to it."""
    for file in (Path(dhboot.__file__).parent / "kernels").glob("*.py"):
        tree = ast.parse(file.read_text())
        imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        assert {m for m in imported if m.startswith("dhboot.kernels")} <= {
            "dhboot.kernels.jit",
            "dhboot.kernels.streams",
        }


@pytest.mark.parametrize("law", [stats.beta(0.5, 1.5), stats.lognorm(1), stats.poisson(2)])
def test_tabulated_weights_are_the_laws_own_quantiles(law):
    exact = law.ppf(draws.uniforms(KEY, np.arange(8), np.arange(N))) / law.mean()
    assert np.allclose(
        distributions.UnitMean.of(law)(KEY, np.arange(8), np.arange(N)), exact, atol=1e-5
    )
