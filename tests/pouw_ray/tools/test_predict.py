import csv
import io

import numpy as np
import pytest

from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.models.model_file import MODEL_FILE_NAME, encode_model_file
from pouw_ray.task import Task
from pouw_ray.tools.predict import write_predictions

LABELS = ["-1", "=SUM(A1)", "@home", "plain, with a comma", "\x1b[31mred"]
# Class n lies around x = 10 n.
QUESTIONS = "noise,x\n" + "".join(f"0,{10 * number}\n" for number in range(len(LABELS)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def result_of(tmp_path, write, train):
    def result_of(target_of):
        noise = np.random.default_rng(0).normal(size=(300, 2))
        classes = np.arange(300) % len(LABELS)
        rows = zip(10 * classes + noise[:, 0], classes, noise[:, 1], strict=True)
        content = "x,y,noise\n" + "".join(f'{x},"{target_of(x, number)}",{z}\n' for x, number, z in rows)
        dataset = Dataset.read(write(content, "training.csv"), "y")
        write(encode_model_file(train(Task(), dataset)[0], dataset.layout), MODEL_FILE_NAME)
        return tmp_path

    return result_of


def predictions(result, data, out):
    write_predictions(result, data, out)
    return list(csv.reader(io.StringIO(out.getvalue())))


def test_classes_come_in_the_users_spelling_and_stay_text(result_of, write):
    result = result_of(lambda _, number: LABELS[number])
    header, *rows = predictions(result, write(QUESTIONS), io.StringIO())
    assert header == ["prediction", "confidence"]
    assert [row[0] for row in rows] == ["-1", "'=SUM(A1)", "'@home", "plain, with a comma", "\x1b[31mred"]
    assert all(0.5 < float(row[1]) <= 1 for row in rows)
    assert predictions(result, write(QUESTIONS), Terminal())[-1][0] == r"\x1b[31mred"


def test_quantities_come_in_the_targets_units(result_of, write):
    result = result_of(lambda x, _: -1000 - 100 * x)
    header, *rows = predictions(result, write(QUESTIONS), io.StringIO())
    assert header == ["prediction"]
    np.testing.assert_allclose(
        [float(value) for [value] in rows], [-1000, -2000, -3000, -4000, -5000], atol=100
    )


def test_a_raw_file_with_categories_and_gaps_is_predicted(tmp_path, write, train):
    towns = {"köln": 100, "bonn": 300}
    rows = (
        f"r{n},{town},{n % 10 or ''},{base + 10 * (n % 10 or 5)}\n"
        for n in range(99)
        for town, base in towns.items()
    )
    dataset = Dataset.read(write("id,town,size,price\n" + "".join(rows)), kind="regression", ignore="id")
    write(encode_model_file(train(Task(), dataset)[0], dataset.layout), MODEL_FILE_NAME)
    out = io.StringIO()
    questions = write("Size;Town\n2,5;Köln\n;bonn\n5;ulm\n".encode("cp1252"))
    write_predictions(tmp_path, questions, out, encoding="cp1252")
    known, without_size, unseen = map(float, out.getvalue().split()[1:])
    assert (known, without_size) == pytest.approx((125, 350), abs=10)
    assert 150 < unseen < 350


def test_a_bad_file_writes_nothing(result_of, write):
    out = io.StringIO()
    with pytest.raises(InputError, match="line 7, column 'x'"):
        write_predictions(result_of(lambda x, _: x), write(QUESTIONS + "0,far\n"), out)
    assert out.getvalue() == ""


def test_a_folder_without_a_model_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="holds no model.safetensors"):
        write_predictions(tmp_path, write(QUESTIONS), io.StringIO())
