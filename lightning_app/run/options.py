"""The flags of a run, beside those of its model, data and trainer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datamodules.errors import UserError

Expert = str | dict[str, Any]


def is_run(expert: Expert) -> bool:
    """Whether it is the path of a run or a checkpoint, and not a model's name."""
    if not isinstance(expert, str):
        return False
    return len(Path(expert).parts) > 1 or expert.endswith(".ckpt") or Path(expert, "checkpoints").is_dir()


@dataclass(kw_only=True)
class RunOptions:
    """The run."""

    run_dir: str | None = None
    """The run's folder. By default runs/<name>/<time>."""
    overwrite: bool = False
    """Replace the results that the folder holds, or a file at --output that is no earlier forecast."""
    patience: int | None = 20
    """Stop after this many validations without a lower loss; null never stops early."""
    test_after_fit: bool = True
    """End `fit` by testing its best checkpoint."""
    refit: bool | None = None
    """Also learn from every row, into checkpoints/final.ckpt. By default `fit` does where no --data.split is named."""
    init_from: str | None = None
    """A checkpoint or run folder to fine-tune: `fit` takes its settings and weights, and starts a fresh schedule."""
    wandb: bool = False
    """Also log to Weights & Biases."""
    watch: int | None = None
    """Log each target's MAE, and pictures, after every so many epochs. It changes nothing in training."""
    blend: bool | None = None
    """Blend the forecast with naive ones by their recent errors, and also score it frozen. Hybrid does by default."""
    experts: list[Expert] | None = None
    """More members of the online ensemble, such as [Chronos]: models' names, or the folders of trained runs."""
    intervals: float | None = None
    """Add intervals that aim to hold this share of true values, such as 0.9."""
    quantiles: tuple[float, ...] | list[float] | None = None  # the parser takes quadratic time over a list
    """Add quantiles at these levels, such as [0.1,0.5,0.9]. They never cross."""
    mean: bool = False
    """Add the mean of the forecast's distribution to forecast files. The forecast itself is a median."""
    exceed: float | str | dict[str, float] | None = None
    """Add the chance to pass a threshold: one for every node and group, or a file with the columns node,threshold."""
    monitor: bool = True
    """Report where inputs or errors have left the source's range."""
    pictures: bool = True
    """Draw the report's pictures and diagnostics, which take a few seconds."""
    compile: bool = False
    """Compile the training step with torch.compile."""
    cuda_graphs: bool = True
    """On one CUDA device, record the training step's kernels once, and replay them in one call."""
    tf32: bool = False
    """Let training's matrix products and convolutions use TF32, on a GPU that has it. Forecasts stay in float32."""
    extends: str | None = None
    """In a config file: a preset or file whose settings come first."""

    def __post_init__(self) -> None:
        if self.watch is not None and self.watch < 1:
            raise UserError(f"--watch is {self.watch}", "give how many epochs pass between two looks, 1 or more")
        self.quantiles = None if self.quantiles is None else list(self.quantiles)

    def input_files(self) -> list[str]:
        return [self.exceed] if isinstance(self.exceed, str) else []


@dataclass(kw_only=True)
class PredictOptions(RunOptions):
    """The forecast."""

    output: str | None = None
    """The .csv or .parquet file to write. By default forecast.csv, in --run_dir if that is given."""
    plot: str | None = None
    """A .png, .svg or .pdf file for a picture of the latest forecast."""
    state: str | None = None
    """A file with the latest rows and what the forecast has adapted. It is made, or moved on by the new rows."""
    alarms: str | None = None
    """A .csv file for the alarms, one for each step, node and kind."""
    report: str | None = None
    """An .html file for the day's page."""
    alarm_chance: float | None = None
    """Raise an alarm where the chance to pass --exceed within the horizon is this high, such as 0.3."""
    samples: int | None = None
    """Write so many joint paths over all steps and nodes, in place of the forecast and its quantiles."""
    backtest: bool = False
    """Forecast from every origin of the series, not from the last alone."""
    lead_in: int | None = None
    """The most earlier origins to adapt on. By default all that matter since the checkpoint's data ended."""
    at: str | list[str | float] | float | None = None
    """Times after the origin to forecast, such as 7min,12min, for models that take any time."""
    irregular: bool = False
    """Take the rows at their own times, for models that read an irregularly sampled history."""
