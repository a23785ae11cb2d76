"""What a run's results say about its covariates: which there were, and what each is worth."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from callbacks.evaluation.findings import Findings
from datamodules.covariates.covariate import KINDS
from datamodules.covariates.prediction import new_categories
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import some
from models.analysis.covariate_worth import covariate_worth
from models.analysis.plotting import new_figure, plain
from models.forecaster import Forecaster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DOMAINS, _MOST_NAMED, _MOST_DRAWN = 6, 5, 12


def covariate_findings(model: Forecaster, data: NetworkDataModule, draw: bool) -> Findings:
    """Nothing, for a model without covariates."""
    if not (covariates := model.info.covariates):
        return Findings()
    names = {kind: [each.name for each in covariates if each.kind == kind] for kind in KINDS}
    domains = [name for name, domain in data.prepared.plan.partition.domains.items() if not domain.detail]
    rows: list[dict[str, Any]] = []
    findings = Findings()
    for name in domains[:_MOST_DOMAINS]:
        windows = data.domain_windows(name)
        rows += [{"domain": name} | row for row in covariate_worth(model, windows, data.batch_size_for(windows))]
        findings.warnings += [w for w in new_categories(windows, windows.origins) if w not in findings.warnings]
    issued = [each.name for each in covariates if each.issue_column]  # forecasts, as they stood at each origin
    findings.metrics["covariates"] = {**names, "issued": issued, "worth": rows}
    if known := [name for name in names["future"] if name not in issued]:
        findings.notes.append(
            f"These scores used the true future values of {some(known)}. Where those would be forecasts, as "
            "for the weather, expect larger errors."
        )
    if not rows:
        return findings
    table = pd.DataFrame(rows).astype({"worth": float})
    worth = table.pivot(index="covariate", columns="domain", values="worth")[list(dict.fromkeys(table.domain))]
    worth = worth.loc[worth.mean(axis=1).sort_values(ascending=False, kind="stable").index]
    findings.tables["covariate_worth"] = table.sort_values("worth", ascending=False, kind="stable")
    shares = ", ".join(f"{name} {value:+.1f}%" for name, value in worth.mean(axis=1).dropna().head(_MOST_NAMED).items())
    findings.notes.append(
        f"Covariates: with each one shuffled, the MAE changes by {shares}, on average over domains. That shows what "
        "these weights lean on, and not what a model trained without it would lose."
    )
    if not table.effect.any():
        findings.warnings.append(f"No covariate moves the forecasts of {type(model).__name__}.")
    if draw:
        findings.figures["What each covariate is worth"] = _draw(worth.head(_MOST_DRAWN))
    return findings


def _draw(worth: pd.DataFrame) -> "Figure":
    figure, (panel,) = new_figure(height=1.4 + 0.1 * len(worth) * (1 + worth.shape[1]))
    rows, height = np.arange(len(worth)), 0.8 / worth.shape[1]
    for index, (domain, values) in enumerate(worth.items()):
        panel.barh(rows - 0.4 + (index + 0.5) * height, values, height, label=plain(str(domain)))
    panel.set_yticks(rows, [plain(name) for name in worth.index])
    panel.invert_yaxis()
    panel.axvline(0, color="black", linewidth=0.8)
    panel.set_xlabel("growth of the MAE when it is shuffled (%)")
    figure.legend(loc="outside upper right", ncols=6, frameon=False)
    return figure
