"""Read a Parquet file, or a folder of them that is one table."""

import pandas as pd
import pyarrow as pa

from datamodules.readers.opening.files import partitions
from datamodules.readers.source import Source

_COPIES = 4  # of the cells, on their way to a series


def read_parquet(source: Source) -> pd.DataFrame:
    """The rows, if the files' metadata say that they fit. A folder such as `site=Elm` gives its files a column."""
    import pyarrow.dataset as ds

    with source.parsing("Parquet file"):
        if isinstance(source.content, dict):
            paths = [str(path) for path in source.content.values()]
            parts = list(ds.dataset(paths).get_fragments())
        else:
            content = source.content
            whole = pa.py_buffer(content) if isinstance(content, bytes) else pa.OSFile(str(content))
            paths, parts = [], [ds.ParquetFileFormat().make_fragment(whole)]
        schemas = [part.physical_schema for part in parts]
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive") if paths else schemas[0]
        except pa.ArrowException as error:
            raise source.error(f"The files' columns differ in type ({error}).", "Write them alike.") from None
        rows = sum(part.metadata.num_rows for part in parts)
        source.check_cells(rows * len(schema), 0)
        source.check_memory(_COPIES * rows * sum(_width(field.type) for field in schema))
        stored = sum(group.total_byte_size for part in parts for group in part.row_groups)
        source.check_unpacked(max(stored, rows * len(schema) // 8), source.size)  # repeats take no room at all
        if not paths:
            return parts[0].to_table(use_threads=False).to_pandas()
        keys = {key: pa.string() for name in source.content for key in partitions(name) if key not in schema.names}
        hive = ds.partitioning(pa.schema(keys), flavor="hive")  # as text, so that 007 stays 007
        schema = pa.schema([*schema, *hive.schema], schema.metadata)
        frame = ds.dataset(paths, schema, partitioning=hive).to_table(use_threads=False).to_pandas()
    return frame.reset_index(drop=True) if frame.index.name is None and frame.index.dtype.kind == "i" else frame


def _width(kind: pa.DataType) -> int:
    return max(1, kind.bit_width // 8) if pa.types.is_primitive(kind) else 8
