"""Turn a text file's bytes into UTF-8."""

import codecs
import re

from datamodules.readers.source import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1253", "cp1255", "cp1256"]
_ACCENTED = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŠšŒœ]"
# Western text has its accents singly or in pairs within words, and a few signs. Other scripts come in longer runs.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_ACCENTED}{{1,2}}|{_ACCENTED}{{1,2}}(?=[A-Za-z])|(?<=m)[²³]"
    r"|(?<![^\0-\x7f])[°ºªµ\xa0€£§©·à\u2013\u2014\u2019“”«»](?![^\0-\x7f])"
)


def read_utf8(source: Source) -> bytes:
    """The file's text as UTF-8, without byte-order marks, NULs or carriage returns."""
    data = source.read()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _unmarked_utf16(data)
    if encoding:
        with source.parsing(f"{encoding.upper()} text"):
            data = data.decode(encoding).encode()
    elif re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise source.error("This is not a text file, nor any other known format.", "Save the data as CSV or Parquet.")
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # files joined end to end have marks inside
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _from_code_page(source, data, error.start).encode()
    if data.endswith(b"\0" * 64):
        raise source.error("The file ends in zero bytes: it is truncated or damaged.", "Copy or export it again.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(source: Source, data: bytes, first_bad: int) -> str:
    encoding = source.options.encoding or _guess(data)
    if encoding:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise source.error(f"{encoding!r} is not an encoding.", "Set --data.encoding to, say, cp1252.") from None
        except UnicodeDecodeError as error:
            first_bad = error.start
        else:
            if not source.options.encoding:
                example = re.findall(r"\w{0,30}[^\0-\x7f]{1,30}\w{0,30}", text[: first_bad + 100])[0]
                doubt = f"The text is not UTF-8. Read it as {encoding}, giving {example!r}."
                source.warn(doubt, f"If that is right, set --data.encoding {encoding}; if not, name its code page.")
            return text
    raise source.error(
        f"The text is not {source.options.encoding or 'UTF-8'}, and its encoding is not evident.",
        "Save the file as UTF-8, or set --data.encoding: cp1252 (Western), cp1250 (Central European), "
        "cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese), cp949 (Korean), ...",
        f"line {len(data[: first_bad + 1].splitlines())}",
    )


def _guess(data: bytes) -> str | None:
    """The code page, where the text leaves little doubt."""
    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\r\n"]', _foreign_lines(data)) if not cell.isascii())
    sample = b" ".join(cells)
    if _WESTERN.sub("", sample.decode("cp1252", "replace")).isascii():
        return "cp1252"
    from charset_normalizer import from_bytes

    ranked = sorted(from_bytes(sample, cp_isolation=_CODE_PAGES), key=lambda match: -match.coherence)
    runner_up = ranked[1].coherence if len(ranked) > 1 else 0.0
    if ranked and len(sample) >= 24 and ranked[0].coherence > runner_up + 0.2:
        return ranked[0].encoding
    return None


def _foreign_lines(data: bytes, most: int = 2000) -> bytes:
    return b"\n".join([line for line in data.splitlines() if not line.isascii()][:most])
