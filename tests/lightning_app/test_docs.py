"""The manual's commands and code, run as they are printed."""

import io
import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from lightning.pytorch.loggers import CSVLogger

import shiftcast as sc
from lightning_app.benchmark.grid import read_grid
from lightning_app.benchmark.tables import WIDEST
from lightning_app.cli import catalog
from tests.support import data_module, metrics_of, on_two_ranks, plain_trainer, tiny_series, write_files

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language, heading=None):
    """A page's blocks of code, or those of the sections whose heading starts with `heading`."""
    text = (ROOT / "docs" / page).read_text()
    if heading:
        text = "".join(section for section in text.split("\n## ") if section.startswith(heading))
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_commands(shiftcast, page):
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        program, command, *flags = shlex.split(line)
        assert program == "shiftcast"
        if command == "benchmark":  # on real data, which `make results` runs
            continue
        shiftcast(
            command, *flags, *(["--trainer.max_epochs=1"] if "--data.series" in flags and command == "fit" else [])
        )


def write_weather():
    """Simulated weather for `tiny_series`, and three hours beyond it."""
    times = pd.date_range("2024-01-04", periods=171, freq="1h", name="time")
    weather = pd.DataFrame(np.random.default_rng(0).exponential(size=(171, 2)), times, ["rain", "wind"])
    weather.to_csv("weather.csv")
    return weather


@pytest.mark.slow
def test_the_page_on_covariates_compares_two_scenarios_and_adds_a_model(shiftcast):
    series, weather = tiny_series(nodes=3), write_weather()
    flow = pd.DataFrame(series.values[..., 0], weather.index[:168], series.nodes).add(9 * weather.rain[:168], axis=0)
    flow.to_csv("flow.csv")
    pd.DataFrame({"id": series.nodes, "area": [3, 4, 6]}).to_csv("sites.csv", index=False)
    for name, rain in {"dry": 0, "wet": 3}.items():
        weather[["rain"]].tail(3).assign(rain=rain).to_csv(f"{name}.csv")
    run_commands(shiftcast, "covariates.md")
    assert (pd.read_csv("if-wet.csv").forecast > pd.read_csv("if-dry.csv").forecast).all()
    exec(blocks("covariates.md", "python")[0], names := {})
    own = sc.fit(flow, covariates=weather, model=names["Linear"](learning_rate=0.02), data={"future": "rain"})
    assert own.metrics["domains"]["overall"]["mae"] < own.metrics["baselines"]["Persistence"]["overall"]["mae"] / 2


def test_the_readme_shows_its_input_and_what_its_python_prints(shiftcast, monkeypatch, capsys):
    monkeypatch.setitem(sc.Hybrid.run_defaults.trainer, "max_steps", 10)  # so the figures are only near the README's
    Path("docs").mkdir()
    table = Path(shutil.copy(ROOT / "docs/entries.csv", "docs")).read_text()
    rows, output = blocks("../README.md", "text")
    head, tail = rows.split("...\n")
    assert (table.startswith(head), table.endswith(tail)) == (True, True)
    exec(blocks("../README.md", "python")[0], {})
    printed, shown = (pd.read_csv(io.StringIO(each), sep=r"\s+") for each in (capsys.readouterr().out, output))
    assert list(printed) == list(shown)
    pd.testing.assert_frame_equal(printed.loc[:, :"forecast"], shown.loc[:, :"forecast"], check_exact=False, rtol=0.15)
    assert shown.forecast.between(printed["q0.05"], printed["q0.95"]).all()


@pytest.mark.long
def test_the_guide_leads_from_two_files_to_a_forecast(shiftcast, tmp_path, capsys):
    write_files(tmp_path, tiny_series(nodes=3))
    Path("series.csv").rename("speed.csv")
    pd.read_csv("speed.csv").tail(12).to_csv("latest.csv", index=False)
    write_weather()
    run_commands(shiftcast, "your-data.md")
    assert [metrics_of("runs/weather")["covariates"][kind] for kind in ("past", "future")] == [["wind"], ["rain"]]
    forecast = pd.read_csv("forecast.csv")
    assert ",".join(forecast) + "\n" in blocks("your-data.md", "text")
    assert (len(forecast), forecast.time.max()) == (9, "2024-01-11 02:00:00")
    assert (metrics_of("runs/mine")["model"], pd.read_parquet("past.parquet").origin.nunique()) == ("Hybrid", 168 - 100)
    exec(blocks("your-data.md", "python")[0], names := {})
    assert list(names["forecast"]) == list(forecast)


