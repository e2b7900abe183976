"""Small data for the tiny models, and results made from them in the simulator."""

import csv
import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

from pouw_ray import Dataset, Result, Task
from pouw_ray.tools.predict import write_predictions
from tests.pouw_ray.pages.runs import Run
from tests.pouw_ray.pretrained import tiny

COLOURS = {"red": (220, 30, 30), "green": (30, 220, 30), "blue": (30, 30, 220)}
FILLER = ["the", "a", "is", "was", "my", "card", "film", "food"]


def write_reviews(path, rows=200, targets=("great", "awful", "late")):
    """One word of each text gives its target away."""
    random, words = np.random.default_rng(0), ["good", "bad", "lost"]
    lines = [
        f"{' '.join(random.choice(FILLER, 3 + row % 2))} {words[row % 3]},{targets[row % 3]}"
        for row in range(rows)
    ]
    path.write_text("\n".join(["text,mood", *lines]) + "\n")
    return path


def write_counting(path):
    path.write_text("one two three red green blue cat dog " * 250)
    return path


def write_photos(folder, each=30):
    random = np.random.default_rng(0)
    for name, colour in COLOURS.items():
        (folder / name).mkdir(parents=True)
        for number in range(each):
            pixels = np.array(colour) + random.integers(-30, 30, (20, 24, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / f"{number}.png")
    return folder


def predict_csv(result, data, **options):
    out = io.StringIO()
    write_predictions(result, data, out, **options)
    return list(csv.DictReader(io.StringIO(out.getvalue())))


@dataclass
class Tuning:
    base: Path
    data: Path
    run: Run

    @property
    def folder(self):
        return self.run.folder / "result"

    @property
    def result(self):
        return Result.load(self.folder)


def _fast(rate, epochs):
    return {
        "optimizer": {"type": "adamw", "learning_rate": rate},
        "stop": {"epochs": epochs},
        "precision": "high",
    }


_ONE_LAYER = {"num_hidden_layers": 1, "initializer_range": 0.2}
_RECIPES = {
    "classifier": (
        tiny.save_bert,
        _ONE_LAYER,
        write_reviews,
        "reviews.csv",
        _fast(0.01, 4) | {"lora": 4, "precision": "standard"},
    ),
    "regressor": (
        tiny.save_bert,
        _ONE_LAYER,
        lambda path: write_reviews(path, targets=(1000.5, 3000.5, 5000.5)),
        "prices.csv",
        _fast(0.003, 4),
    ),
    "writer": (
        tiny.save_gpt2,
        {"n_layer": 1, "n_embd": 64, "initializer_range": 0.2},
        write_counting,
        "counting.txt",
        _fast(0.01, 6) | {"lora": {"rank": 8, "alpha": 16}, "max_length": 16},
    ),
    "viewer": (tiny.save_resnet, {}, write_photos, "photos", _fast(0.01, 3) | {"lora": 2}),
}


@cache
def tune(kind, root):
    save, config, write, name, keys = _RECIPES[kind]
    folder = root / f"tuned-{kind}"
    base, data = save(folder / "base", **config), write(folder / name)
    dataset = Dataset.read(data, kind="regression" if kind == "regressor" else None)
    return Tuning(base, data, Run(folder, dataset, Task.from_pretrained(base, **keys), None).finish())
