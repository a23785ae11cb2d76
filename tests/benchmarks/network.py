"""Totals, risks and paths on the shift suite, and the default model on new nodes and on nodes without a sensor.

`totals` and `risks` read the runs of `shiftcast benchmark --config benchmarks/shifts --run_dir runs/shifts`.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback

import shiftcast as sc
from datamodules.machine.storage import data_root
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.report.console import Mute
from models.core.forecast import Forecast
from models.core.metrics import Scores
from models.online.distribution import Support, values_at
from tests.benchmarks._common import SUITE, save_table
from tests.benchmarks.scale import fit, shiftcast
from tests.support import metrics_of

DOMAINS, LEVELS = ("calm", "shock", "after"), [0.05, *(round(0.1 * i, 1) for i in range(1, 10)), 0.95]
QUIET = {"pictures": False, "monitor": False, "trainer": {"logger": False}}


class OtherTotals(Callback):
    """Scores the total as two simpler ways would give it, from the same forecasts of the nodes."""

    def on_test_start(self, trainer, model):
        self.scores = {name: Scores(DOMAINS, model.info.horizon, model.info.channels) for name in ("apart", "summed")}

    def on_test_batch_end(self, trainer, model, made, batch, index, loader=0):
        domains = {name: batch.domains[name] for name in batch.domains.keys() & DOMAINS}
        values, known = (each[:, :, -1:] for each in made.groups.sums.observed(*batch.truth(), made.point))
        drawn = [
            Support.of(support).nearest(values_at(knots, torch.rand(*knots.shape[:-1], 256).logit(1e-6))).sum(1, True)
            for knots, support in zip(made.knots, made.support, strict=True)
        ]
        ways = {"apart": torch.stack(drawn).quantile(torch.tensor(LEVELS), -1).movedim(0, -1)}
        for name, each in (ways | {"summed": made.quantiles.sum(2, keepdim=True)}).items():
            self.scores[name].update(Forecast(made.groups.point[:, :, -1:], each, made.levels), values, known, domains)


def scored(runs, task, *flags, callbacks=()):
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--ckpt_path={runs}/cells/{task}/Hybrid/seed0", f"--run_dir={folder}", *flags]
        (run := ShiftcastCLI("test", [*flags, "--trainer.enable_progress_bar=false"]).run).console = Mute(verbose=False)
        run.trainer_settings["callbacks"] = [*run.trainer_settings["callbacks"], *callbacks]
        run.test()
        return metrics_of(folder), {name: len(origins) for name, origins in run.data.prepared.plan.domains.items()}


def totals(runs):
    rows, ratios = [], []
    for task in SUITE:
        file, others = data_root() / "shifts" / task / "groups.csv", OtherTotals()
        flags = f"--data.groups={file if file.exists() else 'total'}", f"--quantiles={LEVELS}"
        metrics, origins = scored(runs, task, *flags, callbacks=[others])
        found = metrics["groups"] | {name: each.compute() for name, each in others.scores.items()}

        def covered(name, found=found, origins=origins):
            cells = (f"{100 * found[name][x]['coverage_ties_shared']:.0f}" + "*" * (origins[x] <= 50) for x in DOMAINS)
            return " / ".join(cells).replace("*", r"\*") if name in found else ""

        wis = np.log([[found[name][x]["wis"] for x in DOMAINS] for name in ("total", "apart", "summed")]).mean(1)
        ratios.append(wis[1:] - wis[0])
        rows.append((task, *map(covered, ("total", "group", "apart", "summed")), *np.exp(ratios[-1]).round(2)))
    head = ["Set", "Total", "Groups", "Independent nodes", "Summed quantiles", "WIS, independent", "WIS, summed"]
    save_table("totals", head, [*rows, ("All", *[""] * 4, *np.exp(np.mean(ratios, 0)).round(2))])


def risks(runs):
    flows = pd.read_csv(data_root() / "shifts/elbe-flood/series.csv.gz", index_col=0, parse_dates=True)
    with tempfile.TemporaryDirectory() as folder:
        flows["2003":"2011"].quantile(0.99).rename_axis("node").rename("threshold").to_csv(f"{folder}/levels.csv")
        found = scored(runs, "elbe-flood", f"--exceed={folder}/levels.csv")[0]["exceedance"]["nodes"]["p_exceed_by"]
    table, names = pd.DataFrame(found).T.loc[list(DOMAINS)], ["brier", "base_rate", "persistence"]
    table.loc["All"] = table[["count", "events"]].sum()
    table.loc["All", names] = np.average(table[names][:-1], 0, table["count"][:-1])
    rows = [(name, f"{x.events:,} of {x['count']:,}", *map("{:.5f}".format, x[names])) for name, x in table.iterrows()]
    save_table("risks", ["Period", "Passed", "Brier score", "Base rate", "Today's state"], rows)


def loaded(*flags):
    """A dataset as a table of readings and one of links, and a random tenth of its nodes."""
    series, graph = ShiftcastCLI("fit", list(flags)).spec.data.load()
    ends = np.array(series.nodes)[graph.edge_index]
    links = pd.DataFrame({"from": ends[0], "to": ends[1], "weight": graph.weight})
    hidden = np.random.default_rng(0).choice(series.nodes, round(len(series.nodes) / 10), replace=False).tolist()
    return pd.DataFrame(series.values[..., 0], series.times.rename("time"), series.nodes), links, hidden


def wide(table, column, nodes):
    return table.pivot(index=["origin", "time"], columns="node", values=column)[nodes].droplevel(0)


def new_nodes(runs):
    rides, links, new = loaded("--config=shifts/chicago-l")
    with tempfile.TemporaryDirectory() as folder:
        data = {"history": 28, "horizon": 7, "holidays": "US"}
        model = sc.fit(rides.drop(columns=new)[:"2019-10"], links, data=data, run_dir=folder, **QUIET)
    rows = []
    for days in (1, 3, 7, 14):
        found = []
        for origin in pd.date_range("2019-11-15", "2021-11-23", freq="10D"):
            table = rides[:origin].tail(70).copy()
            table.loc[table.index[:-days], new] = np.nan
            made = model.predict(table, links, intervals=0.9)
            point, low, high = (wide(made, name, new) for name in ("forecast", "q0.05", "q0.95"))
            truth, week = rides.loc[point.index, new], rides.shift(7).loc[point.index, new]
            found.append([abs(point - truth), abs(week - truth), (low <= truth) & (truth <= high)])
        ours, theirs, covered = np.mean(np.array(found, float), (0, 2, 3))
        rows.append((days, f"{ours:.1f}", f"{ours / theirs:.2f}", f"{covered:.0%}"))
    save_table("new_nodes", ["Days of rows", "MAE", "Against last week's value", "In the 90% interval"], rows)


def no_sensor(runs):
    speeds, links, hidden = loaded("--data.dataset=metr-la-week")
    seen, cut = speeds.replace(0, np.nan).drop(columns=hidden), 5 * 288
    with tempfile.TemporaryDirectory() as folder:
        model = sc.fit(seen[:cut], links, data={"horizon": 12}, run_dir=folder, **QUIET)
    made = model.predict(seen, links, intervals=0.9, backtest=True, data={"new_nodes": hidden, "stride": 6})
    made = made[made.origin.between(speeds.index[cut], speeds.index[-13])]
    point, low, high = (wide(made, name, hidden) for name in ("forecast", "q0.05", "q0.95"))
    weight = links.pivot(index="from", columns="to", values="weight").reindex(
        index=speeds.columns, columns=speeds.columns
    )
    weight = np.fmax(weight, weight.T).fillna(0).loc[seen.columns, hidden]
    truth, others = speeds.replace(0, np.nan).loc[point.index, hidden], wide(made, "forecast", seen.columns)
    ways = {"Ours": point, "The neighbours' mean": np.sign(weight), "Their mean by the links' weights": weight}
    ways |= {name: others @ each / each.sum() for name, each in ways.items() if each is not point}
    counted = (truth.notna() & (weight.sum() > 0)).to_numpy()
    covered = f"{((low <= truth) & (truth <= high)).to_numpy()[counted].mean():.0%}"
    rows = [
        (name, f"{abs(x - truth).to_numpy()[counted].mean():.2f}", covered * (x is point)) for name, x in ways.items()
    ]
    save_table("no_sensor", ["Forecast", "MAE, mph", "In the 90% interval"], rows)


def many_paths(runs):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        run = fit(Path(folder), 10_000, "--data.horizon=7", "--test_after_fit=false")[1]
        cost = shiftcast("predict", f"--ckpt_path={run}", "--samples=200", f"--output={folder}/paths.parquet")
        rows = len(pd.read_parquet(f"{folder}/paths.parquet", columns=["step"]))
    save_table("paths", ["Rows", "Seconds", "CPU seconds", "Peak GB"], [(f"{rows:,}", *cost.cells())])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (many_paths, totals, risks, new_nodes, no_sensor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=Path, default=Path("runs/shifts"))
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.runs)
