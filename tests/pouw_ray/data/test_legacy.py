"""A released layout reads a file as the release did, misreadings included.

`first_reader.json` holds small files, and the layouts and rows that release 951850c made of them. Never
regenerate it.
"""

import base64
import json
from pathlib import Path

import msgspec
import pytest

from pouw_ray.data import Dataset, Layout, read_features

RELEASED = json.loads(Path(__file__).with_name("first_reader.json").read_text())


def decode(name):
    return msgspec.json.decode(RELEASED[name]["layout"], type=Layout)


@pytest.mark.parametrize("name", RELEASED)
def test_it_gives_the_release_s_rows_for_an_audit_and_a_prediction(write, name):
    case, layout = RELEASED[name], decode(name)
    assert (layout.reader_version, msgspec.json.encode(layout).decode()) == (1, case["layout"])
    path = write(case.get("text") or base64.b64decode(case["base64"]))
    rows = Dataset.read_like(path, layout).rows
    assert (rows.features.tobytes().hex(), rows.targets.tobytes().hex()) == (
        case["features"],
        case["targets"],
    )
    asked = write(case["questions"]) if case["questions"] else path
    assert read_features(asked, layout).tobytes().hex() == case["asked"]


def test_a_new_layout_records_its_reader(write):
    layout = Dataset.read(write(RELEASED["a total"]["text"])).layout
    assert msgspec.json.decode(msgspec.json.encode(layout), type=Layout).reader_version == 2


@pytest.mark.parametrize("content", ['{"rate": "50%"}\n', "rate,Größe\n50%,1\n".encode("cp1252")])
def test_an_old_model_takes_the_files_that_the_release_refused(write, content):
    assert read_features(write(content), decode("percentages")).tolist() == [[0.5]]


def test_an_old_model_warns_of_a_percentage_without_its_sign(write, caplog):
    assert read_features(write("rate\n12\n"), decode("percentages")).tolist() == [[12]]
    assert "read as a fraction" in caplog.text
