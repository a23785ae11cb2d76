"""Checks of a model's settings."""

from datamodules.errors import UserError


def require_at_least(least: float, **settings: float) -> None:
    """Refuse any of the named settings that is below `least`."""
    for name, value in settings.items():
        if not value >= least:
            raise UserError(f"--model.{name} is {value}", f"give at least {least}")


def require_heads(width: int, heads: int) -> None:
    """Refuse a width that the heads cannot share."""
    require_at_least(1, heads=heads)
    if width % heads:
        raise UserError(f"{heads} heads cannot share a width of {width}", "give --model.heads a number that divides it")


def require_share(**settings: float) -> None:
    """Refuse any of the named settings that is outside [0, 1)."""
    for name, value in settings.items():
        if not 0 <= value < 1:
            raise UserError(f"--model.{name} is {value}", "give a share of at least 0 and below 1")
