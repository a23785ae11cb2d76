"""A test's results: gathered from the callbacks and the model, then written."""

import json
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer

from callbacks.findings import Findings, data_of, gather_findings
from datamodules.export import write_csv
from datamodules.storage import write_text
from lightning_app import dashboard
from lightning_app.report.covariates import covariate_findings
from lightning_app.report.page import png, write_page
from lightning_app.report.score_table import score_table
from lightning_app.report.shift import shift_figures
from lightning_app.run_folder import RunFolder
from models.forecaster import Forecaster

_SAMPLE_WINDOWS = 16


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
    series, graph, plan = data.prepared.series, data.prepared.graph, data.prepared.plan
    findings = gather_findings(trainer.callbacks)  # type: ignore[attr-defined]
    findings.warnings[:0] = [*series.warnings, *graph.warnings]
    size = min(_SAMPLE_WINDOWS, data.batch_size)
    names = [name for name, domain in plan.partition.domains.items() if not domain.detail]
    samples = {name: data.domain_windows(name).sample(size).to(model.device) for name in names}
    with torch.no_grad():
        findings.add(Findings(tables=model.eval().tables(samples), figures=model.figures(samples) if draw else {}))
    findings.add(covariate_findings(model, data, draw))
    findings.notes += model.notes()
    if draw:
        findings.figures = shift_figures(findings, data.prepared) | findings.figures
    metrics = findings.metrics | {"data": data.title, "warnings": findings.warnings}
    metrics |= {"training": training} if training else {}

    pictures = {title: png(figure) for title, figure in findings.figures.items()}
    tables = {f"{name}.csv": table for name, table in (findings.tables | findings.records).items()}
    metrics["tables"] = list(tables)
    for name, table in tables.items():
        write_csv(table, folder.tables / name)
    write_page(
        folder.report,
        "run.html.jinja",
        metrics=metrics,
        findings=findings,
        table=score_table(metrics),
        details=score_table(metrics, details=True),
        pictures=pictures,
        task=f"{len(series.nodes):,} nodes · {graph.num_edges:,} links · {len(series):,} steps of {series.frequency} · "
        f"{data.history} in, {data.horizon} out",
        data_notes=(*series.notes, *graph.notes),
        config=yaml.safe_dump(config, sort_keys=False),
    )
    write_text(folder.metrics, json.dumps(metrics, indent=1, allow_nan=False) + "\n")
    dashboard.log_results(trainer.loggers, metrics, pictures, trainer.global_step)
    return metrics, findings
