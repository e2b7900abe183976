"""A few test rows, with what a pretrained model made of each before and after its training."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.work import ReadWeight, Rows, make_base_model, measure_lengths, predict
from pouw_ray.pages.wording import number
from pouw_ray.pretrained.inputs import open_tokenizer
from pouw_ray.pretrained.tuned import TunedModel

_EXAMPLES, _PROMPTS = 8, 3
_PROMPT_TOKENS, _NEW_TOKENS = 24, 24
_THUMBNAIL_PIXELS = 64


@dataclass(frozen=True)
class Example:
    """One test row, with its target and the model's answers before and after training."""

    text: str
    expected: str
    before: str
    after: str
    # A PNG as a data URL, for a row that is an image.
    image: str | None = None


def list_examples(tuned: TunedModel, test: Rows, read_weight: ReadWeight) -> list[Example]:
    """The test rows are in random order, so the first few are a fair sample."""
    model, rows = tuned.model, test[:_EXAMPLES]
    if model.config.loss == "next_token":
        return _continue_prompts(tuned, test.features[:_PROMPTS])
    labels, base = tuned.layout.labels, make_base_model(model.config, model.scaling, read_weight)

    def say(output: Any) -> str:
        return f"{labels[output.argmax()]} ({output.max():.0%})" if labels else number(float(output))

    before, after = (predict(each, rows.features, None, read_weight) for each in (base, model))
    expected = [labels[target] if labels else number(float(target)) for target in rows.targets]
    return [
        Example(text, expected[row], say(before[row]), say(after[row]), image)
        for row, (text, image) in enumerate(_show_rows(tuned, rows.features))
    ]


def _show_rows(tuned: TunedModel, features: NDArray[Any]) -> list[tuple[str, str | None]]:
    preprocessing = tuned.provenance.preprocessing
    if preprocessing is None:
        return [
            (", ".join(f"{value:.4g}" for value in row.flat[:8]) + " ..." * (row.size > 8), None)
            for row in features
        ]
    if preprocessing.modality == "image":
        return [("", _draw_thumbnail(row)) for row in features]
    with tuned.unpack_small_files() as folder:
        tokenizer = open_tokenizer(folder)
    return [
        (str(tokenizer.decode(row[0][row[1] != 0].tolist(), skip_special_tokens=True)), None)
        for row in features
    ]


def _draw_thumbnail(pixels: NDArray[np.uint8]) -> str:
    from PIL import Image

    image, file = Image.fromarray(np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]), io.BytesIO()
    image.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    image.save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _continue_prompts(tuned: TunedModel, features: NDArray[Any]) -> list[Example]:
    from pouw_ray.pretrained.torch_forms import continue_prompt, load_base_model, load_training

    published = tuned.find_base_model()
    if published is None:
        return []
    model, tokenizer = load_base_model(tuned, published), open_tokenizer(published.folder)
    prompts, answers = [], []
    for row, length in zip(features, measure_lengths(features), strict=True):
        # The prompt is all before the first answer. In plain text every token is one, so take the start.
        start = int(row[2, 1:].argmax()) + 1
        start = start if start > 1 else max(min(_PROMPT_TOKENS, length // 2), 1)
        prompts.append(row[0, :start].tolist())
        answers.append(row[0, start:length][:_NEW_TOKENS].tolist())
    before = [continue_prompt(model, tokenizer, prompt, _NEW_TOKENS) for prompt in prompts]
    load_training(tuned, model)
    after = [continue_prompt(model, tokenizer, prompt, _NEW_TOKENS) for prompt in prompts]
    texts, expected = (tokenizer.batch_decode(each, skip_special_tokens=True) for each in (prompts, answers))
    return list(map(Example, texts, expected, before, after))
