"""Results in the terminal."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from lightning_app.report.score_table import FROZEN, has_ties, score_table


def console() -> Console:
    """A console that shows users' text as it is."""
    return Console(markup=False, highlight=False, emoji=False)


def print_scores(metrics: dict[str, Any]) -> None:
    headings, sections = score_table(metrics)
    title = f"{metrics['model']} ({metrics['parameters']:,} parameters) on {metrics['data']}"
    caption = "* lowest MAE in its domain" + "; frozen: before online adaptation" * (FROZEN in metrics)
    caption += "; ties shared: the coverage if a value at an end of the interval counts in part" * has_ties(metrics)
    table = Table(title=title, box=box.SIMPLE_HEAD, caption=caption, collapse_padding=True)
    table.add_column("Domain", overflow="fold")
    table.add_column("Forecaster", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for section in sections:
        for row in section.rows:
            domain, name = section.domain if row.is_model else "", row.forecaster + " *" * row.best
            table.add_row(domain, name, *row.cells, style="bold" if row.is_model else None)
        table.add_section()
    screen = console()
    if not screen.is_terminal:
        screen.width = 120
    screen.print(table)


def print_remarks(notes: list[str], warnings: list[str]) -> None:
    for note in notes:
        console().print(note, soft_wrap=True)
    for warning in warnings:
        console().print(f"Warning: {warning}", style="yellow", soft_wrap=True)
