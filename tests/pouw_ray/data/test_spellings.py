"""Tables as spreadsheets, R and pandas write them, beside tables that only look like those."""

import json

import msgspec
import pytest

from pouw_ray.data import Dataset, Layout, read_features
from pouw_ray.data.strings import Strings
from pouw_ray.errors import InputError

ROWS = range(12)
MASSES = [2.5, 7.25, 1.5, 4.75, 9.5, 3.25, 8.5, 6.75, 5.5, 1.25, 7.5, 2.75]
COSTS = [31.5, 12.25, 77.5, 45.75, 19.5, 63.25, 28.5, 56.75, 95.5, 41.25, 17.5, 82.75]
GROUPS = [("east", "north", "west")[row // 4] for row in ROWS]


def table(header, line):
    return "".join(f"{each}\n" for each in (header, *map(line, ROWS)))


def column(cells, delimiter):
    return table(f"fee{delimiter}y", lambda row: f'"{cells[row % len(cells)]}"{delimiter}{row % 2}')


def assert_has_masses_and_costs(dataset):
    assert dataset.rows.features[:, -1].tolist() == MASSES
    assert dataset.rows.targets.tolist() == COSTS


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (["1.313 €", "4.808 €"], ";", [1313, 4808]),
        (["1.313 €", "950 €"], ",", [1313, 950]),
        (["Rp4.808", "Rp12.500"], "\t", [4808, 12500]),
        (["1.799 €", "1.659 €"], ",", [1.799, 1.659]),
        (["$4.808", "$5.125"], ",", [4.808, 5.125]),
        (["950", *["1.313"] * 11], ";", [950, 1313]),
        (["4.808,- €", "12,50 €"], ";", [4808, 12.5]),
        (["Fr. 4'808.\u2013", "Fr. 12.50-"], ";", [4808, -12.5]),
        (["4 808:-", "12:-"], ";", [4808, 12]),
        (["4 808,50 грн.", "12,00 грн."], ";", [4808.5, 12]),
        (["4,808円", "12,500円"], ",", [4808, 12500]),
        (["\\4,808", "\\950"], ",", [4808, 950]),
        (["$US 4.50", "$US 7"], ",", [4.5, 7]),
        (["€565K", "€4.250M", "€0"], ",", [565e3, 4.25e6, 0]),
        (["$5K", "$7K"], ",", [5e3, 7e3]),
        (["2,5 Mio €", "7,25 Mio €"], ";", [2.5e6, 7.25e6]),
        (["$2.5 million", "$1 billion"], ",", [2.5e6, 1e9]),
        (["R 4 808,50", "R 12,00"], ";", [4808.5, 12]),
        (["S/ 4.50", "S/. 7"], ",", [4.5, 7]),
        (["\u200f4.50 \u200f₪", "7 ₪"], ",", [4.5, 7]),
        (["'4.50", "'7"], ",", [4.5, 7]),
        (["4,50 €/m²", "7 €/m²"], ";", [4.5, 7]),
        (["%12", "%7,5"], ";", [0.12, 0.075]),
        (["12.0%", "(6.0)%"], ",", [0.12, -0.06]),
        (["12 percent", "7 percent"], ",", [0.12, 0.07]),
    ],
)
def test_money_and_percentages_have_their_values(write, reread, cells, delimiter, values):
    path = write(column(cells, delimiter))
    dataset = reread(path)
    assert dataset.rows.features[: len(values), 0].tolist() == pytest.approx(values)
    assert read_features(path, dataset.layout).tolist() == dataset.rows.features.tolist()


def test_prices_of_fuel_between_semicolons_have_two_readings(write):
    with pytest.raises(InputError, match="--decimal"):
        Dataset.read(write(column(["1.799 €", "1.659 €"], ";")))


def test_a_model_that_learnt_points_as_decimals_is_asked_in_them(write):
    layout = Dataset.read(write(column(["1.799 €", "1.659 €"], ","))).layout
    released = msgspec.json.decode(msgspec.json.encode(layout)) | {"options": {}}
    for each in (layout, msgspec.convert(released, Layout)):
        assert read_features(write("fee\n3.125 €\n"), each).tolist() == [[3.125]]


def with_sums(subtotal=None, last=None, first=None, heading=None):
    def add(label, rows):
        return [f"{label},{sum(MASSES[rows])},{sum(COSTS[rows])}"] * (label is not None)

    lines = ["depot,mass,cost", *add(first, slice(None))]
    for row in ROWS:
        if row % 4 == 0 and heading:
            lines += add(heading.format(GROUPS[row]), slice(row, row + 4))
        lines.append(f"{GROUPS[row]},{MASSES[row]},{COSTS[row]}")
        if row % 4 == 3 and subtotal:
            lines += add(subtotal.format(GROUPS[row]), slice(row - 3, row + 1))
    return "\n".join([*lines, *add(last, slice(None)), ""])


