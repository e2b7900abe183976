from importlib.resources import files

import msgspec
import numpy as np
import pytest
import torch

from pouw_ray.data import Dataset, Layout, read_features
from pouw_ray.data.options import ReadingOptions
from pouw_ray.errors import InputError

DIGITS_FILE = files("actors.datasets") / "digits.csv.gz"
TABLE = "a,kind,b\n1,cat,2\n3,dog,4\n"
LAYOUT = Layout((2,), "float32", ("cat", "dog"), ("a", "b"), "kind", 1)


def test_digits():
    digits = Dataset.digits()
    assert (len(digits), digits.layout) == (1797, Layout((1, 8, 8), "uint8", tuple("0123456789")))
    assert digits.rows.features[0, 0, 0].tolist() == [0, 0, 5, 13, 9, 1, 0, 0]
    assert digits.rows.targets[:12].tolist() == [*range(10), 0, 1]


def test_arrays_are_copied():
    features = np.ones((2, 3), np.float32)
    dataset = Dataset.from_arrays(features, ["yes", "no"])
    features[:] = 0
    assert dataset.rows.features.sum() == 6
    assert (dataset.layout.labels, dataset.rows.targets.tolist()) == (("no", "yes"), [1, 0])


def test_tensors_become_images_and_quantities():
    targets = torch.tensor([[0.1], [1 / 3]])
    dataset = Dataset.from_arrays(torch.ones(2, 4, 5, dtype=torch.float64, requires_grad=True), targets)
    assert dataset.layout == Layout((1, 4, 5), "float32", None)
    assert dataset.rows.targets.tobytes() == targets.numpy().tobytes()


@pytest.mark.parametrize(
    ("features", "targets", "message"),
    [
        ([[1], [np.inf]], [0, 1], "the features, row 2: a value is infinite"),
        ([[1e39], [1]], [0, 1], "the features, row 1"),
        ([[1j], [2j]], [0, 1], "is not numeric"),
        ([[1, 2], [3]], [0, 1], "do not form a NumPy array"),
        ([1, 2], [0, 1], "is not that of features"),
        ([[1], [2]], [[0, 1], [1, 0]], "one target for each of 2 rows"),
    ],
)
def test_bad_arrays_are_refused(features, targets, message):
    with pytest.raises(InputError, match=message):
        Dataset.from_arrays(features, targets)


def test_arrays_may_have_gaps_and_categories():
    dataset = Dataset.from_arrays([[1.5, "a"], [None, "b"], [3, "a"], [4, "b"]], [0, 1, None, 1])
    np.testing.assert_array_equal(dataset.rows.features, [[1.5, 1, 0], [np.nan, 0, 1], [4, 0, 1]])
    assert read_features([[7, "b"]], dataset.layout).tolist() == [[7, 0, 1]]


def test_numeric_arrays_take_the_options_of_tables():
    features = np.array([[9, 10, -1], [9, 20, 5]])
    dataset = Dataset.from_arrays(features, [0, 1], ignore=[1], categorical=[2], missing=[-1])
    np.testing.assert_array_equal(dataset.rows.features, [[1, 0, np.nan], [0, 1, 5]])
    np.testing.assert_array_equal(read_features(features, dataset.layout), dataset.rows.features)


def test_channels_may_come_last():
    images = np.arange(2 * 5 * 6 * 3, dtype=np.uint8).reshape(2, 5, 6, 3)
    np.testing.assert_array_equal(Dataset.from_arrays(images, [0, 1]).rows.features[:, 2], images[..., 2])


@pytest.mark.parametrize("content", ["7,u,1,2\n", "7,1,2\n", "1,2\n"])
def test_a_file_without_names_may_keep_the_columns_that_were_left_out(write, content):
    layout = Dataset.read(write("7,u,1,2\n8,v,3,4\n9,u,5,6\n"), 2, ignore=[1]).layout
    assert read_features(write(content), layout).tolist() == [[1, 2]]


