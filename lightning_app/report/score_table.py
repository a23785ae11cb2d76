"""The closing table: the model and the naive baselines, in the source and each target."""

import math
from dataclasses import dataclass
from typing import Any

FROZEN = "frozen"  # the scores before blending, in metrics.json and in the table of errors by window
FUTURE_MARK = "(future known)"  # follows the name of a forecaster that was given its future covariates
_COLUMNS = {"mae": "MAE", "rmse": "RMSE", "mape": "MAPE %", "r2": "R²"}
_COLUMNS |= {"wis": "WIS", "coverage": "Coverage", "coverage_ties_shared": "Ties shared", "width": "Width"}


@dataclass(frozen=True)
class Row:
    """One forecaster in one domain. `best` marks the domain's lowest MAE."""

    forecaster: str
    cells: list[str]
    is_model: bool
    best: bool


@dataclass(frozen=True)
class Section:
    """One domain, with the number of values scored in it."""

    domain: str
    count: int
    rows: list[Row]


def number(value: float | None) -> str:
    """A score with about five significant digits."""
    if value is None or not math.isfinite(value):
        return ""
    if 0 < abs(value) < 0.01:
        return f"{value:.3e}"
    return f"{value:,.{max(0, 5 - len(str(int(abs(value)))))}f}"


def frozen_name(name: str) -> str:
    """What tables call a forecaster's scores before it is blended with the naive forecasts."""
    return f"{name} (frozen)"


def used_future(metrics: dict[str, Any]) -> bool:
    """Whether the model's scores used the true values of future covariates."""
    found = metrics.get("covariates", {})
    return bool(set(found.get("future", ())) - set(found.get("issued", ())))


def has_ties(metrics: dict[str, Any]) -> bool:
    """Whether so many values equal an end of the model's interval that counting them as inside flatters it."""
    scored = (each for each in metrics["domains"].values() if "coverage_ties_shared" in each)
    return any(each["coverage"] - each["coverage_ties_shared"] > 0.005 for each in scored)


def score_table(metrics: dict[str, Any], details: bool = False) -> tuple[list[str], list[Section]]:
    """The scores' headings, and a section for each main domain or, with `details`, for each slice of one."""
    keys = [key for key in _COLUMNS if any(key in scores for scores in metrics["domains"].values())]
    if not has_ties(metrics):
        keys = [key for key in keys if key != "coverage_ties_shared"]
    sections = []
    for domain, own in metrics["domains"].items():
        if (domain in metrics["details"]) != details:
            continue
        entries = [(metrics["model"], own)]
        if domain in metrics.get(FROZEN, {}):
            entries.append((frozen_name(metrics["model"]), metrics[FROZEN][domain]))
        entries += [(n, s[domain]) for n, s in metrics["baselines"].items() if domain in s and n != entries[0][0]]
        lowest = min(scores["mae"] for _, scores in entries)
        marked = {n for n, _ in entries if used_future(metrics) and n not in metrics["baselines"]}
        entries = [(f"{n} {FUTURE_MARK}" if n in marked else n, s) for n, s in entries]
        rows = [Row(n, [number(s.get(key)) for key in keys], s is own, s["mae"] == lowest) for n, s in entries]
        sections.append(Section(domain, own["count"], rows))
    return [_COLUMNS[key] for key in keys], sections
