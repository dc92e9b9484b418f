"""``jax.export``, with a symbolic number of datasets and through serialisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mmljax as mml
from tests.helpers import run_python


def exported(function, *examples):
    return export.export(jax.jit(function))(*export.symbolic_args_specs(examples, "b, ..."))


def test_the_likelihood_and_a_censored_fit_take_any_number_of_datasets():
    def both(time, event):
        fitted = mml.fit(time, event, family="exponential", method="ml")
        return fitted, mml.log_likelihood(mml.Weibull(2.0, 3.0), time, event)

    # More than one block, and a dataset with no estimate.
    time = np.random.default_rng(0).weibull(2.0, (1100, 12)).astype(np.float32)
    event = time < 1.2
    event[1] = False
    program, law = exported(both, time, event), stats.weibull_min(2.0, scale=3.0)
    for size in (1, 1100):
        times, failed = time[:size], event[:size]
        fitted, value = program.call(times, failed)
        assert_array_equal(fitted.ok, failed.any(1))
        failures = np.where(failed.any(1), failed.sum(1), np.nan)
        assert_allclose(fitted.params.scale, times.sum(1) / failures, rtol=1e-5)
        expected = np.where(failed, law.logpdf(times), law.logsf(times)).sum(1)
        assert_allclose(value, expected, rtol=1e-5)


def test_results_and_distributions_are_serialised_as_inputs_and_outputs():
    pytest.importorskip("flatbuffers")

    class Mine(mml.LogNormal):
        pass

    def answers(time, x, law):
        chosen, parts = mml.select(time, criterion="aic"), mml.codelength_parts(law, time)
        return chosen, mml.regress(time, x=x, method="ml"), parts, law

    ones = jnp.ones(2)
    program = exported(answers, jnp.ones((2, 5)), jnp.ones((2, 5, 1)), Mine(ones, ones))
    restored = export.deserialize(program.serialize())
    assert (restored.in_tree, restored.out_tree) == (program.in_tree, program.out_tree)


def test_another_process_runs_a_serialised_fit(tmp_path):
    pytest.importorskip("flatbuffers")
    path = tmp_path / "fit.bin"
    program = exported(lambda x: mml.fit(x, family="exponential", method="ml"), jnp.ones((2, 3)))
    path.write_bytes(program.serialize())
    code = f"""
import jax, numpy as np
from mmljax import fit
program = jax.export.deserialize(bytearray(open({str(path)!r}, "rb").read()))
result = program.call(np.array([[1, 2, 6]], np.float32))
print(result.method, result.params.name, round(float(result.params.mean()[0]), 4))
"""
    assert run_python(code).split() == ["ml", "exponential", "3.0"]


def test_a_status_is_read_from_a_jax_array():
    assert mml.Status(jnp.array([0, 3])[1]) is mml.Status.NO_SPREAD
