"""One model of each main family runs in every test run. `make test-slow` runs the others too."""

import pytest

from pouw_ray.models.lowering import lower
from tests.pouw_ray.models.lowering import families
from tests.pouw_ray.models.lowering.comparing import assert_matches_torch

TEXTS = [families.make_texts(*size) for size in ((3, 7), (1, 1), (2, 1), (1, 3), (4, families.MAX_LENGTH))]
IMAGES = [families.make_images(rows) for rows in (3, 1)]


def each_of(table, always):
    marks = {name: () if name in always else pytest.mark.slow for name in table}
    return pytest.mark.parametrize("family", [pytest.param(name, marks=marks[name]) for name in table])


def assert_text_model_matches(module, min_length=1):
    lowered = lower(module, TEXTS[0], max_rows=4, max_length=families.MAX_LENGTH)
    assert lowered.graph.input.min_length == min_length
    assert_matches_torch(module, lowered, [each for each in TEXTS if each.shape[-1] >= min_length])


@each_of(families.CLASSIFIERS, always={"bert", "mpnet"})
def test_a_text_classifier_matches_torch(family):
    # These two shift their input by a token, and torch.export wants two tokens to be left.
    assert_text_model_matches(families.make_classifier(family), 3 if family in ("t5", "bart") else 1)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_attention_that_is_spelled_out_matches_torch(family):
    assert_text_model_matches(families.make_language_model(family, attn_implementation="eager"))


@each_of(families.LANGUAGE_MODELS, always={"gpt2", "llama"})
def test_a_language_model_matches_torch(family):
    assert_text_model_matches(families.make_language_model(family))


@each_of(families.IMAGE_CLASSIFIERS, always={"vit", "resnet"})
def test_an_image_classifier_matches_torch(family):
    module = families.make_image_classifier(family)
    assert_matches_torch(module, lower(module, IMAGES[0], max_rows=4), IMAGES)
