"""Every result prints, and converts to plain values and to a data frame."""

import json
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmljax as mml
from mmljax._inference.network.default import SmallNetwork
from mmljax._inference.tree.nodes import Node, Split
from mmljax._model.families.by_name import as_law
from mmljax._observations.covariates import Coding
from tests.helpers import DATA

TIME, EVENT = [1.0, 2.0, 2.0, 4.0], [1, 1, 0, 0]
# The second dataset has a negative time.
TIMES, EVENTS = np.array([TIME, [1.0, 2.0, 3.0, -4.0]]), np.array([EVENT, EVENT])
FAULT = mml.Status.NEGATIVE_TIME


@pytest.fixture(scope="module")
def stored():
    """Results whose fits are slow, as earlier versions pickled them."""
    old, new = (pickle.loads((DATA / f"objects_0_{x}.pickle").read_bytes()) for x in (1, 2))
    return old | new


def dataset(result, place):
    return jax.tree.map(lambda x: x[place], result)


def stacked(*results):
    return jax.tree.map(lambda *x: np.stack(x), *results)


def words(result):
    return [line.split() for line in repr(result).splitlines()]


def through_json(result):
    values = result.to_dict()
    assert json.loads(json.dumps(values)) == values
    return values


def a_population():
    return mml.Population(mml.Weibull(2.0, 100.0), np.float64(0.25), np.float64(0.125), None)


def a_network():
    network = SmallNetwork.of(1, 2, np.random.default_rng(0))
    arrays, skeleton = eqx.partition(network, eqx.is_array)
    totals = np.array([12.5, -10.0, 3.25])
    training = (np.array([-1.0, -2.0]), np.array([14.0, 13.0]))
    coding = Coding.of({"load": [1.0, 2.0]}, 2)
    return mml.NetworkFit(
        *totals, *training, arrays, *[None] * 4, skeleton, as_law("weibull"), coding
    )


def test_every_result_class_has_the_three_methods():
    names = """FitResult Selection Forecast Regression CovariateSelection Tree MixtureResult
    ModesFit ThresholdFit PooledFit Population NetworkFit GoodnessOfFit KaplanMeier Turnbull
    HenzeResult KoziolGreenFit KoziolGreenPosterior ModelFit StudyResult"""
    for name in names.split():
        kind = getattr(mml, name)
        assert kind.to_dict.__doc__ and kind.to_frame.__doc__, name
        assert kind.__repr__ not in (object.__repr__, eqx.Module.__repr__), name


def test_results_print_under_a_trace_and_as_shapes(stored):
    names = """fit selection regression covariates tree mixture threshold goodness kaplan_meier
    henze posterior koziol_green_ml model_fit"""
    results = [stored[name] for name in names.split()]
    results += [
        a_population(),
        a_network(),
        mml.ModesFit((stored["fit"],), ("wear",)),
        mml.Forecast(*np.ones(5), 0.9, "upper"),
        mml.turnbull([0, 1], upper=[1, 2]),
    ]
    for result in results:
        inside = []
        shapes = jax.eval_shape(lambda x, seen=inside: seen.append(repr(x)) or x, result)
        assert inside == [repr(shapes)]
        assert inside[0].startswith(type(result).__name__) and inside[0].endswith("traced)")


def test_a_fit_keeps_its_layout():
    result = mml.fit([1.0, 3.0], family="exponential", method="ml")
    values = through_json(result)
    totals = ["codelength", "log_likelihood", "iterations", "status"]
    assert list(values) == ["family", "method", "params", *totals]
    assert values["params"] == pytest.approx({"shape": 1, "scale": 2})
    assert values["log_likelihood"] == pytest.approx(-2 * np.log(2) - 2)
    assert list(result.to_frame()) == ["family", "method", "shape", "scale", *totals]


def test_a_selection_and_a_regression_keep_their_layouts(stored):
    choice, regression = stored["selection"], stored["regression"]
    head = ["criterion", "best", "margin", "strength"]
    assert list(through_json(choice)) == [*head, "scores", "fits"]
    assert list(choice.to_frame()) == [*head, *choice.families, "status"]
    assert choice.to_frame()["lognormal"].item() == choice.scores["lognormal"]
    values = through_json(regression)
    assert list(values)[:5] == ["family", "method", "coefficients", "intercept", "spread"]
    assert values["coefficients"] == dict(
        zip(regression.names, regression.coefficients, strict=True)
    )


