"""Opening the fixtures of a release."""

import json
import tarfile
from pathlib import Path

V1 = Path(__file__).parent / "v1"
HOMES = ("finished", "unfinished")
RESULTS = ("conviction", "layers-standard", "layers-high", "regression", "binary")


def read_pinned(name):
    return json.loads((V1 / f"{name}.json").read_text())


class Released:
    """A fresh copy of what the release stored, and of what it printed about that."""

    def __init__(self, folder):
        with tarfile.open(V1 / "stored.tar.xz") as tar:
            tar.extractall(folder, filter="data")
        self.folder = folder
        self.printed = json.loads((folder / "printed.json").read_text())

    def find_result(self, name):
        return self.folder / "results" / name

    def find_data(self, result):
        return self.folder / "data" / self.printed["results"][result]["data"]

    def read_summary(self, result):
        return json.loads((self.find_result(result) / "result.json").read_text())


def keep_keys(value, like):
    """`value` without the keys that `like` lacks, since today's JSON may have more keys than a release's."""
    if isinstance(value, dict) and isinstance(like, dict):
        return {key: keep_keys(item, like[key]) for key, item in value.items() if key in like}
    if isinstance(value, list) and isinstance(like, list) and len(value) == len(like):
        return [keep_keys(*pair) for pair in zip(value, like, strict=True)]
    return value
