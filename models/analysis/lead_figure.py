"""The leads that Hybrid found, as a picture and a sentence."""

from typing import TYPE_CHECKING

import pandas as pd

from models.analysis.plotting import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 16


def _in_words(leader: str, node: str, steps: int) -> str:
    return f"{leader} leads {node} by {steps} step{'s' * (steps != 1)}"


def lead_notes(leads: pd.DataFrame) -> list[str]:
    if leads.empty:
        return []
    first, count = leads.iloc[0], leads.node.nunique()
    strongest = _in_words(first.leader, first.node, int(first.steps))
    return [f"Other nodes' changes help to forecast {count:,} node{'s' * (count > 1)}. Most strongly, {strongest}."]


def draw_leads(leads: pd.DataFrame) -> "Figure":
    """The strongest, as bars."""
    shown = leads.head(_SHOWN)[::-1]
    figure, (panel,) = new_figure(height=1 + 0.22 * len(shown))
    labels = [plain(_in_words(*row)) for row in shown[["leader", "node", "steps"]].itertuples(index=False)]
    panel.barh(range(len(shown)), shown.weight, tick_label=labels, color=PALETTE[1])
    panel.set_xlabel("the share of the leader's change that passes on")
    return figure
