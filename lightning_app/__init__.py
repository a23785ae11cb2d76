"""What a user runs: the command, the functions behind `shiftcast`, run folders and reports."""

from lightning_app.shadowing import require_own_packages

require_own_packages()
