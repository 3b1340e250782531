"""Reads and writes Parquet, which needs the extra `parquet`."""

import io
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from sim_core.errors import InputError, missing_extra

MAGIC = b"PAR1"
_BATCH_ROWS = 2**14


def _arrow() -> tuple[Any, Any]:
    try:
        return import_module("pyarrow"), import_module("pyarrow.parquet")
    except ImportError:
        raise missing_extra("parquet", "Parquet") from None


def parquet_rows(data: bytes, name: str, max_rows: int, max_bytes: int) -> Iterator[list[str]]:
    """The column names, then each row, as text. A column of lists or of bytes is empty."""
    arrow, parquet = _arrow()
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if about.num_rows > max_rows or max(unpacked, about.num_rows * about.num_columns) > max_bytes:
            raise InputError(
                f"{name}: is over the limit of {max_rows:,} rows or {max_bytes / 2**20:.4g} MiB unpacked. Split it."
            )
        # Text stays in its dictionary, so that a long cell is held once however often it repeats.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=range(about.num_columns))
        yield ["" if column.startswith("__index_level_") else column.strip() for column in file.schema_arrow.names]
        for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
            yield from map(list, zip(*(_cells(arrow, column) for column in batch.columns), strict=True))
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{name}: the Parquet data is damaged or cut short ({str(error).strip()[:200]})") from None


def _cells(arrow: Any, column: Any) -> list[str]:
    if arrow.types.is_nested(column.type) or arrow.types.is_null(column.type):
        return [""] * len(column)
    coded = column.dictionary_encode()
    try:
        texts = [(text or "").strip() for text in coded.dictionary.cast(arrow.string()).to_pylist()]
    except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
        return [""] * len(column)
    return ["" if code is None else texts[code] for code in coded.indices.to_pylist()]


def write_parquet(path: Path, batches: Iterable[Mapping[str, Any]]) -> None:
    """Write batches of named columns, which are lists or arrays. NaN becomes null."""
    arrow, parquet = _arrow()
    tables = (
        arrow.table({name: arrow.array(column, from_pandas=True) for name, column in batch.items()})
        for batch in batches
    )
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
