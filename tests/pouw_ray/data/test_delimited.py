import bz2
import gzip
import lzma

import pytest

from pouw_ray.data import Dataset, read_features
from pouw_ray.errors import InputError

BODY = "1.5,2,rosé\n-3,4e1,red\n5,.25,rosé\n7,8,red\n"
CLEAN = "acid,sugar,colour\n" + BODY
FEATURES = [[1.5, 2], [-3, 40], [5, 0.25], [7, 8]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def with_index(name):
    return "".join(f"{at - 1 if at else name},{line}" for at, line in enumerate(CLEAN.splitlines(True)))


def with_names(names):
    return "".join(f"{name},{line}" for name, line in zip(names, BODY.splitlines(True), strict=True))


SAME_TABLE = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": '"' + GERMAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "excel's hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "unnamed index": with_index(""),
    "index saved twice": with_index("Unnamed: 0"),
    "R's row names": "acid,sugar,colour\n"
    + "".join(f'"{n}",{row}\n' for n, row in enumerate(BODY.split(), 1)),
    "title": "Wines, 2024\n\n" + CLEAN,
    "padded title": "Wines of 2024,,\nExported,2024-03-01,\n,,\n" + CLEAN,
    "group names": "Chemistry,,Looks\n" + CLEAN,
    "header repeated": CLEAN.replace("5,.25", "acid,sugar,colour\n5,.25"),
    "typeset": CLEAN.replace("-3", "\u22123").replace("7", "\uff17"),
    "accountants' minus": CLEAN.replace("-3", "(3)"),
    "windows-1252": CLEAN.encode("cp1252"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "padded with NUL": CLEAN.replace("red", "red\0\0"),
    "one line with trailing commas": CLEAN.replace("4e1,red", "4e1,red,,"),
    "spaces around quotes": CLEAN.replace("red", ' "red" ').replace("1.5", '"1.5" '),
    "R's write.table": '"acid" "sugar" "colour"\n'
    + with_names(['"1"', '"2"', '"3"', '"4"']).replace(",", " "),
    "R's subset": "acid,sugar,colour\n" + with_names(["31", "7", "7.1", "12"]),
    "R's named rows": ("acid,sugar,colour\n" + with_names(["Fiat 128", "Volvo", "b", "c"])).replace(
        ",", "\t"
    ),
    "tabs that line up": CLEAN.replace(",", "\t").replace("7\t", "7\t\t"),
    "spaces and a tab": CLEAN.replace(",r", "\tr").replace(",c", "\tc").replace(",", "  "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "savetxt": "# made today\n# " + CLEAN.replace(",", " "),
    "savetxt with commas": "# " + CLEAN,
    "comments": "# wines, tasted, today\n" + CLEAN.replace("5,.25", "# second day\n5,.25"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "|"
    + CLEAN.replace("colour\n", "colour\n---,---,---\n").replace(",", "|").replace("\n", "|\n|")[:-1],
    "units": "acid,sugar,colour\npH,g/l,\n" + BODY,
    "group names that repeat": "lab,lab,eye\n" + CLEAN,
    "total": CLEAN + "10.5,50.25,Total\n",
    "total in the index": with_index("") + "Sum:,10.5,50.25,red\n",
    "total without a label": CLEAN + "10.5,50.25,\n",
    "total in other words": CLEAN + "10.5,50.25,All wines\n",
    "total and mean": CLEAN + "10.5,50.25,Total\n2.625,12.5625,Average\n",
    "total, then a source": CLEAN + "10.5,50.25,Gesamt\nSource: a cellar,,\n",
    "total on top": CLEAN.replace("colour\n", "colour\n10.5,50.25,Total\n"),
    "subtotals": CLEAN.replace("5,.25", "-1.5,42,Monday total\n5,.25")
    + "12,8.25,Friday total\n10.5,50.25,Total\n",
    "short total": CLEAN + "Total,50.25\n",
    "source in two cells": CLEAN + "Source:,a cellar,\n",
    "title cut by spaces": "Wines of the last year\n" + CLEAN.replace(",", " "),
    "title cut by commas": "Wines, red, white, other\n" + CLEAN,
    "footnotes": CLEAN + "\nNote: tasted blind, twice\n(4 rows)\n",
}


def assert_is_the_clean_table(dataset):
    layout = dataset.layout
    assert (layout.labels, layout.columns, layout.target) == (("red", "rosé"), ("acid", "sugar"), "colour")
    assert dataset.rows.features.tolist() == FEATURES
    assert dataset.rows.targets.tolist() == [1, 0, 1, 0]
    assert (dataset.rows.features.dtype, dataset.rows.targets.dtype) == ("float32", "int32")


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_data(write, form):
    path = write(SAME_TABLE[form])
    dataset = Dataset.read(path)
    assert_is_the_clean_table(dataset)
    assert_is_the_clean_table(Dataset.read_like(path, dataset.layout))


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (CLEAN.replace(",", ":"), "delimiter", ":"),
        ("lab,7,eye\n" + CLEAN, "header", 2),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(write, reread, content, option, value):
    path = write(content)
    with pytest.raises(InputError, match=f"--{option}"):
        Dataset.read(path)
    assert_is_the_clean_table(reread(path, **{option: value}))


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.200", 1.2, 1200), ("1,200", 1200, 1.2)])
def test_a_mark_that_may_group_thousands_is_never_guessed(write, reread, cell, point, comma):
    path = write(f"a;b\n{cell};0\n950;1\n")
    with pytest.raises(InputError, match=f"'{cell}' in column 'a' may group thousands.*--decimal"):
        Dataset.read(path)
    assert [reread(path, decimal=mark).rows.features[0, 0] for mark in ".,"] == pytest.approx([point, comma])


def test_another_column_can_show_the_mark(write, reread):
    dataset = reread(write("a;b\n1.200;0,5\n950;1\n"))
    assert (dataset.rows.features[:, 0].tolist(), dataset.rows.targets.tolist()) == ([1200, 950], [0.5, 1])


def test_a_late_cell_with_the_other_mark_is_refused(write):
    with pytest.raises(InputError, match="line 302, column 'a': '2.5' is not a number with ','"):
        Dataset.read(write("a;b\n" + "1,5;0\n3,5;1\n" * 150 + "2.5;1\n"))


@pytest.mark.parametrize("body", [BODY, "1.5,,rosé\n" + BODY, "x,p,e\nx,q,e\ny,p,f\ny,q,f\n"])
def test_a_first_line_of_data_is_kept(write, reread, body):
    dataset = reread(write(body))
    assert (len(dataset), dataset.layout.columns, dataset.layout.target) == (body.count("\n"), None, None)
    assert "line 1 is data" in dataset.notes[0]


def test_a_table_of_words_may_have_a_header(write):
    assert Dataset.read(write("cap,odour,edible\nx,p,e\nx,q,e\ny,p,f\n")).layout.columns == ("cap", "odour")


def test_columns_that_pandas_numbered_are_a_header(write):
    dataset = Dataset.read(write("0,1,2,3,4\n5,6,7,8,0\n9,8,7,6,1\n"))
    assert (len(dataset), dataset.layout.target) == (2, "4")


@pytest.mark.parametrize("names", ["400,410,colour", "acid,410,red"])
def test_a_first_line_of_numbers_and_names_is_never_guessed(write, reread, names):
    path = write(f"{names}\n{BODY}")
    with pytest.raises(InputError, match="line 1.*--header 1 or --header 0"):
        Dataset.read(path)
    assert reread(path, header=1).rows.features.tolist() == FEATURES


def test_naming_the_target_shows_the_header(write, reread):
    assert reread(write("2019,2020,colour\n" + BODY), target="colour").layout.columns == ("2019", "2020")


def test_a_header_can_be_denied(write, reread):
    assert len(reread(write("2019,2020,red\n" + BODY), header=0)) == 5


@pytest.mark.parametrize(("header", "target"), [("y,a,b\n", "y"), ("y,a,b\n", " Y"), ("", "1"), ("", 1)])
def test_the_target_may_be_any_column(write, reread, header, target):
    dataset = reread(write(header + "0.5,1,2\n1.5,3,4\n"), target=target)
    assert dataset.rows.features.tolist() == [[1, 2], [3, 4]]
    assert dataset.rows.targets.tolist() == [0.5, 1.5]


def test_a_delimiter_inside_cells_does_not_count(write):
    assert Dataset.read(write('"a;b",c,d\n' + BODY)).layout.columns == ("a;b", "c")
    assert Dataset.read(write("a,b,c\n" + BODY.replace("r", "r;"))).layout.labels == ("r;ed", "r;osé")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "has no rows"),
        (CLEAN + "1,2\n", "line 6: 2 cells, but line 1 fills 3"),
        (CLEAN + "1,2,red,3\n", "line 6: 4 cells"),
        ("acid,sugar\n" + BODY, "line 2: 3 cells, but line 1 fills 2"),
        (CLEAN + '1,"2,red\n3,4,red\n', "line 6, column 'sugar': '\"2' is not a number"),
        (CLEAN.replace("4e1,red", '4e1,"r\ne\nd"') + "1,2\n3,4,red\n", "line 8: 2 cells"),
        (CLEAN + "1.5", "line 6: 1 cell"),
        (CLEAN.encode() + b"1,2,r\xffd\n", "line 6: this is not UTF-8"),
        (CLEAN + "1e39,1,red\n", "line 6, column 'acid': .* above 3e38"),
        (CLEAN + "inf,1,red\n", "line 6, column 'acid': 'inf' is not a number.*--missing"),
        (CLEAN + "1,much,red\n", "line 6, column 'sugar': 'much' is not a number"),
        (CLEAN + "1,1_000,red\n", "'1_000' is not a number"),
        (CLEAN + "1,2 kg,red\n", "line 6, column 'sugar': '2 kg' has another unit"),
        (CLEAN + '1,"2,5",red\n', "both decimal points .* and decimal commas"),
        (b"\x89PNG\r\n", "is a picture"),
    ],
)
def test_what_is_not_understood_is_refused_in_one_line(write, content, message):
    path = write(content)
    with pytest.raises(InputError, match=message) as refusal:
        Dataset.read(path)
    assert str(refusal.value).startswith(str(path))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"target": "color"}, "no column 'color' for --target; did you mean 'colour'"),
        (CLEAN, {"ignore": "zzz"}, "for --ignore; choose from 'acid', 'sugar', 'colour'"),
        (BODY, {"target": "colour"}, "column number from 1 to 3"),
        (BODY, {"categorical": [4]}, "--categorical as a column number from 1 to 3"),
        (CLEAN, {"labels": "labels"}, "use --target instead of --labels"),
        (CLEAN, {"encoding": "klingon"}, "--encoding is 'klingon'"),
        (CLEAN, {"encoding": "hex"}, "--encoding is 'hex'"),
        (CLEAN, {"delimiter": "::"}, "--delimiter is '::'"),
        (CLEAN, {"decimal": ";"}, "--decimal is ';'"),
        (CLEAN, {"header": -1}, "--header is -1"),
        (CLEAN, {"header": 9}, "nothing in line 9"),
        (CLEAN, {"sheet": "a"}, "has no sheets"),
        (CLEAN, {"kind": "classes"}, "use 'classification' or 'regression'"),
    ],
)
def test_a_wrong_option_gets_advice(write, content, options, message):
    with pytest.raises(InputError, match=message):
        Dataset.read(write(content), **options)


