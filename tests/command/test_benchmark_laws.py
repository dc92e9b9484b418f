"""``mmljax benchmark --family``."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._app.benchmark import any_law, peers, worker
from mmljax._app.benchmark.calling import UnusableError
from mmljax._app.benchmark.design import SampleDesign
from mmljax._app.benchmark.entrants import OURS, PEERS, Entrant
from mmljax._app.benchmark.isolation import Outcome
from mmljax._app.benchmark.law_verdicts import LawJudge
from mmljax._app.benchmark.plot import benchmark_figure
from mmljax._app.benchmark.text import report_text
from tests.command.test_benchmark import benchmark
from tests.helpers import DATA

LOGNORMAL = SampleDesign(32, 10, "complete", 1.0, 2.0, "float64", 0, "lognormal")
RAYLEIGH = """
import jax.numpy as jnp, mmljax as mml

class Rayleigh(mml.Distribution):
    scale: float
    def logsf(self, time): return -((time / self.scale) ** 2)
    def logpdf(self, time): return jnp.log(2 * time / self.scale**2) + self.logsf(time)
    def coordinates(self): return (jnp.log(self.scale),)
    @classmethod
    def from_coordinates(cls, log_scale): return cls(jnp.exp(log_scale))
    @classmethod
    def start(cls, location, spread): return cls(jnp.exp(location))
    def log_prior(self): return jnp.zeros_like(self.scale)
    def time_at_hazard(self, hazard): return self.scale * jnp.sqrt(hazard)

def ml(time):
    return {"scale": (time**2).mean(-1) ** 0.5}
"""


@pytest.fixture(autouse=True)
def platforms_restored(monkeypatch):
    """The command confines its own process to the CPU."""
    before = jax.config.jax_platforms
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    yield
    jax.config.update("jax_platforms", before)


def moments(samples, ddof=0):
    logs = np.log(samples.time)
    return np.array([logs.mean(1), logs.std(1, ddof=ddof)])


def one_spoiled(value):
    return lambda samples: moments(samples) * np.where(np.arange(len(samples.time)) == 3, value, 1)


def test_a_users_law_and_estimator(tmp_path):
    (tmp_path / "own_law.py").write_text(RAYLEIGH)
    flags = "--family own_law:Rayleigh --estimator own_law:ml --expect ml --datasets 8"
    code, report, text = benchmark(tmp_path, flags)
    (result,) = report["results"]
    assert (code, result["verdict"], result["reference"]) == (0, "ok", "ml")
    assert "Rayleigh(scale=3) samples" in text and "peers use one core" in text
    assert_allclose(result["per_core_second"] * result["cores"], result["per_second"])


@pytest.mark.parametrize(
    ("estimate", "expected", "word", "detail"),
    [
        (moments, "ml", "ok", "By ML, no nearby point"),
        (moments, "mml", "wrong", "nearby point is better on 32 of 32"),
        (one_spoiled(1.05), "ml", "wrong", "on 1 of 32"),
        (one_spoiled(1.05), "auto", "wrong", "give --expect own"),
        (one_spoiled(-1), "own", "wrong", "no lognormal law"),
        (one_spoiled(np.nan), "ml", "incomplete", "NaN for 1 of 32"),
        (lambda x: moments(x, ddof=3), "own", "ok", "nears the true law"),
        (lambda x: moments(x) * [[1], [1.2]], "own", "wrong", "On large samples"),
    ],
)
def test_verdicts(estimate, expected, word, detail):
    timing = worker.Timing(estimate(LOGNORMAL.samples()), [1.0], 0.0, "batch")
    outcome = Outcome(timing, estimate(LOGNORMAL.large_samples()))
    found = LawJudge(LOGNORMAL).verdict(Entrant("mine", "user", "mine:fit", expected), outcome)
    assert found.word == word and detail in found.detail


def test_samples_follow_their_law():
    assert stats.kstest(LOGNORMAL.samples().time.ravel(), "lognorm", (0.5, 0, 3)).pvalue > 0.01
    cured = SampleDesign(100, 100, "random", 0.5, 2.0, "float64", 0, "weibull_cure")
    time, event = cured.samples()
    hazard = -np.log(0.3 + 0.7 * stats.weibull_min.sf(time, 2, scale=3))
    assert np.isfinite(time).all()
    assert_allclose(hazard.sum() / event.sum(), 1, atol=0.05)


def test_a_peer_gives_the_parameters_in_our_order():
    samples = LOGNORMAL.samples()
    assert_allclose(peers.scipy_peer("lognormal")(*samples), moments(samples), rtol=1e-6)


def test_another_law_is_no_answer():
    with pytest.raises(UnusableError, match="a weibull law, and not a gamma"):
        any_law.reading_of(mml.Gamma(2.0, 3.0)).parameters(mml.Weibull(2.0, 3.0))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("scipy --family nothing", "Unknown family 'nothing'"),
        ("scipy --family mine:menon", "not a subclass of mmljax.Distribution"),
        ("scipy --family nowhere:Law", "no module nowhere"),
        ("numpy --family lognormal", "needs --family weibull"),
        ("--methods ml --family weibull_cure --censoring complete", "Only 70%"),
    ],
)
def test_bad_flags_are_refused(tmp_path, flags, message):
    code, report, text = benchmark(tmp_path, flags)
    assert (code, report) == (1, None) and message in text


def test_cores_are_declared_where_known_and_otherwise_measured(monkeypatch):
    monkeypatch.setattr(worker, "cores", lambda: 8)
    entrants = (OURS["mml"], PEERS["numba"], PEERS["scipy"], OURS["jit"])
    assert [worker._cores_used(x, busy=2.9) for x in entrants] == [8, 8, 1, 3]
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert [worker._cores_used(x, busy=2.9) for x in entrants] == [None, 8, 1, None]


def test_a_report_from_before_there_were_families_or_cores_still_shows():
    report = json.loads((DATA / "benchmark_v1.json").read_text())
    assert report_text(report).startswith("Weibull(2, 3) samples of 20 units, complete")
    assert len(benchmark_figure(report).axes) == 3
