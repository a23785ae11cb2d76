"""What `predict` is asked for, checked against what the model can do."""

from pathlib import Path

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.latest import latest_windows
from datamodules.windows import Windows
from lightning_app.options import PredictOptions
from models.core.stages import Stage
from models.forecaster import Forecaster

_LONGEST_LEAD_IN = 200


def prediction_windows(
    model: Forecaster, data: NetworkDataModule, stages: list[Stage], options: PredictOptions, output: Path
) -> Windows:
    """The windows to forecast."""
    name = type(model).__name__
    if any(file and Path(file).resolve() == output.resolve() for file in (data.series, data.edges, data.population)):
        raise UserError("the forecast would replace an input file", "choose another --output", file=output)
    if options.at is not None and not model.any_query_time:
        raise UserError(f"{name} forecasts whole steps only", "leave out --at, or fit DeepGraphONet")
    if options.irregular and not model.any_history_time:
        raise UserError(
            f"{name} needs a regularly sampled history with these settings",
            "leave out --irregular, or fit DeepGraphONet in its resolution-independent form",
        )
    at = options.at if options.at is None or isinstance(options.at, list) else str(options.at).split(",")
    distances = None if at is None else [str(distance).strip() for distance in at]
    data.meet(model.needs(stages, "predict"))
    lead_in = (
        min(_LONGEST_LEAD_IN, max(stage.lead_in for stage in stages))
        if options.lead_in is None
        else max(0, options.lead_in)
    )
    windows = latest_windows(data, model.info, options.backtest, distances, options.irregular, lead_in)
    model.require_network(windows.nodes, windows.graph.index)
    return windows
