import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mmljax as mml
from mmljax._inference.forecast.counts import bounds_by_horizon, count_bounds
from mmljax._inference.forecast.moments import Moments, log_survival_of, moments_of
from mmljax._inference.forecast.request import ForecastRequest
from mmljax._inference.forecast.units import Units, by_age, in_panels
from mmljax._runtime.interpreter.listing import list_steps
from mmljax._runtime.precision import evaluate

TIME = np.array([210.0, 480, 530, 770, 905, 960, 400, 700, 1000])
EVENT, COUNT = np.arange(9) < 6, np.array([1, 1, 1, 1, 1, 1, 300, 200, 100])
AGES, ALIVE = TIME[6:], COUNT[6:]


def chances(law, horizon, ages=AGES):
    return -np.expm1(law.logsf(ages + horizon) - law.logsf(ages))


def assert_bounds(found, counts, tail=0.025, weights=None, slack=0.006):
    """Each bound is the quantile of simulated ``counts``, at a level within ``slack``."""
    for bound, level in ((found.lower, tail), (found.upper, 1 - tail)):
        levels = [level - slack, level + slack]
        low, high = np.quantile(counts, levels, weights=weights, method="inverted_cdf")
        assert low <= bound <= high


@pytest.mark.parametrize(
    ("units", "chance"),
    [
        ([12], [0.3]),
        ([3], [0.999]),
        ([20], [0.97]),
        ([1000], [0.998]),
        ([5000], [0.2]),
        ([10**9], [2e-9]),
        ([20, 3000], [0.999999, 0.001]),
        ([4] * 10, np.linspace(0.3, 0.99, 10)),
        ([500, 40, 7], [0.02, 0.5, 0.9]),
        ([9], [0.0]),
        ([9], [1.0]),
    ],
)
def test_quantiles_of_a_sum_of_trials(units, chance):
    units, p, exact = np.array(units, float), np.array(chance), np.ones(1)
    for size, own in zip(units, p, strict=True):
        exact = np.convolve(exact, stats.binom.pmf(np.arange(min(size, 1500) + 1), size, own))
    moments = Moments(*(np.array([units @ (p * (1 - p) ** k)]) for k in range(3)))
    for tail in (0.005, 0.05, 0.3):
        found = evaluate(count_bounds, moments, np.ones(1), units.sum(), tail)
        # It is exact for one age, and otherwise right at a level within 0.002.
        slack = 0.002 * (len(units) > 1)
        low, high = (
            np.searchsorted(exact.cumsum(), [tail + x, 1 - tail + x]) for x in (-slack, slack)
        )
        assert np.all((low <= found) & (found <= high))


def test_two_ages_keep_the_moments_of_a_panel():
    rng = np.random.default_rng(0)
    ages, count = rng.lognormal(0, 1, 64), rng.choice([0, 1, 1e6], 64)
    merged, length = evaluate(lambda x: in_panels(by_age(x), jnp.int32(4)), Units(ages, count))
    assert length == 8 and not merged.count[8:].any()
    for power in range(4):
        assert_allclose(merged.count @ merged.ages**power, count @ ages**power)


@pytest.mark.parametrize("shape", [0.4, 3, 300])
def test_many_ages_are_merged_only_as_far_as_is_harmless(shape):
    rng = np.random.default_rng(0)
    ages, count = rng.uniform(-0.2, 1, 1025), rng.choice([0.0, 1, 50], 1025)
    shapes, scales = shape * rng.lognormal(0, 0.1, 512), rng.lognormal(0, 0.1 / shape, 512)
    p = chances(stats.weibull_min(shapes, scale=scales), 0.1, ages[:, None])
    laws, weights = mml.Weibull(shapes, scales), np.full(512, 1 / 512)
    found = evaluate(moments_under, laws, weights, Units(ages, count), 0.1)
    variance = count @ (p * (1 - p))
    assert np.all(np.abs(found.mean - count @ p) < 0.01 * np.sqrt(variance))
    assert_allclose(found.variance, variance, rtol=0.02)


def moments_under(laws, *arguments):
    return moments_of(log_survival_of(laws), *arguments)


