"""Self-contained web pages."""

import base64
from pathlib import Path
from typing import Any

from datamodules.machine.storage import write_text
from lightning_app.report.score_table import number


def write_page(path: Path, template: str, **values: Any) -> None:
    """Fill in a template of this folder. Every value is escaped."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    pages = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined)
    pages.filters["data_url"] = lambda picture: "data:image/png;base64," + base64.b64encode(picture).decode()
    pages.filters["cell"] = lambda value: number(value) if isinstance(value, float | None) else value
    write_text(path, pages.get_template(template).render(**values))
