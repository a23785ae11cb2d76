"""A table of text, and its Markdown and LaTeX."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {"†": r"\dag{}", "‡": r"\ddag{}", "↓": r"$\downarrow$", "↑": r"$\uparrow$", "²": "$^2$"}


@dataclass(frozen=True, eq=False)
class ResultTable:
    """One table of a comparison.

    Attributes:
        text: Its cells.
        lowest: Which cells hold the lowest error among their rivals.
        caption: What its figures are. Of a table in several parts, only the last has one.
        labels: How many columns, at its left, name the row.
        second: Which cells hold the second lowest error, where that is marked.
        groups: For each column after the labels, the start of its name. In LaTeX, equal ones share a heading.
    """

    text: pd.DataFrame
    lowest: np.ndarray
    caption: str
    labels: int = 1
    second: np.ndarray | None = None
    groups: Sequence[str] = ()

    def markdown(self) -> str:
        rule = ["---"] * self.labels + ["---:"] * (self.text.shape[1] - self.labels)
        lines = [[*map(_markdown_text, self.text.columns)], rule, *self._rows(_markdown_text, "**{}**", "*{}*")]
        caption = f"\n{_markdown_text(self.caption)}\n" if self.caption else ""
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + caption

    def latex(self, label: str) -> str:
        """For the booktabs package."""
        groups = [""] * self.labels + list(self.groups or [""] * (self.text.shape[1] - self.labels))
        names = [_latex_text(str(x).removeprefix(group)) for x, group in zip(self.text.columns, groups, strict=True)]
        body = map(_line, self._rows(_latex_text, r"\textbf{{{}}}", r"\underline{{{}}}"))
        start = [
            r"\begin{table}",
            *([rf"\caption{{{_latex_text(self.caption)}}}\label{{tab:{label}}}"] if self.caption else []),
            rf"\begin{{tabular}}{{{'l' * self.labels}{'r' * (self.text.shape[1] - self.labels)}}}",
        ]
        head = [r"\toprule", *_headings(groups), _line(names), r"\midrule"]
        return "\n".join([*start, *head, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])

    def _rows(self, escape: Callable[[object], str], best: str, second: str) -> list[list[str]]:
        forms = np.where(self.lowest, best, np.where(False if self.second is None else self.second, second, "{}"))
        rows = zip(self.text.to_numpy(), forms.tolist(), strict=True)
        return [[form.format(escape(text)) for text, form in zip(*row, strict=True)] for row in rows]


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _headings(groups: list[str]) -> list[str]:
    """A line above the columns' names, and a rule under each of its headings."""
    cells, rules, end = [], "", 0
    for name, columns in groupby(groups):
        end += (count := len(list(columns)))
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{_latex_text(name)}}}")
        rules += rf"\cmidrule(lr){{{end - count + 1}-{end}}}" * bool(name)
    return [_line(cells), rules] if rules else []


def _markdown_text(text: object) -> str:
    return re.sub(r"([\\`*|<>\[\]&]|\b_|_\b)", r"\\\1", " ".join(str(text).split()))


def _latex_text(text: object) -> str:
    return "".join(_LATEX.get(c, f"\\{c}" if c in "&%$#_{}" else c) for c in " ".join(str(text).split()))
