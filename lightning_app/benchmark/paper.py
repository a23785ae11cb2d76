"""The layout of a paper: a table for each task and domain, with a row for each method, however many columns."""

import numpy as np
import pandas as pd

from lightning_app.benchmark import captions
from lightning_app.benchmark.markup import ResultTable
from lightning_app.benchmark.scores import ViewScores
from lightning_app.benchmark.tables import errors_as_text, method_table

_MARKS = {"better": " ↓", "worse": " ↑"}


def paper_tables(scores: ViewScores, verdicts: pd.DataFrame) -> list[ResultTable]:
    """`verdicts` are the `differences` of the view's runs."""
    view, names, tables = scores.view, [*scores.shown, *scores.telling_baselines()], []
    text, heads = errors_as_text(scores, names)[0], {each.label: each for each in view.measures()}
    steps = list(dict.fromkeys(each.group for each in heads.values()))
    for (task, domain), places in scores.places.groupby(["task", "domain"], sort=False):
        measures = places.measure.map(heads)
        measures = measures.iloc[np.argsort([steps.index(each.group) for each in measures], kind="stable")]
        ranks = scores.errors.loc[names, measures.index].rank(method="dense").to_numpy()
        here = verdicts[(verdicts.task == task) & (verdicts.domain == domain) & verdicts.against.isin(scores.methods)]
        here = here[here.against == view.reference] if view.reference else here
        marks = here.set_index("method").verdict.map(_MARKS).dropna()
        part = text[measures.index].set_axis([f"{x.group} {x.metric_name}".strip() for x in measures], axis=1)
        caption = captions.of_place(scores, task, domain, here.against.iloc[0] if len(here) else None)
        part = part.set_axis([name + marks.get(name, "") for name in names])
        tables.append(method_table(part, ranks == 1, caption, ranks == 2, [each.group for each in measures]))
    return tables
