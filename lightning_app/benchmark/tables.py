"""A benchmark's scores as tables of text."""

import numpy as np
import pandas as pd

from datamodules.splits.base import SOURCE
from lightning_app.benchmark.grid import Grid
from lightning_app.benchmark.markup import Table
from lightning_app.report.score_table import frozen_name

BEST_NAIVE, ALL = "Best naive", "All"
_MOST_COLUMNS = 6  # of figures, in a table of tasks and domains


def shown(grid: Grid, results: pd.DataFrame) -> pd.DataFrame:
    """The rows of the domains that the tables show, each with the name of its column."""
    targets = ~results.detail & (results.domain != SOURCE)
    rows = results[targets if grid.domains is None else results.domain.isin(list(map(str, grid.domains)))]
    if rows.task.nunique() == 1:
        return rows.assign(column=rows.domain)
    return rows.assign(column=rows.task if rows.domain.nunique() == 1 else rows.task + " " + rows.domain)


def mean_scores(grid: Grid, rows: pd.DataFrame) -> pd.DataFrame:
    """Methods by columns, averaged over seeds: the grid's methods in its order, then the naive baselines."""
    means = rows.pivot_table(grid.metric, "method", "column", sort=False)
    order = [name for name in dict.fromkeys([*_methods(grid), *rows.method]) if name in means.index]
    return means.reindex(index=order, columns=list(dict.fromkeys(rows.column)))


def ratios(grid: Grid, rows: pd.DataFrame) -> pd.DataFrame:
    """Each method's geometric-mean ratio to the reference, over all columns and over each domain's.

    Without a reference it is the ratio to the best naive baseline. A method that lacks a column has no ratio over it.
    """
    means = _with_best_naive(grid, rows)
    reference = means.reindex([grid.reference or BEST_NAIVE]).iloc[0]
    each = (means / reference).loc[:, reference > 0]
    domain_of = rows.groupby("column").domain.first()[each.columns]
    groups = [(ALL, each), *((name, each.loc[:, domain_of == name]) for name in dict.fromkeys(rows.domain))]
    found = [(part ** (1 / max(1, part.shape[1]))).prod(axis=1, skipna=False, min_count=1) for _, part in groups]
    return pd.concat(found, axis=1, keys=[name for name, _ in groups])


def comparison(grid: Grid, rows: pd.DataFrame) -> list[Table]:
    """One table with a row for each method or, for many tasks and domains, an overview and a row for each of those."""
    crossed = min(rows.task.nunique(), rows.domain.nunique()) > 1
    if crossed and (grid.reference is not None or rows.column.nunique() > _MOST_COLUMNS):
        return [_overview(grid, rows), *_by_task(grid, rows)]
    return [_by_method(grid, rows)]


def _by_method(grid: Grid, rows: pd.DataFrame) -> Table:
    means = mean_scores(grid, rows)
    table = _as_text(grid, rows, means)
    lowest = means == means.min()
    overall = rows.groupby("method").mean(numeric_only=True)
    caption = _what_is_shown(grid, rows)
    if grid.reference is not None:
        table["Ratio"] = ratios(grid, rows).iloc[:, 0].map("{:.3f}".format, na_action="ignore")
        caption += f"Ratio is the geometric mean of the error over {grid.reference}'s. "
    if "coverage" in rows:
        table["Coverage"] = _coverage(rows).apply(_range_of_shares, axis=1)
        caption += "Coverage is the intervals' lowest and highest in the row. "
    table["Skill"] = overall.skill.map("{:+.1%}".format, na_action="ignore")
    if "discrepancy" in overall:
        table["Discrepancy"] = overall.discrepancy.map(lambda gap: _number(gap, _places(gap)))
    table["Parameters"] = overall.parameters.map("{:,.0f}".format)
    table["CPU s"] = overall.cpu_seconds.map("{:,.0f}".format, na_action="ignore")
    table.insert(0, "Method", table.index, allow_duplicates=True)
    caption += (
        "Skill is 1 less the ratio to the best naive baseline; it and the last three columns are means over the row. "
    )
    return _table(table, lowest, caption + _about_frozen(grid, rows) + grid.note)


def _overview(grid: Grid, rows: pd.DataFrame) -> Table:
    means, found = _with_best_naive(grid, rows), ratios(grid, rows)
    found = found if found.shape[1] < _MOST_COLUMNS else found.iloc[:, :1]
    table = found.map("{:.3f}".format, na_action="ignore")
    lost = (means > means.loc[BEST_NAIVE]).sum(axis=1).astype(str) + " of " + means.count(axis=1).astype(str)
    table["Lost to naive"] = lost.drop(BEST_NAIVE)
    table["CPU s"] = rows.groupby("method").cpu_seconds.mean().map("{:,.0f}".format, na_action="ignore")
    table.insert(0, "Method", table.index, allow_duplicates=True)
    rival = grid.reference or "the best naive baseline"
    caption = (
        f"The ratio of each method's {_metric(grid)} to that of {rival}, as a geometric mean over "
        f"{rows.task.nunique()} tasks and their domains. Lower is better. The best naive baseline is chosen anew in "
        "each task and domain. CPU s is the mean training time. "
    )
    return _table(table, found == found.min(), caption + _about_frozen(grid, rows) + grid.note)


