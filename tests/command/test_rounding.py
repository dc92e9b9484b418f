"""Rounded times: noticing the grid, the warning of ``select``, and the command."""

import csv
import io
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mmljax as mml
from mmljax._app.cli import main
from mmljax._inference.selection.rounded import cautious
from mmljax._observations.data import Data
from mmljax._observations.rounding import TimeGrid, as_intervals, coarse_grid, grid_of
from tests.helpers import quick_jit

LIFE = 12 * np.random.default_rng(0).weibull(1.0, 1000)
MONTHS = np.ceil(LIFE)
# Those lives in a test of 36 months, in a row for each month and one for the survivors.
TIME, COUNT = np.unique(np.minimum(MONTHS, 37), return_counts=True)
TIME, FAILED = np.minimum(TIME, 36), TIME < 37
RIVALS = "--family weibull --family weibull_threshold"


@pytest.mark.parametrize(
    ("time", "step", "offset"),
    [
        (MONTHS.astype(int), 1, 0),
        (250 * MONTHS, 250, 0),
        (1e-200 * MONTHS, 1e-200, 0),
        (np.round(MONTHS / 12, 2), 1 / 12, 0),
        (np.float32(MONTHS / 12), 1 / 12, 0),
        (np.round(MONTHS * 365.25 / 12), 365.25 / 12, 0),
        ((LIFE + MONTHS / 10) - LIFE, 0.1, 0),
        (MONTHS - 1, 1, 0),
        (MONTHS - 0.5, 1, 0.5),
        (np.maximum(MONTHS - 1, 0.01), 1, 0),
        (np.append(MONTHS, [4.5, 7.3, 9.81]), 1, 0),
        (100 + np.round(stats.norm.ppf(np.arange(1, 500) / 500)), 1, 0),
    ],
)
def test_a_coarse_grid_is_found_in_any_unit(time, step, offset):
    survivors = np.array([np.e, np.pi], np.float32) * time.max().astype(float)
    both = np.append(time, survivors.astype(time.dtype))
    data = Data.of(both, np.arange(len(both)) < len(time))
    assert_allclose(coarse_grid(data), (step, offset), rtol=1e-3)
    assert_allclose(grid_of(data), (step, offset), rtol=1e-3)


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (LIFE, np.nan),
        (np.repeat(LIFE[:20], 50), np.nan),
        ([5, 5, 5], np.nan),
        (np.round(LIFE, 3), 0.001),
        (np.ceil(300 * np.sqrt(LIFE)), 1),
        (np.arange(1, 50), 1),
        ([410, 980, 980, 1370], 10),
    ],
)
def test_other_times_are_not_coarse(time, step):
    assert not coarse_grid(Data.of(time)).found
    assert_allclose(grid_of(Data.of(time)).step, step)


def test_each_dataset_has_its_own_grid():
    time = np.stack([TIME, 7 * TIME, LIFE[: len(TIME)], np.nan * TIME, TIME, TIME])
    count = np.stack([COUNT] * 4 + [0 * COUNT, COUNT > 0])
    found = coarse_grid(Data.of(time.reshape(2, 3, -1), FAILED, count.reshape(2, 3, -1)))
    assert_allclose(found.step, [[1, 7, np.nan], [np.nan] * 3])


@pytest.mark.parametrize(
    ("direction", "lower", "upper"),
    [
        ("up", [0, 2, 5.5, 8], [2, 4, 6, 10]),
        ("down", [2, 4, 6, 10], [4, 6, 8, 12]),
        ("nearest", [1, 3, 5.5, 9], [3, 5, 7, 10]),
    ],
)
def test_a_reading_keeps_to_entry_ages_and_the_end_of_the_test(direction, lower, upper):
    time, ends = [2.05, 4, 6, 10, 0.5, 3.3, 10], [2.05, 4, 6, 10, 0.7, np.inf, np.inf]
    data = Data.of(time, upper=ends, entry=[0, 0, 5.5, 0, 0, 0, 0])
    read = as_intervals(data, TimeGrid(np.array(2.0), np.array(0.0)), direction)
    assert_array_equal([read.time, read.upper], [lower + time[4:], upper + ends[4:]])


@pytest.mark.parametrize("choose", [mml.fit_threshold, mml.fit_mixture])
def test_other_choices_of_structure_warn(choose):
    options = {"max_components": 1} if choose is mml.fit_mixture else {}
    with pytest.warns(UserWarning, match="rounded, in steps of 1") as said:
        choose(TIME, FAILED, count=COUNT, **options)
    assert [x.filename for x in said] == [__file__]


def test_select_warns_once_and_its_remedy_works():
    with pytest.warns(UserWarning, match="rounded, in steps of 1\\..*upper=") as said:
        assert mml.select(TIME, FAILED, count=COUNT).best == "lognormal"
    assert [x.filename for x in said] == [__file__]
    read = {"time": TIME - FAILED, "upper": np.where(FAILED, TIME, np.inf), "count": COUNT}
    assert mml.select(**read).best == "weibull"
    with pytest.warns(UserWarning, match="of some datasets") as said:
        mml.select(np.stack([LIFE[: len(TIME)], TIME, TIME]), FAILED, count=COUNT)
    assert len(said) == 1
    quick_jit(jax.vmap(lambda x: mml.select(x, FAILED, count=COUNT).best_index))(TIME[None])