@pytest.mark.slow
def test_the_week_of_operation_runs_from_a_fit_through_an_alarm_to_fine_tuning(shiftcast):
    series = tiny_series(steps=24 * 28, nodes=4)
    flow = pd.DataFrame(series.values[..., 0], series.times.rename("time"), series.nodes)
    flow.iloc[-24 * 4 :, 0] += 40
    lines = [
        shlex.split(line)[1:] for line in "".join(blocks("operation.md", "bash")).replace("\\\n", " ").splitlines()
    ]

    def on_day(day, line, nodes=3):
        flow.iloc[: 24 * day, :nodes].to_csv("flow.csv")
        return shiftcast(*line, *["--trainer.max_epochs=6"] * (line[0] == "fit"))

    on_day(21, lines[0])
    assert "Shift monitor" not in on_day(22, lines[1])
    assert "above the source's range: node n0" in on_day(25, lines[1])
    assert "new nodes 'n3'" in on_day(28, lines[2], nodes=4)
    assert "above the source's range" not in on_day(28, lines[3], nodes=4)
    assert pd.read_csv("sunday.csv").node.nunique() == 4


@pytest.mark.slow
@pytest.mark.parametrize("page", ["operation.md", "model-selection.md"])
def test_the_python_of_the_working_cycle_runs(page, shiftcast, monkeypatch):
    monkeypatch.setitem(sc.Hybrid.run_defaults.trainer, "max_epochs", 1)
    series = tiny_series(steps=240, nodes=3)
    flow = pd.DataFrame(series.values[..., 0], series.times.rename("time"), series.nodes)
    code = [each for each in blocks(page, "python") if "chicago" not in each]
    exec("".join(code), names := {"flow": flow[:200], "longer_flow": flow})
    if page == "model-selection.md":
        assert names["folds"].summary.folds[0] == 3
    assert (names["model"].checkpoint.name, len(names["model"].predict(flow))) == ("final.ckpt", 18)


@pytest.mark.realdata
@pytest.mark.long
def test_the_daily_job_runs_through_a_month_of_lockdown(real_data, shiftcast, monkeypatch, capsys):
    monkeypatch.setitem(sc.Hybrid.run_defaults.trainer, "max_steps", 30)
    exec(blocks("operation.md", "python")[-1], names := {"chicago": real_data / "shifts/chicago-l"})
    alarmed = [int(count) for count in re.findall(r"(\d+) stations under", capsys.readouterr().out)]
    assert (len(alarmed), alarmed[0] < 10, alarmed[-1] > 50) == (31, True, True)
    assert names["covered"] == pytest.approx(0.9, abs=0.1)
    back = sc.load("runs/chicago").predict(names["rides"][:"2020-04-08"], intervals=0.9)
    np.testing.assert_allclose(pd.read_csv("forecast-04-08.csv").iloc[:, 5:], back.iloc[:, 5:], rtol=1e-4, atol=0.01)


@pytest.mark.realdata
@pytest.mark.long
def test_the_flood_warning_comes_before_the_water(real_data, shiftcast, monkeypatch, capsys):
    monkeypatch.setitem(sc.Hybrid.run_defaults.trainer, "max_steps", 60)
    exec(blocks("totals.md", "python")[0], names := {"elbe": real_data / "shifts/elbe-flood"})
    warned = dict(re.findall(r"(\d+ \w+): (\d+) gauges", capsys.readouterr().out))
    above = (names["levels"].loc["2013-06-03"] > pd.Series(names["thresholds"])).sum()
    assert (int(warned["22 May"]), int(warned["03 June"]) > above + 3) == (0, True)


def test_the_guide_adds_a_model_a_dataset_and_a_split(shiftcast, monkeypatch):
    sys.modules.pop("mine", None)  # another test's module of that name
    Path("mine.py").write_text("".join(blocks("extending.md", "python", "Add a")))
    run_commands(shiftcast, "extending.md")
    (run,) = Path("runs").glob("*/*")
    assert (metrics_of(run)["model"], metrics_of(run)["data"]) == ("Linear", "waves (simulated)")
    monkeypatch.delitem(sys.modules, "mine")  # as in a new process, which must find the classes by their source
    shiftcast("test", f"--ckpt_path={run}/checkpoints/best.ckpt", "--run_dir=again")
    assert metrics_of("again")["domains"]["monday"] == metrics_of(run)["domains"]["monday"]


@pytest.mark.long
def test_a_model_of_ones_own_takes_each_of_the_papers_parts_and_all_of_them_on_two_ranks(shiftcast, monkeypatch):
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    Path("mine.py").write_text("\n\n".join(blocks("own-model.md", "python")))
    Path("mine.yaml").write_text(blocks("own-model.md", "yaml")[0])
    *alone, together, _benchmark = (
        shlex.split(x)[1:] for x in "".join(blocks("own-model.md", "bash")).replace("\\\n", "").splitlines()
    )
    for line in alone:
        shiftcast(*line, "--pictures=false")
    on_two_ranks([*together, "--pictures=false"])
    scores = {run.name: metrics_of(run)["domains"]["weekend"] for run in Path("runs").iterdir()}
    assert len({each["mae"] for each in scores.values()}) == 6  # every part changes the result
    assert {name for name, each in scores.items() if "pinball" in each} == {"quantiles", "all"}
    assert metrics_of("runs/all")["hardware"]["devices"] == 2

    Path("mine.py").write_text(Path("mine.py").read_text().replace("own_quantiles = True", ""))
    del sys.modules["mine"]
    assert "set `own_quantiles = True`" in shiftcast(*alone[-1], "--run_dir=refused", status=2)
    del sys.modules["mine"]


