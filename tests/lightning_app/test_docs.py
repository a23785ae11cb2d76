"""The manual's commands and code, run as they are printed."""

import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support import metrics_of, tiny_series, write_files

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE)


def run_commands(shiftcast, page):
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        program, command, *flags = shlex.split(line)
        assert program == "shiftcast"
        shiftcast(
            command, *flags, *(["--trainer.max_epochs=1"] if "--data.series" in flags and command == "fit" else [])
        )


def test_the_guide_leads_from_two_files_to_a_forecast(shiftcast, tmp_path, capsys):
    write_files(tmp_path, tiny_series(nodes=3))
    Path("series.csv").rename("speed.csv")
    pd.read_csv("speed.csv").tail(12).to_csv("latest.csv", index=False)
    run_commands(shiftcast, "your-data.md")
    forecast = pd.read_csv("forecast.csv")
    assert ",".join(forecast) + "\n" in blocks("your-data.md", "text")
    assert (len(forecast), forecast.time.max()) == (9, "2024-01-11 02:00:00")
    assert (metrics_of("runs/mine")["model"], pd.read_parquet("past.parquet").origin.nunique()) == ("Hybrid", 157)
    exec(blocks("your-data.md", "python")[0], names := {})
    assert list(names["forecast"]) == list(forecast)


def test_the_guide_adds_a_model_a_dataset_and_a_split(shiftcast, monkeypatch):
    Path("mine.py").write_text("".join(blocks("architecture.md", "python")))
    run_commands(shiftcast, "architecture.md")
    (run,) = Path("runs").glob("*/*")
    assert (metrics_of(run)["model"], metrics_of(run)["data"]) == ("Linear", "waves (simulated)")
    monkeypatch.delitem(sys.modules, "mine")  # as in a new process, which must find the classes by their source
    shiftcast("test", f"--ckpt_path={run}/checkpoints/best.ckpt", "--run_dir=again")
    assert metrics_of("again")["domains"]["monday"] == metrics_of(run)["domains"]["monday"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
