"""What users stored with earlier versions still opens."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmljax as mml
from tests.helpers import DATA, REFERENCE, run_python

PICKLE = DATA / "objects_0_1.pickle"


def test_pickles_open_whole():
    stored = pickle.loads(PICKLE.read_bytes())
    laws = [mml.Weibull(2.0, 1000.0), mml.LogNormal(1.0, 2.0), mml.Exponential(3.0)]
    for law in laws:
        assert (type(stored[law.name]), stored[law.name].to_dict()) == (type(law), law.to_dict())
    result, expected = stored["fit"], REFERENCE["genfan"]["expected"]["weibull"]["invariant"]
    assert isinstance(result, mml.FitResult)
    found = [*jax.tree.leaves(result.params), result.codelength]
    assert_allclose(found, list(expected.values()), rtol=2e-6)
    fresh = mml.fit(*mml.load_dataset("genfan"))
    assert_allclose(result.quantile_interval(0.1), fresh.quantile_interval(0.1), rtol=1e-10)
    assert stored["type_one"].censoring.time == 3
    assert stored["selection"].best == "lognormal"
    assert_allclose(stored["kaplan_meier"].at(500), 69 / 70)
    assert_allclose(stored["henze"].p_value, 0.476604, atol=1e-6)
    assert_allclose(stored["posterior"].mean.shape, 1.293110, atol=1e-6)
    assert_allclose(stored["koziol_green_ml"].params.shape, 1.296469, atol=1e-6)
    assert_allclose([stored["model_fit"].params, *stored["mixture"].weights], [2, 1])
    assert_allclose(stored["parts"].detail, 2.5 + 2 * np.log(2))
    assert stored["study"].row(metric="kl")["used"] == 1000
    *settings, error, fit, select = stored["settings"]
    assert settings[3:] == [
        mml.HalfCauchyPrior(5.0),
        mml.RankRegression("y"),
        mml.Estimator("ml", interval="wald"),
        mml.Selector("bic"),
        mml.Status.NO_SPREAD,
    ]
    assert (error.status, error.row, fit, select) == (mml.Status.EMPTY, 3, mml.fit, mml.select)


def test_a_pickle_may_be_the_first_to_import_the_package():
    code = f"import pickle; print(pickle.load(open({str(PICKLE)!r}, 'rb'))['weibull'])"
    assert run_python(code).strip() == "Weibull(shape=2, scale=1000)"


def test_a_half_done_checkpoint_resumes_to_that_versions_result(tmp_path):
    path = tmp_path / "study.json"
    path.write_bytes((DATA / "half_done_v1.json").read_bytes())
    study = mml.monte_carlo(
        mml.Weibull(2.0, 1.0),
        10,
        {"mml": mml.Estimator(prior=mml.HalfCauchyPrior(2.0), interval="wald")},
        censoring=mml.TypeI(fraction=0.7),
        replicates=20_000,
        seed=2**32 + 5,
        metrics=["bias"],
        quantities=["shape"],
        checkpoint=path,
    )
    expected = [-0.15784369052976133, 0.9244, 3.313592980135121]
    assert_allclose([row["value"] for row in study.rows], expected, rtol=1e-9)


def test_pickles_of_version_0_2_open_and_answer_as_they_did():
    stored = pickle.loads((DATA / "objects_0_2.pickle").read_bytes())
    use = {"line": "b", "load": 0.5}
    found = {
        name: stored[name].quantile_interval(0.1)
        for name in ("fit", "inspected", "late", "threshold")
    }
    found |= {
        "regression": stored["regression"].quantile_interval(0.1, use, method="profile"),
        "ml_regression": stored["ml_regression"].codelength,
        "tree": stored["tree"].at(use).quantile(0.1),
        "mixture": stored["mixture"].survival(50.0),
        "mixtures": stored["mixtures"].survival(np.array([50.0, 1.0])),
    }
    for name, expected in stored.pop("answers").items():
        assert_allclose(found[name], expected, rtol=1e-8, err_msg=name)
    for name, text in stored.pop("printed").items():
        assert repr(stored[name]) == text
    assert stored["covariates"].names == ["line"] and stored["goodness"].ok
    assert_allclose(stored["kaplan_meier"].at(500), 69 / 70)
    assert stored["study"].row(metric="kl")["used"] == 200
    assert_allclose(stored["mixture"].survival(stored["mixture"].quantile(0.3)), 0.7)
    with pytest.raises(ValueError, match="fit again"):
        stored["mixture"].quantile_interval(0.1)


@pytest.fixture(scope="module")
def version_0_3():
    """An object of every public class, and what each printed and answered in that version."""
    return pickle.loads((DATA / "objects_0_3.pickle").read_bytes())


def test_pickles_of_version_0_3_print_and_predict_as_they_did(version_0_3):
    objects = version_0_3["objects"]
    for name, text in version_0_3["printed"].items():
        assert repr(objects[name]) == text
    for name, expected in version_0_3["survival"].items():
        law = objects[name]
        if name in ("regression", "tree", "network"):
            law = law.at({"line": "b", "load": 0.5})
        assert_allclose(law.survival(50.0), expected, rtol=1e-8, err_msg=name)
    *schemes, exposure, half_cauchy, ranks, estimator, selector = version_0_3["settings"]
    assert [schemes[0].time, schemes[1].failures, schemes[4].duration] == [3, 4, 36]
    assert (exposure, half_cauchy) == (mml.ExposurePrior(), mml.HalfCauchyPrior(5.0))
    assert (ranks, estimator) == (mml.RankRegression("y"), mml.Estimator("ml"))
    assert selector == mml.Selector("bic")


# A richer law's bounds come from draws. Those of the cure stand for the others', which are slow.
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("fit", 1e-8), ("batch", 1e-8), ("late", 1e-8), ("threshold_fit", 1e-4), ("cure_fit", 0.1)],
)
def test_fits_of_version_0_3_still_have_the_data_for_their_bounds(version_0_3, name, tolerance):
    found = version_0_3["objects"][name].quantile_interval(0.1)
    assert_allclose(found, version_0_3["bounds"][name], rtol=tolerance)
