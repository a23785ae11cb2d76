"""Where the classes that formats 1 and 2 name have moved to."""

from typing import Any

MOVES = {  # by a class's path, or else by its module's
    "callbacks.resume.FlagsWin": "callbacks.training.resume.ResumeWithNewSettings",
    "callbacks.checkpoints": "callbacks.training.checkpoints",
    "callbacks.clock": "callbacks.training.clock",
    "callbacks.diagnostics": "callbacks.evaluation.diagnostics",
    "callbacks.forecast_table": "callbacks.output.forecast_table",
    "callbacks.forecast_writer": "callbacks.output.forecast_writer",
    "callbacks.intervals": "callbacks.online.intervals",
    "callbacks.monitor": "callbacks.online.monitor",
    "callbacks.plots": "callbacks.evaluation.plots",
    "callbacks.resume": "callbacks.training.resume",
    "callbacks.rollout": "callbacks.evaluation.rollout",
    "callbacks.safety_net": "callbacks.online.ensemble",
    "callbacks.scoreboard": "callbacks.evaluation.scoreboard",
    "models.training.latent_intervention": "callbacks.latent_intervention",
}


def with_moves(stored: Any) -> Any:
    """Stored settings, with each `class_path` in them as it is today."""
    if isinstance(stored, list):
        return [with_moves(each) for each in stored]
    if not isinstance(stored, dict):
        return stored
    return {key: _moved(str(value)) if key == "class_path" else with_moves(value) for key, value in stored.items()}


def _moved(path: str) -> str:
    module, _, name = path.rpartition(".")
    return MOVES.get(path) or (f"{MOVES[module]}.{name}" if module in MOVES else path)
