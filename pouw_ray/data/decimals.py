"""Tell whether a table's decimal mark is the point or the comma."""

from collections.abc import Iterable
from itertools import islice

from pouw_ray.data.amounts import read_amount
from pouw_ray.data.cells import is_missing_number, quoted
from pouw_ray.data.options import Mark
from pouw_ray.data.table import RawTable
from pouw_ray.errors import InputError

# A later cell that contradicts these is refused when it is read.
_CELLS_JUDGED = 200


def find_decimal_mark(table: RawTable, positions: Iterable[int], expects_comma: bool = False) -> Mark:
    """Tell the decimal mark from the cells of these columns, or ask the user if they leave it in doubt.

    1,5 and 1.5 show the mark. 1,234 does not, and nor does 1.234 where commas are to be expected.
    """
    doubts_points = expects_comma or table.has_semicolons
    if not doubts_points and not table.may_hold_commas:
        return "."
    # For each mark, and for either, the first cell that can be read with just that.
    examples: dict[str, tuple[str, int]] = {}
    for position in positions:
        values = table.columns[position]()
        for marks, cell in _find_examples(values if isinstance(values, list) else []).items():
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
        return "." if "." in shown else ","
    doubt = shown.get("either ,") or (shown.get("either .") if doubts_points else None)
    if doubt:
        raise InputError(
            f"{table.source}: the mark in {doubt} may group thousands or begin decimals; "
            "give the decimal mark with --decimal . or --decimal ,"
        )
    return "."


def _find_examples(cells: list[str]) -> dict[str, str]:
    first = [cell for cell in map(str.strip, cells[:_CELLS_JUDGED]) if not is_missing_number(cell)]
    if 2 * sum(bool(read_amount(cell, ".") or read_amount(cell, ",")) for cell in first) < len(first):
        return {}
    examples: dict[str, str] = {}
    for cell in islice((cell.strip() for cell in cells if "." in cell or "," in cell), _CELLS_JUDGED):
        with_point, with_comma = read_amount(cell, "."), read_amount(cell, ",")
        if with_point and with_comma:
            examples.setdefault("either ," if "," in cell else "either .", cell)
        elif with_point or with_comma:
            examples.setdefault("." if with_point else ",", cell)
    return examples
