"""A test's results: gathered from the callbacks and the model, then written."""

import json
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer

from callbacks.evaluation.findings import Findings, data_of, gather_findings
from callbacks.evaluation.samples import Samples
from callbacks.evaluation.scoreboard import WINDOW_TABLE
from datamodules.datamodule import NetworkDataModule
from datamodules.machine.export import write_table
from datamodules.machine.storage import write_text
from lightning_app.cluster.hardware import described
from lightning_app.report.covariates import covariate_findings
from lightning_app.report.page import write_page
from lightning_app.report.score_table import score_table
from lightning_app.report.shift import shift_figures
from lightning_app.run import dashboard
from lightning_app.run.folder import RunFolder
from models.analysis.plotting import png
from models.core.loss_scale import skip_warnings
from models.forecaster import Forecaster

_HISTORY_IN_TARGET = (
    "Training histories hold steps of the target periods, as inputs and never as labels, so the targets are not wholly "
    "unseen. --data.split.keep_history false drops those windows."
)


def publish(
    trainer: Trainer,
    model: Forecaster,
    folder: RunFolder,
    config: dict[str, Any],
    training: dict[str, float],
    draw: bool,
) -> tuple[dict[str, Any], Findings]:
    """Write the tables, the report and last of all metrics.json, which marks the run as finished."""
    data = data_of(trainer)
    series, graph = data.prepared.series, data.prepared.graph
    findings = gather_findings(trainer.callbacks)  # type: ignore[attr-defined]
    findings.warnings[:0] = [*series.warnings, *graph.warnings]
    findings.notes += [note for use, note in data.batch_notes.items() if use != "training"]
    findings.add(_model_findings(model, data, draw))
    findings.add(covariate_findings(model, data, draw))
    findings.notes += model.notes()
    if training:
        training = training | {"updates": training["steps"] - model.skipped_updates}
        cost = model.forecast_cost
        training["forecast_seconds"] = float(f"{cost['seconds'] / max(1, cost['windows']):.3g}")
        findings.warnings += skip_warnings(model.skipped_updates, int(training["steps"]))
    if data.prepared.plan.partition.history_in_target:
        findings.add(Findings({"history_in_target": True}, notes=[_HISTORY_IN_TARGET]))
    if draw:
        findings.figures = shift_figures(findings, data.prepared) | findings.figures
    metrics = findings.metrics | {"data": data.title, "warnings": findings.warnings}
    metrics |= {"training": training} if training else {}
    metrics |= {"hardware": described(trainer, model.step_engine)}
    metrics |= {"zero_shot": True} if model.pretrained and not model.learns else {}
    metrics |= {"watch": config["watch"]} if config.get("watch") else {}

    pictures = {title: png(figure) for title, figure in findings.figures.items()}
    tables = findings.tables | findings.records
    files = {name: write_table(table, folder.tables / name, name == WINDOW_TABLE) for name, table in tables.items()}
    metrics["tables"] = list(files.values())
    write_page(
        folder.report,
        "run.html.jinja",
        metrics=metrics,
        findings=findings,
        table=score_table(metrics),
        details=score_table(metrics, details=True),
        pictures=pictures,
        files=files,
        task=f"{len(series.nodes):,} nodes · {graph.num_edges:,} links · {len(series):,} steps of {series.frequency} · "
        f"{data.history} in, {data.horizon} out",
        data_notes=(*series.notes, *graph.notes, *filter(None, [data.batch_notes.get("training")])),
        config=yaml.safe_dump(config, sort_keys=False),
    )
    write_text(folder.metrics, json.dumps(metrics, indent=1, allow_nan=False) + "\n")
    dashboard.log_results(trainer.loggers, metrics, pictures, trainer.global_step)
    return metrics, findings


def _model_findings(model: Forecaster, data: NetworkDataModule, draw: bool) -> Findings:
    """The model's own tables and pictures."""
    samples = Samples(data, model.device)
    with torch.no_grad():
        return Findings(tables=model.eval().tables(samples), figures=model.figures(samples) if draw else {})
