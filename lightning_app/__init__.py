"""What a user runs: the command, run folders and reports, and from Python `fit`, `load` and `TrainedModel`."""

from typing import TYPE_CHECKING, Any

from datamodules.errors import UserError

if TYPE_CHECKING:
    from lightning_app.api import TrainedModel, fit, load

__all__ = ["TrainedModel", "UserError", "fit", "load"]


def __getattr__(name: str) -> Any:
    """Import the API on first use, so that the command starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lightning_app import api

    return getattr(api, name)
