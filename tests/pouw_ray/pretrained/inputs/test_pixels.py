import numpy as np
import pytest
from PIL import Image
from transformers.image_utils import load_image

from pouw_ray.errors import InputError
from pouw_ray.pretrained.inputs import open_image_processor, prepare_queries

MODES = {
    "a.jpg": "RGB",
    "b.png": "L",
    "c.gif": "P",
    "d.png": "RGBA",
    "e.jpg": "CMYK",
    "f.bmp": "1",
    "g.webp": "RGB",
}


@pytest.fixture
def photos(tmp_path):
    generator, exif = np.random.default_rng(0), Image.Exif()
    exif[0x0112] = 6
    for label in ("cats", "dogs"):
        (tmp_path / label).mkdir()
        for name, mode in MODES.items():
            noise = Image.fromarray(generator.integers(0, 256, (*generator.integers(1, 90, 2), 4), np.uint8))
            image = noise if mode == "RGBA" else noise.convert("RGB").convert(mode)
            image.save(tmp_path / label / name, **({"exif": exif} if name == "a.jpg" else {}))
    return tmp_path


@pytest.mark.parametrize("name", ["vit", "resnet"])
def test_the_model_is_trained_on_what_a_pipeline_would_give_it(model, prepare, photos, name):
    prepared, processor = prepare(photos, name), open_image_processor(model(name))
    record, rows = prepared.preprocessing, prepared.dataset.rows
    assert (record.image_mean, record.image_std) == (tuple(processor.image_mean), tuple(processor.image_std))
    mean, std = (np.reshape(each, (3, 1, 1)) for each in (record.image_mean, record.image_std))
    expected = processor([load_image(str(photos / prepared.samples(row))) for row in range(14)])[
        "pixel_values"
    ]
    np.testing.assert_allclose((rows.features / 255 - mean) / std, np.array(expected), atol=1e-5)
    assert (rows.features.dtype, rows.targets.tolist()) == (np.uint8, [0] * 7 + [1] * 7)
    assert "turned 2 images upright, as the camera recorded" in prepared.notes


def test_deep_greys_and_drawings_on_a_clear_ground_do_not_come_out_blank(prepare, photos):
    Image.fromarray(np.full((32, 32), 100 * 257, np.uint16)).save(photos / "cats/0.png")
    drawing = Image.new("RGBA", (32, 32))
    drawing.putpixel((0, 0), (0, 0, 0, 255))
    drawing.save(photos / "cats/1.png")
    grey, drawn, *_ = prepare(photos, "vit").dataset.rows.features
    assert (set(grey.ravel()), drawn[0, 0, :2].tolist()) == ({100}, [0, 255])


@pytest.mark.parametrize("size", [0, 60])
def test_an_unreadable_image_is_named(prepare, photos, size):
    path = photos / "dogs/d.png"
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="dogs/d.png cannot be read as an image"):
        prepare(photos, "vit")


def test_queries_are_a_folder_with_or_without_classes_or_one_image(model, prepare, photos):
    prepared = prepare(photos, "resnet")
    for path, rows in (
        (photos, slice(14)),
        (photos / "dogs", slice(7, 14)),
        (photos / "cats/b.png", slice(1, 2)),
    ):
        queries = prepare_queries(prepared.preprocessing, model("resnet"), path)
        assert np.array_equal(queries.features, prepared.dataset.rows.features[rows])
        assert (queries.targets is not None) == (path == photos)


def test_images_do_not_suit_a_model_of_text(prepare, photos):
    with pytest.raises(InputError, match="choose a model for images"):
        prepare(photos, "bert")