def test_a_callback_of_ones_own_reads_a_target(tmp_path):
    exec(blocks("dashboards.md", "python")[0], names := {})
    model, data, logger = sc.Persistence(), data_module(split=sc.WeekdayWeekend(), batch_size=7), CSVLogger(tmp_path)
    plain_trainer(callbacks=[names["WeekendBias"]()], logger=logger).validate(model, data, verbose=False)
    weekend = tiny_series().values[47:96]  # from Friday's last hour
    logged = pd.read_csv(logger.experiment.metrics_file_path)["weekend/bias"].dropna()
    assert logged.item() == pytest.approx(-np.diff(weekend, axis=0).mean(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "heading"), [("python.md", None), ("extending.md", "Plain Lightning")])
def test_the_python_pages_run(page, heading, tmp_path, shiftcast):
    write_files(tmp_path, tiny_series(nodes=3))
    Path("series.csv").rename("speed.csv")
    pd.read_csv("speed.csv").tail(14).to_csv("latest.csv", index=False)
    exec("".join(blocks(page, "python", heading)), names := {})
    if page == "python.md":
        assert (names["forecast"].shape, list(names["model"].metrics["domains"])) == ((9, 8), ["source", "weekend"])
    else:
        assert names["scores"]["test/weekend/coverage"] == pytest.approx(0.9, abs=0.07)
        assert (names["forecast"].point.shape, names["table"].table().origin.nunique()) == ((1, 3, 3, 1), 3)
        assert names["capped"].point.max() <= 55


@pytest.mark.long
def test_the_notebook_goes_from_a_table_to_a_plotted_forecast(
    monkeypatch, shiftcast
):  # the fixture skips the report's pictures
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    names = {}
    for cell in json.loads((ROOT / "docs/quickstart.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    readings, forecast = names["axes"].lines
    plt.close(names["figure"])
    assert min(forecast.get_xdata()) > max(readings.get_xdata())
    assert abs(forecast.get_ydata() - readings.get_ydata()[-24:-12]).mean() < 0.3 * readings.get_ydata().mean()


def test_make_results_finds_the_command_of_every_marked_table():
    commands = runpy.run_path(ROOT / "docs/run_results.py")["commands"]()
    assert commands["flu"] == ["benchmark", "--config", "benchmarks/flu", "--quick", "--run_dir", "runs/flu"]
    assert [name for name, arguments in commands.items() if not arguments] == []


def test_the_site_has_every_page_and_the_reference_every_public_name():
    site = yaml.safe_load((ROOT / "mkdocs.yml").read_text())
    listed = {page for part in site["nav"] for page in ([part] if isinstance(part, str) else next(iter(part.values())))}
    assert listed == {page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]}
    entries = re.findall(r"^::: \S+\.(\w+)$", "".join(page.read_text() for page in PAGES), re.MULTILINE)
    assert set(sc.__all__) <= set(entries)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_tables_are_narrow_and_whole(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    assert not re.search(r"^(<{7}|>{7}) ", text, re.MULTILINE)
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        widths = {len(re.findall(r"(?<!\\)\|", re.sub(r"`.*?`", "", row))) - 1 for row in table.splitlines()}
        assert len(widths) == 1, table
        assert max(widths) <= WIDEST, table


def test_each_marked_table_is_one_that_a_benchmark_writes():
    grids = [path for name, path in catalog.presets().items() if name.startswith("benchmarks/")]
    grids = [(path.stem, read_grid(path, quick)) for path in grids for quick in (False, True)]
    views = [each for name, grid in grids for each in {name: grid.main, **grid.views}.items()]
    written = {name for name, _ in views} | {f"{name}.costs" for name, view in views if view.costs}
    marked = re.findall(r"^<!-- results: (?!bench/)(\S+)", "".join(page.read_text() for page in PAGES), re.MULTILINE)
    assert marked
    assert {name.rpartition("/")[2] for name in marked} <= written


def test_marked_tables_are_filled_from_a_folder_of_runs(tmp_path):
    (tables := tmp_path / "flu" / "tables").mkdir(parents=True)
    (tables / "flu.md").write_text("| a |\n\nFirst.\n\n| b |\n\nSecond.\n")
    (tables / "rmse.md").write_text("| c |\n")
    marked = "<!-- results: {} -->\n\n{}\n\n<!-- end -->\n".format
    (page := tmp_path / "page.md").write_text("".join(marked(n, "old") for n in ("flu headline", "flu/rmse", "absent")))
    runpy.run_path(str(ROOT / "docs" / "fill_results.py"))["fill"](page, tmp_path)
    expected = marked("flu headline", "| a |\n\nFirst.") + marked("flu/rmse", "| c |") + marked("absent", "old")
    assert page.read_text() == expected