@pytest.mark.parametrize(
    "text",
    [
        with_sums("{} Ergebnis", "Gesamtergebnis"),
        with_sums("Välisumma", "Kaikki"),
        with_sums("Μερικό σύνολο"),
        with_sums("{}"),
        with_sums(heading="{} (all)"),
        with_sums(heading="{}", last="Grand Total"),
        with_sums(first="All depots"),
        with_sums(last="Sum") + "Average,5.1,47.7\nMin,1.25,12.25\nMax,9.5,95.5\n",
        with_sums(last="Summe") + "Mittelwert,5.1,47.7\n",
    ],
)
def test_sums_in_any_language_are_no_rows(write, reread, text):
    assert_has_masses_and_costs(reread(write(text)))


@pytest.mark.parametrize("end", ["Max,3,20\nMin,4,30\n", f"south,{sum(MASSES)},20\neast,4,30\n"])
def test_rows_that_only_resemble_sums_stay(write, end):
    assert len(Dataset.read(write(with_sums() + end))) == 14


@pytest.mark.parametrize(
    ("header", "line"),
    [
        (",,mass,cost", "{level},{row},{mass},{cost}"),
        ("Unnamed: 0,Unnamed: 1,mass,cost", "{level},{row},{mass},{cost}"),
        (",Unnamed: 0.2,mass,cost", "{row},{row},{mass},{cost}"),
        ("...1,mass,cost", "{row},{mass},{cost}"),
        ("rownames,mass,cost", "{row},{mass},{cost}"),
        ('"id" "mass" "cost"', '"{row}" "{row}\\" pipe" {mass} {cost}'),
        ("'mass','cost'", "'{mass}','{cost}'"),
        ("mass,cost", '="{mass}","=""{cost}"""'),
        ('"""mass""",cost', '"""{mass}""",{cost}'),
        ('"id,""mass"",cost"', '"{row},{mass},{cost}"'),
        ("id,mass,cost", '"""a, {row}"",{mass},{cost}"'),
    ],
)
def test_indexes_and_quotes_leave_the_table_as_it_is(write, reread, header, line):
    text = table(header, lambda row: line.format(level=row // 4, row=row, mass=MASSES[row], cost=COSTS[row]))
    dataset = reread(write(text))
    assert dataset.layout.columns == ("mass",)
    assert_has_masses_and_costs(dataset)


@pytest.mark.parametrize(
    ("names", "counts"), [(["east", "north", "west"], [4, 4, 4]), (["east", "west", "east"], [9, 2, 1])]
)
def test_only_a_name_that_is_given_once_names_a_group(write, reread, names, counts):
    text = table(
        "depot,mass,cost", lambda row: f"{names[row // 4] * (row % 4 == 0)},{MASSES[row]},{COSTS[row]}"
    )
    assert reread(write(text)).rows.features[:, :3].sum(0).tolist() == counts


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp850", ("Köln", "München", "Gießen")),
        ("cp850", ("København", "Århus", "Næstved")),
        ("cp850", ("Zürich", "Bern")),
        ("mac_roman", ("Zürich", "Bern")),
        ("mac_roman", ("Malmö", "Växjö", "Umeå")),
        ("cp852", ("Łódź", "Kraków", "Gdańsk")),
        ("cp866", ("Москва", "Казань")),
        ("cp1250", ("Győr", "Pécs")),
        ("cp1252", ("Camões", "Belém")),
        ("cp1252", ("Võru", "Pärnu")),
    ],
)
def test_the_code_pages_of_dos_and_the_mac_are_told_apart(write, reread, encoding, towns):
    text = table("a;town", lambda row: f"{row};{towns[row % len(towns)]}")
    assert set(reread(write(text.encode(encoding))).layout.labels) == set(towns)


def test_arff_may_mix_dense_and_sparse_rows(write, reread):
    header = "@relation r\n@attribute mass real\n@attribute cost real\n@data"
    text = table(header, lambda row: ("{},{}", "{{0 {},1 {}}}")[row % 2].format(MASSES[row], COSTS[row]))
    assert_has_masses_and_costs(reread(write(text)))


def test_a_key_that_a_record_lacks_or_adds_does_not_change_the_target(write, reread):
    records = [{"depot": GROUPS[row], "mass": MASSES[row], "cost": COSTS[row]} for row in ROWS]
    del records[0]["depot"]
    records[5]["remark"] = "checked"
    assert_has_masses_and_costs(reread(write("\n".join(map(json.dumps, records)))))


def test_a_column_that_repeats_a_sum_holds_no_subtotals(write):
    text = table("level,dose,y", lambda row: f"{'abcd'[row % 4]},{(1, 2, 3, 6)[row % 4]},{'pq'[row % 2]}")
    assert len(Dataset.read(write(text))) == 12


def test_groups_may_have_subgroups(write, reread):
    text = table(
        "depot,shift,cost",
        lambda row: f"{GROUPS[row] * (row % 4 == 0)},{('day', '', 'night', '')[row % 4]},{COSTS[row]}",
    )
    assert reread(write(text)).rows.features.sum(0).tolist() == [4, 4, 4, 6, 6]


@pytest.mark.parametrize("plain", [0, 4_095, 5_000])
def test_marked_cells_are_found_however_late_they_begin(plain):
    assert Strings.of(["1"] * plain + ["1,5", "2", "2.5", "3,5"]).find_first("[.,]", 2) == ["1,5", "2.5"]
