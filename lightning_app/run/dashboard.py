"""TensorBoard and wandb: the config, the scores and the pictures."""

import io
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger

from datamodules.errors import UserError


def make_loggers(folder: Path, configured: Any, wandb: bool, wandb_id: str | None = None) -> list[Logger]:
    """TensorBoard, any loggers of `--trainer.logger`, then wandb. `--trainer.logger false` drops TensorBoard.

    wandb's run is the one that the program has open, the one that a sweep names, `wandb_id`, or a new one.
    """
    loggers: list[Logger] = []
    if configured is not False:
        loggers = [TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)]
        loggers += (
            [configured] if isinstance(configured, Logger) else configured if isinstance(configured, list) else []
        )
    if wandb:
        setting = os.environ.get  # wandb reads its variables once, and a program may change them between runs
        name = setting("WANDB_NAME", f"{folder.absolute().parent.name}/{folder.name}")
        project = setting("WANDB_PROJECT") or _settings().project or "shiftcast"
        run_id = setting("WANDB_RUN_ID", wandb_id)
        loggers.append(WandbLogger(name=name, save_dir=folder, project=project, id=run_id, experiment=_open_run()))
    return loggers


def in_sweep() -> bool:
    """Whether a sweep's agent has started this process."""
    return bool(os.environ.get("WANDB_SWEEP_ID"))


def _open_run() -> Any:
    return getattr(sys.modules.get("wandb"), "run", None)


def _settings() -> Any:
    """wandb's settings, from its variables and from the files that `wandb login`, `init` and `offline` write."""
    import wandb

    return wandb.setup().settings


def require_wandb_key() -> None:
    """Refuse to start an online run that would wait at wandb's login prompt."""
    import wandb

    with _wandb_errors_explained():
        if _open_run() or _settings().mode in ("offline", "disabled", "dryrun"):
            return
        if not wandb.login(prompt=False, verify=False):
            raise wandb.UsageError("it has no API key")


@contextmanager
def _wandb_errors_explained() -> Iterator[None]:
    import wandb

    try:
        yield
    except (wandb.Error, ValueError) as error:  # the latter for a wrong setting
        if not _open_run():
            wandb.teardown()  # so that the next try of this program reads the mended settings
        raise UserError(
            f"wandb cannot start a run: {str(error).strip()[:300]}",
            "run `wandb login`, set WANDB_API_KEY, or log locally with `wandb offline` or WANDB_MODE=offline",
        ) from error


@contextmanager
def opened(loggers: list[Logger], config: dict[str, Any]) -> Iterator[str | None]:
    """Log the config, and yield the id of wandb's run. At the end, finish that run unless it is the user's."""
    theirs, ours, run_id, failed = _open_run(), None, None, True
    try:
        for logger in loggers:
            if isinstance(logger, TensorBoardLogger):  # its table of hyperparameters cannot show nested values
                indented = "".join(f"    {line}\n" for line in yaml.safe_dump(config, sort_keys=False).splitlines())
                logger.experiment.add_text("config", indented)
            elif isinstance(logger, WandbLogger):
                with _wandb_errors_explained():
                    run = logger.experiment
                ours, run_id = run if theirs is None and run is _open_run() else ours, run.id
                taken = run.config.keys() if run is not ours or in_sweep() else ()  # what the user or the sweep has set
                logger.log_hyperparams({key: value for key, value in config.items() if key not in taken})
            else:
                logger.log_hyperparams(config)
        yield run_id
        failed = False
    finally:
        for logger in loggers:
            logger.finalize("failed" if failed else "success")
        if ours is not None:  # Lightning leaves it open
            ours.finish(exit_code=int(failed))


def log_best(loggers: list[Logger], loss: float, step: int) -> None:
    """Log the best checkpoint's validation loss, for a sweep to compare. `val/loss` ends at the last epoch's."""
    for logger in loggers if math.isfinite(loss) else ():
        logger.log_metrics({"val/best_loss": loss}, step)


def log_results(loggers: list[Logger], metrics: dict[str, Any], pictures: dict[str, bytes], step: int) -> None:
    """Log each domain's scores, the baselines' MAE and the PNG pictures."""
    from PIL import Image
    from tensorboard.compat.proto.summary_pb2 import Summary

    scalars = {
        f"test/{domain}/{name}": value
        for domain, scores in metrics["domains"].items()
        for name, value in scores.items()
        if isinstance(value, float)
    }
    scalars |= {f"test/{domain}/discrepancy": value for domain, value in metrics["discrepancy"].items()}
    for baseline, domains in metrics["baselines"].items():
        scalars |= {f"test_baselines/{domain}/{baseline}/mae": scores["mae"] for domain, scores in domains.items()}
    for logger in loggers:
        logger.log_metrics(scalars, step)
        for title, png in pictures.items():
            image = Image.open(io.BytesIO(png))
            if isinstance(logger, TensorBoardLogger):  # `add_image` would decode the picture and encode it again
                encoded = Summary.Image(height=image.height, width=image.width, encoded_image_string=png)
                summary = Summary(value=[Summary.Value(tag=f"pictures/{title}", image=encoded)])
                logger.experiment.file_writer.add_summary(summary, step)
            elif isinstance(logger, WandbLogger):
                logger.log_image("pictures/" + "".join(c if c.isalnum() else "_" for c in title), [image])
