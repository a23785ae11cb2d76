"""Nodes that a model or a state does not know, and known ones that a table lacks."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from datamodules.errors import UserError, some

_ALIKE, _ALIKE_IN_ITS_PLACE = 0.8, 0.5  # by difflib's ratio. The first is two letters of five exchanged.
_MOST_PAIRS = 100_000  # with more to compare, the table is of another network


def require_no_misspelling(nodes: Sequence[str], known: Sequence[str], meant: Collection[str], file: object) -> None:
    """Refuse a new node whose name is like that of a known one which the table lacks, unless the change is `meant`.

    Sensors are often numbered, so names that differ in digits alone count only where one has replaced the other.
    """
    unknown, absent = sorted({*nodes} - {*known, *meant}), {x.casefold(): x for x in {*known} - {*nodes, *meant}}
    replaces = len(unknown) == len(absent) == 1
    for name in unknown if len(unknown) * len(absent) <= _MOST_PAIRS else ():
        for close in get_close_matches(name.casefold(), absent, cutoff=_ALIKE_IN_ITS_PLACE if replaces else _ALIKE):
            if replaces or _letters(close) != _letters(name.casefold()):
                raise UserError(
                    f"the node {name!r} is not known, and looks like a misspelling of {absent[close]!r}",
                    f"write {absent[close]!r}. If it is a new node, name it in --data.new_nodes",
                    file=file,
                )


def _letters(name: str) -> str:
    return re.sub(r"\d", "", name)


def changes_in_words(nodes: Sequence[str], known: Sequence[str], meant: Collection[str]) -> list[str]:
    """Warnings of the nodes that have come and gone unannounced, in a network that is still the same."""
    new, gone = sorted({*nodes} - {*known, *meant}), sorted({*known} - {*nodes, *meant})
    if {*nodes}.isdisjoint(known):
        return []
    return [f"There are new nodes, which are forecast from their first rows: {some(new)}."] * bool(new) + [
        f"The table lacks {some(gone)}, which get no forecast. If they have closed, say so with --data.closed_nodes."
    ] * bool(gone)
