"""Chronos-2 on a sample of the shift suite's windows: its groups, and what it gives the default model as an expert.

It reads the runs of `shiftcast benchmark --config benchmarks/shifts --run_dir runs/shifts`, and keeps Chronos'
forecasts beside them, so it resumes. It takes about an hour on one core with bf16 instructions.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from callbacks.online.experts import Experts
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.report.console import Mute
from lightning_app.run.stages import with_stages
from lightning_app.run.trainer import quiet_lightning
from models.chronos import Chronos
from models.core.forecast import Forecast
from models.core.pipeline import Pipeline
from models.core.stages import BatchStage, Order
from models.losses import pinball
from models.online.distribution import KNOTS, quantiles
from models.online.expert_weights import learning_interval
from tests.benchmarks._common import SUITE, save_table, seconds
from tests.support import metrics_of, plain_trainer

DOMAINS, DECILES, CONTEXT = ("calm", "shock", "after"), tuple(round(0.1 * i, 1) for i in range(1, 10)), 512
WITH_EXPERT = "Hybrid with Chronos-2"
GROUPS = {"Each node alone": {"group": 1}, "Linked groups": {}, "Random groups": {"grouping": "random"}}


class Kept(Chronos):
    """Forecasts in bf16, and each window once. A file holds its knots and the CPU seconds that they took."""

    folder: Path

    def _quantiles(self, batch, levels):
        knots = []
        for window, origin in enumerate(batch.origin.tolist()):
            file = self.folder / f"{len(batch.nodes)}-{batch.nodes[0]}-{self.grouping}{self.group}-{origin}.pt"
            if not file.exists():
                started = time.process_time()
                with torch.autocast("cpu", torch.bfloat16):
                    made = super()._quantiles(batch.select(slice(window, window + 1)), KNOTS)
                torch.save((made, time.process_time() - started), file)
            made, self.seconds = torch.load(file)
            knots.append(made)
        return quantiles(torch.cat(knots), levels)


def zero_shot(task, **settings):
    data = ShiftcastCLI("fit", [f"--config=shifts/{task}", "--model=Chronos"]).spec.data
    (model := Kept(context=CONTEXT, **settings)).attach(data)
    return model.eval(), data


def sample(data, domain):
    """Windows that do not overlap, nearest to the shock first, and then others, spread evenly."""
    windows, every = data.domain_windows(domain), learning_interval(data.horizon)
    count, apart = np.clip(1200 // len(windows.nodes), 16, 48), windows.clock[windows.origins] % every == 0
    first, rest = windows.origins[apart][:: -1 if domain == "calm" else 1][:count], windows.origins[~apart]
    return np.union1d(first, rest[np.linspace(0, len(rest) - 1, count - len(first)).astype(int)])


def scores(made, batch):
    target, mask = batch.truth()
    found = {"MAE": (made.point - target).abs()}
    found |= {} if made.quantiles is None else {"WIS": 2 * pinball(made.quantiles, target, DECILES)}
    return {name: float(errors[mask].double().mean()) for name, errors in found.items()}


def own_scores(model, batch):
    made = model.forecast_distribution(batch)
    return scores(replace(made, quantiles=made.point[..., None] + quantiles(made.offsets, DECILES)), batch)


def ratios(found, reference, by):
    """Geometric means of the ratios to a method's scores, over the targets and the seeds."""
    logs = np.log(found.groupby(["method", "task", "domain"], sort=False)[["MAE", "WIS"]].mean())
    return np.exp((logs - logs.loc[reference]).groupby(by, sort=False).mean())


def groups(runs):
    found = []
    for task in SUITE:
        for name, settings in GROUPS.items():
            model, data = zero_shot(task, **settings)
            links = f"{data.prepared.graph.num_edges:,}"
            for domain in DOMAINS:
                origins = sample(data, domain)
                origins = origins[np.linspace(0, len(origins) - 1, 2 if model.info.num_nodes > 100 else 6).astype(int)]
                cell = own_scores(model, data.domain_windows(domain).batch(origins))
                found.append({"method": name, "task": task, "domain": domain, "links": links, **cell})
    found = pd.DataFrame(found)
    alone, *others = GROUPS
    each, overall = ratios(found, alone, ["task", "method"]).WIS, ratios(found, alone, "method").WIS
    links = found.groupby("task", sort=False).links.first()
    rows = [(task, links[task], *(f"{each[task, name]:.3f}" for name in others)) for task in SUITE]
    rows.append(("All", "", *(f"{overall[name]:.3f}" for name in others)))
    save_table("chronos_groups", ["Set", "Links", *others], rows)


