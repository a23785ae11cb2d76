"""Parse JSON and JSON Lines within the limits on size and nesting."""

import json
import re
from typing import Any

import numpy as np

from datamodules.readers.opening.encoding import read_utf8
from datamodules.readers.opening.kinds import JSON_PREAMBLE, foreign
from datamodules.readers.source import Source

_SPACE = re.compile(r"\s*")


def read_json(source: Source) -> Any:
    """The document, or a list of the documents on its lines. Numbers stay text, as the cells of any table are."""
    source.check_memory(20 * source.size)  # what Python's objects take
    data = JSON_PREAMBLE.sub(lambda found: b"\n" * found[0].count(b"\n"), read_utf8(source))
    if (depth := _depth(data)) > source.options.max_depth:
        cause = f"The JSON nests {depth:,} levels deep, more than the limit of {source.options.max_depth:,}."
        raise source.error(cause, "If you trust the file, raise --data.max_depth.")
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
    text, documents = data.decode().rstrip().rstrip("`);").rstrip(), []
    end = len(text) - len(text.lstrip())
    try:
        while end < len(text):
            document, end = decoder.raw_decode(text, end)
            documents.append(document)
            end = _SPACE.match(text, end).end()  # type: ignore[union-attr]
    except json.JSONDecodeError as error:
        cause = f"This is not whole JSON: it is truncated or damaged ({error.msg})."
        raise source.error(cause, "Correct it, or export the file again.", f"line {error.lineno}") from None
    except RecursionError:
        raise source.error("The JSON nests too deeply to be read.", "Save the data as a list of records.") from None
    document = documents[0] if len(documents) == 1 else documents
    if isinstance(document, dict):
        if document.get("type") == "Topology":
            raise foreign(source, "TopoJSON")
        if {"dimension", "value"} <= document.keys():
            raise foreign(source, "JSON-stat")
        if "dataSets" in document:
            raise foreign(source, "SDMX-JSON")
    return document


def is_geojson(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else document
    return isinstance(first, dict) and first.get("type") in ("FeatureCollection", "Feature")


def _depth(data: bytes) -> int:
    """How deeply brackets nest outside strings, found without recursion."""
    data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(data.translate(None, bytes(set(range(256)) - set(b'"[]{}'))), np.uint8)
    quotes = marks == ord('"')
    marks = marks[~quotes & ~np.logical_xor.accumulate(quotes)]
    return int(np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0))