def test_weibull_bounds_are_those_of_the_matching_posterior():
    rng, shapes = np.random.default_rng(0), np.geomspace(0.1, 20, 2000)
    totals = (TIME / 1000) ** shapes[:, None] * COUNT
    profile = 6 * np.log(shapes / totals.sum(1)) + shapes * np.log(TIME[:6] / 1000).sum()
    share = totals[profile.argmax(), 6:].sum() / totals[profile.argmax()].sum()
    density = np.exp(profile) * shapes ** (share - 1)
    places = rng.choice(len(shapes), 200_000, p=density / density.sum())
    rate, shape = rng.gamma(6 + share / 2, 1 / totals.sum(1)[places]), shapes[places, None]
    gained = rate[:, None] * ((AGES / 1000 + 0.8) ** shape - (AGES / 1000) ** shape)
    result = mml.fit(TIME, EVENT, count=COUNT, prior="exposure")
    found = result.forecast(800)
    assert_bounds(found, rng.binomial(ALIVE, -np.expm1(-gained)).sum(1), slack=0.002)
    assert_allclose(found.expected, ALIVE @ chances(result.to_scipy(), 800))
    assert (found.units, found.horizon) == (600, 800)


def test_a_known_shape_gives_the_negative_binomial():
    result = mml.fit([*TIME[:6], 1000], EVENT[:7], count=[*COUNT[:6], 10**7], shape=1.0)
    found = result.forecast([500, 3000], 0.9)
    for place, share in enumerate((1 / 1.5, 1 / 4)):
        expected = stats.nbinom(6.5, share).ppf([0.05, 0.95])
        assert_array_equal([found.lower[place], found.upper[place]], expected)


@pytest.mark.parametrize(
    "options",
    [{"family": "lognormal"}, {"family": "weibull_cure"}, {"entry": np.full(6, 20.0)}],
    ids=["lognormal", "cure", "late entry"],
)
def test_with_ample_data_new_units_fail_as_a_binomial(options):
    time, upper = np.arange(6) * 100.0 + 20, np.append(np.arange(1, 6) * 100.0 + 20, np.inf)
    law = (
        stats.lognorm(0.8, scale=300) if "entry" not in options else stats.weibull_min(2, scale=300)
    )
    count = np.round(1e6 * (law.sf(time) - law.sf(upper)))
    result = mml.fit(time, upper=upper, count=count, prior="exposure", **options)
    found, chance = result.forecast(250, ages=0, count=200), result.cdf(250)
    assert_allclose(found.expected, 200 * chance)
    assert_allclose(
        [found.lower, found.upper], stats.binom(200, chance).ppf([0.025, 0.975]), atol=1
    )
    later = result.forecast([40, 300], ages=[-50, -400], count=[200, 900])
    assert_array_equal([later.expected[0], later.upper[0]], 0)
    assert_allclose([later.expected[1], later.upper[1]], [found.expected, found.upper])


def test_a_batch_has_each_datasets_own_forecast_in_any_unit_and_precision():
    time = np.stack([TIME, TIME * 1e6, TIME, TIME])
    time[2, 0] = np.nan
    event = np.stack([EVENT, EVENT, EVENT, EVENT & False])
    horizons = np.array([[300], [900]]) * [1, 1e6, 1, 1]
    alone = mml.fit(TIME, EVENT, count=COUNT).forecast([300, 900])

    def forecast(time):
        return mml.fit(time, event, count=COUNT).forecast(horizons)

    for found in (forecast(time), jax.jit(forecast)(jnp.asarray(time, np.float32))):
        for name in ("expected", "lower", "upper"):
            values = np.asarray(getattr(found, name))
            assert_allclose(values[:, :2].T, [getattr(alone, name)] * 2, rtol=1e-3)
            assert np.isnan(values[:, 2:]).all()
    slope = jax.grad(lambda x: forecast(x).expected[0, 0])(jnp.asarray(time, np.float32))
    step = np.eye(9)[0] * 1e-3
    above, below = (mml.fit(TIME + x, EVENT, count=COUNT).forecast(300) for x in (step, -step))
    assert_allclose(slope[0, 0], (above.expected - below.expected) / 2e-3, rtol=2e-3)
    assert not np.any(slope[1:])


def test_failures_mostly_before_the_first_inspection_still_get_bounds():
    time, upper, count = [0, 100, 200], [100, 200, np.inf], [[5, 1, 300], [5, 4, 300]]
    batch = mml.fit([time] * 2, upper=upper, count=count, prior="exposure").forecast(100)
    assert np.all((batch.lower <= batch.expected) & (batch.expected < batch.upper))


def test_a_regression_mixes_over_its_posterior():
    rng, load = np.random.default_rng(1), np.array([0, 1, 1, 0, 1, 1, 0, 1, 0.0])
    result = mml.regress(TIME, EVENT, count=COUNT, x={"load": load}, family="exponential")
    # Each load's rate has a gamma posterior, tilted by the root of the total hazard.
    exposure, failures = (np.bincount(load.astype(int), x) for x in (TIME * COUNT, EVENT))
    rates = rng.gamma(failures, 1 / exposure, (200_000, 2))
    counts = rng.binomial(ALIVE, -np.expm1(-2000 * rates[:, load[6:].astype(int)])).sum(1)
    found = result.forecast(2000)
    assert_bounds(found, counts, weights=np.sqrt(rates @ exposure))
    assert_allclose(found.expected, ALIVE @ result.at({"load": load[6:]}).cdf(2000))
    again = result.forecast(2000, ages=AGES, count=ALIVE, x={"load": load[6:]})
    assert_allclose(again.to_frame(), found.to_frame())
    with pytest.raises(ValueError, match="give x"):
        result.forecast(2000, ages=0)
    lots = np.where(np.arange(9) == 8, "b", "a")
    with pytest.raises(mml.DataError, match="with pool"):
        mml.regress(TIME, EVENT, count=COUNT, x={"lot": lots}).forecast(100)


