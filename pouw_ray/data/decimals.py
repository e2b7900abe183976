"""Tell whether a table's decimal mark is the point or the comma."""

import re
from collections.abc import Iterable

from pouw_ray.data.amounts import Amount, is_money, is_scaled, read_amount
from pouw_ray.data.cells import is_missing_number, quoted
from pouw_ray.data.options import Mark
from pouw_ray.data.strings import Strings
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

# A later cell that contradicts these is refused when it is read.
_CELLS_JUDGED = 200
_CELLS_GLANCED_AT = _FEWEST_GROUPED = 10
# The currencies of countries that group thousands with points.
_POINTED_MONEY = re.compile(r"[€₫₺]|R\$|Rp|kr|zł|Kč|EUR|IDR|VND|BRL|TRY|DKK|CLP|COP|ARS")
# A litre of fuel, or a dollar, costs less than this, and is priced to three decimals.
_DEAREST_RATE = 3


def find_decimal_mark(
    table: RawTable, positions: Iterable[int], expected: Mark | None = None, points_may_group: bool = True
) -> Mark | None:
    """Tell the decimal mark from the cells of these columns, or ask the user if they leave it in doubt.

    1,5 and 1.5 show the mark. 1,234 does not, and nor does 1.234 where commas are to be expected. The result
    is None where no comma has a say, and then the mark is the point. Without `points_may_group`, a sum such
    as 4.808 € is no sign of decimal commas.
    """
    doubts_points = expected == "," or table.delimiter == ";"
    positions = list(positions)
    if not (
        doubts_points or table.may_hold_commas or any(_holds_pointed_money(table, at) for at in positions)
    ):
        return None
    # For each mark, and for either, the first cell that can be read with just that.
    examples: dict[str, tuple[str, int]] = {}
    for position in positions:
        values = table.read(position)
        if isinstance(values, Strings):
            for marks, cell in _find_examples(values, table.delimiter, points_may_group).items():
                examples.setdefault(marks, (cell, position))
    shown = {
        marks: f"{quoted(cell)} in column {table.name_column(at)}" for marks, (cell, at) in examples.items()
    }
    if "." in shown and "," in shown:
        raise InputError(
            f"{table.source} has both decimal points ({shown['.']}) and decimal commas ({shown[',']}); "
            "use one kind, or name a column that holds no numbers with --categorical or --ignore"
        )
    if "." in shown or "," in shown:
        return "," if "," in shown else None
    if "grouping ." in shown:
        if "grouping ," in shown or (not doubts_points and len(shown) > 1):
            raise _refuse_doubt(table, shown["grouping ."])
        return ","
    if expected != "," and "grouping ," in shown:
        return "."
    if expected == "." and not doubts_points:
        return "."
    doubt = (
        shown.get("either ,") or shown.get("grouping ,") or (shown.get("either .") if doubts_points else None)
    )
    if doubt:
        raise _refuse_doubt(table, doubt)
    return None


def _refuse_doubt(table: RawTable, example: str) -> InputError:
    return InputError(
        f"{table.source}: the mark in {example} may group thousands or begin decimals; "
        "give the decimal mark with --decimal . or --decimal ,"
    )


def _holds_pointed_money(table: RawTable, position: int) -> bool:
    values = table.read(position)
    return isinstance(values, Strings) and any(map(_POINTED_MONEY.search, values.head(_CELLS_GLANCED_AT)))


def _find_examples(cells: Strings, delimiter: str | None, points_may_group: bool) -> dict[str, str]:
    head = [cell.strip() for cell in cells.head(_CELLS_JUDGED)]
    first = [cell for cell in head if not is_missing_number(cell)]
    if 2 * sum(bool(read_amount(cell, ".") or read_amount(cell, ",")) for cell in first) < len(first):
        return {}
    marked = [cell for cell in head if "." in cell or "," in cell]
    if len(marked) < _CELLS_JUDGED < len(cells):
        marked = cells.find_first("[.,]", _CELLS_JUDGED)
    examples: dict[str, str] = {}
    for cell in map(str.strip, marked):
        with_point, with_comma = read_amount(cell, "."), read_amount(cell, ",")
        if with_point and with_comma:
            if "," in cell:
                is_grouping = _groups_thousands(with_point.unit, first, delimiter)
                examples.setdefault("grouping ," if is_grouping else "either ,", cell)
            else:
                is_grouping = points_may_group and _point_groups_thousands(cell, with_point, first, delimiter)
                examples.setdefault("grouping ." if is_grouping else "either .", cell)
        elif with_point or with_comma:
            examples.setdefault("." if with_point else ",", cell)
    if "grouping ." in examples:
        examples.pop("either .", None)
    return examples


def _groups_thousands(unit: str, cells: list[str], delimiter: str | None) -> bool:
    """Whether a comma before three digits has only one likely reading.

    Money has no third decimal, save for fuel in euros. And a program that writes decimal commas hardly puts
    commas between cells too, or gives three decimals to some numbers and none to the others.
    """
    if is_money(unit):
        return delimiter == "," or unit not in ("€", "EUR")
    return delimiter == "," and any("," not in cell for cell in cells)


def _point_groups_thousands(cell: str, amount: Amount, cells: list[str], delimiter: str | None) -> bool:
    """The same for a point: in a sum of money too large for a rate, or between semicolons beside 950."""
    if is_money(amount.unit):
        is_usual = delimiter == ";" or _POINTED_MONEY.fullmatch(amount.unit) is not None
        is_large = abs(amount.value) >= _DEAREST_RATE or any("." not in each for each in cells)
        return is_usual and is_large and not is_scaled(cell)
    # So many numbers with decimals would not all have just three, while others have none.
    are_many = sum("." in each for each in cells) >= _FEWEST_GROUPED
    return delimiter == ";" and are_many and any(re.fullmatch(r"-?[1-9]\d\d?", each) for each in cells)


def note_decimal_mark(mark: Mark | None, is_given: bool) -> list[str]:
    if mark == "." and not is_given:
        return ["commas in numbers group thousands; if they mark decimals, give --decimal ,"]
    advice = "" if is_given else ", and points group thousands; if not, give --decimal ."
    return [f"commas in numbers mark decimals{advice}"] if mark == "," else []
