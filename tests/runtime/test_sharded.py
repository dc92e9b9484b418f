"""Batches inside ``shard_map``, and explicitly sharded ones, against the same on one device."""

from tests.helpers import run_python

SETUP = """
import jax, jax.numpy as jnp, numpy as np, mmljax as mml
from numpy.testing import assert_allclose
jax.config.update("jax_enable_x64", True)
time = np.random.default_rng(0).weibull(2, (4, 12))
mesh, split, law = jax.make_mesh((2,), ("d",)), jax.P("d"), mml.Weibull(2.0, 1.0)
sharded = jax.device_put(time, jax.NamedSharding(mesh, split))
prior = lambda law: -jax.nn.softplus(law.shape) - law.scale
"""


def test_shard_map_with_its_check_of_varying_axes():
    code = """
x, by_ml = np.linspace(0, 1, 12)[:, None], lambda t, **k: mml.fit(t, t < 1, method="ml", **k)
model = mml.Model(lambda p, t: jnp.sum(p - jnp.exp(p) * t), lambda p: 0.0, fisher="observed")
with jax.set_mesh(mesh):
    for call in [
        lambda t: by_ml(t).quantile_interval(0.1)[0],
        lambda t: by_ml(t).forecast(1.0).upper,
        lambda t: by_ml(t, family="gamma").quantile(0.1),
        lambda t: mml.regress(t, x=x, method="ml").quantile_interval(0.1, x=[[0.5]])[0],
        lambda t: mml.fit(t, method="rank_regression").params.shape,
        lambda t: mml.fit(t, prior=prior).params.shape,
        lambda t: jax.vmap(lambda t: model.fit(0.0, t).params)(t),
        mml.log_evidence,
    ]:
        assert len(jax.eval_shape(jax.shard_map(call, out_specs=split), sharded)) == 4

# The entry ages' share is the same on every device, so its gradient is a sum over them.
shapes = lambda share, t: by_ml(t, entry=share * t).params.shape
spread = jax.shard_map(shapes, mesh=mesh, in_specs=(jax.P(), split), out_specs=split)
slopes = lambda function: jax.grad(lambda *x: function(*x).sum(), (0, 1))
with jax.set_mesh(mesh):
    found = spread(0.1, sharded), *jax.jit(slopes(spread))(0.1, sharded)
for ours, alone in zip(found, (shapes(0.1, time), *jax.jit(slopes(shapes))(0.1, time))):
    assert_allclose(ours, alone, rtol=1e-7, atol=1e-9)
print(np.isfinite(found[1]))
"""
    assert run_python(SETUP + code, devices=2).strip() == "True"


def test_an_explicitly_sharded_batch_stays_so():
    code = """
from scipy.stats import weibull_min
likelihood = lambda t: mml.log_likelihood(law, t)
assert_allclose(likelihood(sharded), weibull_min(2).logpdf(time).sum(1))
for call in [
    likelihood,
    lambda t: mml.codelength(law, t, t < 1, prior=prior),
    lambda t: mml.kaplan_meier(t, t < 1).survival,
]:
    expected = call(time)
    with jax.set_mesh(mesh):
        for found in (call(sharded), jax.jit(call)(sharded)):
            assert_allclose(found, expected, rtol=1e-11)
            print(found.sharding.spec[0])
with jax.set_mesh(mesh):
    assert "all-gather" not in jax.jit(likelihood).lower(sharded).compile().as_text()
    print(jax.eval_shape(lambda t: mml.fit(t, prior=prior).params.shape, sharded).sharding.spec[0])
"""
    assert run_python(SETUP + code, devices=2).split() == ["d"] * 7
