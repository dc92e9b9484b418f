import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mmljax as mml
from benchmarks.accuracy.covariates import three_leaves
from benchmarks.accuracy.window_trees import watched


def test_three_leaves_their_codelength_and_their_rules():
    data = three_leaves(np.random.default_rng(0), 120, 3, 5)
    tree, x = mml.fit_tree(**data), data["x"]
    true = np.where(x[:, 0] < 0.4, 0, np.where(x[:, 1] < 0.5, 1, 2))
    places = tree.leaf_of(x)
    assert tree.n_leaves == 3 and np.mean(places == true) > 0.95
    fits = [
        mml.fit(data["time"][places == i], data["event"][places == i], prior="exposure")
        for i in range(3)
    ]
    naming = np.log([2**5, 3**2, 119, np.sum(places > 0) - 1]).sum()
    assert_allclose(tree.codelength, naming + sum(x.codelength for x in fits), rtol=1e-10)
    assert_allclose(tree.at(x).scale, np.array([x.params.scale for x in fits])[places], rtol=1e-8)
    rules = [line.strip()[:4] for line in repr(tree).splitlines()[1:]]
    assert rules == ["x0 <", "x0 >", "x1 <", "x1 >"]
    assert len(mml.plot_tree(tree, Figure().subplots()).texts) == 7
    moved = mml.fit_tree(1e6 * data["time"], data["event"], x=7 - 100 * x)
    assert_allclose(moved.at(7 - 100 * x).scale, 1e6 * tree.at(x).scale, rtol=1e-8)


def test_noise_is_not_split():
    rng = np.random.default_rng(0)
    assert [mml.fit_tree(**three_leaves(rng, 100, 8, 1)).n_leaves for _ in range(20)] == [1] * 20


def test_levels_are_grouped_by_shape_alone_and_faults_are_named():
    line = np.resize(["a", "b", "c", "d"], 120)
    time = np.random.default_rng(0).weibull(np.where(np.isin(line, ["a", "c"]), 0.8, 6))
    tree = mml.fit_tree([*time, np.nan], x={"line": [*line, None]}, count=[1] * 120 + [0])
    assert tree.n_leaves == 2 and "line in {a, c}" in repr(tree)
    with pytest.raises(mml.DataError, match="Row 1, column 'load'"):
        mml.fit_tree([1, 2, 3], x={"line": ["a", "b", "a"], "load": [1, np.nan, 2]})
    with pytest.raises(mml.DataError, match="one dataset"):
        mml.fit_tree(np.ones((2, 3)), x=np.ones((3, 1)))


def test_a_tree_goes_through_jit_and_pickle():
    line, load = np.resize(["a", "b", "c"], 120), np.linspace(0, 1, 120)
    life = np.where(line == "b", 1, np.where(load < 0.5, 30, 900))
    time = life * np.random.default_rng(0).weibull(3, 120)
    tree = pickle.loads(pickle.dumps(mml.fit_tree(time, x={"line": line, "load": load})))

    def predict(tree, load):
        x = {"line": ["a", "b", "c", "a"], "load": load}
        return tree.leaf_of(x), tree.at(x).scale, tree.codelength

    loads = np.array([0.2, 0.2, 0.9, np.nan])
    scales = [mml.fit(time[life == x], prior="exposure").params.scale for x in (30, 1, 900)]
    for places, scale, length in (
        eqx.filter_jit(predict)(tree, loads),
        jax.jit(lambda load: predict(tree, load))(loads),
    ):
        assert_allclose(scale, [*scales, np.nan], rtol=1e-6)
        assert places[3] == -1
        assert_allclose(length, tree.codelength, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["visits of their own", "late entry"])
def test_inspections_and_late_entry(scheme):
    rng = np.random.default_rng(0)
    x = rng.random((120, 2))
    data = watched(rng, np.where(x[:, 0] < 0.5, 0.5, 1.5), scheme)
    tree = mml.fit_tree(**data, x=x)
    places = tree.leaf_of(x)
    assert tree.n_leaves == 2 and np.mean(places == (x[:, 0] >= 0.5)) > 0.95
    fits = [
        mml.fit(**{name: column[places == i] for name, column in data.items()}, prior="exposure")
        for i in range(2)
    ]
    naming = np.log([2**3, 2, 119]).sum()
    assert_allclose(tree.codelength, naming + sum(x.codelength for x in fits), rtol=1e-10)
    law, time = tree.at(x).to_scipy(), data["time"]
    if "upper" in data:
        rows = np.log(law.sf(time) - law.sf(data["upper"]))
    else:
        rows = np.where(data["event"], law.logpdf(time), law.logsf(time)) - law.logsf(data["entry"])
    assert_allclose(tree.log_likelihood, rows.sum(), rtol=1e-10)


def test_a_later_entry_is_not_taken_for_a_longer_life():
    rng, site = np.random.default_rng(0), np.resize(["new", "old"], 120)
    entry = np.where(site == "old", 1.5, 0)
    time = np.sqrt(entry**2 + rng.exponential(size=120))
    assert mml.fit_tree(time, x={"site": site}).n_leaves == 2
    assert mml.fit_tree(time, x={"site": site}, entry=entry).n_leaves == 1
