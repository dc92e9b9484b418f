import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmljax as mml
from benchmarks.accuracy.networks import simulated
from mmljax._model.network import codelength as chunks
from tests.helpers import central_difference
from tests.oracles import windows as window_oracle

RNG = np.random.default_rng(0)
X = RNG.normal(size=(7, 2))
WEIGHTS = [RNG.normal(0, 0.5, (3, 2)), RNG.normal(0, 0.4, (2, 3))]
LOG_WIDTHS, OFFSET = np.array([-0.3, -0.8]), np.array([0.9, -0.4])
COUNT = np.array([1, 2, 1, 0.5, 1, 3, 1])
# Every test ends at 3.
TIME = np.array([0.6, 1.1, 1.9, 2.5, 2.8, 3, 3])
EVENT = TIME < 3
ROWS = {"time": TIME, "event": EVENT, "count": COUNT, "x": X, "offset": OFFSET}


def two_layers(weights, row):
    return weights[1] @ jnp.tanh(weights[0] @ row)


NETWORK = Partial(two_layers, WEIGHTS)


def slopes(function, point):
    return np.stack([central_difference(function, point, x) for x in np.eye(len(point))], -1)


def expected_length(log_likelihood, information, weights=WEIGHTS, blocks=(slice(None),)):
    """The formula, from the rows' log likelihoods and one unit's information, in NumPy."""
    flat = np.concatenate([x.ravel() for x in weights])
    widths = np.repeat(np.exp(LOG_WIDTHS), [x.size for x in weights])

    def points(flat):
        return np.tanh(X @ flat[:6].reshape(3, 2).T) @ flat[6:].reshape(2, 3).T + OFFSET

    each = np.array([information(row, point) for row, point in enumerate(points(flat))])
    jacobians = slopes(points, flat) * widths
    matrix = np.eye(12) + np.einsum("n,nai,nab,nbj->ij", COUNT, jacobians, each, jacobians)
    volume = sum(np.linalg.slogdet(matrix[x, x])[1] for x in blocks)
    return -COUNT @ log_likelihood(*points(flat).T) + (np.sum((flat / widths) ** 2) + volume) / 2


def watched_throughout(law_at, entry):
    """The mean square of the log hazard's gradient, over the failures between entry and 3."""

    def information(row, point):
        def integrand(time):
            law = law_at(*point)
            score = slopes(lambda x: law_at(*x).logpdf(time) - law_at(*x).logsf(time), point)
            return np.einsum("ti,tj,t->ijt", score, score, law.pdf(time) / law.sf(entry[row]))

        def in_log_time(x):
            return integrand(np.exp(x)) * np.exp(x)

        return integrate.fixed_quad(in_log_time, np.log(entry[row] + 1e-14), np.log(3), n=200)[0]

    def log_likelihood(*point):
        law = law_at(*point)
        return np.where(EVENT, law.logpdf(TIME), law.logsf(TIME)) - law.logsf(entry)

    return log_likelihood, information


LAWS = {
    "weibull": lambda location, s: stats.weibull_min(np.exp(-s), scale=np.exp(location)),
    "gamma": lambda location, s: stats.gamma(np.exp(-2 * s), scale=np.exp(location + 2 * s)),
}
WEIBULL = watched_throughout(LAWS["weibull"], np.zeros(7))


def length(*arguments, **options):
    return mml.network_codelength(*arguments, **ROWS | options)


def test_the_codelength_of_any_law_with_late_entry():
    entry = np.array([0, 0.5, 0, 2, 0, 0, 1])
    expected = expected_length(*watched_throughout(LAWS["gamma"], entry))
    assert_allclose(length(NETWORK, LOG_WIDTHS, entry=entry, family="gamma"), expected, rtol=1e-6)


def test_the_codelength_of_inspected_units():
    time, upper = np.array([0, 0, 1, 2, 2, 3, 3.0]), np.array([1, 1, 2, 3, 3, np.inf, np.inf])

    def information(_, point):
        def chances(point):
            return -np.diff([1, *LAWS["weibull"](*point).sf([1, 2, 3]), 0])

        change = slopes(chances, point)
        return change.T @ (change / chances(point)[:, None])

    def log_likelihood(*point):
        return window_oracle.row_log_likelihoods("weibull", *point, time, upper)

    found = length(NETWORK, LOG_WIDTHS, time=time, event=None, upper=upper)
    assert_allclose(found, expected_length(log_likelihood, information), rtol=1e-8)


