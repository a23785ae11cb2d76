"""A table of text, and its Markdown and LaTeX."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {"†": r"\dag{}"}


@dataclass(frozen=True, eq=False)
class ResultTable:
    """One table of a comparison.

    Attributes:
        text: Its cells.
        lowest: Which cells hold the lowest error among their rivals.
        caption: What its figures are. Of a table in several parts, only the last has one.
        labels: How many columns, at its left, name the row.
    """

    text: pd.DataFrame
    lowest: np.ndarray
    caption: str
    labels: int = 1

    def markdown(self) -> str:
        rule = ["---"] * self.labels + ["---:"] * (self.text.shape[1] - self.labels)
        lines = [[_markdown_text(name) for name in self.text.columns], rule]
        for row, bold in zip(self.text.to_numpy(), self.lowest, strict=True):
            lines.append([f"**{text}**" if b else text for text, b in zip(map(_markdown_text, row), bold, strict=True)])
        caption = f"\n{_markdown_text(self.caption)}\n" if self.caption else ""
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + caption

    def latex(self) -> str:
        """For the booktabs package."""

        def line(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        body = [
            line([rf"\textbf{{{cell}}}" if b else cell for cell, b in zip(map(_latex_text, row), bold, strict=True)])
            for row, bold in zip(self.text.to_numpy(), self.lowest, strict=True)
        ]
        start = [
            r"\begin{table}",
            *([rf"\caption{{{_latex_text(self.caption)}}}"] if self.caption else []),
            rf"\begin{{tabular}}{{{'l' * self.labels}{'r' * (self.text.shape[1] - self.labels)}}}",
        ]
        head = [r"\toprule", line([_latex_text(name) for name in self.text.columns]), r"\midrule"]
        return "\n".join([*start, *head, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _markdown_text(text: object) -> str:
    return re.sub(r"([\\`*|<>\[\]&]|\b_|_\b)", r"\\\1", " ".join(str(text).split()))


def _latex_text(text: object) -> str:
    return "".join(_LATEX.get(c, f"\\{c}" if c in "&%$#_{}" else c) for c in " ".join(str(text).split()))
