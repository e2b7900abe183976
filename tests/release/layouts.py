"""The layout of a stored type: all that decides its bytes, and which bytes it accepts.

A layout is JSON. Each record within it is a reference into a shared dictionary, so that it is spelt out once.
"""

from collections import defaultdict
from enum import Enum
from typing import get_origin

import msgspec
from msgspec import inspect as types

_TRAITS = ("tag", "tag_field", "array_like", "forbid_unknown_fields")


def describe_layouts(kinds):
    """For a dictionary of types, their layouts under the same keys, and the records that these refer to."""
    records, names = {}, {}

    def describe(it):
        if isinstance(it, types.Metadata):
            return describe(it.type)
        if isinstance(it, types.StructType):
            if it.cls not in names:
                name = names[it.cls] = _choose_name(it.cls, records)
                records[name] = {trait: getattr(it, trait) for trait in _TRAITS}
                config = (get_origin(it.cls) or it.cls).__struct_config__
                records[name]["omit_defaults"] = config.omit_defaults
                records[name]["fields"] = {field.encode_name: describe(field.type) for field in it.fields}
            return {"record": names[it.cls]}
        if isinstance(it, types.EnumType | types.LiteralType):
            values = it.values if isinstance(it, types.LiteralType) else list(it.cls)
            return {"values": [value.value if isinstance(value, Enum) else value for value in values]}
        if isinstance(it, types.Type):
            details = {key: value for key, value in msgspec.structs.asdict(it).items() if value is not None}
            return {"type": type(it).__name__} | {key: describe(value) for key, value in details.items()}
        return [describe(item) for item in it] if isinstance(it, tuple) else it

    described = types.multi_type_info(list(kinds.values()))
    return {"roots": dict(zip(kinds, map(describe, described), strict=True)), "records": records}


def _choose_name(kind, taken):
    arguments = ", ".join(getattr(it, "__name__", "...") for it in getattr(kind, "__args__", ()))
    name = f"{kind.__name__}[{arguments}]" if arguments else kind.__name__
    while name in taken:
        name += "'"
    return name


def find_changes(pinned, today):
    """How today's layouts differ from the pinned ones, in ways that would change or refuse stored bytes."""
    comparison = _Comparison(pinned["records"], today["records"])
    for name, layout in pinned["roots"].items():
        comparison.compare(layout, today["roots"].get(name), name)
    return comparison.changes


def find_additions(pinned, today):
    """The tags and values that today's unions and Literals have gained, by record and field."""
    comparison = _Comparison(pinned["records"], today["records"])
    for name, layout in today["roots"].items():
        comparison.compare(pinned["roots"][name], layout, name)
    return {place: added for place, added in comparison.additions.items() if added}


class _Comparison:
    """Records are matched by their place and tag, never by name, so classes may be renamed."""

    def __init__(self, old_records, new_records):
        self._old, self._new, self._seen = old_records, new_records, set()
        self.changes, self.additions, self._place = [], defaultdict(set), ""

    def compare(self, old, new, path):
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
            for place, pair in enumerate(zip(old, new, strict=True)):
                self.compare(*pair, f"{path}[{place}]")
        elif not (isinstance(old, dict) and isinstance(new, dict)):
            self._expect(old == new, path, old, new)
        elif "UnionType" in (old.get("type"), new.get("type")):
            self._compare_unions(old.get("types", [old]), new.get("types", [new]), path)
        elif "record" in old and "record" in new:
            self._compare_records(old["record"], new["record"])
        elif "values" in old and "values" in new:
            self._expect(set(old["values"]) <= set(new["values"]), path, old, new)
            self.additions[self._place] |= set(new["values"]) - set(old["values"])
        elif self._expect(old.keys() == new.keys(), path, old, new):
            for key in old:
                self.compare(old[key], new[key], f"{path} {key}")

    def _compare_unions(self, old_members, new_members, path):
        """A union may gain members, but must keep those that it had."""
        members = {_identify(member, self._new): member for member in new_members}
        added = members.keys() - {_identify(member, self._old) for member in old_members}
        self.additions[self._place] |= {it[1] if isinstance(it, tuple) else it for it in added}
        for member in old_members:
            self.compare(member, members.get(_identify(member, self._old)), path)

    def _compare_records(self, name, new_name):
        if (name, new_name) in self._seen:
            return
        self._seen.add((name, new_name))
        old, new = self._old[name], self._new[new_name]
        for trait in (*_TRAITS, "omit_defaults"):
            self._expect(old[trait] == new[trait], f"{name} {trait}", old[trait], new[trait])
        before, after = list(old["fields"]), list(new["fields"])
        # An array holds no names, so a field may be renamed. But one that has kept its name must not move.
        is_moved = any(field in after and after.index(field) != place for place, field in enumerate(before))
        is_kept = len(before) == len(after) and not is_moved if old["array_like"] else before == after
        if self._expect(is_kept, f"{name} fields", before, after):
            for field, new_field in zip(before, after, strict=True):
                outer, self._place = self._place, f"{new_name.partition('[')[0]}.{new_field}"
                self.compare(old["fields"][field], new["fields"][new_field], f"{name}.{field}")
                self._place = outer

    def _expect(self, is_same, path, old, new):
        if not is_same:
            self.changes.append(f"{path}: was {old}, is {new}")
        return is_same


def _identify(member, records):
    """What a decoder tells the members of a union apart by."""
    return ("record", records[member["record"]]["tag"]) if "record" in member else member.get("type")
