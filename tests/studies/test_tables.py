"""What a study's table says of logs, of unbounded intervals, and of awkwardly named parameters."""

import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._inference.intervals.far_logs import logs_along
from tests.helpers import first_time

KEY = jax.random.fold_in(jax.random.key(0), 0)
WALD, Z = mml.Estimator("ml", interval="wald", level=0.999999), stats.norm.isf(5e-7)


class Rate(mml.Distribution):
    """An exponential law, whose ``level`` is the 2,500th power of its rate."""

    level: float

    def logsf(self, time):
        return -(self.level**4e-4) * time

    def logpdf(self, time):
        return 4e-4 * jnp.log(self.level) + self.logsf(time)

    def coordinates(self):
        return (4e-4 * jnp.log(self.level),)

    @classmethod
    def from_coordinates(cls, log_rate):
        return cls(jnp.exp(2500 * log_rate))

    @classmethod
    def start(cls, location, spread):
        return cls(jnp.ones_like(location))

    def log_prior(self):
        return 0 * self.level


def test_a_log_has_a_finite_interval_where_its_parameter_overflows(tmp_path):
    path = tmp_path / "c.json"
    options = {"quantities": ["log level", "level", "log B10"], "metrics": "bias", "replicates": 40}
    study = mml.monte_carlo(Rate(1.0), 250, WALD, checkpoint=path, **options)
    # The log of an exponential's rate has the standard error 1 / sqrt(n).
    lengths = [study.row(quantity=x, metric="length")["value"] for x in options["quantities"]]
    assert_allclose(lengths, np.array([2500, np.inf, 1]) * 2 * Z / np.sqrt(250), rtol=1e-5)
    logs = -2500 * np.log(mml.simulate(KEY, Rate(1.0), 250, 40)[0].mean(1))
    assert study.row(quantity="level", metric="length")["used"] == 40
    overflowing = np.mean(logs + 2500 * Z / np.sqrt(250) > np.log(np.finfo(float).max))
    assert study.row(quantity="level", metric="unbounded")["value"] == overflowing
    assert not study.where(quantity="log level", metric="unbounded").rows
    assert "too large for a float" in repr(study) and "never reached" not in repr(study)

    stored = json.loads(path.read_text())
    for tally in (stored["cells"][0][x] for x in ("probe", "tally")):
        tally["sums"][tally["labels"].index(["ml", "log level", "length", False])][1] = "inf"
        kept = [i for i, label in enumerate(tally["labels"]) if "if any" not in label[2]]
        tally |= {x: [tally[x][i] for i in kept] for x in ("labels", "sums")}
    path.write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="earlier release let them overflow"):
        resumed = mml.monte_carlo(Rate(1.0), 250, WALD, checkpoint=path, **options)
    assert resumed.where(metric="bias").rows == study.where(metric="bias").rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_log_of_a_share_far_along_its_log_odds(dtype, x64):
    start, moves = jnp.array([12.0], dtype), jnp.array([[-1e4, -13, 1e4]], dtype)
    found = logs_along(lambda x: jax.nn.sigmoid(x[0]), start, moves)
    assert_allclose(found, -np.logaddexp(0, [1e4 - 12, 1, -1e4 - 12]), rtol=1e-6)


def test_a_familys_log_lives_neither_overflow_nor_underflow():
    law, quantities = mml.LogNormal(0.0, 55.0), ["log B1", "log mean"]
    study = mml.monte_carlo(law, 2, WALD, replicates=40, quantities=quantities, metrics="bias")
    logs = np.log(mml.simulate(KEY, law, 2, 40)[0])
    mu, sigma, w = logs.mean(1), logs.std(1), stats.norm.ppf(0.01)
    expected = {
        "bias": [mu + (sigma - 55) * w, mu + (sigma**2 - 55**2) / 2],
        "length": [Z * sigma * np.sqrt(2 + w**2), Z * sigma * np.sqrt(2 + sigma**2)],
    }
    for metric, values in expected.items():
        found = [row["value"] for row in study.where(metric=metric).rows]
        assert_allclose(found, np.mean(values, 1), rtol=1e-6)
    assert not study.where(metric="unbounded").rows


@pytest.mark.parametrize("name", ["n", "family", "value"])
def test_a_parameter_named_like_a_column_keeps_its_own(name):
    class Named(Rate):
        def to_dict(self):
            return {name: self.level, "true_value": 2 * self.level}

    study, column = mml.monte_carlo(Named(1.5), 4, first_time, replicates=5), f"true_{name}"
    column = "true_true_value" if name == "value" else column
    row = study.row(**{column: 1.5}, n=4, cell=0, family=Named.name, censoring="complete", used=5)
    assert (row["true_value"], row["metric"]) == (3.0, "mean")
    assert column in repr(study).split()
    assert next(csv.DictReader(study.to_csv().splitlines()))[column] == "1.5"
    assert study.to_frame()[column].tolist() == [1.5]
    assert mml.StudyResult.from_json(study.to_json()) == study
