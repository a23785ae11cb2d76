"""Read pickled arrays without running anything that the pickle names.

Not even NumPy's constructors are handed to the pickle, since they can build an array of objects over raw bytes.
Stand-ins record the arguments, and arrays are built from those afterwards.
"""

import io
import pickle
from typing import Any

import numpy as np

from datamodules.readers.source import Source

_FIX = "Save the data as CSV, Parquet or .npz. More than arrays, lists and dicts in a pickle could run code."


class _Call:
    """The arguments of an array or a dtype, and the state that the pickle then gives it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = self.state = arguments

    def __setstate__(self, state: tuple) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        shape, kind, fortran, data = self.state[-4:]
        dtype = np.dtype(str(kind.arguments[0])).newbyteorder(">" if kind.state[1] == ">" else "<")
        if dtype.kind not in "biufSUO":
            raise ValueError(f"it has an array of type {dtype}")
        flat = _objects(data) if dtype.hasobject else np.frombuffer(_bytes(data), dtype)
        return flat.reshape(shape, order="F" if fortran and not dtype.hasobject else "C")


def _bytes(data: Any = b"", encoding: str = "latin1") -> bytes:
    return bytes(data) if isinstance(data, bytes | bytearray) else str.encode(data, "latin1")


def _objects(items: Any) -> np.ndarray:
    cells = [item.array().item() if isinstance(item, _Call) else item for item in items]
    if not all(isinstance(cell, str | bytes | int | float | None) for cell in cells):
        raise ValueError("it has an object where a number or text belongs")
    return np.array(cells, object)


_STAND_INS: dict[str, Any] = {
    "numpy.ndarray": _Call,
    "numpy.dtype": _Call,
    "numpy.core.multiarray._reconstruct": _Call,
    "numpy.core.multiarray.scalar": lambda dtype, data: _Call((), dtype, False, data),
    "numpy.core.numeric._frombuffer": lambda data, dtype, shape, order: _Call(shape, dtype, order == "F", data),
    "_codecs.encode": _bytes,
    "__builtin__.bytes": _bytes,
}


def read_pickle(source: Source, data: bytes) -> dict[str, np.ndarray]:
    """The arrays and lists in a pickle, by their keys or positions. DCRNN's dict from id to index becomes "nodes"."""

    class ArraysOnly(pickle._Unpickler):  # the C unpickler allocates whatever memo index the file claims
        def find_class(self, module: str, name: str) -> Any:
            if (stand_in := _STAND_INS.get(f"{module}.{name}".replace("._core.", ".core."))) is None:
                cause = f"The pickle holds something other than arrays: {module}.{name}. Nothing was run."
                raise source.error(cause, _FIX, "pickled object")
            return lambda *arguments: stand_in(*arguments)  # a new function, so the pickle can alter nothing shared

    if data.startswith(b"(lp0\r\n"):  # Git on Windows takes the oldest protocol for text
        data = data.replace(b"\r\n", b"\n")
    with source.parsing("pickle of arrays"):
        content, arrays = ArraysOnly(io.BytesIO(data), encoding="latin1").load(), {}
        if isinstance(content, list | tuple) and any(isinstance(x, _Call) and x.state[-4] for x in content[:9]):
            content = dict(enumerate(content[:9]))
        for key, item in list(content.items())[:100] if isinstance(content, dict) else [(0, content)]:
            if isinstance(item, dict):
                arrays["nodes"] = _objects(item)[_objects(item.values()).astype(int).argsort(kind="stable")]
            elif isinstance(item, _Call | list | tuple):
                arrays[str(_objects([key])[0])] = item.array() if isinstance(item, _Call) else _objects(item)
    if not arrays:
        raise source.error("The pickle holds no array.", _FIX, "pickled object")
    return arrays
