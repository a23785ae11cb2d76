"""Node ids and column names as people write them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np

from datamodules.errors import UserError, some

GROUPED = r"[1-9]\d{0,2}([,.\s]\d{3})+"
_INVISIBLE = re.compile("[\0\u200b\u200e\u200f\u2060\ufeff]|\x1b\\[[0-9;]*m")


def clean_id(value: object) -> str:
    """An id without what saving adds to it: 773869.0 is 773869, while 007 stays 007."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if text.isascii() and (text.isalnum() or (text[:1].isalpha() and text.isprintable() and " " not in text)):
        return text
    text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())
    if found := re.fullmatch(r'="(.*)"|(-?\d+)\.0+', text):
        return found[1] if found[2] is None else found[2]
    if re.fullmatch(r"\d(\.\d+)?[eE]\+\d\d", text) and float(text).is_integer():  # as numpy and spreadsheets write
        return str(int(float(text)))
    return text


def loose_id(name: str) -> str:
    """What is left of an id without its letter case, final period, digit grouping and leading zeros."""
    if name.isascii() and name.isdigit():
        return name.lstrip("0") or "0"
    text = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
    if text[:1].isdigit() and re.fullmatch(rf"{GROUPED}|\d+(,0{{1,2}})?", text):
        return re.sub(r",0{1,2}$|\D", "", text).lstrip("0") or "0"
    return text


@lru_cache(maxsize=1 << 17)
def word(name: str) -> str:
    """A column name as lower-case words joined by underscores, without a unit in brackets."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", "_", unicodedata.normalize("NFKC", name))
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*?[)\]]", "", text).casefold()))


def positions(count: int) -> tuple[str, ...]:
    """The ids of nodes that have none."""
    return tuple(map(str, range(count)))


def listed(names: Iterable[object] | str | None, known: Collection[str] = ()) -> list[str]:
    """A flag that takes a list, one name, or names joined by commas. The `known` names may have commas in them."""
    if not isinstance(names, str):
        return [str(name).strip() for name in names or ()]
    parts, found = names.split(","), []
    while parts:
        length = next((n for n in range(min(len(parts), 9), 1, -1) if ",".join(parts[:n]).strip() in known), 1)
        found.append(",".join(parts[:length]).strip())
        parts = parts[length:]
    return found


@lru_cache(maxsize=1)  # a file's header, its first rows and its columns are each matched with the same nodes
def _places(nodes: tuple[str, ...]) -> dict[str, int]:
    return {clean_id(node): index for index, node in enumerate(nodes)}


def match_ids(ids: Sequence[str], nodes: Sequence[str], file: object = None) -> np.ndarray:
    """Each id's position in `nodes`, or -1.

    An id that is no node joins the one node that differs from it only as `loose_id` allows. A file that names both 7
    and 007 means two things by them, so there only the exact spelling joins.
    """
    exact = _places(tuple(nodes))
    ids = [clean_id(name) for name in ids]
    unknown = {name: loose_id(name) for name in ids if name not in exact}
    if not unknown:
        return np.array([exact[name] for name in ids], dtype=np.int64)
    similar: dict[str, list[str]] = {loose: [] for loose in unknown.values()}
    for node in exact:
        if (loose := loose_id(node)) in similar:
            similar[loose].append(node)
    present, found = set(ids), {}
    for name, loose in unknown.items():
        matches = similar[loose]
        if name.isdigit():
            matches = [node for node in matches if node not in present]
        if len(matches) > 1:
            cause = f"The id {name!r} could be any of the nodes {some(matches)}."
            raise UserError(cause, "Spell it exactly as the series does.", file=file)
        found[name] = exact[matches[0]] if matches else -1
    return np.array([exact.get(name, found.get(name)) for name in ids], dtype=np.int64)