def test_a_cell_cannot_drive_the_terminal(write):
    with pytest.raises(InputError) as refusal:
        Dataset.read(write(CLEAN + "\x1b[2J,1,red\n"))
    assert "\x1b" not in str(refusal.value)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("0,1,2", ("0", "1")),
        ("0,1,target", ("0", "1")),
        ("1,2,3", ("1", "2")),
        ("2019,2020,colour", ("2019", "2020")),
        ("2024-01-01,2024-02-01,colour", ("2024-01-01", "2024-02-01")),
        ("a,a,c", ("a", "a (2)")),
        ("a,,c", ("a", "column 2")),
        ("% fat,# of cups,c", ("% fat", "# of cups")),
    ],
)
def test_any_name_will_do(write, reread, header, columns):
    dataset = reread(write(f"{header}\n" + "1.5,2.5,0.0\n3.5,4.5,1.0\n" * 3))
    assert (dataset.layout.columns, len(dataset)) == (columns, 6)


@pytest.mark.parametrize("start", ["|second batch\n", "# no names\n% none\n", "Batch two,,\n", ""])
def test_a_title_needs_no_header_below_it(write, reread, start):
    dataset = reread(write(start + "1.5,solo,a\n2,2way,b\n3,2way,a\n4,4way,b\n" * 3))
    assert (len(dataset), dataset.layout.columns) == (12, None)


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "items", [['"jumbo', "box", 'pipe 5"'], ['"Big" box', "box"], ['"jumbo'], ['"', '"']]
)
def test_a_stray_quote_swallows_no_rows(write, reread, delimiter, items):
    cells = ["box", "bag", *items, *["box", "bag"] * 4]
    rows = (f"{item}|{row}|{row % 2}\n" for row, item in enumerate(cells))
    dataset = reread(write(("item|mass|y\n" + "".join(rows)).replace("|", delimiter)))
    assert dataset.rows.features[:, -1].tolist() == list(range(len(cells)))
    assert "first in line 4" in dataset.notes[0]


