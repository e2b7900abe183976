"""How much data is read. Each limit is checked before the memory that it guards is taken."""

from pouw_ray.errors import InputError

MAX_DATA_BYTES = 2 << 30
MAX_LINE_BYTES = 16 << 20
MAX_ROWS = 20_000_000
MAX_COLUMNS = 200_000
MAX_VALUES = 1 << 29


def check_size(source: str, rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_VALUES, "values"),
    ):
        if count > limit:
            raise InputError(f"{source} has more than the limit of {limit:,} {what}; use a part of it")


def check_unpacked_size(source: str, size_bytes: int) -> None:
    if size_bytes > MAX_DATA_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_DATA_BYTES >> 20:,} MiB; use a smaller file"
        )
