import gzip
import json

import numpy as np
import pandas as pd
import pytest

from pouw_ray.data import Dataset
from pouw_ray.data.raw import Turn, is_raw_input, read_raw_again, read_raw_queries
from pouw_ray.errors import InputError

TEXTS = [f"my card number {word} is lost" for word in "abcdefghijkl"]
LABELS = ["cards", "fees"] * 6
VERSE = "First Citizen:\nBefore we proceed, hear me speak.\n\nAll:\nSpeak, speak, café.\n" * 3
HELLO = [{"role": "user", "content": "hi"}, {"role": "assistant", "content": "hello"}]


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        if isinstance(content, list):
            content = "".join(f"{json.dumps(record)}\n" for record in content)
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "jsonl", "json"])
def test_every_format_of_table_gives_the_same_texts(tmp_path, suffix):
    texts = ['She said "no",\nand left', *TEXTS[1:]]
    frame, path = pd.DataFrame({"id": range(12), "note": texts, "team": LABELS}), tmp_path / f"a.{suffix}"
    if "json" in suffix:
        frame.to_json(path, orient="records", lines=suffix == "jsonl")
    else:
        getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    dataset = Dataset.read(path)
    assert dataset.summary == "12 texts in 'note'; classification of 'team' into 2 classes"
    assert "left out column 'id': the model reads only the text" in dataset.notes
    for data in (dataset.raw, read_raw_again(path, dataset.raw.layout)):
        assert (data.texts, data.targets.tolist()) == ([(text,) for text in texts], [0, 1] * 6)


@pytest.mark.parametrize(
    ("table", "columns", "target", "objective"),
    [
        ({"label": [0, 1] * 6, "text": TEXTS}, ("text",), "label", "classification"),
        ({"text": TEXTS, "label": [0, 1] * 6, "label_text": LABELS}, ("text",), "label", "classification"),
        ({"say": TEXTS, "y": np.arange(12) / 7, "user_id": [1, 2] * 6}, ("say",), "y", "regression"),
        ({"say": TEXTS, "y": LABELS, "at": ["2024-01-02"] * 12}, ("say",), "y", "classification"),
        ({"y": ["a b c d e f g h", "i j k l m n o"] * 6, "say": TEXTS}, ("say",), "y", "classification"),
        ({"text1": TEXTS, "text2": TEXTS, "y": LABELS}, ("text1", "text2"), "y", "classification"),
        ({"id": range(12), "text": TEXTS}, ("text",), None, "language_model"),
        ({"text": TEXTS}, ("text",), None, "language_model"),
        ({"question": TEXTS, "answer": TEXTS, "topic": LABELS}, ("question",), "answer", "language_model"),
    ],
)
def test_columns_are_guessed(save, table, columns, target, objective):
    layout = Dataset.read(save("a.csv", table), text=True).raw.layout
    assert (layout.columns, layout.target, layout.objective) == (columns, target, objective)


def test_a_table_with_numbers_and_text_is_read_for_its_numbers_until_a_model_asks(save):
    dataset = Dataset.read(save("a.csv", {"text": TEXTS, "age": [3, 5, 9] * 4, "y": LABELS}))
    assert (dataset.layout.columns, dataset.read_as_text().layout.columns) == (("age",), ("text",))


def test_a_mistake_among_numbers_is_not_hidden_by_a_column_of_text(save):
    with pytest.raises(InputError, match="'oops' is not a number"):
        Dataset.read(save("a.csv", {"text": TEXTS, "age": [*np.arange(11) / 3, "oops"], "y": LABELS}))


def test_texts_have_no_rows_without_a_model(save):
    dataset = Dataset.read(save("a.csv", {"text": TEXTS, "label": LABELS}))
    for name in ("rows", "layout"):
        with pytest.raises(InputError, match="12 texts in 'text'.*--model"):
            getattr(dataset, name)


