"""A view's scores as tables of text, none wider than `WIDEST` columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lightning_app.benchmark import captions
from lightning_app.benchmark.markup import ResultTable
from lightning_app.benchmark.scores import BEST_NAIVE, ViewScores, geometric_mean

WIDEST = 8


def comparison(scores: ViewScores, verdicts: pd.DataFrame) -> list[ResultTable]:
    """One table where the errors fit beside their summary. Otherwise an overview, then the errors alone."""
    summary = _summary(scores)
    if 1 + len(scores.places) + summary.shape[1] > WIDEST:
        return [_overview(scores, verdicts), *_details(scores)]
    names = [*scores.shown, *scores.telling_baselines()]
    text, lowest = errors_as_text(scores, names)
    costs = _costs(scores).iloc[:, : WIDEST - 1 - text.shape[1] - summary.shape[1]]
    text = pd.concat([text, summary.reindex(names), costs.reindex(names)], axis=1)
    return [method_table(text, lowest, captions.of_errors(scores, details=False))]


def costs_table(scores: ViewScores) -> ResultTable:
    """What each method costs, beside its mean rank."""
    names = [name for name in scores.shown if name in scores.methods]
    runs, timed = _costs_of_runs(scores, scores.view.timed_tasks), ", ".join(scores.view.timed_tasks)
    times = {"CPU s": runs.cpu_seconds, "An epoch, s": runs.seconds / runs.epochs.where(runs.epochs > 0)}
    means = pd.DataFrame(times | {"A forecast, ms": 1000 * runs.forecast_seconds}).groupby("method").mean()
    text = means.map(lambda x: f"{x:,.{max(0, _places(x) - 1)}f}", na_action="ignore")
    text.insert(0, "Parameters", runs.parameters.groupby("method").mean().map("{:,.0f}".format))
    by_task = scores.errors.loc[names].dropna(axis=1).rank().T.groupby(scores.places.task).mean()
    text["Mean rank"] = by_task.mean().map("{:.2f}".format, na_action="ignore")
    counts = _costs_of_runs(scores).still_improving.dropna().astype(int).groupby("method")
    text["Still improving"] = counts.sum().astype(str) + " of " + counts.count().astype(str)
    caption = f"{scores.view.title}: costs and ranks." + f" Parameters and times are those on {timed}." * bool(timed)
    return method_table(text.reindex(names), np.zeros((len(names), 0), bool), caption)


def _summary(scores: ViewScores) -> pd.DataFrame:
    table = pd.DataFrame(index=scores.errors.index)
    if scores.view.reference is not None:
        table["Ratio"] = scores.ratios().iloc[:, 0].map("{:.3f}".format, na_action="ignore")
    if not (coverage := _coverage(scores)).empty:
        table["Coverage"] = coverage.apply(_range_of_shares, axis=1)
    skill = (1 - geometric_mean(scores.to_naive)).round(3) + 0.0  # so that a tie never prints as -0.0%
    table["Skill"] = skill.map("{:+.1%}".format, na_action="ignore")
    return table


def _costs(scores: ViewScores) -> pd.DataFrame:
    names = {"cpu_seconds": "CPU s", "parameters": "Parameters"} if scores.view.costs is True else {}
    means = _costs_of_runs(scores)[list(names)].groupby("method").mean().rename(columns=names)
    return means.map("{:,.0f}".format, na_action="ignore")


def _costs_of_runs(scores: ViewScores, tasks: Sequence[str] = ()) -> pd.DataFrame:
    runs = scores.runs[~scores.runs.is_naive].drop_duplicates(["method", "task", "seed"]).set_index("method")
    runs = runs[runs.task.isin(tasks)] if tasks else runs
    costs = ["parameters", "cpu_seconds", "seconds", "epochs", "forecast_seconds", "still_improving"]
    return runs.reindex(columns=costs).astype(float)


def _overview(scores: ViewScores, verdicts: pd.DataFrame) -> ResultTable:
    names = [*scores.shown, BEST_NAIVE]
    ratios, to_naive = scores.ratios().loc[names], scores.to_naive.loc[scores.shown]
    lost = (to_naive > 1 + 1e-6).sum(axis=1).astype(str) + " of " + to_naive.count(axis=1).astype(str)
    parts = [lost.rename("Lost to naive"), _verdict_counts(scores, verdicts), _costs(scores).iloc[:, :1]]
    rest = pd.concat(parts, axis=1).reindex(names)
    if ratios.shape[1] == 2 or 1 + ratios.shape[1] + rest.shape[1] > WIDEST:
        ratios = ratios.iloc[:, :1]
    text = pd.concat([ratios.map("{:.3f}".format, na_action="ignore"), rest], axis=1)
    return method_table(text, (ratios == ratios.min()).to_numpy(), captions.of_ratios(scores))


def _verdict_counts(scores: ViewScores, verdicts: pd.DataFrame) -> pd.DataFrame:
    """Against the reference, where the table shows what the verdicts are about: each domain's MAE over all steps."""
    view, judged = scores.view, verdicts[verdicts.against == scores.view.reference].dropna(subset="low")
    if judged.empty or view.mean or view.describe() != "MAE" or len(view.measures()) > 1:
        return pd.DataFrame()
    better, worse = ((judged.verdict == each).groupby(judged.method).sum().astype(str) for each in ("better", "worse"))
    return pd.DataFrame({captions.VERDICTS: better + " : " + worse})


