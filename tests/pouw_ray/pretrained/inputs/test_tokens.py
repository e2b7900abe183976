import json
import shutil
import sys

import pytest

from pouw_ray.data import Dataset
from pouw_ray.data.raw import Turn
from pouw_ray.errors import InputError
from pouw_ray.pretrained.inputs import open_tokenizer, prepare_again, prepare_inputs, prepare_queries
from pouw_ray.pretrained.inputs.chat import ChatWriter

ROLES = ("system", "user", "assistant", "user", "assistant", "user")
CONTENTS = ("yes", "what is red", "red", "and not", "a blue cat", "good")
CHAT = [{"role": role, "content": content} for role, content in zip(ROLES, CONTENTS, strict=True)]


@pytest.fixture
def jsonl(tmp_path):
    def jsonl(*records):
        path = tmp_path / "data.jsonl"
        path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
        return path

    return jsonl


def decode(folder, row):
    """All of a row, and the part that is learnt."""
    return tuple(open_tokenizer(folder).decode(row[0][row[channel] == 1].tolist()) for channel in (1, 2))


def test_pairs_get_the_tokenizer_s_own_rows(model, prepare, jsonl):
    firsts, seconds = ["the cat " * 20 + "is", "a dog"], ["my card", "not bad"]
    path = jsonl(*({"text1": a, "text2": b, "label": b} for a, b in zip(firsts, seconds, strict=True)))
    prepared = prepare(path, "bert", 12)
    expected = open_tokenizer(model("bert"))(
        firsts, seconds, truncation=True, padding="max_length", max_length=12
    )
    for channel, name in enumerate(("input_ids", "attention_mask", "token_type_ids")):
        assert prepared.dataset.rows.features[:, channel].tolist() == expected[name]
    assert "1 of 2 texts was cut to 12 tokens (see --max-length); the longest has 46" in prepared.notes
    queries = prepare_queries(prepared.preprocessing, model("bert"), path)
    assert (queries.features == prepared.dataset.rows.features).all()
    assert queries.targets.tolist() == [0, 1]


@pytest.mark.parametrize(("words", "width"), [([3] * 300, 16), ([20] * 299 + [100], 24), ([500] * 300, 128)])
def test_the_width_follows_the_data_but_not_an_outlier(model, words, width):
    dataset = Dataset.from_texts(["cat " * count for count in words], [0, 1] * 150)
    assert prepare_inputs(dataset, model("bert")).dataset.rows.features.shape == (300, 2, width)


@pytest.mark.parametrize(
    ("prompt", "completion", "learnt"),
    [("the cat is", "red", " red"), ("the cat is", " red", " red"), ("the cat is ", "red", "red")],
)
def test_only_the_answer_is_learnt_after_the_prompt_s_own_tokens(
    model, prepare, jsonl, prompt, completion, learnt
):
    prepared = prepare(jsonl({"prompt": prompt, "completion": completion}), "llama")
    (row,) = prepared.dataset.rows.features
    assert decode(model("llama"), row) == ("<s>the cat is red<|im_end|>", f"{learnt}<|im_end|>")
    (asked,) = prepare_queries(prepared.preprocessing, model("llama"), [prompt]).features
    assert asked[0][asked[1] == 1].tolist() == row[0][row[1] > row[2]].tolist()


def test_a_row_whose_answer_is_cut_off_is_left_out(prepare, jsonl):
    path = jsonl({"prompt": "cat " * 30, "completion": "no"}, {"prompt": "dog", "completion": "yes"})
    prepared = prepare(path, "gpt2", 8)
    assert (len(prepared.dataset), prepared.samples(0)) == (1, "dog")
    assert prepared.notes[-1] == "left out 1 row whose answer begins after the first 8 tokens"