def _by_task(grid: Grid, rows: pd.DataFrame) -> list[Table]:
    means = _with_best_naive(grid, rows)
    text, lowest = _as_text(grid, rows, means).T, (means == means.min()).T
    caption = _what_is_shown(grid, rows, data=False)
    if "coverage" in rows:
        shares = _coverage(rows).T.map("{:.1%}".format, na_action="ignore")
        text = text.join(shares.add_suffix(" coverage"))
        caption += "Coverage is the share of the values that fell inside the intervals."
    names = rows.groupby("column")[["task", "domain"]].first().loc[text.index].rename(columns=str.capitalize)
    simulated = rows.groupby("column").data.first().str.contains("simulated") & ~names.Task.str.contains("simulated")
    names["Task"] = names.Task.mask(simulated, names.Task + " (simulated)").mask(names.Task == names.Task.shift(), "")
    parts = np.array_split(np.arange(text.shape[1]), -(-text.shape[1] // _MOST_COLUMNS))
    return [_table(pd.concat([names, text.iloc[:, part]], axis=1), lowest, caption, labels=2) for part in parts]


def _methods(grid: Grid) -> list[str]:
    return [name for method in grid.methods for name in (method, frozen_name(method))]


def _with_best_naive(grid: Grid, rows: pd.DataFrame) -> pd.DataFrame:
    """The mean scores of the grid's methods, and one row for the best naive baseline of each column."""
    means = mean_scores(grid, rows)
    best = rows.groupby("column").naive.min().rename(BEST_NAIVE)
    return pd.concat([means[means.index.isin(_methods(grid))], best.to_frame().T])[means.columns]


def _as_text(grid: Grid, rows: pd.DataFrame, means: pd.DataFrame) -> pd.DataFrame:
    spread = rows.groupby(["method", "column"])[grid.metric].std()
    table = pd.DataFrame(index=means.index)
    for column in means:
        places = _places(means[column].min())
        table[column] = [
            _number(mean, places)
            + (f" ± {_number(s, min(places, 4))}" if pd.notna(s := spread.get((method, column))) else "")
            + (f" ({paper:g})" if (paper := grid.paper.get(method, {}).get(column)) is not None else "")
            for method, mean in means[column].items()
        ]
    return table


def _coverage(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.pivot_table("coverage", "method", "column", sort=False)


def _range_of_shares(shares: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))


def _table(text: pd.DataFrame, lowest: pd.DataFrame, caption: str, labels: int = 1) -> Table:
    marks = lowest.loc[:, ~lowest.columns.duplicated()].reindex(columns=list(text.columns), fill_value=False)
    return Table(text.astype(object).fillna("").reset_index(drop=True), marks.to_numpy(bool), caption.strip(), labels)


def _metric(grid: Grid) -> str:
    name = {"l1_relative": "L1 relative error in %"}.get(grid.metric, grid.metric.upper())
    step = "" if grid.step is None else " at the last step" if grid.step == -1 else f" at step {grid.step}"
    return f"{name}{step}{f' of {grid.channel}' if grid.channel else ''}"


def _what_is_shown(grid: Grid, rows: pd.DataFrame, data: bool = True) -> str:
    seeds = rows.seed.nunique()
    told = dict.fromkeys(rows.method[rows.future_covariates.notna()]) if "future_covariates" in rows else {}
    return (
        _metric(grid)
        + (f" on {', '.join(dict.fromkeys(rows.data))}: " if data else ": ")
        + ("one seed. " if seeds == 1 else f"mean ± standard deviation of {seeds} seeds. ")
        + ("The paper's figure is in brackets. " if grid.paper else "")
        + (f"The true values of future covariates were given to: {'; '.join(told)}. " if told else "")
    )


def _about_frozen(grid: Grid, rows: pd.DataFrame) -> str:
    adapts = rows.method.isin([frozen_name(method) for method in grid.methods]).any()
    return "Frozen scores are those of the same runs before blending with the naive forecasts. " if adapts else ""


def _places(value: float) -> int:
    """Decimal places that give about four significant digits."""
    return int(np.clip(3 - np.floor(np.log10(value)), 0, 5)) if value > 0 else 3


def _number(value: float, places: int) -> str:
    """With a column's decimal places, but no more than five significant digits, and an exponent where it is tiny."""
    if pd.isna(value):
        return ""
    if 0 < value < 1e-3 and places == 5:
        return f"{value:.1e}"
    return f"{value:,.{min(places, _places(value) + 1) if value >= 1 else places}f}"
