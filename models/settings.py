"""Checks of a model's settings."""

from datamodules.errors import UserError


def require_positive(**settings: int) -> None:
    """Refuse a width or a count below 1. Each keyword is the setting's name."""
    for name, value in settings.items():
        if value < 1:
            raise UserError(f"--model.{name} is {value}", "give a whole number of at least 1")


def require_share(**settings: float) -> None:
    """Refuse a share outside [0, 1). Each keyword is the setting's name."""
    for name, value in settings.items():
        if not 0 <= value < 1:
            raise UserError(f"--model.{name} is {value}", "give at least 0 and less than 1")
