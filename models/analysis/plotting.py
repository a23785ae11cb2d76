"""One look for every picture. Figures are made without pyplot, so no window or global state is involved."""

import io
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH, FORECAST = "#30343b", "#d9480f"
PALETTE = (FORECAST, "#1971c2", "#2f9e44", "#9c36b5", "#868e96", "#e8a600")


def new_figure(rows: int = 1, columns: int = 1, height: float = 3.0, **options: Any) -> tuple["Figure", Any]:
    """A figure of the report's width with rows of this height, and its axes as a flat array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=PALETTE)
    return figure, axes


def png(figure: "Figure") -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(110)
    FigureCanvasAgg(figure).print_png(content := io.BytesIO())  # savefig would draw it twice
    return content.getvalue()


def svg(figure: "Figure") -> str:
    figure.savefig(content := io.StringIO(), format="svg", metadata={"Date": None, "Creator": "Shiftcast"})
    return content.getvalue()


def plain(text: object) -> str:
    """A user's text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")
