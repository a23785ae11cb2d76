"""Whether the gaps between methods exceed the noise of the period that they were scored on."""

from functools import reduce
from pathlib import Path

import pandas as pd

from datamodules.export import as_text
from lightning_app.report.score_table import FROZEN
from lightning_app.run_folder import RunFolder
from models.analysis.bootstrap import mae_difference

_WINDOWS = "errors_by_window.csv"
_NOT_NAIVE = ("count", "model", FROZEN)


def differences(results: pd.DataFrame, root: Path) -> pd.DataFrame:
    """Each method's MAE over all steps against the best naive baseline's and the best method's.

    A task's comparisons all use the windows that its methods share, and the same naive baseline.
    """
    rows = []
    results = results.dropna(subset="run").drop_duplicates(["run", "domain"])
    results = results.loc[[(RunFolder(root / run).tables / _WINDOWS).exists() for run in results.run]]
    for (task, domain), group in results.groupby(["task", "domain"], sort=False):
        means = {  # over seeds
            str(method): pd.concat([_windows(root / run, domain) for run in each.run]).groupby(level=0).mean()
            for method, each in group.groupby("method", sort=False)
        }
        horizon = int(group.horizon.max())
        shared = reduce(pd.Index.intersection, (own.index for own in means.values()))
        means = {method: own.loc[shared] for method, own in means.items() if own["count"][shared].sum() > 0}
        if not means:
            continue
        naive = [(name, method) for method, own in means.items() for name in own if name not in _NOT_NAIVE]
        name, holder = min(naive, key=lambda pair: _mae(means[pair[1]], pair[0]))
        leader = min(means, key=lambda method: _mae(means[method], "model"))
        for method, own in means.items():
            rivals = {name: means[holder][name]} | ({leader: means[leader].model} if method != leader else {})
            for rival, errors in rivals.items():
                found = mae_difference((own.model - errors).to_numpy(), own["count"].to_numpy(), horizon)
                where = {"task": task, "domain": domain, "method": method, "against": rival}
                rows.append(
                    where | {"difference": found.value, "low": found.low, "high": found.high, "verdict": found.verdict}
                )
    return pd.DataFrame(rows)


def _mae(windows: pd.DataFrame, column: str) -> float:
    return float(windows[column].sum() / windows["count"].sum())


def _windows(run: Path, domain: str) -> pd.DataFrame:
    table = pd.read_csv(RunFolder(run).tables / _WINDOWS, dtype={"domain": str}, index_col="origin")
    return table[table.domain == as_text(domain)].drop(columns="domain").dropna(axis=1)