def test_blocks_chunks_and_minibatches(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_ROWS", 3)
    # Blocks of at most 4 keep each matrix's rows whole: two rows of the first, one of the second.
    blocks = [slice(*x) for x in ((0, 4), (4, 6), (6, 9), (9, 12))]
    found = length(NETWORK, LOG_WIDTHS, count=COUNT / 5, total=COUNT.sum(), block_size=4)
    assert_allclose(found, expected_length(*WEIBULL, blocks=blocks), rtol=1e-8)
    assert found > expected_length(*WEIBULL)


def test_the_gradient_is_the_values_and_a_faulty_dataset_adds_none():
    weights = [jnp.asarray(x, np.float32) for x in WEIGHTS]

    def total(weights, times):
        lengths = jax.vmap(lambda x: length(Partial(two_layers, weights), LOG_WIDTHS, time=x))(
            times
        )
        return jnp.nansum(lengths), lengths

    times = np.array([TIME, TIME * np.nan], np.float32)
    gradient, lengths = jax.jit(jax.grad(total, has_aux=True))(weights, times)
    assert lengths.dtype == np.float32
    assert_allclose(lengths, [expected_length(*WEIBULL), np.nan], rtol=1e-5)
    way = [RNG.normal(size=x.shape) for x in WEIGHTS]

    def moved(step):
        return expected_length(*WEIBULL, [x + step * d for x, d in zip(WEIGHTS, way, strict=True)])

    slope = sum(np.sum(np.asarray(x) * d) for x, d in zip(gradient, way, strict=True))
    assert_allclose(slope, central_difference(moved, 0, 1, 1e-4), rtol=1e-4)


def test_units_padding_the_widest_prior_and_a_changed_closure():
    gain = [1.0]
    network = Partial(lambda weights, row: gain[0] * two_layers(weights, row), WEIGHTS)
    plain = length(network, LOG_WIDTHS)
    assert_allclose(plain, expected_length(*WEIBULL), rtol=1e-8)
    in_seconds = length(network, LOG_WIDTHS, time=TIME * 3600, offset=OFFSET + np.log([3600, 1]))
    assert_allclose(in_seconds, plain + COUNT @ EVENT * np.log(3600))
    capped = length(network, np.array([1.7, -0.8]), widest=np.exp(-0.3))
    assert_allclose(capped, plain + 2)
    count, holed = COUNT * (np.arange(7) > 0), np.where(np.arange(7)[:, None] > 0, X, np.nan)
    assert length(network, -1.0, count=count, x=holed) == length(network, -1.0, count=count)
    with pytest.raises(mml.DataError, match="Row 0: A covariate is missing"):
        length(network, LOG_WIDTHS, x=holed)
    gain[0] = 0.0
    # With nothing to learn from the data, the weights cost only their size.
    size = sum(np.sum(x * x) for x in WEIGHTS) / 2
    assert_allclose(length(network, 0.0), size - COUNT @ WEIBULL[0](*OFFSET))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": lambda row: row}, "Partial"),
        ({"log_widths": np.zeros(3)}, "each of the network's 2 arrays"),
        ({"family": "weibull_cure", "offset": None}, "2 output.* has 3"),
        ({"family": "weibull_threshold"}, "family='weibull'"),
        ({"time": TIME[:, None], "event": None, "count": None}, "one dataset"),
        ({"x": X[1:]}, "a row for each of the 7 times"),
        ({"time": -TIME}, "Row 0 .* negative"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mml.network_codelength(**{"network": NETWORK, "log_widths": 0.0} | ROWS | changes)


QUICKLY = {"batch_size": 128, "steps": 300}


def curved(units, seed, effect=1.0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"volts": rng.uniform(200, 240, units), "line": rng.choice([*"abc"], units)})
    scale = 1000 * np.exp(effect * (0.5 * (x.line == "b") - ((x.volts - 220) / 12) ** 2))
    life = (scale * rng.weibull(3, units)).to_numpy()
    return np.minimum(life, 1200), life < 1200, x, scale.to_numpy()


@pytest.fixture(scope="module")
def trained():
    time, event, x, _ = curved(300, 1)
    return mml.fit_network(time, event, x=x, **QUICKLY)


def held_out_loss(result, effect):
    """Nats a unit, against the true law."""
    time, event, x, scale = curved(4000, 2, effect)
    laws = (mml.Weibull(3, scale), result.at(x))
    return np.subtract(*(mml.log_likelihood(law, time, event) for law in laws)) / 4000


def test_a_network_finds_curvature_and_none_in_noise(trained):
    assert held_out_loss(trained, 1) < 0.06
    assert 5 < trained.effective_parameters < 20
    time, event, x, _ = curved(300, 1, effect=0)
    on_noise = mml.fit_network(time, event, x=x, **QUICKLY)
    assert held_out_loss(on_noise, 0) < 0.02
    assert on_noise.effective_parameters < 5


def test_a_result_reports_its_own_likelihood_in_any_units(trained):
    time, event, x, _ = curved(300, 1)
    law = trained.at(x)
    scipy = law.to_scipy()
    assert_allclose(
        trained.log_likelihood, np.where(event, scipy.logpdf(time), scipy.logsf(time)).sum()
    )
    other = x.assign(volts=x.volts * 1e3 + 1e9)
    converted = mml.fit_network(time * 60, event, x=other, **QUICKLY)
    assert_allclose(converted.at(other).scale, 60 * law.scale, rtol=1e-4)
    assert_allclose(converted.codelength, trained.codelength + event.sum() * np.log(60), atol=1e-3)


def test_a_result_honours_labels_and_survives_pickle_and_jit(trained):
    x = curved(300, 1)[2]
    scale = trained.at(x).scale
    assert trained.names == ["volts", "line[b]", "line[c]"]
    assert_allclose(pickle.loads(pickle.dumps(trained)).at(x[["line", "volts"]]).scale, scale)
    one = jax.jit(lambda result, volts: result.at({"volts": volts, "line": x.line[0]}).scale)
    assert_allclose(one(trained, x.volts[0]), scale[0], rtol=1e-4)
    with pytest.raises(mml.DataError, match="no level 'd'"):
        trained.at({"volts": 220, "line": "d"})


def test_a_linear_module_in_single_precision_has_the_parameters_of_a_regression():
    time, _, x, _ = curved(300, 3)
    module = eqx.nn.Linear(1, "scalar", use_bias=False, key=jax.random.key(0))
    rows = {"x": {"b": x.line == "b"}, "family": "lognormal"}
    result = mml.fit_network(jnp.asarray(time, np.float32), **rows, network=module, steps=190)
    assert result.codelength.dtype == np.float32
    assert len(result.history) == 190
    assert 2.8 < result.effective_parameters < 3
    means = np.log(time[x.line != "b"]).mean(), np.log(time[x.line == "b"]).mean()
    assert_allclose(result.at({"b": [0, 1]}).mu, means, atol=0.03)


def test_training_refuses_what_it_cannot_use():
    time, event, x, _ = curved(300, 1)
    with pytest.raises(mml.DataError, match="Column 'one': A covariate is constant"):
        mml.fit_network(time, event, x=x.assign(one=1.0))
    with pytest.raises(mml.DataError, match="Row 4, column 'volts'"):
        mml.fit_network(time, event, x=x.assign(volts=x.volts.drop(4)))
    with pytest.raises(mml.DataError, match="no failures"):
        mml.fit_network(time, 0 * event, x=x)
    with pytest.raises(TypeError, match="network_codelength"):
        jax.jit(lambda time: mml.fit_network(time, x=x))(time)
    with pytest.raises(TypeError, match=r"its inputs are \['volts', 'line\[b\]'"):
        mml.fit_network(time, event, x=x, network=NETWORK)


def test_on_a_few_linear_rows_the_hidden_layer_does_not_pay():
    seen, new = simulated("linear", 150, 6, 0.6, np.random.default_rng([1, 5, 0]))
    fits = (f(seen.time, seen.event, x=seen.x) for f in (mml.fit_network, mml.regress))
    network, linear = (mml.log_likelihood(x.at(new.x), *new[:2]) / len(new.x) for x in fits)
    assert network > linear - 0.02