def test_every_answer_of_a_chat_is_learnt_in_the_model_s_template(model, prepare, jsonl):
    prepared, folder = prepare(jsonl({"messages": CHAT}), "llama"), model("llama")
    written = open_tokenizer(folder).apply_chat_template(CHAT[:5], tokenize=False).rstrip()
    assert decode(folder, prepared.dataset.rows.features[0]) == (written, "red<|im_end|>a blue cat<|im_end|>")
    asked = prepare_queries(prepared.preprocessing, folder, ["no"]).features[0]
    assert decode(folder, asked) == ("<s><|im_start|>user\nno<|im_end|>\n<|im_start|>assistant\n", "")


def test_without_a_template_chats_are_written_plainly(model, prepare, jsonl):
    prepared = prepare(jsonl({"messages": CHAT[1:3]}), "gpt2")
    whole, learnt = decode(model("gpt2"), prepared.dataset.rows.features[0])
    assert (whole, learnt) == ("User: what is red\nAssistant: red<|endoftext|>", " red<|endoftext|>")
    assert any("no chat template" in note for note in prepared.notes)


def test_a_template_gets_a_fixed_date_and_an_end_that_it_lacks(model):
    tokenizer = open_tokenizer(model("gpt2"))
    writer = ChatWriter(
        tokenizer, "{{ strftime_now('%Y') }}{% for m in messages %} {{ m.content }}{% endfor %}"
    )
    ids, marks = writer.mark_answers([Turn("user", "red"), Turn("assistant", "red", True)], "here")
    assert (tokenizer.decode(ids), marks[-3:]) == ("2025 red red<|endoftext|>", [0, 1, 1])


@pytest.mark.parametrize(("lines", "width"), [(5000, 128), (40, 16)])
def test_plain_text_is_cut_into_blocks_that_lose_nothing(prepare, tmp_path, lines, width):
    path = tmp_path / "plays.txt"
    path.write_text("the cat is red\n" * lines)
    prepared = prepare(path, "llama")
    features = prepared.dataset.rows.features
    assert (features.shape[2], set(features[:, 0, 0]), features[:, 2].sum()) == (width, {0}, 5 * lines)
    assert "".join(map(prepared.samples, range(len(features)))) == path.read_text()


def test_a_long_text_without_a_target_goes_on_in_the_next_row(model, prepare, jsonl):
    rows = prepare(jsonl({"text": "one two three red green"}), "gpt2", 4).dataset.rows.features
    assert [decode(model("gpt2"), row)[0] for row in rows] == ["one two three red", " green<|endoftext|>"]


@pytest.mark.parametrize(
    ("record", "name", "max_length", "message"),
    [
        ({"messages": CHAT}, "bert", None, "a model that writes text"),
        ({"text": "a cat"}, "bert", None, "--target"),
        ({"text": "a cat"}, "vit", None, "the model takes images"),
        ({"text": "a cat"}, "gpt2", 129, "takes 4 to 128 tokens"),
        ({"messages": CHAT}, "llama", 4, "raise --max-length"),
    ],
)
def test_data_that_does_not_suit_the_model_gets_its_cure(prepare, jsonl, record, name, max_length, message):
    with pytest.raises(InputError, match=message):
        prepare(jsonl(record), name, max_length)


def test_an_audit_names_a_changed_tokenizer(model, prepare, jsonl, tmp_path):
    path = jsonl({"text": "a cat"})
    folder = shutil.copytree(model("gpt2"), tmp_path / "other")
    shutil.copy(model("llama") / "tokenizer.json", folder)
    with pytest.raises(InputError, match="tokenizer.json is not the file"):
        prepare_again(prepare(path, "gpt2").preprocessing, folder, path)


def test_a_tokenizer_s_own_code_is_not_run(tmp_path):
    (tmp_path / "tokenizer_config.json").write_text('{"auto_map": {"AutoTokenizer": ["own.Own", null]}}')
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match="needs code of its own"):
        open_tokenizer(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_missing_extra_gets_its_cure(model, monkeypatch):
    folder = model("bert")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install 'pouw-ray\[transformers\]'"):
        open_tokenizer(folder)
