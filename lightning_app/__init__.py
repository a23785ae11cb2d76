"""What a user runs: the command, run folders and reports, and from Python `fit`, `load` and `TrainedModel`."""

import importlib
from typing import TYPE_CHECKING, Any

from lightning_app.shadowing import require_own_packages

if TYPE_CHECKING:
    from datamodules.errors import UserError
    from lightning_app.api import TrainedModel, fit, load

__all__ = ["TrainedModel", "UserError", "fit", "load"]

require_own_packages()


def __getattr__(name: str) -> Any:
    """Import the API on first use, so that the command starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("datamodules.errors" if name == "UserError" else "lightning_app.api"), name)