@pytest.mark.parametrize(
    ("written", "text"),
    [('"Well, no\nnever"', "Well, no\nnever"), (r'"a \"b\", c"', 'a "b", c'), ('"a ""b"" c\\"', 'a "b" c\\')],
)
def test_a_quoted_text_stays_whole(write, written, text):
    path = write(f"text,y\none more thing,a\n{written},b\nand one more,a\n")
    assert Dataset.read(path, text="text").raw.texts[1] == (text,)


@pytest.mark.parametrize("word", ["Total", "Total Recall", "average", ""])
def test_a_row_that_sums_nothing_stays(write, word):
    assert len(Dataset.read(write(f"film,a,y\nx,1,5\nz,2,7\n{word},4,1\nx,3,2\n{word},1,9\n"))) == 5


def test_a_total_can_be_kept(write, reread):
    assert len(reread(write(CLEAN + "10.5,50.25,Total\n"), keep="total")) == 5


def test_a_total_is_found_at_the_end_of_a_long_table(write):
    rows = "".join(f"{n},{n % 7}\n" for n in range(2_100))
    dataset = Dataset.read(write(f"a,y\n{rows}{sum(range(2_100))},{21 * 300}\n"))
    assert (len(dataset), "line 2102" in dataset.notes[0]) == (2_100, True)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ("mäßig", "schön")),
        ("cp1252", ("crème brûlée", "jalapeño", "São Paulo", "5 €")),
        ("cp1250", ("Gdańsk", "Łódź", "Wrocław")),
        ("cp1250", ("město", "Plzeň", "Přerov")),
        ("cp1251", ("Казань", "Москва")),
        ("cp1253", ("Αθήνα", "Πάτρα")),
        ("cp1254", ("Muğla", "Şanl\u0131urfa")),
        ("cp932", ("さいたま", "東京")),
        ("gbk", ("上海", "北京")),
        ("cp949", ("부산", "서울")),
        ("mac_roman", ("Köln", "Zürich", "Genève")),
    ],
)
def test_a_code_page_is_detected_and_stated(write, reread, encoding, labels):
    rows = "".join(f"{row};{label}\n" for row, label in enumerate(labels * 3))
    dataset = reread(write(f"a;town\n{rows}".encode(encoding)))
    assert set(dataset.layout.labels) == set(labels)
    assert "--encoding" in dataset.notes[0]