def test_a_test_for_one_dataset_a_batch_and_a_failure():
    batch = mml.henze_test(TIMES, EVENTS)
    # Two of the six orders of two failures and two survivors have only two runs.
    expected = {"runs": 2, "p_value": pytest.approx(1 / 3), "status": "ok"}
    assert through_json(dataset(batch, 0)) == expected
    assert words(dataset(batch, 0)) == [["HenzeResult"], ["runs", "2"], ["p_value", "0.333333"]]
    assert_array_equal(batch.to_dict()["runs"], [2, 0])
    assert batch.to_frame()["status"].tolist() == ["ok", "negative_time"]
    assert words(batch)[-1] == ["1", "negative_time", "0", "nan"]
    assert repr(dataset(batch, 1)).endswith(FAULT.advice)


def test_a_large_batch_prints_its_first_datasets():
    shape = (3, 4)
    p_values = np.arange(12).reshape(shape) / 16
    result = mml.GoodnessOfFit(np.ones(shape), p_values, np.full(shape, 99), np.zeros(shape, int))
    assert repr(result).startswith("GoodnessOfFit, datasets: 12 ok")
    assert words(result)[-2:] == [["4", "ok", "1", "0.25", "99"], ["..."]]
    assert_array_equal(result.to_frame()["p_value"], p_values.ravel())


def test_a_curve_has_a_row_for_each_distinct_time():
    curve = mml.kaplan_meier([*TIME, 0.5], [*EVENT, 1], count=[1, 1, 1, 1, 0])
    frame = curve.to_frame()
    assert list(frame) == ["time", "survival", "standard_error", "status"]
    assert_allclose(frame[["time", "survival"]], [[1, 0.75], [2, 0.5], [4, 0.5]])
    assert_allclose(frame["standard_error"], [3**0.5 / 8, 0.25, 0.25])
    assert through_json(curve)["time"] == curve.time.tolist()
    assert words(curve)[0] == ["KaplanMeier", "at", "3", "times"]
    assert words(curve)[-1] == ["4", "0.5", "0.25"]


def test_a_batch_of_curves_numbers_its_datasets():
    curves = mml.kaplan_meier(TIMES, EVENTS)
    frame = curves.to_frame()
    assert frame["dataset"].tolist() == [0, 0, 0, 1]
    assert_allclose(frame["survival"], [0.75, 0.5, 0.5, np.nan])
    assert frame["status"].tolist() == ["ok"] * 3 + ["negative_time"]
    assert curves.to_dict()["survival"].shape == (2, 4)
    assert words(curves)[2] == ["0", "ok", "4", "0.5"]
    assert repr(dataset(curves, 1)).endswith(FAULT.advice)


def test_turnbulls_padding_is_left_out_of_its_frame():
    curves = mml.turnbull([[0, 1], [0, 0]], upper=[[1, 2], [3, 3]])
    found = curves.to_frame()[["dataset", "start", "time", "survival"]]
    assert_allclose(found, [[0, 0, 1, 0.5], [0, 1, 2, 0], [1, 0, 3, 0]])


def test_a_threshold_is_among_the_parameters(stored):
    result = stored["threshold"]
    values = through_json(result)
    assert values["params"] == result.params.to_dict() | {"threshold": result.threshold}
    assert values["warranted"] is bool(result.warranted)
    assert repr(result).startswith("weibull_threshold fit by mml")
    assert ["threshold", f"{result.threshold:.6g}"] in words(result)
    batch = stacked(result, result)
    assert batch.to_frame()["threshold"].tolist() == [result.threshold] * 2
    assert "datasets: 2 ok" in repr(batch)


def test_a_mixture_has_a_row_for_each_component_in_use(stored):
    values = through_json(stored["mixture"])
    assert values["n_components"] == 2
    assert_allclose(values["components"]["scale"], [10.2237, 106.492], rtol=1e-5)
    assert_allclose(stored["mixture"].to_frame()["weight"], [0.499969, 0.500031], rtol=1e-5)
    weights = np.array([[1, 0], [0.25, 0.75], [np.nan, np.nan]])
    scales = np.array([[5, np.nan], [1, 9], [np.nan, np.nan]])
    laws = jax.tree.map(lambda _: scales, mml.Weibull(1.0, 1.0))
    totals, status = np.array([7, 8, np.nan]), np.array([0, 0, FAULT])
    batch = mml.MixtureResult(np.array([1, 2, 0]), weights, laws, totals, scales, -totals, status)
    expected = [[0, 1, 1, 5, 7], [1, 1, 0.25, 1, 8], [1, 2, 0.75, 9, 8], [2, 1, *[np.nan] * 3]]
    columns = ["dataset", "component", "weight", "scale", "codelength"]
    assert_allclose(batch.to_frame()[columns], expected)
    assert "1 negative_time" in repr(batch) and "1 negative_time" in repr(dataset(batch, 2))


def test_modes_keep_their_layout(stored):
    fit = stored["fit"]
    values = through_json(mml.ModesFit((fit, fit), ("seal", "wear")))
    assert list(values) == ["codelength", "log_likelihood", "status", "modes"]
    assert values["codelength"] == 2 * fit.codelength and values["modes"]["wear"] == fit.to_dict()


