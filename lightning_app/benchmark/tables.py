"""A benchmark's comparison as a table of text, in Markdown and in LaTeX."""

import re

import numpy as np
import pandas as pd

from datamodules.splits.base import SOURCE
from lightning_app.benchmark.grid import Grid

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}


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
    order = [name for name in dict.fromkeys([*grid.methods, *rows.method]) if name in means.index]
    return means.reindex(index=order, columns=list(dict.fromkeys(rows.column)))


def summary(grid: Grid, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The table's text, and which of its cells are the lowest of their column."""
    means = mean_scores(grid, rows)
    spread = rows.groupby(["method", "column"])[grid.metric].std()
    table = pd.DataFrame({"Method": means.index}, index=means.index)
    for column in means:
        places = _places(means[column].min())
        table[column] = [
            _number(mean, places)
            + (f" ± {_number(s, min(places, 4))}" if pd.notna(s := spread.get((method, column))) else "")
            + (f" ({paper:g})" if (paper := grid.paper.get(method, {}).get(column)) is not None else "")
            for method, mean in means[column].items()
        ]
    overall = rows.groupby("method").mean(numeric_only=True)
    table["Skill"] = overall.skill.map("{:+.1%}".format, na_action="ignore")
    if "discrepancy" in overall:
        table["Discrepancy"] = overall.discrepancy.map(lambda gap: _number(gap, _places(gap)))
    table["Parameters"] = overall.parameters.map("{:,.0f}".format)
    table["CPU s"] = overall.cpu_seconds.map("{:,.0f}".format, na_action="ignore")
    lowest = (means == means.min()).reindex(columns=table.columns, fill_value=False)
    return table.fillna("").reset_index(drop=True), lowest.to_numpy(bool)


def caption(grid: Grid, rows: pd.DataFrame) -> str:
    """What the table's figures are."""
    name = {"l1_relative": "L1 relative error in %"}.get(grid.metric, grid.metric.upper())
    step = "" if grid.step is None else " at the last step" if grid.step == -1 else f" at step {grid.step}"
    seeds = rows.seed.nunique()
    return (
        f"{name}{step}{f' of {grid.channel}' if grid.channel else ''} on {', '.join(dict.fromkeys(rows.data))}: "
        + ("one seed. " if seeds == 1 else f"mean ± standard deviation of {seeds} seeds. ")
        + ("The paper's figure is in brackets. " if grid.paper else "")
        + "Skill is 1 less the ratio to the best naive baseline; it and the last three columns are means over the row. "
        + grid.note
    ).strip()


def markdown(table: pd.DataFrame, lowest: np.ndarray | None = None) -> str:
    lines = [[markdown_text(name) for name in table.columns], ["---"] + ["---:"] * (table.shape[1] - 1)]
    marks = np.zeros(table.shape, bool) if lowest is None else lowest
    for row, bold in zip(table.to_numpy(), marks, strict=True):
        lines.append([f"**{text}**" if b else text for text, b in zip(map(markdown_text, row), bold, strict=True)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def markdown_text(text: object) -> str:
    return re.sub(r"([\\`*|<>\[\]&]|\b_|_\b)", r"\\\1", " ".join(str(text).split()))


def latex(table: pd.DataFrame, lowest: np.ndarray, text: str) -> str:
    """A table for the booktabs package."""

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    body = [
        line([rf"\textbf{{{cell}}}" if b else cell for cell, b in zip(map(_latex_text, row), bold, strict=True)])
        for row, bold in zip(table.to_numpy(), lowest, strict=True)
    ]
    start = [
        r"\begin{table}",
        rf"\caption{{{_latex_text(text)}}}",
        rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}",
    ]
    head = [r"\toprule", line([_latex_text(name) for name in table.columns]), r"\midrule"]
    return "\n".join([*start, *head, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _latex_text(text: object) -> str:
    return "".join(_LATEX.get(c, f"\\{c}" if c in "&%$#_{}" else c) for c in " ".join(str(text).split()))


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
