import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._fitting.penalty import pairwise_law
from mmljax._model.information import kaplan_meier_law
from mmljax._observations.data import Data
from mmljax._runtime.precision import evaluate
from tests.helpers import DATA, FAMILIES, SCHEMES, censored_sample, oracle_scheme
from tests.oracles import families as oracle

TRUTHS = {
    "weibull": mml.Weibull(1.7, 3.0),
    "lognormal": mml.LogNormal(0.8, 0.7),
    "exponential": mml.Exponential(3.0),
}


def table(name):
    return np.genfromtxt(DATA / f"{name}_logdet.csv", delimiter=",", names=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_kernel_matches_the_reference_table_and_mpmath(family):
    reference = table("type1")
    assert_allclose(
        mml.censored_log_determinant(reference["u"], family),
        reference[family],
        rtol=1e-10,
        atol=1e-10,
    )
    u = np.concatenate([np.linspace(-30, 30, 601), [-1e-9, 1e-9, -45, -300, 1e3]])
    expected = [
        float(oracle.exact_log_determinant(family, x)) if x > -100 or family != "weibull" else 2 * x
        for x in u
    ]
    assert_allclose(mml.censored_log_determinant(u, family), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_kernel_is_smooth(x64, family):
    u = np.array([-30, -7, -1e-7, 0, 0.5, 3.549, 3.551, 8.4, 8.6])
    slope = jax.grad(lambda x: mml.censored_log_determinant(x, family))
    for order, function, tolerance in ((1, slope, 1e-7), (2, jax.grad(slope), 1e-5)):
        step = mp.mpf("1e-8")
        with mp.workdps(60):
            expected = [
                float(mp.diff(lambda x: oracle.exact_log_determinant(family, x), x, order, h=step))
                for x in u
            ]
        assert_allclose(jax.jit(jax.vmap(function))(u), expected, rtol=0, atol=tolerance)


def test_the_papers_cubic_fails_only_under_heavy_censoring():
    u = np.log(-np.log1p(-np.array([0.5, 0.1, 0.05, 0.001])))
    error = np.abs(
        mml.censored_log_determinant(u, kernel="paper") - mml.censored_log_determinant(u)
    )
    assert np.all(error[:2] < 0.006)
    assert_allclose(error[2:], [0.09, 3.2], rtol=0.06)


@pytest.mark.parametrize("family", FAMILIES)
def test_type_two_matches_the_reference_table(family):
    n, m = table("type2")["n"], table("type2")["m"]
    params = mml.Weibull(1.0, 1.0) if family == "weibull" else mml.LogNormal(0.0, 1.0)
    count = np.stack([m, n - m], -1)
    matrix = mml.fisher_information(params, [1.0, 1.0], [1, 0], count=count, censoring=mml.TypeII())
    assert_allclose(np.log(np.linalg.det(matrix) / n**2), table("type2")[family], rtol=0, atol=1e-9)


def hessians(truth, time, event):
    """The autodiff Hessian of minus the log likelihood, for each single observation."""
    time, event = np.broadcast_arrays(time, event)
    return mml.observed_information(truth, time[:, None], event[:, None])


def nodes_up_to(truth, end):
    """Times, and the probability that each stands for."""
    law = truth.to_scipy()
    edges = np.linspace(np.log(law.ppf(1e-16)), np.log(min(end, law.isf(1e-16))), 41)
    x, weight = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    time = np.exp(edges[:-1, None] + half * (1 + x)).ravel()
    return time, (half * weight).ravel() * time * law.pdf(time)


def expected_hessian(truth, end):
    time, chance = nodes_up_to(truth, end)
    last = end if end < np.inf else 1.0
    chance = np.append(chance, truth.to_scipy().sf(end))
    return np.tensordot(
        chance, hessians(truth, np.append(time, last), np.arange(len(chance)) < len(time)), 1
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", TRUTHS)
def test_fisher_information_is_the_expected_hessian(family, scheme):
    truth, (time, event, declared) = TRUTHS[family], censored_sample(scheme)
    if scheme == "type2":
        # Sum the order statistics' densities: the first m fail, and the rest stand at the m-th.
        n, m = len(time), event.sum()
        nodes, chance = nodes_up_to(truth, np.inf)
        p = truth.to_scipy().cdf(nodes)
        density = [chance * stats.beta.pdf(p, i, n - i + 1) for i in range(1, m + 1)]
        both = (
            hessians(truth, np.append(nodes, 1), 1)[:-1],
            hessians(truth, np.append(nodes, 1), 0)[:-1],
        )
        expected = np.tensordot(sum(density), both[0], 1) + (n - m) * np.tensordot(
            density[-1], both[1], 1
        )
    else:
        data = oracle.Dataset("weibull", time, event, **oracle_scheme(scheme))
        masses = -np.diff([1, *data.remaining, 0])
        ends = [*data.ends, np.inf]
        expected = len(time) * sum(
            g * expected_hessian(truth, c) for g, c in zip(masses, ends, strict=True)
        )
    found = mml.fisher_information(truth, time, event, censoring=declared)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_fisher_information_under_random_censoring():
    truth, fraction = TRUTHS["weibull"], 0.6
    time, chance = nodes_up_to(mml.Weibull(1.7, 3.0 * fraction ** (1 / 1.7)), np.inf)
    scheme = mml.RandomCensoring(fraction)
    expected = sum(
        weight
        * np.tensordot(
            chance, mml.observed_information(truth, time[:, None], [event], censoring=scheme), 1
        )
        for event, weight in ((1, fraction), (0, 1 - fraction))
    )
    assert_allclose(
        mml.fisher_information(truth, [1.0], [1], censoring=scheme), expected, rtol=1e-8
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", FAMILIES)
def test_codelength_matches_the_oracle(family, scheme):
    time, event, declared = censored_sample(scheme)
    count = np.arange(12) % 3
    count[np.argsort(time)[6]] = 2
    data, params = (
        oracle.Dataset(family, time, event, count, **oracle_scheme(scheme)),
        TRUTHS[family],
    )
    point = oracle.point_of(params)
    parts = mml.codelength_parts(
        params, time, event, count=count, censoring=declared, prior=mml.HalfCauchyPrior(7.0)
    )
    assert_allclose(sum(parts), data.codelength(*point, "half_cauchy", 7.0), rtol=1e-10)
    assert_allclose(parts.detail, 1 - data.log_likelihood(*point), rtol=1e-12)


def test_codelength_of_the_docstring_example():
    time, params = [0.8, 1.9, 2.4, 3.5], mml.Weibull(1.5, 2.0)
    expected = oracle.Dataset("weibull", time).codelength(*oracle.point_of(params))
    assert_allclose(mml.codelength(params, time), expected, rtol=1e-12)


def test_both_censoring_laws_match_the_definition():
    rng = np.random.default_rng(1)
    time, event, count = (
        rng.integers(1, 7, (40, 15)),
        rng.random((40, 15)) < 0.5,
        rng.integers(0, 4, (40, 15)) / 2,
    )
    laws = evaluate(
        lambda data: [f(data.screen()) for f in (kaplan_meier_law, pairwise_law)],
        Data.of(time, event, count),
    )
    for row in range(40):
        ends, remaining = oracle.censoring_survival(time[row], event[row], count[row])
        for law in laws:
            mass = [law.mass[time[row] == end, row].sum() for end in ends]
            assert_allclose([*mass, law.uncensored[row]], -np.diff([1, *remaining, 0]), atol=1e-14)
