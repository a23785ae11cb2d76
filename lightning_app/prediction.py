"""The steps of `predict` that are the same with and without a Trainer."""

from collections.abc import Sequence
from pathlib import Path

from lightning.pytorch import Callback

from callbacks.findings import gather_findings
from callbacks.forecast_writer import ForecastWriter
from datamodules.datamodule import NetworkDataModule
from datamodules.loaders import InOrder
from datamodules.outputs import require_no_input
from datamodules.windows import Windows
from lightning_app.options import PredictOptions
from models.forecaster import Forecaster


def writer_for(options: PredictOptions, data: NetworkDataModule, required: bool) -> ForecastWriter | None:
    """What writes `--output` and `--plot`. The file has a default name where one is `required`."""
    output = options.output or (Path(options.run_dir or "", "forecast.csv") if required else None)
    for flag, file in {"--output": output, "--plot": options.plot}.items():
        if file:
            require_no_input(Path(file), data.input_files(), flag)
    return ForecastWriter(output, options.plot, options.overwrite) if output or options.plot else None


def prediction_loader(
    model: Forecaster, data: NetworkDataModule, callbacks: Sequence[Callback], options: PredictOptions
) -> InOrder:
    """The windows to forecast, checked against what the model can do."""
    model.attach(data.ask(options.backtest, options.at, options.irregular, options.lead_in), callbacks, "predict")
    loader = data.predict_dataloader()
    model.require_network(loader.windows.nodes, loader.windows.graph.index)
    return loader


def prediction_remarks(windows: Windows, callbacks: Sequence[Callback]) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a finished prediction."""
    findings = gather_findings(callbacks)
    return [*windows.notes, *findings.notes], [*windows.warnings, *findings.warnings]