def test_a_few_rows_of_words_are_not_taken_for_a_header(write):
    layout = Dataset.read(write("x,p,e\nx,q,e\ny,p,f\ny,q,f\n")).layout
    with pytest.raises(InputError, match="--header 0"):
        read_features(write("x,p\ny,q\n"), layout)
    assert len(read_features(write("x,p\ny,q\n"), layout, ReadingOptions(header=0))) == 2


def test_a_model_trained_on_decimal_commas_doubts_a_grouping_point(write):
    layout = Dataset.read(write("a\ty\n1,5\t0\n1.200\t1\n")).layout
    assert read_features(write("a\n1.5\n"), layout).tolist() == [[1.5]]
    with pytest.raises(InputError, match="--decimal"):
        read_features(write("a\n1.200\n"), layout)


def test_a_layout_survives_json(write):
    layout = Dataset.read(write(TABLE), "kind").layout
    assert msgspec.json.decode(msgspec.json.encode(layout), type=Layout) == LAYOUT


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (TABLE, {"target": "KIND"}),
        ("cat,1,2\ndog,3,4\ncat,5,6\n", {"target": "1"}),
        ("a,y\n1,0\n2,1\n3,0\n4,1\n", {"kind": "regression"}),
        ("2019,2020,y\n1,2,y\n3,4,n\n5,6,y\n", {"target": "y"}),
    ],
)
def test_reading_again_gives_the_same_rows(write, content, options):
    first = Dataset.read(write(content), **options)
    again = Dataset.read_like(write(content), first.layout)
    assert again.rows.features.tobytes() == first.rows.features.tobytes()
    assert again.rows.targets.tobytes() == first.rows.targets.tobytes()


def test_the_digits_can_be_read_again_from_their_csv_file():
    digits = Dataset.digits()
    again = Dataset.read_like(DIGITS_FILE, digits.layout)
    np.testing.assert_array_equal(again.rows.features, digits.rows.features, strict=True)
    np.testing.assert_array_equal(again.rows.targets, digits.rows.targets, strict=True)


def test_other_data_is_not_read_as_the_training_file(write):
    with pytest.raises(InputError, match="line 4, .*'cow' is not a class of the model"):
        Dataset.read_like(write(TABLE + "5,cow,6\n"), LAYOUT)
    with pytest.raises(InputError, match="has no target column"):
        Dataset.read_like(write("a,b\n1,2\n"), LAYOUT)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        "a,b\n1,2\n3,4\n",
        "B,note,a\n2,hello,1\n4,,3\n",
        "a,b,kind\n1,2,\n3,4,?\n",
        "1,2\n3,4\n",
        "1,cat,2\n3,dog,4\n",
    ],
)
def test_features_are_matched_by_name_or_else_by_position(write, content):
    assert read_features(write(content), LAYOUT).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,kind\n1,cat\n", "lacks columns that the model needs; add 'b'"),
        ("1,2,3,4\n", "has 4 columns; give the model's 2 features"),
        ("0,1,2\n1,3,4\n", "column 2 does not hold its classes"),
    ],
)
def test_features_that_do_not_match_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_features(write(content), LAYOUT)


@pytest.mark.parametrize("header", ["", ",".join(f"pixel{at}" for at in range(64)) + "\n"])
def test_a_table_of_pixels_suits_a_model_of_images(write, header):
    digits = Dataset.digits()
    images = digits.rows.features[:3]
    content = header + "\n".join(",".join(map(str, image.flat)) for image in images)
    np.testing.assert_array_equal(read_features(write(content), digits.layout), images, strict=True)


@pytest.mark.parametrize("pixel", ["0.5", "256", "-1"])
def test_pixels_are_never_rounded_or_wrapped(write, pixel):
    with pytest.raises(InputError, match=f"row 2: the model takes whole numbers from 0 to 255, not {pixel}"):
        read_features(write(f"1,2\n3,{pixel}\n"), Layout((1, 1, 2), "uint8", None))


def test_images_of_another_shape_are_refused(write, idx):
    with pytest.raises(InputError, match="rows of 1x3x2 values, but the model takes 1x2x3"):
        read_features(write(idx(np.zeros((1, 3, 2), np.uint8))), Layout((1, 2, 3), "uint8", None))
