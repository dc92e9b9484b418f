import html
import re
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import mmljax as mml
from mmljax._app.cli import main
from mmljax._app.page import findings, screen
from mmljax._app.reading.lifetimes import read_lifetimes
from mmljax._app.reading.options import ReadOptions
from mmljax._observations.data import Data
from tests.helpers import REFERENCE, REGRESSIONS, ROOT

DATA = ROOT / "docs/data"


@pytest.fixture
def page(tmp_path):
    """Its HTML, and the words of its first box."""

    def page(content, flags=""):
        source, out = tmp_path / "<i>.csv", tmp_path / "r.html"
        source.write_text(content)
        assert main(["report", str(source), "--out", str(out), *flags.split()]) == 0
        text = out.read_text(encoding="utf-8")
        assert not re.search(r'<[ib]>|<script|(src|href)="(?!data:image/png)', text)
        assert f"mmljax {mml.__version__}" in text and "mmljax report " in text
        box = re.search(r'<div class="answer.*?</div>', text, re.S)[0]
        return text, html.unescape(re.sub("<[^>]*>", "", box))

    return page


@pytest.fixture
def only_cures(monkeypatch):
    """Each further kind of law that comes near would compile for seconds."""
    cures = {name: x for name, x in screen.OTHER_LAWS.items() if name.endswith("cure")}
    monkeypatch.setattr(screen, "OTHER_LAWS", cures)


def test_a_plain_law_with_its_unit_forecast_and_side(page):
    content = (ROOT / "mmljax/_data/genfan.csv").read_text()
    text, box = page(content, "--forecast 2000 --level 0.9 --side lower")
    ml = REFERENCE["genfan"]["expected"]["weibull"]["ml"]
    assert f"<td>{ml['shape']:.4g}</td>" in text and text.count("<img") == 5
    assert "cannot tell" in box and "beyond the last observation, at 11,500 hours" in text
    result = mml.fit(*mml.load_dataset("genfan"), family="lognormal", prior="exposure")
    lower = result.quantile_interval(0.1, 0.9, side="lower")[0]
    assert f"90% lower bound: at least {lower:,.0f}" in box and "12 failed (17%)" in box
    assert f"working, {result.forecast(2000).expected:.2g} can be expected" in box


def test_like_rows_are_merged_and_no_unit_is_lost(tmp_path):
    hours, failed = np.random.default_rng(0).integers([[1], [0]], [[30], [2]], (2, 400))
    source = tmp_path / "field.csv"
    np.savetxt(source, np.c_[hours, failed], "%d", ",", header="hours,failed", comments="")
    merged = findings._with_like_rows_merged(read_lifetimes(str(source), ReadOptions()))
    found = dict(zip(zip(merged.time, merged.event, strict=True), merged.count, strict=True))
    assert found == Counter(zip(hours, failed, strict=True)) and merged.rows == 400


def test_an_immune_fraction_leads(page, only_cures):
    text, box = page((DATA / "circuits.csv").read_text())
    assert box.startswith("Most units are immune") and "there is no B10 life" in box
    share = float(re.search(r"about ([\d.]+)%", box)[1])
    assert abs(share - 100 * 28 / 4156) < 0.05 and "<strong>" not in text


def test_rounding_names_no_structure(page, monkeypatch):
    law = "weibull_threshold"
    monkeypatch.setattr(screen, "OTHER_LAWS", {law: screen.OTHER_LAWS[law]})
    # The months in which 1,000 lives of shape 1.4 are expected to end.
    count = np.round(1000 * np.diff(stats.weibull_min(1.4, scale=6).cdf(np.arange(21))))
    content = "months,qty\n" + "".join(f"{i},{x:.0f}\n" for i, x in enumerate(count, 1))
    text, box = page(content)
    assert "rounded, which counts against any law" in box and "threshold" not in text
    assert "does not win if they were rounded up" in text


def test_a_law_that_does_not_fit_gets_no_bold_estimate(page):
    hours = np.append(np.arange(1, 11), np.arange(901, 931))
    text, box = page("hours\n" + "\n".join(map(str, hours)), "--shape 2 --forecast 10")
    assert box.startswith("A test of fit rejects") and "10% by 4 hours" in box
    assert "<strong>" not in text and "evidence" not in text and "wear-out" not in text


def test_one_failure_with_and_without_a_shape(page):
    content = "hours,status,qty\n900,F,1\n1200,S,8\n1500,S,15\n"
    text, box = page(content)
    assert "no useful upper bound" in box and "e+" not in box and "1 failures" not in text
    # The chi-square rule, for the total of squared hours.
    total = 900**2 + 8 * 1200**2 + 15 * 1500**2
    lower = (-np.log(0.9) * 2 * total / stats.chi2.ppf(0.95, 4)) ** 0.5
    assert f"at least {lower:,.0f}" in page(content, "--shape 2 --side lower")[1]


def test_no_failures(page):
    text, _ = page("<script>hours\n" + "".join(f"{100 * i}+\n" for i in range(1, 7)))
    assert "<td>628.7</td>" in text and "&lt;script&gt;hours" in text


def test_arrhenius(page):
    content = (DATA / "motors.csv").read_text().replace("temp_C", "<b>$x$_C")
    text, box = page(content, "--arrhenius 3 --condition 130")
    life = REGRESSIONS["imotor"]["fits"]["weibull"]["prediction"]["quantile"]
    assert f"<td>{round(life, -1):,.0f}</td>" in text
    assert "activation energy" in box and "outside the tested range" in text


def test_modes(page):
    content = (DATA / "shock_absorbers.csv").read_text().replace(",A", ",_<b>$A")
    text, box = page(content, "--mode mode")
    assert "_<b>$A (7 failures)" in box and "B (4 failures)" in box
    assert "Removing _<b>$A would gain most" in box and "wear-out" in box
    assert "act independently" in text


def test_groups(page):
    lives = 100 * stats.weibull_min(2).ppf((np.arange(7) + 0.5) / 7)
    rows = [f"{lot},{x * k:.1f},F" for lot, k in (("a", 1), ("<b>", 9)) for x in lives]
    text, box = page("\n".join(["lot,days,status", *rows, "c,50,S"]), "--group lot")
    assert box.startswith("The groups differ") and "(<b>)" in box
    assert text.count("<table") == text.count("<img") == 1 and "0 (0%)" in text


def test_the_screen_keeps_a_law_just_when_it_could_win(only_cures):
    time, event, count = np.loadtxt(DATA / "circuits.csv", delimiter=",", skiprows=1).T
    laws = ["lognormal", "weibull_cure", "lognormal_cure", "loglogistic_cure"]
    choice = mml.select(time, event, count=count, families=laws)
    hopes = screen.hopes_of(Data.of(time, event, count), choice.fits["lognormal"])
    for name in laws[1:]:
        assert 0 < hopes[name] - (choice.scores["lognormal"] - choice.scores[name]) < 0.05
