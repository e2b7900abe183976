import gzip

import numpy as np
import pytest

from pouw_ray.data import Dataset, Layout
from pouw_ray.errors import InputError

IMAGES = np.arange(24, dtype=np.uint8).reshape(4, 2, 3)
LABELS = np.array([7, 3, 3, 7], np.uint8)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_format_is_told_by_content(write, idx, pack):
    labels = write(pack(idx(LABELS)), "answers")
    dataset = Dataset.read(write(pack(idx(IMAGES)), "misnamed.csv"), labels=labels)
    assert dataset.layout == Layout((1, 2, 3), "uint8", ("3", "7"))
    assert np.array_equal(dataset.rows.features[:, 0], IMAGES)
    assert dataset.rows.targets.tolist() == [1, 0, 0, 1]
    assert dataset.labels_path == labels


@pytest.mark.parametrize("images_suffix", ["", ".gz"])
@pytest.mark.parametrize("labels_suffix", ["", ".gz"])
def test_labels_are_found_beside_the_images(write, idx, images_suffix, labels_suffix):
    labels = write(idx(LABELS), f"a-labels-idx1-ubyte{labels_suffix}")
    assert Dataset.read(write(idx(IMAGES), f"a-images-idx3-ubyte{images_suffix}")).labels_path == labels


def test_wider_values_are_big_endian(write, idx):
    features, targets = np.array([[-300, 2], [5, 1000]], np.int16), np.array([0.5, -2], np.float32)
    dataset = Dataset.read(write(idx(features)), labels=write(idx(targets), "targets"))
    assert dataset.layout == Layout((2,), "float32", None)
    assert dataset.rows.features.tolist() == features.tolist()
    assert dataset.rows.targets.tolist() == [0.5, -2]


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data + b"\0", lambda data: data[:9]])
def test_a_wrong_length_is_refused(write, idx, damage):
    with pytest.raises(InputError, match="where its IDX header implies"):
        Dataset.read(write(damage(idx(IMAGES))))


def test_labels_must_fit_the_images(write, idx):
    images = write(idx(IMAGES), "images")
    with pytest.raises(InputError, match="name it with --labels"):
        Dataset.read(images)
    with pytest.raises(InputError, match="use --labels instead of --target"):
        Dataset.read(images, "y")
    with pytest.raises(InputError, match="one target for each of 4 rows"):
        Dataset.read(images, labels=write(idx(LABELS[:3])))
    with pytest.raises(InputError, match="is not an IDX or NPY file"):
        Dataset.read(images, labels=write("1\n2\n1\n2\n"))
    with pytest.raises(InputError, match="is not that of features"):
        Dataset.read(write(idx(LABELS)), labels=images)


def test_fashion_mnist(fashion_mnist):
    dataset = Dataset.read(fashion_mnist / "t10k-images-idx3-ubyte.gz")
    assert dataset.layout == Layout((1, 28, 28), "uint8", tuple("0123456789"))
    assert dataset.rows.targets[:5].tolist() == [9, 2, 1, 1, 6]
    assert np.bincount(dataset.rows.targets).tolist() == [1000] * 10
