"""Tell what a file is from its first bytes, and name the kinds that cannot be read."""

import bz2
import gzip
import lzma
import re
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from datamodules.readers.source import Source

COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma} | {b"BZh%d1AY" % n: bz2 for n in range(1, 10)}
_SIGNATURES = {b"PAR1": "parquet", b"\x89HDF": "hdf", b"\x93NUMPY": "npy", b"PK\x03\x04": "zip"}
_SIGNATURES |= {b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}
_SIGNATURES |= dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(lp0"), "pickle")
_SUFFIXES = {".pkl": "pickle", ".pickle": "pickle", ".h5": "hdf", ".hdf5": "hdf", ".parquet": "parquet", ".npy": "npy"}
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*([\[{\]]|("[^"\n]*"|-?[\d.]+)\s*,))')
JSON_PREAMBLE = re.compile(rb"\A((\s*(```|//)[^\n]*\n)+|[\w.$]+\((?=\[?\{))")  # a code fence, comments, or JSONP
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"%PDF": "a PDF document",
    rb"MATLAB": "a MATLAB file",
    rb"CDF\x05": "a NetCDF file in the CDF-5 format",
    rb"GRIB...[\x01\x02]": "a GRIB file",
    rb"ARROW1|FEA1\0": "a Feather file",
    rb"ORC[\0-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format": "an SQLite database or GeoPackage",
    rb"\0\0\x27\x0a\0\0": "a shapefile",
    rb"\x03.[\x01-\x0c][\x01-\x1f]...\0": "a dBase table",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60": "a SAS file",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"II\*\0|MM\0\*": "a TIFF or GeoTIFF image",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
}
_FOREIGN_TEXT = {
    rb"%%MatrixMarket": "a Matrix Market file",
    rb"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype html|html|head|body|table|div|p)[\s>]": "an HTML page",
    rb"<[?!].*<graphml|<graphml": "a GraphML file",
    rb"<[?!].*<kml|<kml": "a KML file",
    rb"<(\?xml|!|[a-z][\w:.-]*(\s+[\w:]+=|>\s*<))": "an XML document",
    rb"([#%][^\n]*\n\s*)*@(relation|problemname)\s": "an ARFF, .ts or .tsf file",
    rb'CHARSET="|AXIS-VERSION=': "a PC-Axis file",
    rb'(Creator "[^\n]*\n)?graph\s*\[\s': "a GML graph",
    rb"(strict )?(di)?graph [^\n,;]*\{": "a Graphviz graph",
    rb"\*(vertices|network) ": "a Pajek network",
}


def foreign(source: Source, what: str) -> UserError:
    """The refusal of a format that is known by name."""
    fix = "Save readings as CSV, xlsx, Parquet or JSON records, and a graph as a list of links or as GeoJSON."
    return source.error(f"This is {what}, which cannot be read.", fix, "line 1" if source.kind != "frame" else None)


def find_kind(source: Source, name: str) -> str:
    """One of `Source`'s kinds, or "compressed" or "zip"."""
    with source.stream() as stream:
        head = stream.read(2048)
    if not head:
        raise source.error("The file is empty.", "Export or download it again.")
    if head.startswith(tuple(COMPRESSED)):
        return "compressed"
    for signature, what in _FOREIGN.items():
        if re.match(signature, head, re.DOTALL):
            raise foreign(source, what)
    if head[257:263] == b"ustar\0" or head[257:265] == b"ustar  \0":
        raise source.error("This is a tar archive.", "Unpack it, and give the path of the file or folder inside.")
    if head.startswith(b"version https://git-lfs"):
        raise source.error("This is a Git LFS pointer, not the data.", "Fetch the file with `git lfs pull`.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")  # near enough for UTF-16 and UTF-32 too
    source.kind, suffix = "text", Path(name).suffix.lower()
    for signature, what in _FOREIGN_TEXT.items():
        if re.match(signature, text, re.DOTALL | re.IGNORECASE):
            raise foreign(source, what)
    if suffix in (".yaml", ".yml"):
        raise foreign(source, "a YAML file")
    return "json" if _JSON.match(JSON_PREAMBLE.sub(b"", text)) else _SUFFIXES.get(suffix, "text")
