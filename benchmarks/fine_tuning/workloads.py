"""The data, the model and the options of each fine-tuning benchmark."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from benchmarks.harness import TASKS, read_fashion

_TEXT_BYTES = 200_000
_TRAINING_IMAGES, _OTHER_IMAGES = 600, 1_000


class Workload(NamedTuple):
    data: Path
    # Labelled rows that the task never sees. A language model is scored on the task's own test rows.
    unseen: Path | None
    model: str
    options: tuple[object, ...] = ()


def _banking(source: Path, scratch: Path) -> Workload:
    folder, options = source / "banking77", ("--task", TASKS / "banking77.yaml", "--miners", 2)
    return Workload(
        folder / "train.csv", folder / "test.csv", "sentence-transformers/all-MiniLM-L6-v2", options
    )


def _shakespeare(source: Path, scratch: Path) -> Workload:
    (scratch / "plays.txt").write_bytes((source / "shakespeare.txt").read_bytes()[:_TEXT_BYTES])
    return Workload(scratch / "plays.txt", None, "distilbert/distilgpt2", ("--lora", 8))


def _write_images(part: str, count: int, folder: Path) -> Path:
    rows = read_fashion(part).rows[:count]
    for number, (pixels, label) in enumerate(zip(rows.features, rows.targets, strict=True)):
        (folder / f"class-{label}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[0]).save(folder / f"class-{label}" / f"{number}.png")
    return folder


def _images(model: str, *options: object) -> Callable[[Path, Path], Workload]:
    def make(source: Path, scratch: Path) -> Workload:
        data = _write_images("train", _TRAINING_IMAGES, scratch / "photos")
        return Workload(data, _write_images("t10k", _OTHER_IMAGES, scratch / "others"), model, options)

    return make


# Each takes the folder of public data and a folder to write in.
WORKLOADS = {
    "banking77": _banking,
    "shakespeare": _shakespeare,
    "resnet": _images("microsoft/resnet-50"),
    "vit": _images("google/vit-base-patch16-224", "--lora", 8),
}
