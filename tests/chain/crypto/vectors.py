"""Public test vectors, which lie beside the repository."""

import json
from collections.abc import Callable
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[4] / "shared" / "vectors"


def for_each_vector(name: str, section: str | None = None) -> Callable:
    """Gives a test each `case` of a file, or skips it where the file is absent."""
    path = FOLDER / name
    if not path.exists():
        return pytest.mark.skip(reason=f"the public vectors {path} are absent")
    cases = json.loads(path.read_text())
    cases = cases[section] if section else cases
    named = cases if isinstance(cases, dict) else dict(enumerate(cases))
    return pytest.mark.parametrize("case", named.values(), ids=[str(key)[-40:] for key in named])
