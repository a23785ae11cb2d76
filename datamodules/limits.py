"""The bounds of the data's settings."""

from datamodules.errors import UserError


def require_within_limits(settings: object) -> None:
    """Refuse a size among the `--data.*` flags that is out of bounds."""
    for name in ("history", "horizon", "stride", "batch_size", "max_batch_size", "nearest"):
        if (value := getattr(settings, name)) is not None and value < 1:
            raise UserError(f"--data.{name} is {value}", "give a whole number of at least 1")
