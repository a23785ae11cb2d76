"""How a callback adds to a run's results."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd
from lightning.pytorch import Callback, Trainer

from datamodules.datamodule import NetworkDataModule
from models.core.stages import Evaluator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class Findings:
    """Part of a run's results.

    Attributes:
        metrics: Keys for metrics.json.
        figures: Pictures for the dashboard and the report, by title.
        tables: Tables by name. Each is written to tables/<name>.csv, and the report shows its first rows.
        records: Tables that are written there but not shown.
        notes: Sentences for the terminal and the report.
        warnings: The same, shown prominently.
    """

    metrics: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, "Figure"] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    records: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Findings") -> None:
        self.metrics |= other.metrics
        self.figures |= other.figures
        self.tables |= other.tables
        self.records |= other.records
        self.notes += other.notes
        self.warnings += other.warnings


class Reporter(Evaluator):
    """A callback with something to say after `test` or `predict`.

    Its batch hooks get the whole global batch and its `Forecast` after every stage, in time order, on every rank.
    """

    def findings(self) -> Findings:
        """What it found. It is called on rank 0 alone."""
        raise NotImplementedError


def gather_findings(callbacks: Iterable[Callback]) -> Findings:
    """What some callbacks found."""
    findings = Findings()
    for callback in callbacks:
        if isinstance(callback, Reporter):
            findings.add(callback.findings())
    return findings


def data_of(trainer: Trainer) -> NetworkDataModule:
    """The trainer's data."""
    return trainer.datamodule  # type: ignore[attr-defined]
