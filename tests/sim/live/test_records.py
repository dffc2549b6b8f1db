"""The journal, the folder and the report."""

import csv
import re
from contextlib import closing

import numpy as np
import pytest
from live_bench import GAIN, Bench, kiln, learned
from pages import MARKUP, cells, check_layout

from sim import Phase
from sim.live.records.folder import Folder
from sim.live.records.journal import Journal
from sim.live.records.report import write_live_report


@pytest.fixture
def plant(monkeypatch, tmp_path):
    return Bench(monkeypatch, tmp_path, kiln(model=learned()))


def ticks(plant):
    return [entry.tick for entry in Journal(plant.out, plant.scenario).entries()]


def test_the_journal_stays_within_its_bound_and_keeps_the_latest_ticks(monkeypatch, tmp_path):
    plant = Bench(monkeypatch, tmp_path, kiln({"journal_mb": 0.008}, model=learned()))
    plant.run("auto", ticks=80)
    kept = ticks(plant)
    assert 4000 < sum(path.stat().st_size for path in tmp_path.glob("journal*")) <= 8000
    assert kept[0] > 0 and kept == list(range(kept[0], 80))


def test_a_line_that_was_cut_short_costs_only_its_own_tick(plant):
    plant.run("auto", ticks=5)
    path = plant.out / "journal.csv"
    path.write_bytes(path.read_bytes()[:-40])
    assert ticks(plant) == [0, 1, 2, 3]
    assert plant.run("auto", ticks=2).resumed
    assert ticks(plant) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [(b",2\n", b",3\n", "its format is 3"), (b",x1,", b",level,", "not those of this scenario")],
)
def test_a_journal_that_is_not_ours_is_refused_and_left_alone(plant, old, new, words):
    plant.run("auto", ticks=2)
    path = plant.out / "journal.csv"
    path.write_bytes(foreign := path.read_bytes().replace(old, new))
    plant.server.written.clear()
    with pytest.raises(ValueError, match=words):
        plant.run("auto", ticks=2)
    assert path.read_bytes() == foreign and not plant.server.written


def test_a_folder_takes_one_run_at_a_time(plant):
    with closing(Folder(plant.out)), pytest.raises(ValueError, match="in use by another run"):
        plant.run("auto", ticks=1)
    assert plant.run("auto", ticks=1).writes == 1


def test_the_report_agrees_with_the_plant_and_users_text_stays_text(monkeypatch, tmp_path):
    phases = [Phase(100, [13.0, 9.0], signal="=1+1")]
    scenario = kiln(phases=phases, outputs=["$\\bad{$", "x2"]).replace(name="<script>")
    plant = Bench(monkeypatch, tmp_path, scenario)
    plant.run("advise", ticks=20)
    page = write_live_report(scenario, tmp_path).read_text("utf-8")
    errors = (np.array([tick.x for tick in plant.seen[2:21]]) - [13, 9]) / 0.5
    assert float(re.search(r"</b></td><td>([\d.]+)<", page)[1]) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.01)
    assert "<script>" not in page and "&lt;script&gt;" in page
    with (tmp_path / "journal.csv").open(encoding="utf-8-sig") as file:
        assert {row["signal"] for row in csv.DictReader(file)} == {"'=1+1"}
    assert {entry.signal for entry in Journal(tmp_path, scenario).entries()} == {"=1+1"}


@pytest.mark.parametrize("length", [1, 12])
def test_the_report_charges_each_tick_the_price_of_its_phase(monkeypatch, tmp_path, length):
    phases = [Phase(5, [None, None], u_price=[1.0, 0.0]), Phase(100, [None, None], u_price=[3.0, 0.0])]
    scenario = kiln(model=learned(), phases=phases, controllers={"pid": {"kp": [0.0, 0.0]}, "qp": {}})
    Bench(monkeypatch, tmp_path, scenario).run("advise", ticks=length)
    page = write_live_report(scenario, tmp_path).read_text("utf-8")
    bill = 5.0 * (5 * 1.0 + 6 * 3.0) / 11  # the valve stays on 5
    assert re.search(r"<td><b>(.*?)</b>", page)[1] == (f"{bill:.3g}" if length > 1 else "–")


def test_the_page_shows_when_the_plant_has_left_its_model(monkeypatch, tmp_path, visit):
    names = {"outputs": [MARKUP, "W" * 200], "inputs": ["<b>valve", "$\\bad{$"]}
    scenario = kiln({"checkpoint_ticks": 200}, model=learned(), **names).replace(name=MARKUP)
    plant = Bench(monkeypatch, tmp_path, scenario)
    plant.run("advise", ticks=5)
    Bench(monkeypatch, tmp_path, scenario.replace(noise=[0.1, 0.02])).run("advise", ticks=100)
    page = visit(write_live_report(scenario, tmp_path))
    assert page.inner_text("#fit .lead").endswith(f"those of the fit on {MARKUP}.")
    ratios = [float(cells(page, f"#innovations tr >> nth={row}")[2]) for row in (1, 2)]
    assert ratios == pytest.approx([0.1 / 0.02, 1], rel=0.3)
    gains = [float(text) for text in page.locator(".matrix td").all_inner_texts()]
    assert gains == pytest.approx(np.ravel(GAIN), abs=0.1)
    assert "the fit; run 1 at tick 4; run 2 at tick 104" in page.inner_text("#fit")
    assert page.locator("img:not([src^='data:']), script, .matrix b").count() == 0
    check_layout(page)


def test_a_damaged_model_costs_the_page_only_its_own_section(plant):
    plant.run("auto", ticks=3)
    (plant.out / "model.ccast").write_bytes(b"not a model")
    page = write_live_report(plant.scenario, plant.out).read_text("utf-8")
    assert "model.ccast" in page and "Run 1, the latest" in page
