"""Where data carry labels, they are honoured or the call is refused."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmljax as mml
from mmljax._observations.labels import text_column

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "hours": RNG.weibull(2, 12) * np.repeat([900, 300, 100], 4),
        "failed": np.resize([1, 1, 1, 0], 12),
        "units": np.resize([1, 2, 3], 12),
        "volts": np.repeat([10.0, 20, 30], 4),
        "temp": RNG.uniform(20, 90, 12),
        "lot": list("bcabcabcacab"),
    },
    index=[f"unit{i}" for i in range(12)],
)
SORTED, HOURS, X = TABLE.sort_values("hours"), TABLE.hours.to_numpy(), TABLE[["volts", "temp"]]
LAW = mml.Weibull(2.0, 400.0)
Row = collections.namedtuple("Row", ["temp", "volts"])
REORDERED = pytest.raises(mml.DataError, match=r"different orders.*reindex.*to_numpy")


def regress(x, time=HOURS, **options):
    return mml.regress(time, x=x, family="lognormal", method="ml", **options)


def least_squares(*columns, rows=slice(None)):
    """The lognormal's ML intercept and coefficients, for complete data."""
    design = np.column_stack([np.ones(12), *columns])
    return np.linalg.lstsq(design[rows], np.log(HOURS[rows]))[0]


@pytest.mark.parametrize(
    "call",
    [
        mml.fit,
        mml.select,
        mml.kaplan_meier,
        mml.weibayes,
        mml.henze_test,
        mml.fit_mixture,
        mml.fit_threshold,
        mml.koziol_green,
        mml.koziol_green_ml,
        lambda a, b: mml.log_likelihood(LAW, a, b),
        lambda a, b: mml.codelength(LAW, a, count=b),
        lambda a, b: mml.fisher_information(LAW, a, entry=b),
        lambda a, b: mml.kls_divergence(LAW, a, count=b),
        lambda a, b: mml.fit(a, upper=b),
        lambda a, b: mml.fit(HOURS, a > 0, count=b),
        lambda a, b: mml.fit(a.reset_index(drop=True), a > 0, count=b),
        lambda a, b: mml.fit([a, a], [a > 0, b]),
        lambda a, b: mml.fit([a, a], b),
        lambda a, b: mml.regress(a, x=b),
        lambda a, b: mml.regress(a, x=b.to_frame()),
        lambda a, b: mml.regress(a, x={"b": b}),
        lambda a, b: mml.regress([a, a], x=[a.to_frame("b"), b.to_frame("b")]),
        lambda a, b: mml.regress(HOURS, x={"a": a, "b": b}),
        lambda a, b: mml.fit_tree(a, x=b.to_frame()),
        lambda a, b: regress(X).at({"volts": a, "temp": b}),
        lambda a, b: mml.monte_carlo(LAW, 12, "ml", x={"a": a, "b": b}, coefficients=[0, 0]),
        lambda a, b: mml.select_covariates(a, x=b.to_frame()),
        lambda a, b: mml.fit(pd.concat([a, 2 * a], axis=1), shape=b + 1),
        lambda a, b: mml.fit(pd.concat([a, 2 * a], axis=1), method="ml", solver="sip", start=b + 1),
        lambda a, b: mml.weibayes(pd.concat([a, 2 * a], axis=1), None, shape=b + 1),
        lambda a, b: regress(X).survival_interval(a, X),
        lambda a, b: regress(X).quantile_interval(0.1 + 0 * a, X),
        lambda a, b: mml.Weibull(a, b + 1),
        lambda a, b: mml.LogNormal(b, a),
        lambda a, b: mml.monte_carlo(LAW, 12, "ml", x={"b": b}, coefficients=[0], entry=a),
        lambda a, b: text_column(b, "mode", time=a),
    ],
)
def test_the_same_rows_in_two_orders_are_refused(call):
    with REORDERED:
        call(SORTED.hours, TABLE.failed)


def test_both_remedies_work_and_other_labels_pair_by_position():
    def expected(time, event):
        law, failed = stats.weibull_min(2, scale=400), event.to_numpy() == 1
        return np.where(failed, law.logpdf(time), law.logsf(time)).sum()

    time, event = SORTED.hours, TABLE.failed
    by_label = mml.log_likelihood(LAW, time, event.reindex(time.index))
    assert_allclose(by_label, expected(TABLE.hours, event))
    for plain in (event.to_numpy(), event.reset_index(drop=True)):
        assert_allclose(mml.log_likelihood(LAW, time, plain), expected(time, event))


@pytest.mark.parametrize(
    "index",
    [
        [0, 0, 1],
        [np.nan, 1.0, 2.0],
        ["a", 1, None],
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.date_range("2020", periods=3),
    ],
)
def test_any_kind_of_index(index):
    time, event = pd.Series([1.0, 2, 3], index), pd.Series([1, 1, 0], index)
    assert_allclose(mml.kaplan_meier(time, event).survival, [2 / 3, 1 / 3, 1 / 3])
    with REORDERED:
        mml.kaplan_meier(time, event[::-1])


