"""TensorBoard and wandb: the config, the scores and the pictures."""

import io
import os
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger

from datamodules.errors import UserError


def make_loggers(folder: Path, configured: Any, wandb: bool) -> list[Logger]:
    """TensorBoard, any loggers of `--trainer.logger`, then wandb. `--trainer.logger false` drops TensorBoard."""
    loggers: list[Logger] = []
    if configured is not False:
        loggers = [TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)]
        loggers += (
            [configured] if isinstance(configured, Logger) else configured if isinstance(configured, list) else []
        )
    if wandb:
        project = os.environ.get("WANDB_PROJECT", "shiftcast")
        loggers.append(
            WandbLogger(name=f"{folder.absolute().parent.name}/{folder.name}", save_dir=folder, project=project)
        )
    return loggers


def require_wandb_key() -> None:
    """Refuse to start an online run that would wait at wandb's login prompt."""
    from requests.utils import get_netrc_auth

    setting = os.environ.get
    key = setting("WANDB_API_KEY") or setting("WANDB_IDENTITY_TOKEN_FILE")
    saved = get_netrc_auth(setting("WANDB_BASE_URL", "https://api.wandb.ai"))  # where `wandb login` keeps it
    if setting("WANDB_MODE") not in ("offline", "disabled", "dryrun") and not (key or saved):
        raise UserError(
            "wandb has no API key", "run `wandb login`, set WANDB_API_KEY, or log locally with WANDB_MODE=offline"
        )


def log_config(loggers: list[Logger], config: dict[str, Any]) -> None:
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):  # its table of hyperparameters cannot show nested values
            indented = "".join(f"    {line}\n" for line in yaml.safe_dump(config, sort_keys=False).splitlines())
            logger.experiment.add_text("config", indented)
        else:
            logger.log_hyperparams(config)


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


def close(loggers: list[Logger], failed: bool) -> None:
    """Flush the loggers, and finish the wandb run, which Lightning leaves open."""
    for logger in loggers:
        logger.finalize("failed" if failed else "success")
        if isinstance(logger, WandbLogger):
            logger.experiment.finish(exit_code=int(failed))
