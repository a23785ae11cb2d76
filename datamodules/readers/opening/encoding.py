"""Turn a text file's bytes into UTF-8."""

import codecs
import re

from datamodules.readers.source import Source

_UNICODE = ["utf_8", "utf_16", "utf_32"]
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "cp950"]
_FIX = "Save the file as UTF-8, or name its code page, as in --data.encoding cp1250 (Central European)."


def read_utf8(source: Source) -> bytes:
    """The file's text as UTF-8, without byte-order marks, NULs or carriage returns."""
    data = source.read()
    if not data.isascii():  # files joined end to end have byte-order marks inside
        data = _decode(source, data).replace("\ufeff", "").encode()
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise source.error("This is not a text file, nor any other known format.", "Save the data as CSV or Parquet.")
    if data.endswith(b"\0" * 64):
        raise source.error("The file ends in zero bytes: it is truncated or damaged.", "Copy or export it again.")
    data = data.replace(b"\0", b"").removesuffix(b"\x1a")
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _decode(source: Source, data: bytes) -> str:
    from charset_normalizer import from_bytes

    named = source.options.encoding
    try:
        pages = [codecs.lookup(named).name] if named else _CODE_PAGES
    except LookupError:
        raise source.error(f"{named!r} is not an encoding.", _FIX) from None
    matches = from_bytes(data, cp_isolation=_UNICODE + pages, threshold=10, preemptive_behaviour=False)
    if not matches:
        raise source.error(f"The text is neither Unicode nor {named or 'in a usual code page'}.", _FIX)
    # A table has too few words to rank by, so Unicode comes first, and then Western text that looks like text.
    match = max(matches, key=lambda m: (m.encoding in _UNICODE, "cp1252" in m.could_be_from_charset and m.chaos < 0.2))
    if match.encoding not in _UNICODE and not named:
        example = re.search(r"\w{0,30}[^\0-\x7f]{1,30}\w{0,30}|$", str(match)[:1_000_000])[0]  # type: ignore[index]
        warning = f"The text is not UTF-8. Read it as {match.encoding}, giving {example!r}."
        source.warn(warning, f"If that is right, set --data.encoding {match.encoding}; if not, name its code page.")
    return str(match)
