"""The command line's whole flow with a real model. `make models` downloads it."""

import csv
import io
import itertools

import pytest
from huggingface_hub import try_to_load_from_cache

from tests.pouw_ray.processes import pouw, pouw_json

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
OFFLINE = {"environment": {"HF_HUB_OFFLINE": "1"}}
OPENINGS = [
    "Hello,",
    "Please help:",
    "Sorry, but",
    "Good morning,",
    "Urgent:",
    "Hi there,",
    "Well,",
    "Once again",
]
TROUBLES = {
    "card": ["I lost my card", "my card was stolen", "my card has not arrived", "the card is broken"],
    "login": ["I forgot my password", "I cannot sign in", "my account is locked", "the login fails"],
    "refund": ["I want my money back", "refund this order", "I was charged twice", "repay me the fee"],
}

pytestmark = [
    pytest.mark.ray,
    pytest.mark.skipif(
        not isinstance(try_to_load_from_cache(MODEL, "model.safetensors"), str),
        reason=f"{MODEL} is not in the Hugging Face cache; run `make models`",
    ),
]


def test_minilm_is_trained_audited_and_exported(tmp_path):
    from transformers import pipeline

    data, result = tmp_path / "tickets.csv", tmp_path / "result"
    rows = [
        (f"{opening} {text}", topic)
        for topic, texts in TROUBLES.items()
        for opening, text in itertools.product(OPENINGS, texts)
    ]
    with data.open("w", newline="") as file:
        csv.writer(file).writerows([("text", "topic"), *rows])
    (tmp_path / "task.yaml").write_text("stop: {epochs: 3}")
    found = pouw_json(
        "train", data, "--model", MODEL, "--task", tmp_path / "task.yaml", "--out", result, **OFFLINE
    )
    assert found["name"] == f"{MODEL}@{found['base_model']['revision']}"
    assert found["base_metrics"]["accuracy"] < 0.85 < found["test_metrics"]["accuracy"]
    assert (len(found["miners"]), found["slashed"]) == (2, [])

    audit = pouw_json("audit", result, data, **OFFLINE)
    assert (audit["replayed"], audit["weights"]["own"]) == (found["iterations"], [])

    [ours] = csv.DictReader(
        io.StringIO(pouw("predict", result, "--prompt", "I forgot my password", **OFFLINE).stdout)
    )
    pouw("export", result, tmp_path / "export", **OFFLINE)
    [theirs] = pipeline("text-classification", str(tmp_path / "export"))("I forgot my password")
    assert ours["prediction"] == theirs["label"] == "login"
