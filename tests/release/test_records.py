"""No stored record changes its bytes. If one of these fails, undo the change and add a new record."""

import ast
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import pytest
from msgspec import Meta, defstruct

from actors.roles.catalogue import find_role
from actors.runtime.store import LmdbStore
from chain.codec import Record, decode, encode
from pouw_ray.models.model_file import encode_model_file, read_model_file
from pouw_ray.result.history_file import decode_history, encode_history
from tests.release.layouts import describe_layouts, find_changes
from tests.release.released import HOMES, RESULTS, read_pinned
from tests.release.stored import STORED, find_table

CLONE = Path(__file__).parents[2]


def check_bytes(name, data):
    """Some records hold others as bytes, and those are checked too."""
    value = decode(STORED[name], data)
    assert encode(value) == data
    if name == "replica D":
        for change in value:
            for side in filter(None, (change.before, change.after)):
                check_bytes(find_table("replica", change.key), side)
    if name == "client J":
        check_bytes("task definition", value.order.definition)
        assert msgspec.json.encode(msgspec.json.decode(value.memo, type=STORED["job memo"])) == value.memo


def read_tables(home):
    for path in home.glob("nodes/*/store"):
        with closing(LmdbStore(path, is_read_only=True)) as store:
            records = [(key, value) for key, value in store.scan(b"") if key != b"\0version"]
        yield from ((find_table(find_role(path.parent.name), key), value) for key, value in records)


def test_every_value_in_every_store_keeps_its_bytes(released):
    records = {record for home in HOMES for record in read_tables(released.folder / home)}
    for table, value in records:
        check_bytes(table, value)
    roles = {"replica", "participant", "client", "miner", "supervisor", "verifier"}
    assert {table.split()[0] for table, _ in records} >= roles


@pytest.mark.parametrize("home", HOMES)
def test_the_charter_and_the_keys_keep_their_bytes(released, home):
    keys = list((released.folder / home).glob("nodes/*/key"))
    assert keys
    for path in (released.folder / home / "charter", *keys):
        check_bytes(path.name, path.read_bytes()[1:])


@pytest.mark.parametrize("name", RESULTS)
def test_the_files_of_a_result_keep_their_bytes(released, name):
    history, model = (released.find_result(name) / it for it in ("history.bin", "model.safetensors"))
    assert encode_history(*decode_history(history.read_bytes())) == history.read_bytes()
    assert encode_model_file(*read_model_file(model)) == model.read_bytes()


def test_every_stored_type_keeps_its_layout():
    """This also covers the records and the members of unions that the fixtures happen not to hold."""
    assert find_changes(read_pinned("layouts"), describe_layouts(STORED)) == []


def list_table_types(path):
    calls = (it for it in ast.walk(ast.parse(path.read_text())) if isinstance(it, ast.Call))
    module = ".".join(path.relative_to(CLONE).with_suffix("").parts)
    spelt = [ast.unparse(call.args[1]) for call in calls if ast.unparse(call.func) == "Table"]
    return [eval(it, vars(import_module(module))) for it in spelt]


def test_the_type_of_every_table_is_listed():
    """Otherwise a table could be given another type, while the old one went on passing the tests above."""
    paths = [*CLONE.glob("actors/**/*.py"), *CLONE.glob("chain/**/*.py")]
    kinds = [kind for path in paths for kind in list_table_types(path)]
    assert kinds
    assert [kind for kind in kinds if kind not in STORED.values()] == []


def make_record(tag="PAY", name="Pay", **changes):
    fields = {
        "atoms": Annotated[int, Meta(ge=0)],
        "fee": Annotated[int, Meta(ge=0)],
        "how": Literal["a", "b"],
    }
    kept = [(key, kind) for key, kind in (fields | changes).items() if kind is not None]
    return defstruct(name, kept, bases=(Record,), tag=tag, frozen=True)


def reorder(record, *names):
    fields = zip(names, record.__annotations__.values(), strict=True)
    return defstruct("Pay", list(fields), bases=(Record,), tag="PAY", frozen=True)


OTHER = make_record("OTHER", "Other")
ALLOWED = {
    "a renamed class": make_record(name="Payment") | OTHER,
    "a renamed field": reorder(make_record(), "amount", "fee", "how") | OTHER,
    "a wider Literal": make_record(how=Literal["a", "b", "c"]) | OTHER,
    "a wider union": make_record("NEW") | make_record() | OTHER,
}
FORBIDDEN = {
    "an appended field": make_record(note=str) | OTHER,
    "a removed field": make_record(how=None) | OTHER,
    "two swapped fields of one type": reorder(make_record(), "fee", "atoms", "how") | OTHER,
    "another type": make_record(fee=float) | OTHER,
    "another bound": make_record(fee=Annotated[int, Meta(ge=1)]) | OTHER,
    "another tag": make_record("PAYMENT") | OTHER,
    "a narrower Literal": make_record(how=Literal["a"]) | OTHER,
    "a narrower union": make_record(),
}


@pytest.mark.parametrize("change", ALLOWED | FORBIDDEN)
def test_which_changes_of_a_layout_are_allowed(change):
    before, after = make_record() | OTHER, (ALLOWED | FORBIDDEN)[change]
    found = find_changes(*(describe_layouts({"table": tuple[kind, ...]}) for kind in (before, after)))
    assert bool(found) == (change in FORBIDDEN)
