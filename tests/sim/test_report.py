"""The report of a made-up comparison, read in headless Chromium and as CSV."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pages import MARKUP, cells, check_layout

import sim
from mpc import Problem
from sim.report import page as page_module
from sim.report.sheets import as_text

TICKS = 100
OUTPUTS = ["<script>", "=1+1"]


def run(seed, cost, mpc):
    t = np.arange(TICKS)
    x, late = np.column_stack([t + 1000.0 * seed, np.sin(t / 9)]), mpc & (t >= 40) & (t < 50)
    return sim.Run(
        seed=seed,
        x=x,
        reading=x,
        setpoint=np.tile([50, np.nan], (TICKS, 1)),
        u=np.zeros((TICKS, 1)),
        du=np.zeros((TICKS, 1)),
        signal=["@rough"] * 50 + [MARKUP] * 50,
        cost=np.full(TICKS, cost),
        source=np.where(mpc & ~late, "mpc", "pid").tolist(),
        status=np.where(late, "late", "ok").tolist(),
        detail=[MARKUP] * TICKS,
        regime=t // 30 if mpc else np.full(TICKS, -1),
        expected=x + (0.25 if mpc else np.nan),
        spread=np.ones_like(x),
        seconds=np.full(TICKS, 0.002),
    )


@pytest.fixture(scope="module")
def comparison():
    return sim.Comparison(
        scenario=MARKUP,
        problem=Problem(2.0, [-1], [1], [1, 1], x_max=[None, 0.9]),
        outputs=OUTPUTS,
        inputs=["-valve"],
        runs={"pid": [run(0, 2.0, False), run(1, 2.0, False)], "mpc": [run(0, 0.99, True), run(1, 1.01, True)]},
        labels={"pid": "PID", "mpc": MARKUP},
        baseline="pid",
        reference=[],
        failures=[MARKUP],
        settings={"command": "ccast compare tank", "controllers": {"pid": {"kp": [1.5]}}},
        versions={"ccast": "1.2.3"},
        note=MARKUP,
    )


@pytest.fixture
def show(visit, tmp_path):
    return lambda comparison: visit(sim.write_report(comparison, tmp_path)[0])


def point_at(page, panel, tick):
    """Move the pointer to the middle of a tick, with the whole run in view, and return the panel's readout."""
    canvas = page.get_by_role("img", name=panel, exact=True)
    canvas.hover(position={"x": 64 + (canvas.bounding_box()["width"] - 76) * (tick + 0.5) / TICKS, "y": 8})
    return canvas.locator("xpath=preceding-sibling::div[1]").locator(".readout span").all_inner_texts()


def pixels(page, panel, colour):
    script = """(canvas, colour) => {
        const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
        copy.drawImage(canvas, 0, 0);
        const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
        return data.filter((_, i) => i % 4 == 0 && colour.every((v, k) => Math.abs(data[i + k] - v) < 12)).length;
    }"""
    return page.get_by_role("img", name=panel, exact=True).evaluate(script, colour)


def test_the_verdict_comes_first_and_the_figures_are_the_runs(show, comparison):
    page = show(comparison)
    assert page.locator("h2").all_inner_texts() == [
        "Verdict",
        "Traces",
        "Forecast quality",
        "Tick times",
        "To repeat this run",
    ]
    assert page.locator(".lead").inner_text() == comparison.verdict()[0]
    assert "−50.0% (−56.4% to −43.6%)" in page.locator(".changes").inner_text()  # t(1 degree) = 12.71
    assert cells(page, "#fallbacks tr >> nth=1")[:3] == ["mpc", "late", "20"]
    assert cells(page, "#forecasts tr >> nth=1") == ["mpc", "<script>", "0.250", "1.00", "100%"]
    assert cells(page, "#times tr >> nth=1")[:2] == ["pid", "2.00"]
    assert all(text in page.locator("#settings").inner_text() for text in ("ccast compare tank", "[1.5]", "1.2.3"))


def test_users_text_stays_text_in_the_page(show, comparison):
    page = show(comparison)
    assert page.locator("h1").inner_text() == MARKUP
    assert page.locator(".caption b").all_inner_texts()[:3] == [*OUTPUTS, "-valve"]
    assert point_at(page, "Signal", 70) == [MARKUP]
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)
    check_layout(page)


