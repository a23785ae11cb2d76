"""TensorBoard and wandb: the config, the scores and the pictures."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger

from callbacks.output.charts import log_pictures
from datamodules.errors import UserError

_LONGEST_TAG = 64


def make_loggers(
    folder: Path, configured: Any, wandb: bool, wandb_id: str | None = None, labels: dict[str, str] | None = None
) -> list[Logger]:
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
        run_id = os.environ.get("WANDB_RUN_ID", wandb_id)
        loggers.append(WandbLogger(save_dir=folder, id=run_id, experiment=_open_run(), **_naming(folder, labels or {})))
    return loggers


def labels(command: str, root: Path, *parts: object) -> dict[str, str]:
    """wandb's variables for one of the runs that a command makes in `root`. The `parts` say which."""
    tags = [str(each).replace(",", "")[:_LONGEST_TAG] for each in (command, *parts)]
    group = "/".join(root.absolute().parts[-2:])
    names = {"WANDB_RUN_GROUP": group, "WANDB_NAME": " ".join([root.name, *tags[1:]])}
    return names | {"WANDB_JOB_TYPE": command if parts else "summary", "WANDB_TAGS": ",".join(tags)}


def _naming(folder: Path, ours: dict[str, str]) -> dict[str, Any]:
    """The user's variables win. wandb reads them once, and a program may change them between runs."""
    setting = (ours | dict(os.environ)).get
    tags = ",".join(each.get("WANDB_TAGS", "") for each in (ours, os.environ)).split(",")
    return {
        "name": setting("WANDB_NAME", f"{folder.absolute().parent.name}/{folder.name}"),
        "project": setting("WANDB_PROJECT") or _settings().project or "shiftcast",
        "group": setting("WANDB_RUN_GROUP"),
        "job_type": setting("WANDB_JOB_TYPE"),
        "tags": list(dict.fromkeys(filter(None, tags))) or None,
    }


def log_tables(command: str, root: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Log the results of a command's runs, as one more wandb run of their group."""
    import wandb

    loggers = make_loggers(root, False, True, None, labels(command, root))
    with opened(loggers, {}):
        plain = {name: json.loads(x.to_json(orient="split", date_format="iso")) for name, x in tables.items()}
        loggers[0].log_metrics({name: wandb.Table(x["columns"], x["data"]) for name, x in plain.items()})  # type: ignore[misc]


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
            if isinstance(logger, TensorBoardLogger):
                indented = "".join(f"    {line}\n" for line in yaml.safe_dump(config, sort_keys=False).splitlines())
                logger.experiment.add_text("config", indented)
                _log_settings(logger, config)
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


def _log_settings(logger: TensorBoardLogger, config: dict[str, Any]) -> None:
    """Fill the HParams tab. It takes its columns from all runs and their scalars, as long as no run names any."""
    from torch.utils.tensorboard.summary import hparams

    _, session_start, _ = hparams(dict(_as_flags(config)), {})
    logger.experiment.file_writer.add_summary(session_start)


def _as_flags(value: Any, flag: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and "class_path" in value:
        yield flag, str(value["class_path"]).rpartition(".")[2]
        value = value.get("init_args") or {}
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _as_flags(item, f"{flag}.{name}".lstrip("."))
    elif isinstance(value, list) and value and all(isinstance(x, dict) and "class_path" in x for x in value):
        yield flag, ", ".join(names := [x["class_path"].rpartition(".")[2] for x in value])
        for name, item in zip(names, value, strict=True):
            yield from _as_flags(item.get("init_args") or {}, f"{flag}.{name}")
    elif value is not None:
        yield flag, value if isinstance(value, bool | int | float | str) else str(value)


def log_best(loggers: list[Logger], loss: float, step: int) -> None:
    """Log the best checkpoint's validation loss, for a sweep to compare. `val/loss` ends at the last epoch's."""
    for logger in loggers if math.isfinite(loss) else ():
        logger.log_metrics({"val/best_loss": loss}, step)


def log_results(loggers: list[Logger], metrics: dict[str, Any], pictures: dict[str, bytes], step: int) -> None:
    """Log the discrepancies, the baselines' MAE and the PNG pictures. The model has logged its own scores."""
    scalars = {f"test/{domain}/discrepancy": value for domain, value in metrics["discrepancy"].items()}
    for baseline, domains in metrics["baselines"].items():
        scalars |= {f"test_baselines/{domain}/{baseline}/mae": scores["mae"] for domain, scores in domains.items()}
    for logger in loggers:
        logger.log_metrics(scalars, step)
    log_pictures(loggers, pictures, step, "pictures")
