import io
import json
import os
import subprocess
import sys

from rich.console import Console

from pouw_ray.data import Dataset
from pouw_ray.tools.inspection import describe, render


def show(dataset):
    out = io.StringIO()
    Console(file=out, width=200).print(render(json.loads(json.dumps(describe(dataset), allow_nan=False))))
    return out.getvalue()


def test_every_column_is_described_in_the_file_s_order(write):
    dataset = Dataset.read(write(",y,size,town\n0,cat,1,a\n1,dog,,b\n2,cat,4,\n3,cat,1,a\n"), "y")
    description = describe(dataset)
    assert description["summary"] == "4 rows, 2 features; classification of 'y' into 2 classes"
    assert [list(column.values()) for column in description["columns"]] == [
        [1, "", "left out", "row numbers"],
        [2, "y", "target", "class", 0, {"cat": 3, "dog": 1}],
        [3, "size", "feature", "number", 1, 1, 2, 4],
        [4, "town", "feature", "category", 1, {"a": 2, "b": 1}],
    ]
    assert all(
        text in show(dataset) for text in ("1 to 4, mean 2", "cat (3), dog (1)", "Note: left out column 1")
    )


def test_images_are_one_column():
    image, target = describe(Dataset.digits())["columns"]
    assert (image["type"], image["max"], sum(target["counts"].values())) == ("image", 16, 1797)


def test_a_wide_table_is_cut_short_but_shows_its_target():
    text = show(Dataset.from_arrays([[float("nan")] * 100] * 2, [0.5, 2.5]))
    assert (text.count("feature "), "0.5 to 2.5" in text, "all 101 columns" in text) == (40, True, True)


def test_users_text_stays_text(write):
    text = show(Dataset.read(write("[/bold]:smile:,\x1b[2Jy\n1,[red]a\u202e\n2,\x1b]0;b\x07\n")))
    assert all(part in text for part in ("[/bold]:smile:", r"\x1b[2Jy", r"[red]a\u202e"))
    assert text.replace("\n", "").isprintable()


def test_texts_are_described_by_their_lengths():
    text = show(Dataset.from_texts(["a lost card", "a fee"], ["cards", "fees"]))
    assert all(part in text for part in ("5 to 11 characters: a lost card", "cards (1), fees (1)", "--model"))


def test_chats_are_described_by_role(write):
    messages = [{"role": "user", "content": "hi"}, {"role": "assistant", "content": "hello"}]
    columns = describe(Dataset.read(write(json.dumps({"messages": messages}))))["columns"]
    assert [(c["name"], c["role"], c["max"]) for c in columns] == [
        ("user", "feature", 2),
        ("assistant", "target", 5),
    ]


def test_a_folder_is_described_by_its_formats_and_classes(tmp_path):
    for name in ("cats/1.png", "dogs/1.jpg"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    assert all(part in show(Dataset.read(tmp_path)) for part in ("png (1), jpg (1)", "cats (1), dogs (1)"))


def test_the_command_takes_dates_and_escapes_what_the_locale_lacks(write):
    path = write("day,town,y\n2024-01-01,Zoëby,0\n2024-01-02,Åmark,1\n")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "pouw_ray", "inspect", path, "--dates"]
    printed = subprocess.check_output(command, env=os.environ | locale)
    assert (rb"zo\xebby" in printed, b"days, day, weekday" in printed) == (True, True)
