import datetime

import numpy as np
import pandas as pd
import pytest

from pouw_ray.data import Dataset, read_features
from pouw_ray.errors import InputError
from pouw_ray.tools.inspection import describe

# A Sunday and a Wednesday, 52 days apart.
MOMENTS = [
    datetime.datetime(2023, 12, 10, 6, tzinfo=datetime.UTC),
    datetime.datetime(2024, 1, 31, 18, tzinfo=datetime.UTC),
]
DAYS = [[0, 2023, 12, 10, 6], [52, 2024, 1, 31, 2]]
TIMES = [[0.25, 2023, 12, 10, 6, 6], [52.75, 2024, 1, 31, 2, 18]]


def as_csv(cells):
    return "date,y\n" + "".join(f'"{cell}",{row % 2}\n' for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y%m%d",
        ),
        *(
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S.%f+01:00",
            "%m/%d/%Y %I:%M %p",
            "%a, %d %b %Y %H:%M:%S GMT",
        ),
        *("%a %b %d %H:%M:%S %Y", "%d/%b/%Y:%H:%M:%S +0000"),
    ],
)
def test_every_spelling_gives_the_same_features(write, reread, form):
    dataset = reread(write(as_csv(each.strftime(form) for each in MOMENTS)), dates=True)
    assert dataset.rows.features.tolist() == (TIMES if "%M" in form else DAYS)


@pytest.mark.parametrize(
    "cells", [[1702188000, 1706724000], [1702188000000, 1706724000000], [45270.25, 45322.75]]
)
def test_unix_time_and_serial_dates_are_dates_under_such_a_name(write, reread, cells):
    assert reread(write(as_csv(cells)), dates=True).rows.features.tolist() == TIMES


def test_a_frame_s_dates_are_read_even_from_its_saved_index(tmp_path, reread):
    frame = pd.DataFrame({"at": MOMENTS, "y": [0, 1]})
    assert Dataset.from_frame(frame, dates=True).rows.features.tolist() == TIMES
    frame.set_index("at").to_parquet(tmp_path / "a")
    assert reread(tmp_path / "a", dates=True).rows.features.tolist() == TIMES


def test_only_the_parts_that_vary_are_kept(write):
    dataset = Dataset.read(write(as_csv(["9:30", "", "1:15 pm"])), dates=True)
    np.testing.assert_array_equal(dataset.rows.features, [[9.5], [np.nan], [13.25]])
    assert (
        describe(dataset)["columns"][0].items() >= {"type": "date", "missing": 1, "parts": ["hour"]}.items()
    )


def test_seconds_stay_apart(write):
    assert (
        len(
            np.unique(
                Dataset.read(write(as_csv(range(1_700_000_000, 1_700_000_024))), dates=True).rows.features[
                    :, 0
                ]
            )
        )
        == 24
    )


def test_the_order_of_day_and_month_is_asked_for_and_remembered(write, reread):
    path = write(as_csv(["01/02/2024", "03/04/2024"]))
    with pytest.raises(
        InputError, match="line 2, .*'01/02/2024' may begin with the day or the month.*--date-order"
    ):
        Dataset.read(path, dates=True)
    layout = reread(path, dates=True, date_order="mdy").layout
    assert layout.encodings[0].parts[:3] == ("days", "month", "day")
    for cell in ("01/05/2024", "2024-01-05"):
        assert read_features(write(f"date\n{cell}\n"), layout)[0, :3].tolist() == [3, 1, 5]


@pytest.mark.parametrize(("cell", "message"), [("soon", "is not a date"), ("01/31/2024", "another order")])
def test_a_cell_that_does_not_fit_is_named(write, cell, message):
    with pytest.raises(InputError, match=f"line 4, column 'date': '{cell}' .*{message}"):
        Dataset.read(write(as_csv(["31/01/2024", "30/01/2024", cell])), dates=True)
