"""A line under each table that says what it holds, and one legend for all of them."""

import pandas as pd

from lightning_app.benchmark.markup import ResultTable
from lightning_app.benchmark.scores import BEST_NAIVE, ViewScores

OTHER_VALUES, IMPROVING, VERDICTS = "†", "‡", "Better : worse"
_MOST_DATASETS = 4
_LEGEND = {  # a sentence, by the text in a table that calls for it
    "±": "A figure is the mean over seeds, ± their standard deviation.",
    "Skill": "Skill is 1 less the geometric mean of the ratios to each column's best naive baseline.",
    BEST_NAIVE: "The best naive baseline is chosen anew in each task and domain.",
    "Lost to naive": "Lost to naive counts the mean errors above the best naive one, whether within noise or not.",
    VERDICTS: f"{VERDICTS} counts the tasks and domains in which the gap to the reference exceeds noise.",
    "Coverage": "Coverage is the lowest and highest share of a column's values inside the intervals, with ties shared.",
    " coverage": "Coverage is the share of the values that fell inside the intervals, with ties shared.",
    "(frozen)": "Frozen scores are those of the same runs before any online adaptation.",
    "CPU s": "CPU s is the mean training time.",
    "Mean rank": "A forecast's time is a window's share of a batch. Each task counts once in the mean rank.",
    "Still improving": "A run was still improving if its last quarter lowered its best validation loss by over 1%.",
    IMPROVING: f"{IMPROVING} marks a mean with a run that was still improving when its budget ended.",
    OTHER_VALUES: f"{OTHER_VALUES} marks a method that was scored on other values than the rest of its task.",
}


def legend(tables: list[ResultTable], paper: bool) -> str:
    """How to read these tables."""
    text = "\n".join(str(cell) for table in tables for cell in (*table.text.columns, *table.text.to_numpy().flat))
    sentences = [sentence for sign, sentence in _LEGEND.items() if sign in text]
    sentences += ["A figure in brackets is the paper's."] * paper
    return " ".join([*sentences, "The lowest mean is no verdict: differences.csv says which gaps exceed noise."])


def of_errors(scores: ViewScores, *, details: bool) -> str:
    """The caption of the errors. The `details` follow an overview, which has the view's note."""
    view, rows = scores.view, scores.runs[~scores.runs.is_naive]
    rows = rows[rows.method.isin(scores.shown)]
    mean = f", as the mean of {rows[view.mean.removesuffix('s')].nunique()} {view.mean}" if view.mean else ""
    ratio = f" Ratio is to {view.reference}." if view.reference is not None else ""
    first = f"{view.describe()} on {_data(rows)}{mean}, {_seeds(rows)}"
    if details:
        return f"{view.title}, in detail: {first}."
    return f"{view.title}: {first}{_caveats(rows)}{ratio} {view.note}".strip()


def of_place(scores: ViewScores, task: str, domain: str, rival: str | None) -> str:
    """The caption of one task and domain in a paper's layout, whose arrows are verdicts against `rival`."""
    view, rows = scores.view, scores.runs[scores.runs.method.isin(scores.shown) & ~scores.runs.is_naive]
    rows = rows if view.mean == "tasks" else rows[rows.task == task]
    arrows = f" ↓ and ↑ mark a MAE over all steps that is significantly below or above that of {rival}." * bool(rival)
    place = f"{task} {domain}".strip()
    return (
        f"{view.title}, {place}: {view.describe()} on {_data(rows)}, {_seeds(rows)}{_caveats(rows)}"
        f" The lowest and the second lowest mean are marked.{arrows} {view.note}"
    ).strip()


def of_ratios(scores: ViewScores) -> str:
    """The caption of an overview."""
    view, rows = scores.view, scores.runs[scores.runs.method.isin(scores.shown)]
    rival = view.reference or "the best naive baseline"
    return (
        f"{view.title}: {view.describe()} on {_data(rows)} as a ratio to that of {rival} (lower is better), "
        f"the geometric mean of {len(scores.places)} scores{_caveats(rows)} {view.note}"
    ).strip()


def _data(rows: pd.DataFrame) -> str:
    names = rows.data.unique()
    if len(names) <= _MOST_DATASETS:
        return ", ".join(names)
    simulated = sum("simulated" in name for name in names)
    return f"{len(names)} datasets" + (f" ({simulated} simulated)" if simulated else "")


def _seeds(rows: pd.DataFrame) -> str:
    """As in "3 seeds (1 for DCRNN, GTS)"."""
    counts = rows.groupby(["owner", "task"], sort=False).seed.nunique()
    fewer = []
    for count in sorted(set(counts) - {counts.max()}):
        methods, tasks = ((counts == count).groupby(level, sort=False).all() for level in ("owner", "task"))
        pairs = [f"{m} on {t}" for m, t in counts.index[counts == count] if not (methods[m] or tasks[t])]
        fewer.append(f"{count} for {', '.join([*methods.index[methods], *tasks.index[tasks], *pairs])}")
    return ("one seed" if counts.max() == 1 else f"{counts.max()} seeds") + f" ({'; '.join(fewer)})" * bool(fewer)


def _caveats(rows: pd.DataFrame) -> str:
    """The end of the first sentence, and what a reader must know before comparing."""
    marks = rows.reindex(columns=["history_in_target", "future_covariates"]).notna()
    overlap, told = rows.data[marks.history_in_target].unique(), rows.owner[marks.future_covariates].unique()
    where = f" of {', '.join(overlap)}" if len(overlap) < rows.data.nunique() else ""
    return (f", with target periods in the training histories{where}." if len(overlap) else ".") + (
        f" The true values of future covariates were given to: {'; '.join(told)}." if len(told) else ""
    )