def test_the_training_file_s_code_page_holds_for_a_short_file_of_questions(write):
    layout = Dataset.read(
        write("town;y\n{0};0\n{1};1\n{1};1\n".format("Москва", "я").encode("cp1251"))
    ).layout
    for encoding in ("cp1251", "utf-8"):
        assert read_features(write(("town\n" + "я").encode(encoding)), layout).tolist() == [[0, 1]]


def test_a_row_that_gets_no_prediction_is_named(write, caplog):
    layout = Dataset.read(write(CLEAN)).layout
    assert len(read_features(write("acid,sugar\n1,2\n,\n3,4\n\n"), layout)) == 2
    assert "no prediction for an empty line (line 3)" in caplog.text


def test_classes_spelled_otherwise_are_still_the_spare_column(write):
    layout = Dataset.read(write(CLEAN)).layout
    assert read_features(write("1,2,Red.\n3,4,rosé.\n"), layout).tolist() == [[1, 2], [3, 4]]


def test_a_total_may_hold_a_figure_that_is_no_sum(write):
    rows = "".join(f"{'ab'[n % 2]},{n},0.5,{n % 5}\n" for n in range(20))
    assert len(Dataset.read(write(f"depot,a,rate,y\n{rows},190,0.77,40\nFrom the yearly census,,,\n"))) == 20
