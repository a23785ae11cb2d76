"""The pictures of a shift, which join what several callbacks found."""

from typing import TYPE_CHECKING

import numpy as np

from callbacks.evaluation.coverage import COVERAGE_TABLE
from callbacks.evaluation.findings import Findings
from callbacks.evaluation.node_errors import NODE_TABLE
from datamodules.datamodule import Prepared
from lightning_app.report.calibration import draw_calibration
from lightning_app.report.node_map import draw_map
from lightning_app.report.timeline import draw_timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def shift_figures(findings: Findings, data: Prepared) -> dict[str, "Figure"]:
    """The errors over time and on a map, and the quantiles' coverage, as far as the data and the forecast allow."""
    figures = {}
    if data.series.trajectories is None:
        figures["Error over time"] = draw_timeline(findings, data)
    if "calibration" in findings.metrics:
        figures["Reliability and coverage"] = draw_calibration(
            findings.metrics["calibration"], findings.records[COVERAGE_TABLE]
        )
    if data.graph.coordinates is not None and np.isfinite(data.graph.coordinates).all(1).any():
        figures["Map of the errors"] = draw_map(findings.records[NODE_TABLE], data)
    return figures
