"""The files of a comparison, which replace those of an earlier one and nothing else."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from datamodules.machine.outputs import require_kind, require_no_input

_TABLE = r"\| (Method|Task|Domain|Measure) \|.*\n\| --- \|"
_BEGINNINGS = {
    "results.csv": r"method,seed,task,|\s*\Z",
    "ratios.csv": r"method,All\b",
    "differences.csv": r"task,domain,method,against,|\s*\Z",
    "results.md": _TABLE,
    "results.tex": r"\\begin\{table\}\n(\\caption.*\n)?\\begin\{tabular\}.*\n\\toprule\n"
    r"((Method|Task|Domain|Measure) &|\\multicolumn)",
    "report.html": r"(?s).* · Shiftcast</title>.* runs finished</p>",
}


def require_replaceable(root: Path, views: list[str], inputs: Callable[[], list[str | Path]], overwrite: bool) -> None:
    """Refuse to write a comparison over an input or, without `overwrite`, over any file that no benchmark wrote."""
    beginnings = _BEGINNINGS | {f"tables/{view}.md": _TABLE for each in views for view in (each, f"{each}.costs")}
    beginnings |= {f"tables/{view}.svg": r"(?s)<\?xml.*<dc:title>Shiftcast<" for view in views}
    present = {root / name: pattern for name, pattern in beginnings.items() if (root / name).exists()}
    read = inputs() if present else []
    for path, pattern in present.items():
        require_no_input(path, read, "--run_dir")
        if not overwrite:
            require_kind(path, "output of `benchmark`", partial(_is_ours, root, pattern), "--run_dir")


def _is_ours(root: Path, pattern: str, path: Path) -> bool:
    with path.open(encoding="utf-8") as file:
        return (root / "cells").is_dir() and bool(re.match(pattern, file.read(20_000)))