def test_chosen_covariates(stored):
    choice = stored["covariates"]
    values = through_json(choice)
    assert values["selected"] == {"line": True, "load": False}
    assert values["fit"] == choice.fit.to_dict()
    frame = choice.to_frame()
    assert list(frame) == ["criterion", "line", "load", "score", "margin", "status"]
    assert frame["margin"].item() == choice.margin
    failed = eqx.tree_at(lambda x: x.fit.status, choice, np.int32(FAULT))
    assert repr(failed).startswith("MML makes no choice") and FAULT.advice in repr(failed)


def test_a_tree_has_a_row_for_each_leaf(stored):
    tree = stored["tree"]
    frame, values = tree.to_frame(), through_json(tree)
    assert frame["rule"].tolist() == ["line in {a, c}", "line in {b}"]
    expected = [[60, 60, 461.971], [30, 30, 49.7627]]
    assert_allclose(frame[["units", "failures", "scale"]], expected, rtol=1e-5)
    assert values["codelength"] == pytest.approx(558.519, abs=1e-3)
    assert values["log_likelihood"] == pytest.approx(frame["log_likelihood"].sum())


def test_a_leafs_rule_joins_the_conditions_above_it(stored):
    tree = stored["tree"]
    leaf = Node(1.0)
    by_load = Node(3.0, Split(1, cut=0.5), (leaf, leaf))
    root = Node(5.0, Split(0, levels=(0, 2)), (leaf, by_load))
    deeper = mml.Tree(tree.leaves[:1] * 3, root, tree._coding)
    rules = ["line in {a, c}", "line in {b} and load <= 0.5", "line in {b} and load > 0.5"]
    assert deeper.to_frame()["rule"].tolist() == rules
    assert mml.Tree(tree.leaves[:1], leaf, tree._coding).to_frame()["rule"].tolist() == ["all"]


def test_koziol_green_results_name_their_parameters(stored):
    posterior, ml = stored["posterior"], stored["koziol_green_ml"]
    mean = pytest.approx({"shape": 1.293110, "rate": 0.000259, "beta": 0.180328}, abs=1e-6)
    assert through_json(posterior) == {"prior": "jeffreys", "mean": mean, "status": "ok"}
    assert ["shape", "1.29311"] in words(posterior)
    assert through_json(ml)["params"]["beta"] == pytest.approx(5 / 31)
    assert list(ml.to_frame()) == ["shape", "rate", "beta", "log_likelihood", "status"]


def test_a_models_parameters_go_by_their_paths(stored):
    assert through_json(stored["model_fit"])["params"] == pytest.approx({"value": 2})
    params = {"slopes": np.array([1.0, 2.0]), "status": np.float64(3), "z": {"a": np.float64(4)}}
    result = mml.ModelFit(params, np.float64(9), np.float64(-7), np.int32(5), np.int32(0))
    expected = {"slopes[0]": 1, "slopes[1]": 2, "status": 3, "z.a": 4}
    assert through_json(result)["params"] == expected
    frame = stacked(result, result).to_frame()
    assert frame["slopes[1]"].tolist() == [2, 2] and frame["params.status"].tolist() == [3, 3]
    assert frame["status"].tolist() == ["ok", "ok"]


def test_a_population():
    expected = {"shape": 2, "scale": 100, "location_width": 0.25, "log_spread_width": 0.125}
    assert through_json(a_population()) == {"family": "weibull"} | expected
    batch = stacked(a_population(), a_population())
    assert batch.to_frame()["location_width"].tolist() == [0.25, 0.25]
    assert words(batch)[1:3] == [list(expected), ["2", "100", "0.25", "0.125"]]


def test_a_network():
    row = {
        "family": "weibull",
        "n_weights": 65,
        "effective_parameters": 3.25,
        "codelength": 12.5,
        "log_likelihood": -10,
    }
    lists = {"names": ["load"], "log_widths": [-1, -2], "history": [14, 13]}
    assert through_json(a_network()) == row | lists
    assert a_network().to_frame().to_dict("records") == [row]
    assert ["codelength", "12.5"] in words(a_network())


def test_a_long_forecast_is_cut_short():
    steps = np.arange(30.0)
    lines = words(mml.Forecast(steps, steps / 2, 0 * steps, steps, np.float64(40), 0.9, "upper"))
    assert lines[-2:] == [["19", "40", "9.5", "0", "19"], ["..."]]


def test_a_studys_dict_is_a_copy(stored):
    study = stored["study"]
    rows = study.to_dict()["rows"]
    assert rows == study.rows
    rows[0].clear()
    assert study.rows[0]["used"] == 200
