"""Whether the gaps between methods exceed the noise of their seeds and of the period that they were scored on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from lightning_app.report.score_table import FROZEN
from lightning_app.report.window_errors import in_domain
from models.analysis.difference import LEVEL, mae_difference, windows_per_horizon

COLUMNS = ("task", "domain", "method", "against", "difference", "low", "high", "verdict")
_NOT_NAIVE = ("count", "model", FROZEN)


@dataclass(frozen=True, eq=False)
class _Side:
    """A forecaster's errors `[seed, window]`. `one_draw`: it may be random, and has one seed."""

    name: str
    errors: np.ndarray
    one_draw: bool = False

    @property
    def total(self) -> float:
        return float(self.errors.mean(0).sum())


def differences(
    results: pd.DataFrame,
    windows: Mapping[tuple[str, str, int], pd.DataFrame],
    fixed: Collection[str],
    reference: str | None = None,
) -> pd.DataFrame:
    """Each method's MAE over all steps against the best naive baseline's, the reference's and the best method's.

    A task's comparisons all use the windows that its runs share, and the same naive baseline. `windows` has the runs'
    errors by task, method and seed. `fixed` names the methods that are known to draw nothing at random.
    """
    rows = []
    results = results[~results.is_naive].drop_duplicates(["task", "method", "seed", "domain"])
    for (task, domain), group in results.groupby(["task", "domain"], sort=False):
        keys = [key for key in zip(group.task, group.method, group.seed, strict=True) if key in windows]
        if not (runs := [(key[1], table) for key in keys if len(table := in_domain(windows[key], domain))]):
            continue
        count, by_method = _on_shared_windows(runs)
        if count.empty:
            continue
        overlap = windows_per_horizon(count.index.to_numpy(), int(group.horizon.max()))
        methods = [_Side(m, own["model"], len(own["model"]) == 1 and m not in fixed) for m, own in by_method.items()]
        naive = [_Side(name, x) for own in by_method.values() for name, x in own.items() if name not in _NOT_NAIVE]
        baseline, leader = (min(sides, key=lambda side: side.total, default=None) for sides in (naive, methods))
        for side in methods:
            # The leader is partly the luckiest. At this level, at most 5% of its equals are called worse.
            rivals = {baseline: LEVEL, leader: 2 * LEVEL / len(methods)}
            rivals |= {each: LEVEL for each in methods if each.name == reference}
            for rival, level in rivals.items():
                if rival is not None and rival is not side:
                    found = _compare(side, rival, count.to_numpy(), overlap, level, rival is baseline)
                    rows.append((task, domain, side.name, rival.name, *found))
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _compare(
    side: _Side, rival: _Side, count: np.ndarray, overlap: float, level: float, naive: bool
) -> tuple[float, float | None, float | None, str]:
    found = mae_difference(side.errors, rival.errors, count, overlap, level)
    if (side.one_draw or rival.one_draw) and not naive:
        return found.value, None, None, "one seed"
    lone = side.one_draw and found.verdict in ("better", "worse")
    return found.value, found.low, found.high, found.verdict + " with this seed" * lone


def _on_shared_windows(tables: list[tuple[str, pd.DataFrame]]) -> tuple[pd.Series, dict[str, dict[str, np.ndarray]]]:
    """The values in each window that all runs scored, and each method's columns of errors as `[seed, window]`.

    A run that scored more values in a window than another counts by its mean error there.
    """
    count = pd.concat([table["count"] for _, table in tables], axis=1, join="inner").min(axis=1).sort_index()
    count = count[count > 0]
    runs: dict[str, list[pd.DataFrame]] = {}
    for method, table in tables:
        shared = table.loc[count.index]
        runs.setdefault(method, []).append(shared.mul(count / shared["count"], axis=0))
    return count, {
        method: {
            name: np.stack([each[name] for each in own])
            for name in reduce(pd.Index.intersection, (each.columns for each in own))
        }
        for method, own in runs.items()
    }
