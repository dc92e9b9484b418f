"""Changed variables, users' own objects and JAX's settings."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._numerics import gamma_draws, uniforms
from mmljax._runtime import user_classes
from tests.helpers import TRUTH, counting_compilations, first_time, run_python


def samples(seed=0):
    """What the studies below draw, by the formula in the docs."""
    key = jax.random.wrap_key_data(np.array(divmod(seed, 2**32), np.uint32), impl="threefry2x32")
    return mml.simulate(jax.random.fold_in(key, 0), TRUTH, 5, 100)[0]


def study(estimator, **options):
    options = {"replicates": 100, "metrics": ["bias"]} | options
    return mml.monte_carlo(TRUTH, 5, {"mine": estimator}, **options).rows[-1]["value"]


def test_a_study_sees_changed_variables_and_compiles_only_for_a_new_structure(tmp_path):
    factor, weights, limit, place, time = 1.0, np.ones(5), 9.0, 0, samples()

    def mine(time, event):
        return {"y": factor * (time @ weights) + time[place]}

    def drop(time, event):
        return time[1] > limit

    def expected():
        return np.mean((factor * time @ weights + time[:, place])[time[:, 1] <= limit])

    assert_allclose(study(mine, drop=drop, checkpoint=tmp_path / "study.json"), expected())
    factor, limit, weights[2] = 5.0, 1.0, -3.0
    with counting_compilations() as seen:
        assert_allclose(study(mine, drop=drop), expected())
    assert seen == []
    with pytest.raises(ValueError, match="other results"):
        study(mine, drop=drop, checkpoint=tmp_path / "study.json")
    place = 3
    assert_allclose(study(mine, drop=drop), expected())


def test_a_study_sees_a_changed_prior_and_takes_jax_arrays_as_options():
    def prior(params):
        return -rate * params.scale

    with counting_compilations() as seen:
        for rate, shape in ((1.0, 1.0), (4.0, 3.0)):
            seen.clear()
            found = study(mml.Estimator(prior=prior, shape=jnp.array(shape)))
            # Where the codelength's slope in the scale vanishes.
            roots = [
                np.roots([rate, 5 * shape - 1, *[0] * int(shape - 1), -shape * total])
                for total in (samples() ** shape).sum(1)
            ]
            assert_allclose(
                found + 1, np.mean([x[np.isreal(x)].real.max() for x in roots]), rtol=1e-8
            )
    assert len(seen) <= 1
    unit = mml.Estimator(prior=mml.HalfCauchyPrior(jnp.array(2.0)), shape=1.0)
    assert_allclose(
        study(unit) + 1,
        mml.fit(samples(), prior=mml.HalfCauchyPrior(2), shape=1).params.scale.mean(),
    )


def test_networks_and_dataclasses_are_estimators(tmp_path):
    class Network(eqx.Module):
        weights: jax.Array

        def __call__(self, time, event):
            return {"y": self.weights.astype(time.dtype) @ time}

    @dataclasses.dataclass
    class Pick:
        places: list

        def __call__(self, time, event):
            return {"y": sum(time[i] for i in self.places)}

    network, path = Network(jnp.arange(5.0)), tmp_path / "study.json"
    assert_allclose(study(network, checkpoint=path), np.mean(samples() @ np.arange(5)))
    assert_allclose(study(Pick([1, 2])), samples()[:, 1:3].sum(1).mean())
    assert mml.monte_carlo(TRUTH, 5, network, replicates=100).rows[0]["estimator"] == "Network"
    with pytest.raises(ValueError, match="differs in entries"):
        study(Network(jnp.ones(5)), checkpoint=path)


def test_a_family_that_reads_a_changed_variable(monkeypatch):
    # Put back afterwards, so that other tests keep their programs.
    monkeypatch.setattr(user_classes, "_edition", user_classes.edition())

    class Shifted(mml.LogNormal):
        standard_log_pdf = staticmethod(lambda w: jax.scipy.stats.norm.logpdf(w - shift))
        standard_quantile = staticmethod(lambda p: jax.scipy.special.ndtri(p) + shift)

    time = samples()[0]
    for shift in (0.0, 1.0):
        fitted = mml.fit(time, family=Shifted, method="ml").params
        assert_allclose(fitted.mu, np.log(time).mean() - shift * np.log(time).std())
        assert_allclose(Shifted(0.0, 1.0).quantile(0.5), np.exp(shift))
        expected = stats.lognorm(1, scale=np.exp(shift)).logpdf(time).sum()
        assert_allclose(mml.log_likelihood(Shifted(0.0, 1.0), time), expected)


@pytest.mark.parametrize(
    ("headings", "advice"),
    [
        (["hours", "failed"], "fit(table['hours'], table['failed'])"),
        (["Status", "Time", "qty"], "fit(table['Time'], table['Status'], count=table['qty'])"),
        (["x", "censored"], "fit(table['x'], table['censored'] == 0)"),
        (["x"], "fit(table['x'])"),
    ],
)
def test_a_table_of_one_dataset_is_not_taken_for_a_batch(headings, advice):
    table = pd.DataFrame(1 + np.arange(4.0 * len(headings)).reshape(4, -1), columns=headings)
    for function in (mml.fit, mml.select, mml.kaplan_meier):
        with pytest.raises(mml.DataError) as caught:
            function(table)
        assert advice in str(caught.value)


@pytest.mark.parametrize("headings", [None, [f"time_{i}" for i in range(5)]])
def test_a_table_of_datasets_is_still_a_batch(headings):
    found = mml.fit(
        pd.DataFrame(samples()[:3], columns=headings), family="exponential", method="ml"
    )
    assert_allclose(found.params.scale, samples()[:3].mean(1))


def test_a_seeds_stream_ignores_jaxs_settings():
    expected = samples(2**32 + 1)
    days, died = mml.load_dataset("pbc_group4")
    posterior = mml.koziol_green(days / 1000, died)
    draws = posterior.sample(3, 5)
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert_allclose(samples(2**32 + 1), expected, rtol=1e-14)
        assert_allclose(study(first_time, seed=2**32 + 1), expected[:, 0].mean())
        assert_allclose(posterior.sample(3, 5), draws, rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_streams_are_jaxs_default_ones(x64, dtype):
    def both(key):
        ours = [
            uniforms.half_open_uniform(key, (3, 4), dtype),
            gamma_draws._normal(key, (9,), dtype),
        ]
        theirs = [jax.random.uniform(key, (3, 4), dtype), jax.random.normal(key, (9,), dtype)]
        keys = [jax.random.key_data(split(key, 3)) for split in (uniforms.split, jax.random.split)]
        return [*ours, keys[0]], [*theirs, keys[1]]

    for ours, theirs in zip(*jax.jit(both)(jax.random.key(7)), strict=True):
        assert_allclose(ours, theirs, rtol=8 * np.finfo(dtype).eps, atol=0)


def test_debug_nans_leaves_errors_and_statuses_alone():
    with jax.debug_nans(True), jax.debug_infs(True):
        for time in ([2.0, 2.0], jnp.array([2.0, 2.0])):
            with pytest.raises(mml.DataError, match="all equal"):
                mml.fit(time, method="menon")
        assert not mml.fit(np.ones((3000, 20)), method="menon").ok.any()


def test_lbfgs_leaves_the_warning_filters_alone():
    code = """
import warnings
from concurrent.futures import ThreadPoolExecutor
from mmljax._numerics.lbfgs import _solver_class
warnings.simplefilter("error", DeprecationWarning)
with ThreadPoolExecutor(3) as pool:
    imports = [pool.submit(_solver_class) for _ in range(3)]
    warnings.filterwarnings("always", "mine")
print(imports[2].result().__name__)
print(next(x[0] for x in warnings.filters if x[2] is DeprecationWarning))
print(any(x[1] and getattr(x[1], "pattern", "") == "mine" for x in warnings.filters))
"""
    assert run_python(code).split() == ["LBFGS", "error", "True"]


def test_a_first_use_inside_jit_is_compiled_once():
    code = """
import jax, jax.numpy as jnp, mmljax as mml
traces = []
@jax.jit
def shape(time):
    traces.append(time)
    return mml.fit(time, method="menon").params.shape
for _ in range(2):
    shape(jnp.array([1.0, 2.0, 4.0]))
print(len(traces))
"""
    assert run_python(code).split() == ["1"]