def test_traces_show_limits_regimes_and_fallbacks(show, comparison):
    page, limit = show(comparison), [200, 30, 30]
    assert pixels(page, "<script>", [0, 114, 178]) > 100
    assert pixels(page, "=1+1", limit) > pixels(page, "<script>", limit) + 200
    assert point_at(page, "Regime, mpc", 65) == ["2"]
    assert [point_at(page, "Status, mpc", tick) for tick in (39, 40)] == [[""], ["pid: late"]]


def test_moving_limits_and_prices_are_drawn_and_the_limits_that_bind_are_counted(show, comparison):
    t = np.arange(TICKS)[:, None]
    schedules = {"x_min": np.where(t < 50, -np.inf, [20, -np.inf]), "u_price": 1.0 + t // 50}
    named = {"binding": ["u_max[0] x_min[0]"] * 25 + [""] * 75, "given_up": [""] * 90 + ["x_min[0]"] * 10}
    runs = {name: [replace(run, schedules=schedules) for run in each] for name, each in comparison.runs.items()}
    page = show(replace(comparison, runs=runs | {"mpc": [replace(run, **named) for run in runs["mpc"]]}))
    assert pixels(page, "<script>", [200, 30, 30]) > 50
    assert [point_at(page, "price of -valve", tick) for tick in (49, 50)] == [["1"], ["2"]]
    assert cells(page, "#limits tr >> nth=1") == ["mpc", "x_min[0]", "<script>", "25.0%", "10.0%"]


def test_traces_zoom_and_follow_the_chosen_seed_and_controllers(show, comparison):
    page = show(comparison)
    page.select_option("#seed", "1")
    assert point_at(page, "<script>", 20) == ["1020", "1020"]
    page.get_by_label("pid", exact=True).uncheck()
    assert point_at(page, "<script>", 20) == ["1020"]
    page.mouse.down()
    point_at(page, "<script>", 60)
    page.mouse.up()
    page.mouse.move(0, 0)
    start, end = map(int, page.locator("#window").inner_text().removesuffix(" s").split(" to "))
    assert (start, end) == pytest.approx((41, 121), abs=1)
    page.click("#reset")
    assert page.locator("#window").inner_text() == "0 to 200 s"


def test_a_page_still_opens_when_runs_are_missing_or_ran_away(show, comparison):
    wild = replace(run(0, np.inf, True), x=np.full((TICKS, 2), 1e300))
    for runs in {"mpc": [wild]}, {"pid": comparison.runs["pid"], "mpc": [wild]}, {"pid": comparison.runs["pid"]}:
        assert show(replace(comparison, runs=runs)).locator("canvas").count() >= 4


def test_long_runs_are_thinned_in_the_page_and_it_says_so(show, comparison, monkeypatch):
    monkeypatch.setattr(page_module, "MAX_NUMBERS", 400)
    page = show(comparison)
    assert "holds 1 of the seeds" in page.inner_text("#traces") and "One tick in 3" in page.inner_text("#traces")
    assert point_at(page, "<script>", 31) == ["30", "30"]


def test_the_csv_files_hold_every_tick_with_users_text_as_text(comparison, tmp_path):
    _, summary, traces = sim.write_report(comparison, tmp_path)
    names, first, *rest = csv.reader(traces.read_text("utf-8-sig").splitlines())
    assert names[3:6] == ["<script>", "'=1+1", "'-valve"] and first[names.index("signal")] == "'@rough"
    assert len(rest) + 1 == 4 * TICKS
    table = pd.read_csv(traces).query("controller == 'mpc' and seed == 1")
    np.testing.assert_allclose(table[["<script>", "'=1+1"]], comparison.runs["mpc"][1].x, rtol=1e-13)
    assert pd.read_csv(summary).difference.tolist() == pytest.approx([0, -1])


@pytest.mark.parametrize(
    ("text", "written"),
    [("+A1", "'+A1"), (" =A1", "' =A1"), ("a;=A1", "a;'=A1"), ("-2", "-2"), ("a-b = c", "a-b = c")],
)
def test_only_text_that_a_spreadsheet_would_run_is_marked(text, written):
    assert as_text(text) == written
