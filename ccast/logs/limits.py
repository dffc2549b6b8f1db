"""Sizes past which a log is refused, before the work of reading it is done."""

MAX_BYTES = 2 * 1024**3
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000
MIN_STEP = 1e-12  # seconds between rows


def check_size(name: str, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    sizes = {"bytes": size, "rows": rows, "columns": columns, "cells": rows * columns}
    for (unit, found), limit in zip(sizes.items(), (MAX_BYTES, MAX_ROWS, MAX_COLUMNS, MAX_CELLS), strict=True):
        if found > limit:
            raise ValueError(f"{name} has {found:,} {unit} and the limit is {limit:,}; export a part of it")