class Before(BatchStage):
    """Keeps the forecast of each origin as it was before the experts."""

    order = Order.EXPERTS - 1

    def begin(self, walk):
        self.made = {}

    def apply(self, forecast, batch):
        self.made |= {origin: forecast.select(slice(i, i + 1)) for i, origin in enumerate(batch.origin.tolist())}
        return forecast


def run_scores(folder, name, origins):
    """A run's scores on some windows of each domain. The default's come with and without the expert."""
    with quiet_lightning():
        (run := ShiftcastCLI("test", [f"--ckpt_path={folder}"]).run).console = Mute(verbose=False)
        run.read_for_scoring()
        model, data, before = run.model, run.data, Before()
        more = [before, Experts([Kept(context=CONTEXT)])] if name == "Hybrid" else []
        stages = with_stages(more, run.options, run.checkpoint)
        plain_trainer(callbacks=stages).validate(model, data, verbose=False)
    model.eval().attach(data, stages)
    (windows := data.domain_windows(*DOMAINS)).origins = np.concatenate(list(origins.values()))
    pipeline, fit = Pipeline(stages, model, data.in_order(windows), "test"), metrics_of(folder)["training"]
    costs = {"fit": fit["cpu_seconds"], "forecast": seconds(partial(model.forecast, windows.sample(1)))}
    for domain, wanted in origins.items():
        made = pipeline(pipeline.own_forecast(batch := windows.batch(wanted)), batch)
        alone = Forecast.joined([before.made[each] for each in wanted]) if more else made
        yield {"method": name, "domain": domain, **costs, **scores(alone, batch)}
        if more:
            both = costs | {"forecast": costs["forecast"] + more[1].models[0].seconds}
            weight = more[1].findings().metrics["experts"][domain]["Kept"]
            yield {"method": WITH_EXPERT, "domain": domain, "weight": weight, **both, **scores(made, batch)}


def task_scores(runs, task):
    model, data = zero_shot(task)
    origins = {domain: sample(data, domain) for domain in DOMAINS}
    for name in ("Hybrid", "LightGBM"):
        for metrics in sorted(runs.glob(f"cells/{task}/{name}/*/metrics.json")):
            yield from run_scores(metrics.parent, name, origins)
    for domain, wanted in origins.items():
        cell = own_scores(model, data.domain_windows(domain).batch(wanted)) | {"fit": 0, "forecast": model.seconds}
        yield {"method": "Chronos-2", "domain": domain, "windows": len(wanted), **cell}


def experts(runs):
    found = pd.DataFrame([cell | {"task": task} for task in SUITE for cell in task_scores(runs, task)])
    overall, each = ratios(found, "Hybrid", "method"), ratios(found, "Hybrid", ["task", "method"])
    costs, shock = found.groupby("method")[["fit", "forecast"]].mean(), ratios(found, "Hybrid", ["domain", "method"])
    rows = [
        (name, *map(shown, (*overall.loc[name], *shock.loc["shock", name])), f"{fit:.0f}", f"{forecast:.2g}")
        for name, (fit, forecast) in costs.loc[overall.index].iterrows()
    ]
    head = ["Method", "MAE", "WIS", "MAE in the shock", "WIS in the shock", "Fit, CPU s", "A forecast, CPU s"]
    save_table("chronos", head, rows)
    sets = found.groupby("task").agg(windows=("windows", "sum"), weight=("weight", "mean"))
    rows = [
        (task, int(windows), *map(shown, (*each.loc[task, "Chronos-2"], *each.loc[task, WITH_EXPERT])), f"{weight:.0%}")
        for task, (windows, weight) in sets.loc[SUITE].iterrows()
    ]
    head = [
        "Set",
        "Windows",
        "Chronos-2, MAE",
        "Chronos-2, WIS",
        "With it, MAE",
        "With it, WIS",
        "Its weight",
    ]
    save_table("chronos_sets", head, rows)


def shown(ratio):
    return "" if np.isnan(ratio) else f"{ratio:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["groups", "experts"])
    parser.add_argument("--runs", type=Path, default=Path("runs/shifts"))
    options = parser.parse_args()
    Kept.folder = options.runs / "chronos"
    Kept.folder.mkdir(exist_ok=True)
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for part in options.parts:
        {"groups": groups, "experts": experts}[part](options.runs)