def test_rows_without_a_text_or_a_target_are_left_out_together(save):
    dataset = Dataset.read(save("a.csv", "text,y\nNA,1\n ,0\nno target,\nlast one,0\n"), text="text")
    assert (dataset.raw.texts, dataset.raw.targets.tolist()) == ([("NA",), ("last one",)], [1, 0])
    assert "left out 1 row whose text is empty, first at line 3" in dataset.notes


def test_a_text_in_the_last_column_is_not_the_target(save):
    path = save("a.csv", {"label": LABELS * 2, "text": [f"this is text {n}" for n in range(24)]})
    assert Dataset.read(path).summary == "24 texts in 'text'; classification of 'label' into 2 classes"


def test_a_target_with_decimal_commas_is_found(save):
    path = save("a.csv", "say;price\n" + "".join(f"{text};{n},5\n" for n, text in enumerate(TEXTS)))
    assert Dataset.read(path, text=True).raw.targets.tolist() == [n + 0.5 for n in range(12)]


def test_classes_are_not_taken_for_the_text(save):
    with pytest.raises(InputError, match="no column of text"):
        Dataset.read(save("a.csv", {"size": range(12), "team": LABELS}), text=True)


def test_a_first_row_is_not_lost_as_a_header(save):
    lines = [f"this is text number {n},class{n % 60}\n" for n in range(240)]
    path = save("a.csv", "".join(lines))
    data = Dataset.read(path, text=True).raw
    assert len(data) == len(read_raw_again(path, data.layout)) == 240


def test_a_txt_with_tabs_is_a_table_even_with_stray_quotes(save):
    path = save("a.txt", "".join(f'{y}\t"Oh" {text}\n' for text, y in zip(TEXTS, LABELS, strict=True)))
    data = Dataset.read(path, text=True).raw
    assert (is_raw_input(path), data.show(0), len(data)) == (False, f'"Oh" {TEXTS[0]}', 12)


def test_a_txt_of_sums_is_plain_text_for_a_model(save):
    assert Dataset.read(save("a.txt", "12+3=15\n" * 9), text=True).raw.text == "12+3=15\n" * 9


def test_a_txt_of_numbers_is_a_table(save):
    assert Dataset.read(save("a.txt", "1 2 0\n3 4 1\n5 6 0\n7 8 1\n")).rows.features.shape == (4, 2)


@pytest.mark.parametrize(
    "content",
    [VERSE.encode("utf-8-sig"), VERSE.replace("\n", "\r\n").encode("utf-16"), gzip.compress(VERSE.encode())],
    ids=["bom", "utf-16", "gzip"],
)
def test_plain_text_is_read_however_it_was_saved(save, content):
    path = save("plays.txt", content)
    assert (is_raw_input(path), Dataset.read(path).raw.text) == (True, VERSE)


def test_an_instruction_and_its_input_form_the_prompt(save):
    records = [
        {"instruction": "Add.", "input": "1 2", "output": 3},
        {"instruction": "Greet.", "output": "Hi"},
    ]
    data = Dataset.read(save("a.jsonl", records)).raw
    assert (data.prompts, data.answers) == (["Add.\n\n1 2", "Greet."], ["3", "Hi"])


def test_chats_are_read_in_both_spellings(save):
    shared = [{"from": "human", "value": "hi"}, {"from": "gpt", "value": "hello"}]
    for record in (
        {"messages": HELLO},
        {"conversations": shared},
        {"prompt": HELLO[:1], "completion": HELLO[1:]},
    ):
        data = Dataset.read(save("a.jsonl", [record])).raw
        assert data.chats == [(Turn("user", "hi"), Turn("assistant", "hello", is_answer=True))]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"messages": [}', "line 3: this is not JSON"),
        ("[1, 2]", "line 3: this is not a record"),
        ('{"text": "hi"}', "line 3: there are no messages"),
        ('{"messages": [{"content": "hi"}]}', "line 3, message 1 lacks a role"),
        ('{"messages": [{"role": "asistant", "content": "hi"}]}', "line 3, .* 'asistant' is unknown"),
        ('{"messages": "\\ud83d"}', "line 3: .* half of a character"),
    ],
)
def test_a_bad_line_is_named(save, line, message):
    with pytest.raises(InputError, match=message):
        Dataset.read(save("a.jsonl", f"{json.dumps({'messages': HELLO})}\n\n{line}\n"))