@pytest.mark.parametrize(
    ("winners", "best", "removed_by"),
    [
        (["lognormal_threshold"] * 3, "weibull_threshold", ""),
        (["weibull_threshold", "weibull_threshold", "gamma"], "weibull", "nearest"),
        (["weibull_threshold", "weibull_cure", "weibull_threshold"], "weibull", "down"),
        (["weibull_cure"] * 3, "weibull_cure", "up"),
        ([""], "weibull", "up"),
    ],
)
def test_a_structure_must_win_under_every_reading(winners, best, removed_by):
    laws, fits = ("weibull", "weibull_cure", "weibull_threshold"), (mml.fit(LIFE[:9]),) * 3
    choice = mml.Selection(tuple(np.array([3.0, 2.0, 1.0])), fits, laws, "mml")
    by_direction = dict(zip(["up", "down", "nearest"], winners, strict=False))
    found = cautious(choice, TimeGrid(np.array(1.0), np.array(0.0)), by_direction.__getitem__)
    assert (found.best, found.removed_by) == (best, removed_by)


@pytest.fixture
def run(tmp_path, capsys):
    def run(flags, **columns):
        columns = {"months": TIME, "failed": 1 * FAILED, "qty": COUNT} | columns
        kept = {k: x for k, x in columns.items() if x is not None}
        rows = [kept, *zip(*kept.values(), strict=True)]
        (tmp_path / "f.csv").write_text("\n".join(",".join(map(str, x)) for x in rows))
        code = main(["fit", str(tmp_path / "f.csv"), *flags.split()])
        out, error = capsys.readouterr()
        return error if code else json.loads(out) if "--json" in flags else out + error

    return run


@pytest.mark.parametrize("direction", ["up", "down", "nearest"])
def test_the_flag_gives_the_likelihood_of_the_intervals(run, direction):
    recorded = {"up": np.ceil, "down": np.floor, "nearest": np.round}[direction](LIFE)
    failed, start = LIFE < 36, recorded - {"up": 1, "down": 0, "nearest": 0.5}[direction]

    def misfit(x):
        survival = stats.weibull_min(x[0], scale=x[1]).sf
        chance = survival(start) - survival(np.minimum(start + 1, 36))
        return -np.log(np.where(failed, chance, survival(36))).sum()

    best = optimize.minimize(misfit, [1, 12], method="Nelder-Mead", tol=1e-8)
    columns = {"months": np.where(failed, recorded, 36), "failed": 1 * failed, "qty": None}
    found = run(f"--rounded {direction} --family weibull --method ml --json", **columns)
    assert_allclose([*found["fits"]["weibull"]["params"].values()], best.x, rtol=1e-6)
    read = found["data"]
    assert (read["rows"], read["failures"], read["warnings"]) == (1000, failed.sum(), [])
    assert "in steps of 1 (months)" in read["notes"][-1]


def test_without_the_flag_a_false_structure_is_set_aside(run):
    found = run(f"{RIVALS} --json")
    assert (found["best"], found["margin"]) == ("weibull", None)
    (warning,) = found["data"]["warnings"]
    assert "does not win if they were rounded up" in warning and "--rounded up" in warning
    text = run(RIVALS)
    assert text.startswith(f"Warning: {warning}") and "Best: weibull, of the laws" in text
    assert "Best: weibull. The evidence" in run(f"{RIVALS} --rounded up")


def test_a_true_structure_stands(run):
    found = run(f"{RIVALS} --json", months=TIME + 3)
    assert found["best"] == "weibull_threshold" and found["margin"] > 5
    assert "wins whichever way" in found["data"]["warnings"][0]


def test_each_group_is_judged_by_its_own_times(run):
    time = np.concatenate([TIME, LIFE[: len(TIME)]])
    columns = {"months": time, "failed": np.tile(1 * FAILED, 2), "qty": np.tile(COUNT, 2)}
    columns["lot"] = np.repeat(["a", "b"], len(TIME))
    assert "In 1 of the groups the failure times" in run("--group lot", **columns)
    # The second lot's test ends half a month sooner, within its last cell.
    columns["months"] = np.concatenate([TIME, np.where(FAILED, TIME, 35.5)])
    text = run("--group lot --rounded up --family weibull --method ml", **columns)
    for row, end in zip(csv.DictReader(io.StringIO(text)), (36, 35.5), strict=False):
        law = stats.weibull_min(float(row["weibull_shape"]), scale=float(row["weibull_scale"]))
        chance = np.where(FAILED, law.sf(TIME - 1) - law.sf(np.minimum(TIME, end)), law.sf(end))
        assert_allclose(float(row["weibull_log_likelihood"]), COUNT @ np.log(chance))


@pytest.mark.parametrize(
    ("flags", "columns", "words"),
    [
        ("", {"months": LIFE[: len(TIME)]}, "found no step"),
        ("", {"months": TIME - 1}, "Line 2 has a failure at 0"),
        ("--shape 2", {"failed": 0 * COUNT}, "none is"),
        ("--censoring type2", {}, "--censoring type2 needs exact times"),
        ("--mode way", {"way": np.where(FAILED, "A", ""), "failed": None}, "--mode needs"),
    ],
)
def test_where_the_flag_cannot_apply(run, flags, columns, words):
    assert words in run(f"--rounded up {flags}", **columns)
