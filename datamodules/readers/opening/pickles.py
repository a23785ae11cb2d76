"""Read pickled arrays without running anything that the pickle names.

Not even NumPy's constructors are handed to the pickle, since they can build an array of objects over raw bytes.
Stand-ins record the arguments, and arrays are built from those afterwards.
"""

import io
import pickle
from typing import Any, ClassVar

import numpy as np

from datamodules.readers.source import Source

_FIX = (
    "Save the data as CSV, Parquet or .npz. Only arrays, lists and dicts are read from a pickle: more could run code."
)


class _Dtype:
    def __init__(self, code: str, *flags: object) -> None:
        self.code, self.order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.order = state[1]

    def build(self) -> np.dtype:
        dtype = np.dtype(str(self.code)).newbyteorder(">" if self.order == ">" else "<")
        if dtype.kind not in "biufSUO":
            raise ValueError(f"it has an array of type {dtype}")
        return dtype


class _Array:
    def __init__(self, *placeholders: object) -> None:
        self.state: tuple = ()

    def __setstate__(self, state: tuple) -> None:
        self.state = state[-4:]

    def build(self) -> np.ndarray:
        shape, stand_in, fortran, data = self.state
        if (dtype := stand_in.build()).kind == "O":
            flat = np.array([_scalar(item) for item in data], dtype=object)
            return flat.reshape(shape)
        flat = np.frombuffer(_bytes(data), dtype)
        return flat.reshape(shape, order="F" if fortran else "C")


def _bytes(data: Any = b"", encoding: str = "latin1") -> bytes:
    if isinstance(data, bytes | bytearray):
        return bytes(data)
    return str.encode(data, "latin1")


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple, order: str) -> _Array:
    array = _Array()
    array.state = shape, dtype, order == "F", data
    return array


def _scalar(item: object) -> object:
    item = item.build().item() if isinstance(item, _Array) else item
    if not isinstance(item, str | bytes | int | float | None):
        raise ValueError(f"it has a {type(item).__name__} where a number or text belongs")
    return item


class _ArraysOnly(pickle._Unpickler):  # the C unpickler allocates whatever memo index the file claims
    source: Source
    STAND_INS: ClassVar[dict[str, Any]] = {
        "numpy.ndarray": _Array,
        "numpy.dtype": _Dtype,
        "numpy.core.multiarray._reconstruct": _Array,
        "numpy.core.multiarray.scalar": lambda dtype, data: _from_buffer(data, dtype, (), "C"),
        "numpy.core.numeric._frombuffer": _from_buffer,
        "_codecs.encode": _bytes,
        "__builtin__.bytes": _bytes,
    }

    def find_class(self, module: str, name: str) -> Any:
        stand_in = self.STAND_INS.get(f"{module}.{name}".replace("._core.", ".core."))
        if stand_in is None:
            cause = f"The pickle holds something other than arrays: {module}.{name}. Nothing was run."
            raise self.source.error(cause, _FIX, "pickled object")
        return lambda *arguments: stand_in(*arguments)  # a new function, so that the pickle can alter nothing shared


def read_pickle(source: Source, data: bytes) -> dict[str, np.ndarray]:
    """The arrays and lists in a pickle, by their keys or positions. DCRNN's dict from id to index becomes "nodes"."""
    if data.startswith(b"(lp0\r\n"):  # Git on Windows takes the oldest protocol for text
        data = data.replace(b"\r\n", b"\n")
    unpickler = _ArraysOnly(io.BytesIO(data), encoding="latin1")
    unpickler.source = source
    with source.parsing("pickle of arrays"):
        content = unpickler.load()
        if isinstance(content, list | tuple) and any(
            isinstance(item, _Array) and item.state[0] for item in content[:9]
        ):
            content = {str(index): item for index, item in enumerate(content[:9])}
        elif not isinstance(content, dict):
            content = {"0": content}
        arrays: dict[str, np.ndarray] = {}
        for key, item in list(content.items())[:100]:
            if isinstance(item, _Array):
                arrays[str(_scalar(key))] = item.build()
            elif isinstance(item, list | tuple):
                arrays[str(_scalar(key))] = np.array([_scalar(cell) for cell in item], dtype=object)
            elif isinstance(item, dict):
                arrays["nodes"] = np.array(
                    [_scalar(name) for name in sorted(item, key=lambda k: _index(item[k]))], object
                )
    if not arrays:
        raise source.error("The pickle holds no array.", _FIX, "pickled object")
    return arrays


def _index(item: object) -> int:
    return int(_scalar(item))  # type: ignore[call-overload]