def test_a_comment_before_the_records_is_a_bad_line(save):
    with pytest.raises(InputError, match="line 1: this is not JSON"):
        Dataset.read(save("a.jsonl", '# exported\n{"text": "a", "label": 1}\n'))


def test_json_lines_of_numbers_are_an_ordinary_table(save, reread):
    dataset = reread(save("a.jsonl", [{"x": 1.5, "y": "a"}, {"y": "b", "x": 2}]))
    assert dataset.rows.features.tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("name", "content", "targets"),
    [
        ("q.csv", "y,text\nfees,one thing\ncards,and another\n", [1, 0]),
        ("q.csv", "y,text\nnew,one thing\ncards,and another\n", None),
        ("q.csv", "id,message\n1,one thing\n2,and another\n", None),
        ("q.txt", "one thing\n\nand another\n", None),
        ("q.txt", "text\none thing\nand another\n", None),
        ("q.jsonl", [{"text": "one thing"}, {"text": "and another"}], None),
    ],
)
def test_queries_come_in_any_form(save, name, content, targets):
    layout = Dataset.read(save("a.csv", {"text": TEXTS, "y": LABELS})).raw.layout
    data = read_raw_queries(save(name, content), layout)
    assert data.texts == [("one thing",), ("and another",)]
    assert (None if data.targets is None else data.targets.tolist()) == targets


def test_a_folder_is_listed_in_one_order_without_its_clutter(save, tmp_path):
    for name in ("10/b.PNG", "10/a/z.jpg", "9/cafe\u0301.png", "9/caff.png", "9/._a.png", "9/x.txt", "c.png"):
        save(name, b"")
    (tmp_path / "9/loop").symlink_to(tmp_path)
    data = Dataset.read(tmp_path).raw
    assert list(map(data.show, range(4))) == ["10/a/z.jpg", "10/b.PNG", "9/caff.png", "9/cafe\u0301.png"]
    assert (data.layout.labels, data.targets.tolist()) == (("9", "10"), [1, 1, 0, 0])
    assert [note.split(": ")[1] for note in data.notes] == ["'9/._a.png', '9/x.txt'", "'c.png'"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["train/a/1.png", "test/a/1.png"], "already split .* train on .*train"),
        (["all/a/1.png", "all/b/1.png"], "give .*all instead"),
        (["1.png", "2.png"], "each class in a subfolder"),
        (["a/1.txt"], "no images"),
    ],
)
def test_a_folder_of_another_shape_gets_its_cure(save, tmp_path, names, message):
    for name in names:
        save(name, b"")
    with pytest.raises(InputError, match=message):
        Dataset.read(tmp_path)


def test_texts_come_from_python():
    assert Dataset.from_texts(pd.Series(TEXTS), LABELS).raw.layout.labels == ("cards", "fees")
    assert Dataset.from_texts([("a", "b")]).raw.answers == ["b"]
    assert len(Dataset.from_frame(pd.DataFrame({"text": TEXTS, "y": LABELS})).raw.texts) == 12
    with pytest.raises(InputError, match="row 2: give one string"):
        Dataset.from_texts(["a", 3])


def test_a_module_gets_its_features_as_they_were_given():
    ids = np.full((4, 5, 6), (1 << 24) + 1)
    dataset = Dataset.from_arrays(ids, [0, 1, np.nan, 1])
    assert (dataset.raw_features.dtype, dataset.rows.features.dtype) == (np.int32, np.float32)
    assert np.array_equal(dataset.raw_features, ids[:3])
    images = np.arange(180.0).reshape(2, 5, 6, 3)
    assert np.array_equal(Dataset.from_arrays(images, [0, 1]).raw_features, images)
