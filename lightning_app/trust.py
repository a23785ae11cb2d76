"""The callbacks behind `--intervals` and `--monitor`."""

from lightning.pytorch import Callback

from lightning_app.options import RunOptions


def trust_callbacks(options: RunOptions) -> list[Callback]:
    """They run before the scoreboard, the plots and the forecast writer."""
    return []
