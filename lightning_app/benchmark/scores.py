"""The figures of one view: its rows of the long table, their means over seeds, and their ratios."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from datamodules.splits.base import SOURCE
from lightning_app.benchmark.naive import ANCHOR, PLACE, with_reference
from lightning_app.benchmark.view import View
from lightning_app.report.score_table import frozen_name

BEST_NAIVE, ALL = "Best naive", "All"


def chosen(view: View, collected: pd.DataFrame) -> pd.DataFrame:
    """The rows of the view's tasks and domains: by default, every task's targets."""
    if collected.empty:
        return collected
    targets = ~collected.detail & (collected.domain != SOURCE)
    rows = collected[targets if view.domains is None else collected.domain.isin(view.domains)]
    return rows if view.tasks is None else rows[rows.task.isin(view.tasks)]


@dataclass(frozen=True, eq=False)
class ViewScores:
    """A view's scores.

    Attributes:
        view: What was asked for.
        methods: The grid's methods, in its order.
        runs: The view's `chosen` rows.
    """

    view: View
    methods: list[str]
    runs: pd.DataFrame

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The runs after any mean over domains or tasks, with the naive reference and the name of their column."""
        rows = self.runs if self.view.mean is None else _mean_over(self.runs, self.view.mean.removesuffix("s"))
        rows = with_reference(rows)
        rows = rows[~(rows.is_naive & rows.method.isin(self.methods))]  # a method has taken that baseline's name
        parts = [part for part in PLACE if rows[part].nunique() > 1] or ["domain"]
        return rows.assign(column=rows[parts].agg(" ".join, axis=1))

    @cached_property
    def places(self) -> pd.DataFrame:
        """Each column's task, domain and measure."""
        return self.rows.groupby("column", sort=False)[PLACE].first()

    @cached_property
    def shown(self) -> list[str]:
        """The models' rows that the view shows, if they have its metric."""
        every = [name for method in self.methods for name in (method, frozen_name(method))]
        scored = set(self.rows.dropna(subset="error").method)
        return [name for name in self.view.methods or every if name in scored]

    def by_column(self, score: str, how: str = "mean") -> pd.DataFrame:
        """Forecasters by columns: a score's mean, or another summary, over seeds."""
        table = self.rows.groupby(["method", "column"])[score].agg(how).unstack()
        return table.reindex(index=self.rows.method.unique(), columns=self.places.index)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """Every forecaster's mean error, and the best naive baseline's."""
        best = self.rows[~self.rows.other_values].groupby("column").naive.mean().rename(BEST_NAIVE)
        return pd.concat([self.by_column("error"), best.to_frame().T])[self.places.index]

    @cached_property
    def to_naive(self) -> pd.DataFrame:
        """Every forecaster's error as a ratio to the naive reference, in the columns where that is above 0."""
        naive = pd.concat([self.by_column("naive"), self.errors.loc[[BEST_NAIVE]]])
        return (self.errors / naive.where(naive > 0)).loc[:, self.errors.loc[BEST_NAIVE] > 0]

    def telling_baselines(self) -> list[str]:
        """The baselines that the view names, or else persistence and each one that is the best in some column."""
        naive = self.errors.loc[self.rows.method[self.rows.is_naive].unique()]
        if self.view.naive is not None:
            return [name for name in self.view.naive if name in naive.index]
        best = {ANCHOR, *naive.dropna(axis=1, how="all").idxmin()} if len(naive) else set()
        return [name for name in naive.index if name in best]

    def ratios(self, to_naive: bool = False) -> pd.DataFrame:
        """Each forecaster's geometric-mean ratio to the reference, over all columns and over each domain's.

        Without a reference it is the ratio to the naive one. A forecaster that lacks a column has no ratio over it.
        """
        each = self.to_naive
        if self.view.reference is not None and not to_naive:
            reference = self.errors.reindex([self.view.reference]).iloc[0]
            each = (self.errors / reference).loc[:, reference > 0]
        domain_of = self.places.domain[each.columns]
        groups = [(ALL, each), *((name, each.loc[:, domain_of == name]) for name in self.places.domain.unique())]
        return pd.concat([geometric_mean(part) for _, part in groups], axis=1, keys=[name for name, _ in groups])


def geometric_mean(table: pd.DataFrame) -> pd.Series:
    """Of each row, and NaN where the row has a gap."""
    return (table ** (1 / max(1, table.shape[1]))).prod(axis=1, skipna=False, min_count=1)


def _mean_over(rows: pd.DataFrame, part: str) -> pd.DataFrame:
    """Each run's mean over the domains or the tasks. A forecaster that lacks one of them has no error."""
    kept = [name for name in PLACE if name != part]
    rows = rows.assign(wanted=rows.groupby(kept)[part].transform("nunique"))
    groups = rows.groupby([*kept, "method", "owner", "seed", "is_naive"], sort=False, as_index=False)
    means = groups.first().assign(**groups[list(rows.select_dtypes(float))].mean())
    whole = groups.error.count().error == means.wanted
    return means.assign(error=means.error.where(whole), **{part: "mean"})
