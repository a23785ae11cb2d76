"""What a run tells its user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from warnings import warn

from callbacks.evaluation.findings import Findings
from lightning_app.report.streams import forgiving_output
from lightning_app.report.terminal import print_remarks, print_scores


class DataWarning(UserWarning):
    """A warning about the data, where the command would print one."""


@dataclass(eq=False)
class Console:
    """Prints notes, scores and paths. When it is not `verbose`, it prints nothing and warns as Python does."""

    verbose: bool = True
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @forgiving_output()
    def line(self, text: str) -> None:
        if self.verbose:
            print(text)

    def remarks(self, notes: Sequence[str], warnings: Sequence[str]) -> None:
        self.notes += notes
        self.warnings += warnings
        if self.verbose:
            with forgiving_output():
                print_remarks(list(notes), list(warnings))
        else:
            for warning in warnings:
                warn(warning, DataWarning, stacklevel=3)

    def results(self, metrics: dict[str, Any], findings: Findings, report: Path) -> None:
        if self.verbose:
            print_scores(metrics)
            print_remarks(findings.notes, findings.warnings)
            print(f"Report: {report.absolute()}")


class Mute(Console):
    """For a run within another command, which has made the data's remarks already."""

    def remarks(self, notes: Sequence[str], warnings: Sequence[str]) -> None:
        pass