def test_a_batch_has_labels_on_both_axes():
    time = pd.DataFrame(HOURS[:9].reshape(3, 3))
    for event in (time[::-1] > 0, time[[2, 0, 1]] > 0, time.iloc[0, ::-1] > 0):
        with REORDERED:
            mml.fit(time, event)
    with REORDERED:
        mml.regress(time, x=pd.DataFrame({"load": [1, 2, 3]})[::-1])
    # The datasets' labels have nothing to do with the rows'.
    found = mml.log_likelihood(LAW, time[::-1], count=pd.Series([1, 1, 1]))
    assert_allclose(found, stats.weibull_min(2, scale=400).logpdf(time[::-1]).sum(1))


@pytest.mark.parametrize("function", [mml.regress, mml.select_covariates, mml.fit_tree])
def test_censored_data_takes_no_covariates(function):
    with pytest.raises(mml.DataError, match="reorders its rows"):
        function(stats.CensoredData.right_censored(HOURS, TABLE.failed == 0), x=X.to_numpy())


def test_names_at_prediction_are_honoured():
    expected, row = least_squares(X) @ [1, 5, 25], {"temp": 25.0, "volts": 5.0}
    frame = pd.DataFrame(row | {"lot": "a"}, index=["new"])
    named, unnamed = regress(X), regress(X.to_numpy())
    asked = [
        *((named, x) for x in (row, [row], Row(**row), [Row(**row)], frame, frame.iloc[0])),
        *((named, x) for x in (next(frame.itertuples()), frame.to_records()[0], [frame.iloc[0]])),
        *((named, x) for x in (pl.DataFrame([row]), pa.Table.from_pylist([row]))),
        (named, pd.Series([5.0, 25.0])),
        (regress(list(X.itertuples(index=False))), row),
        (regress(pd.DataFrame(X.to_numpy())), pd.Series({1: 25.0, 0: 5.0})),
        (unnamed, {"x1": 25.0, "x0": 5.0}),
        (unnamed, frame[["volts", "temp"]]),
    ]
    for result, x in asked:
        assert_allclose(result.at(x).mu, expected)
    for x in (row, Row(**row), [row], pd.DataFrame({1: [25.0], 0: [5.0]})):
        with pytest.raises(mml.DataError, match=r"had no names.*'x0', 'x1'"):
            unnamed.at(x)
    with pytest.raises(mml.DataError, match="lacks the column 'x1'"):
        unnamed.at({"temp": 25.0, "x0": 5.0})


def test_a_series_is_told_for_a_row_or_a_column():
    line = np.polynomial.Polynomial(least_squares(TABLE.volts))
    named, unnamed = regress(TABLE.volts), regress(TABLE.volts.rename(None))
    assert (named.names, unnamed.names) == (["volts"], ["x0"])
    assert_allclose(named.at(TABLE.iloc[5]).mu, line(20))
    for result in (named, unnamed):
        assert_allclose(result.at(TABLE.volts).mu, line(TABLE.volts))
    for other in (TABLE.temp, pd.Series({"temp": 20.0})):
        with pytest.raises(mml.DataError, match="lacks the column 'volts'"):
            named.at(other)


def test_a_studys_coefficients_are_matched_by_name():
    def effects(time, event, x):
        return {"log time": jnp.log(time[0])}

    def study(coefficients):
        design = {"x": {"a": [1.0], "b": [0.0]}, "coefficients": coefficients}
        return mml.monte_carlo(mml.LogNormal(0.0, 1e-9), 1, effects, **design, replicates=2)

    assert_allclose(study(pd.Series({"b": 5.0, "a": 2.0})).rows[0]["value"], 2, rtol=1e-6)
    with pytest.raises(ValueError, match=r"needs \['a', 'b'\]"):
        study({"a": 1.0, "c": 2.0})


@pytest.mark.parametrize(
    ("convert", "levels"),
    [
        (lambda x: pl.DataFrame(x.to_dict("list")), "abc"),
        (lambda x: pl.DataFrame(x.to_dict("list")).cast({"lot": pl.Categorical}), "abc"),
        (lambda x: pl.DataFrame(x.to_dict("list")).cast({"lot": pl.Enum(list("czab"))}), "cab"),
        (lambda x: pa.table(x.to_dict("list")), "abc"),
        (lambda x: pa.record_batch(x.to_dict("list")), "abc"),
        (lambda x: pa.table({"lot": pa.array(x.lot).dictionary_encode(), "temp": x.temp}), "bca"),
        (lambda x: x.to_records(index=False), "abc"),
        (lambda x: x.to_dict("records"), "abc"),
    ],
)
def test_other_libraries_tables(convert, levels):
    x = convert(TABLE[["lot", "temp"]])
    result, columns = regress(x), [*(TABLE.lot == level for level in levels[1:]), TABLE.temp]
    assert result.names == [f"lot[{levels[1]}]", f"lot[{levels[2]}]", "temp"]
    intercept, *slopes = least_squares(*columns)
    assert_allclose(result.at(x).mu, intercept + np.column_stack(columns) @ slopes)


