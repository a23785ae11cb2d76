"""Which files an output may replace: an earlier output of its kind, anything else only when asked, and no input."""

from collections.abc import Callable, Iterable
from fnmatch import fnmatch
from pathlib import Path

from datamodules.errors import UserError


def require_no_input(output: Path, inputs: Iterable[str | Path], flag: str) -> None:
    """Refuse an output that is an input, or that would be read as one: in an input folder, or matching a pattern."""
    places = (output.absolute(), output.resolve())
    for given in (Path(each).expanduser() for each in inputs):
        same = given.exists() and output.exists() and given.samefile(output)
        pattern = str(given.absolute())
        matches = any(fnmatch(str(place), pattern) if "**" in pattern else place.match(pattern) for place in places)
        if same or matches or any(given.resolve() in place.parents for place in places):
            cause = "the output would replace an input file" if output.exists() else "the output would join the inputs"
            raise UserError(f"{cause} ({given})", f"choose another {flag}", file=output)


def may_replace(output: Path, is_of_kind: Callable[[Path], bool]) -> bool:
    """Whether a file is absent, empty, or of the output's kind."""
    try:
        return not output.exists() or not output.stat().st_size or is_of_kind(output)
    except (OSError, ValueError):  # unreadable, or not what its name says
        return False


def require_kind(output: Path, kind: str, is_of_kind: Callable[[Path], bool], flag: str) -> None:
    """Refuse to replace a file that holds something other than an earlier `kind`, such as a forecast."""
    if not may_replace(output, is_of_kind):
        raise UserError(
            f"holds no earlier {kind}, so it is kept", f"choose another {flag}, or add --overwrite", file=output
        )


def begins_with(*columns: str) -> Callable[[Path], bool]:
    """A test of whether a CSV or Parquet file's first columns are these."""

    def test(path: Path) -> bool:
        if path.suffix.lower() == ".parquet":
            from pyarrow.parquet import read_schema

            return tuple(read_schema(path).names[: len(columns)]) == columns
        with path.open(encoding="utf-8-sig") as file:
            return tuple(file.readline(10_000).rstrip("\n").split(",")[: len(columns)]) == columns

    return test
