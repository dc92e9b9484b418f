import numpy as np
import pytest

import mmljax as mml
from mmljax import Status

ROW_FAULTS = [
    ([1, 0, 3], [1, 1, 1], None, Status.ZERO_TIME, "is zero"),
    ([1, 1e-320, 3], [1, 1, 1], None, Status.ZERO_TIME, "normal range"),
    ([1, -2, 3], [1, 1, 1], None, Status.NEGATIVE_TIME, "is negative"),
    ([1, np.nan, 3], [1, 1, 1], None, Status.NAN_TIME, "NaN"),
    ([1, None, 3], [1, 1, 1], None, Status.NAN_TIME, "missing"),
    ([1, np.inf, 3], [1, 0, 1], None, Status.INFINITE_TIME, "infinite"),
    ([1, 2, 3], [1, 2, 2], None, Status.INVALID_EVENT, "R's coding"),
    ([1, 2, 3], [1, 0.5, 1], None, Status.INVALID_EVENT, "neither 1"),
    ([1, 2, 3], [1, np.nan, 1], None, Status.INVALID_EVENT, "neither 1"),
    ([1, 2, 3], [1, 1, 1], [1, -1, 1], Status.INVALID_COUNT, "count is negative"),
]


@pytest.mark.parametrize(("time", "event", "count", "status", "words"), ROW_FAULTS)
def test_a_bad_row_is_named(time, event, count, status, words):
    with pytest.raises(mml.DataError, match=f"Row 1 .*{words}") as caught:
        mml.fit(time, event, count=count)
    assert (caught.value.status, caught.value.row) == (status, 1)


def test_bad_datasets_in_a_batch_get_a_status_and_leave_the_rest_alone():
    good = ([1.0, 2.0, 4.0], [1, 1, 0], [1, 1, 1])
    rows = [good, *((t, e, c or [1, 1, 1]) for t, e, c, _, _ in ROW_FAULTS), good]
    time, event, count = (np.array(column, float) for column in zip(*rows, strict=True))
    result = mml.fit(time, event, count=count)
    assert list(result.status) == [0, *(fault[3] for fault in ROW_FAULTS), 0]
    assert np.isnan([result.params.shape[1:-1], result.codelength[1:-1]]).all()
    np.testing.assert_allclose(
        result.params.shape[[0, -1]], mml.fit(*good[:2]).params.shape, rtol=1e-12
    )
    values = mml.log_likelihood(mml.Weibull(1.0, 1.0), time, event, count=count)
    np.testing.assert_allclose(values, [-7, *[np.nan] * len(ROW_FAULTS), -7])


@pytest.mark.parametrize(
    ("time", "event", "options", "words"),
    [
        ([1, 2, 3], [1, 0], {}, "time has 3 rows and event has 2"),
        ([1, 2, 3], 1, {}, "a single number"),
        ([[1, 2], [3]], None, {}, "differ in length"),
        (np.ones((2, 3)), np.ones((4, 3)), {}, "different numbers of datasets"),
        ([], None, {}, "empty"),
        (5.0, None, {}, "sequence"),
        (["1", "2"], None, {}, "must hold numbers"),
        ([True, False], [3.0, 4.0], {}, "time first"),
        (np.array([1, 2], "timedelta64[h]"), None, {}, "durations"),
        (np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), None, {}, "masked"),
        ([1, 2, 3], [1, 1, 1], {"count": [0, 0, 0]}, "no row with a positive count"),
        ([1, 2, 3], [0, 0, 0], {}, "no failures"),
        ([1, 2, 3], [1, 0, 0], {}, "at least two"),
        ([2, 2, 2], [1, 1, 1], {}, "all equal"),
        ([1, 3, 3], [0, 1, 0], {"method": "ml"}, "all equal"),
        ([1e-300, 1e-100, 1e300], [1, 1, 0], {"count": [1, 1, 1000]}, "too large"),
        ([1, 2, 3, 4], [1, 1, 0, 0], {"censoring": mml.TypeI(4)}, "Row 2 .*stands at 4"),
        ([1, 5, 4, 4], [1, 1, 0, 0], {"censoring": mml.TypeI(4)}, "Row 1 .*no failure later"),
        ([1, 2, 2, 4], [1, 1, 0, 0], {"censoring": mml.TypeII()}, "Row 3 .*last failure, 2"),
        ([1, 2, 2], [1, 1, 0], {"censoring": mml.TypeII(3), "method": "ml"}, "declares 3 failures"),
        (
            [1, 2, 3],
            [1, 1, 1],
            {"censoring": mml.RandomCensoring(), "method": "ml"},
            "one censored",
        ),
        ([1, 2, 3], [1, 1, 0], {"method": "menon"}, "Row 2 .*complete data only"),
        ([1, 2, 3, 4], [1, 0, 1, 0], {"method": "sirvanci_yang"}, "multiply censored"),
        ([1, 2, 3], [1, 1, 1], {"method": "sirvanci_yang"}, "one censored"),
        ([1, 2], [1, 1], {"method": "yang_xie"}, "Too few"),
        (
            [1, 2, 3],
            [1, 1, 1],
            {"method": "rank_regression", "count": [1, 0.5, 1]},
            "whole numbers",
        ),
    ],
)
def test_data_without_an_estimate(time, event, options, words):
    with pytest.raises(mml.DataError, match=words):
        mml.fit(time, event, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "normal"}, "Unknown family 'normal'. Choose from: weibull"),
        ({"method": "moments"}, "Unknown method"),
        ({"prior": "flat"}, "Unknown prior"),
        ({"censoring": "type1"}, "Unknown censoring"),
        ({"censoring": mml.TypeI(fraction=0.5)}, "need the censoring time"),
        ({"censoring": mml.TypeI([3.0, 4.0])}, "one for each dataset"),
        ({"method": "ross", "censoring": mml.TypeI(5)}, "does not apply to TypeI"),
        ({"method": "sirvanci_yang", "censoring": mml.TypeII()}, "does not apply to TypeII"),
        ({"method": "yang_xie", "family": "lognormal"}, "does not apply to the lognormal"),
        ({"family": "lognormal", "censoring": mml.RandomCensoring()}, "Weibull model"),
        ({"family": "lognormal", "shape": 2}, "no shape"),
        ({"method": "menon", "shape": 2}, "estimates the shape"),
        ({"solver": "sip"}, "does not apply to method='mml'"),
        ({"tolerance": 1e-3}, "start and tolerance are for"),
        ({"shape": -1}, "shape must be positive"),
    ],
)
def test_options_that_do_not_go_together(options, words):
    with pytest.raises(ValueError, match=words):
        mml.fit([1.0, 2.0, 3.0], **options)


def test_every_status_has_its_own_advice():
    assert len({status.advice for status in Status}) == len(Status)