def test_their_missing_values_and_whole_tables_are_refused():
    def with_a_null(values):
        return pa.chunked_array([pa.array([values[0], None, *values[2:]]).dictionary_encode()])

    lots = TABLE.lot.tolist()
    for lot in (with_a_null(lots), np.ma.array(lots, mask=np.arange(12) == 1)):
        with pytest.raises(mml.DataError, match="Row 1, column 'lot'"):
            regress({"lot": lot})
    with pytest.raises(mml.DataError, match="Row 1"):
        mml.fit(HOURS, with_a_null(TABLE.failed.tolist()))
    columns = TABLE[["hours", "failed"]].to_dict("list")
    for table in (pa.table(columns), pl.DataFrame(columns)):
        with pytest.raises(mml.DataError, match=r"fit\(table\['hours'\], table\['failed'\]\)"):
            mml.fit(table)
    with pytest.raises(mml.DataError, match="collect"):
        regress(pl.LazyFrame(columns))


def test_a_jax_column_leaves_its_neighbours_in_double_precision():
    stamp, volts = 1.57e9 + TABLE.temp.to_numpy(), jnp.asarray(TABLE.volts)
    expected = least_squares(stamp - 1.57e9, TABLE.volts)
    result = regress({"stamp": stamp, "volts": volts})
    assert_allclose(result.coefficients, expected[1:], rtol=1e-6)
    for moment in (1.57e9 + 33, jnp.int32(1_570_000_033)):
        found = result.at({"stamp": moment, "volts": jnp.float32(5)}).mu
        assert_allclose(found, expected @ [1, 33, 5], rtol=1e-6)
    for in_single_precision in (
        lambda: regress({"stamp": stamp}, jnp.asarray(HOURS)),
        lambda: jax.jit(lambda x: regress({"stamp": stamp, "volts": x}))(volts),
        lambda: jax.jit(lambda x: result.at({"stamp": stamp, "volts": x}))(volts),
    ):
        with pytest.raises(mml.DataError, match=r"'stamp'.*float32.*Subtract an origin"):
            in_single_precision()


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(("out", "other"), ["ac", "cb"])
def test_a_count_of_zero_may_drop_a_whole_level(dtype, out, other):
    kept, x = (TABLE.lot != out).to_numpy(), {"lot": TABLE.lot.astype(dtype)}
    result = regress(x, count=kept)
    assert result.names == [f"lot[{other}]"]
    assert_allclose(result.coefficients, least_squares(TABLE.lot == other, rows=kept)[1:])
    with pytest.raises(mml.DataError, match=f"no level '{out}'"):
        result.at({"lot": out})


NOTHINGS = [np.nan, None, pd.NA, pd.NaT, 0, 0.0, -0.0, False, "", " "]
FORMS = {
    "text": lambda x: np.array([str(y) for y in x]),
    "bytes": lambda x: np.array([str(y) for y in x], "S"),
    "objects": lambda x: np.array(x, object),
    "pandas": lambda x: pd.Series(x, dtype=object).map(str).astype("category"),
    "polars": lambda x: pl.Series([str(y) for y in x]),
}


@pytest.mark.parametrize("form", FORMS)
def test_survivors_stay_survivors_when_their_modes_become_text(form):
    modes = ["NAT"] * 4 + ["wear"] * 3
    time, mode = np.arange(1.0, 20), FORMS[form]([*modes, *NOTHINGS, "NaN", "false"])
    found = mml.fit_modes(time, mode, family="lognormal", method="ml").modes
    assert len(found) == 2
    for fit, failed in zip(found.values(), (time <= 4, (time > 4) & (time <= 7)), strict=True):
        mu, sigma = stats.norm.fit(stats.CensoredData.right_censored(np.log(time), ~failed))
        assert_allclose([fit.params.mu, fit.params.sigma], [mu, sigma], rtol=1e-3)


def test_a_group_or_level_that_may_be_a_lost_missing_value_is_noticed():
    lots = np.array([*TABLE.lot[:9], np.nan, np.nan, np.nan])
    with pytest.warns(UserWarning, match="Column 'lot' holds the text 'nan'"):
        assert "lot[nan]" in mml.regress(HOURS, x={"lot": lots}).names
    with pytest.warns(UserWarning, match="group holds the text '<NA>'"):
        text_column(np.array([b"a", b"<NA>"]), "group")
    assert text_column(["None", "Nan", "0.0"], "group").tolist() == ["None", "Nan", "0.0"]
    with pytest.raises(mml.DataError, match="event must hold numbers, but has '1'"):
        mml.fit([1.0, 2.0], np.array(["1", np.nan]))
