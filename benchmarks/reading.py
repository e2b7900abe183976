"""The time to read a million rows of CSV, beside that of pyarrow's own reader on the same file.

    python -m benchmarks.reading [ROWS]

It fails if any table takes more than 3 times pyarrow's CPU time.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import compute, csv

from benchmarks.harness import save
from pouw_ray.data import Dataset

_MOST_RATIO = 3
_REPEATS = 3


def make_tables(rows: int) -> dict[str, pyarrow.Table]:
    random = np.random.default_rng(0)

    def draw(*words: str) -> pyarrow.Array:
        return pyarrow.array(words).take(random.integers(len(words), size=rows))

    numbers = {f"x{at}": random.normal(size=rows).round(5) for at in range(8)}
    common = {"id": np.arange(rows), **numbers, "town": draw("Bonn", "Lyon", "Porto")}
    gappy = {
        name: pyarrow.array(numbers[name], mask=random.random(rows) < 0.1) for name in ("x0", "x1", "x2")
    }
    mixed = {
        "name": compute.binary_join_element_wise(
            draw("Ann", "Bo"), pyarrow.array(common["id"]).cast("string"), ", "
        ),
        "day": pyarrow.array(random.integers(19_000, 20_000, rows, np.int32), pyarrow.date32()),
    }
    return {
        "classes": pyarrow.table({**common, "label": draw("keep", "drop")}),
        "quantities": pyarrow.table({**common, "price": random.lognormal(size=rows).round(4)}),
        "gaps, names and dates": pyarrow.table({**common, **gappy, **mixed, "label": draw("keep", "drop")}),
    }


def measure_seconds(read: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def main() -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, table in make_tables(int(sys.argv[1]) if sys.argv[1:] else 1_000_000).items():
            csv.write_csv(
                table,
                path,
                csv.WriteOptions(quoting_style="needed" if "name" in table.column_names else "none"),
            )
            pairs = [
                [measure_seconds(read, path) for read in (Dataset.read, csv.read_csv)]
                for _ in range(_REPEATS)
            ]
            ours, theirs = np.min(pairs, axis=0).tolist()
            results[name] = {"seconds": ours, "pyarrow_seconds": theirs, "ratio": ours / theirs}
            print(f"{name}: {ours:.2f} s, pyarrow {theirs:.2f} s, ratio {ours / theirs:.1f}")
    save("reading", results)
    if any(each["ratio"] > _MOST_RATIO for each in results.values()):
        sys.exit(f"reading took more than {_MOST_RATIO} times pyarrow's time")


if __name__ == "__main__":
    main()