def _details(scores: ViewScores) -> list[ResultTable]:
    """The errors with a column for each method, unless a row for each needs fewer tables."""
    baselines = [BEST_NAIVE] if scores.view.naive is None else scores.telling_baselines()
    text, lowest = errors_as_text(scores, [*scores.shown, *baselines])
    shares = _coverage(scores).map("{:.1%}".format, na_action="ignore").add_suffix(" coverage", axis=0)
    text, lowest = pd.concat([text, shares]), np.pad(lowest, ((0, len(shares)), (0, 0)))
    places = scores.places.loc[:, scores.places.nunique() > 1].rename(columns=str.capitalize)
    places = places.mask((places == places.shift()).cummin(axis=1), "")
    layouts = [(places, text.T, lowest.T), (_method_names(text), text, lowest)]
    labels, text, lowest = min(layouts, key=lambda layout: len(_parts(*layout[:2])))
    *parts, last = _parts(labels, text)
    caption = captions.of_errors(scores, details=True)
    return [_table(labels, text.iloc[:, at], lowest[:, at], caption * (at is last)) for at in (*parts, last)]


def _parts(labels: pd.DataFrame, text: pd.DataFrame) -> list[np.ndarray]:
    """The columns of each table, in as few even parts as fit."""
    return np.array_split(np.arange(text.shape[1]), -(-text.shape[1] // (WIDEST - labels.shape[1])))


def errors_as_text(scores: ViewScores, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Some forecasters' errors as text, and which is the lowest of each column."""
    means, spread = scores.errors.loc[names], scores.by_column("error", "std").reindex(names)
    marks = {"other_values": captions.OTHER_VALUES, "still_improving": captions.IMPROVING}
    marked = {mark: scores.by_column(key).reindex(names) > 0 for key, mark in marks.items()}
    text = pd.DataFrame(index=means.index)
    for column in means:
        places = _places(means[column].min())
        text[column] = [
            _number(mean, places)
            + (f" ± {_number(s, places, beside=mean)}" if pd.notna(s := spread[column][name]) else "")
            + "".join(f" {mark}" for mark, where in marked.items() if where[column][name])
            + (f" ({paper:g})" if (paper := scores.view.paper.get(name, {}).get(column)) is not None else "")
            for name, mean in means[column].items()
        ]
    return text, (means == means.min()).to_numpy()


def _coverage(scores: ViewScores) -> pd.DataFrame:
    if "coverage" not in scores.rows:
        return pd.DataFrame(columns=scores.places.index)
    return scores.by_column("coverage").loc[scores.shown].dropna(how="all")


def _range_of_shares(shares: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))


def _method_names(text: pd.DataFrame) -> pd.DataFrame:
    return text.index.to_frame(name="Method")


def method_table(
    text: pd.DataFrame, lowest: np.ndarray, caption: str, second: np.ndarray | None = None, groups: Sequence[str] = ()
) -> ResultTable:
    """With a row for each forecaster."""
    table = _table(_method_names(text), text, lowest, caption)
    return replace(table, second=None if second is None else np.pad(second, ((0, 0), (1, 0))), groups=groups)


def _table(labels: pd.DataFrame, text: pd.DataFrame, lowest: np.ndarray, caption: str) -> ResultTable:
    """`lowest` covers the first columns of the text."""
    marks = np.pad(lowest, ((0, 0), (labels.shape[1], text.shape[1] - lowest.shape[1])))
    cells = pd.concat([labels, text], axis=1).astype(object).fillna("").reset_index(drop=True)
    return ResultTable(cells, marks, caption, labels.shape[1])


def _places(value: float) -> int:
    """Decimal places that give about four significant digits."""
    return int(np.clip(3 - np.floor(np.log10(value)), 0, 5)) if value > 0 else 3


def _number(value: float, places: int, beside: float = 0.0) -> str:
    """With a column's decimal places, but no more than five significant digits, and an exponent where it is tiny.

    A spread takes the form of the larger mean that it stands `beside`.
    """
    if pd.isna(value):
        return ""
    if 0 < (size := max(value, beside)) < 1e-3 and places == 5:
        return f"{value:.1e}"
    return f"{value:,.{min(places, _places(size) + 1) if size >= 1 else places}f}"
