"""Take a DataFrame or a Parquet file as a `Table`."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ccast.logs.formats.damage import as_damage
from ccast.logs.limits import check_size
from ccast.logs.table import Table


def from_frame(name: str, frame: pd.DataFrame) -> Table:
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise ValueError(f"{name} has no rows of data; a log is a table with one row per sample")
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    numbered = pd.api.types.is_integer_dtype(frame.columns)  # numbers would clash with counting from 1
    names = [
        str(i) if numbered else " ".join(map(str, label if isinstance(label, tuple) else [label])).strip()
        for i, label in enumerate(frame.columns, 1)
    ]
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if (label is not None or index.dtype.kind in "mM") and str(label) not in names:
            series.append(index.to_series())
            names.append("index" if label is None else str(label))
    return Table(name, tuple(names), [], [_arrow(part) for part in series], np.arange(1, len(frame) + 1))


def _arrow(series: pd.Series) -> pa.ChunkedArray:
    if series.dtype.kind in "fiubmM":
        values = pa.array(series)
    else:
        values = pa.array(series.map(str, na_action="ignore").astype("string")).cast(pa.string())
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def read_parquet(name: str, data: bytes) -> Table:
    import pyarrow.parquet as pq

    with as_damage(name, "Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
    check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
    with as_damage(name, "Parquet file"):
        table = file.read()
        table.validate(full=True)
        frame = table.to_pandas()
    return from_frame(name, frame)
