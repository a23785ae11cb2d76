"""The one exception for mistakes that a user can mend."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """A problem with the user's files, flags or machine. The command prints it and exits with status 2."""

    def __init__(self, cause: str, fix: str, *, file: object = None, place: str | None = None) -> None:
        super().__init__(cause, fix)
        self.cause, self.fix, self.file, self.place = cause, fix, file, place

    def __str__(self) -> str:
        where = ", ".join(str(part) for part in (self.file, self.place) if part)
        return f"{where + ': ' if where else ''}{self.cause}\nFix: {self.fix}"


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few of many names, for a message."""
    items = [repr(str(name)) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A question that offers the known name closest to a wrong one, or nothing where none is close."""
    spellings = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), spellings, n=1)
    return f"did you mean {spellings[close[0]]}? " if close else ""