def test_removing_a_mode_does_not_bring_its_failures_back():
    result = mml.fit_modes(TIME, [*"ababab", None, None, None], count=COUNT)
    laws = {name: x.to_scipy() for name, x in result.modes.items()}
    both = 1 - (1 - chances(laws["a"], 500)) * (1 - chances(laws["b"], 500))
    found = result.forecast(500)
    assert_allclose(found.expected, ALIVE @ both)
    assert found.lower < found.expected < found.upper
    assert result.without("a")._units.failed.sum() == 6


def test_pooled_groups_each_get_one_and_so_does_their_total():
    lots = np.array([*"aabbab", "a", "b", "c"])
    result = mml.pool(TIME, EVENT, count=COUNT, group=lots)
    each, total = result.forecast(500), result.forecast([500, 0], total=True)
    assert_array_equal(each.units, ALIVE)
    assert_allclose(each.expected, ALIVE * chances(result.params.to_scipy(), 500))
    assert_allclose(total.expected, [each.expected.sum(), 0])
    assert (
        each.lower.sum() <= total.lower[0] < total.expected[0] < total.upper[0] < each.upper.sum()
    )
    # With units in one group only, the total is that group's.
    one = {"ages": AGES[:, None], "count": [[300], [0], [0]]}
    only = result.forecast([500, 0], total=True, **one)
    assert_allclose(
        [only.lower[0], only.upper[0]], [each.lower[0], each.upper[0]], atol=1, rtol=0.1
    )


def test_the_work_of_a_long_list_of_horizons_is_counted_in_full(x64):
    def bounds(horizons, shared):
        units = Units(jnp.ones(1), jnp.ones(1))
        return bounds_by_horizon(lambda ages, _: -ages, jnp.ones(1), units, horizons, shared)

    requests = (ForecastRequest.of(np.ones(n), (), 0.95, "two-sided") for n in (60, 600))
    short, long = (list_steps(jax.make_jaxpr(bounds)(x.horizons, x.shared)).work for x in requests)
    assert long > 9 * short


def test_a_long_list_has_the_answers_of_a_short_one():
    result, horizons = mml.fit(TIME, EVENT, count=COUNT), np.arange(40) * 50.0
    short, long = (result.forecast(x).to_frame() for x in (horizons[-3:], horizons))
    assert_allclose(long[-3:], short)


def test_sides_tables_and_the_plot():
    result = mml.fit(TIME, EVENT, count=COUNT)
    both = result.forecast([800, 0, np.inf], 0.9)
    lower, upper = (result.forecast(800, side=x) for x in ("lower", "upper"))
    assert (lower.lower, lower.upper, upper.lower, upper.upper) == (
        both.lower[0],
        600,
        0,
        both.upper[0],
    )
    assert both.to_frame().iloc[1:, 2:].values.tolist() == [[0] * 3, [600] * 3]
    assert "90% two-sided" in repr(both) and lower.to_dict()["side"] == "lower"
    curve = result.forecast([900, 0, 300])
    line = mml.plot_forecast(curve, Figure().subplots()).get_lines()[0]
    assert_array_equal(line.get_xydata(), np.c_[curve.horizon, curve.expected][[1, 2, 0]])
    assert mml.fit(TIME).forecast(100).to_dict()["upper"] == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"horizon": -1}, "horizon must be zero or more"),
        ({"horizon": np.nan}, "horizon must be"),
        ({"horizon": []}, "empty"),
        ({"count": 5}, "Give ages too"),
        ({"ages": [1, 2], "count": [1, 2, 3]}, "last axis of units"),
        ({"ages": [1, np.nan]}, "ages must be finite"),
        ({"ages": 1, "count": -2}, "count must be"),
        ({"level": 0.99999}, "beyond 0.999"),
        ({"ages": pd.Series([1, 2]), "count": pd.Series([3, 4], [1, 0])}, "order|index"),
    ],
)
def test_bad_requests_name_their_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        mml.fit(TIME, EVENT, count=COUNT).forecast(**{"horizon": 100} | arguments)
