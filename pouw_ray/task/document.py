"""A YAML or JSON file as plain Python values."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar

import yaml

from pouw_ray.data.files import open_text, read_content
from pouw_ray.errors import InputError

MAX_TASK_BYTES = 1 << 20
MAX_TASK_NESTING = 16
MAX_TASK_VALUES = 10_000
_TOO_DEEP = f"it is nested more deeply than the limit of {MAX_TASK_NESTING} levels"
_TAG = "tag:yaml.org,2002:"
# YAML 1.2's scalars. PyYAML follows 1.1, in which 1e-3 is text, 010 is eight and 1:30 is ninety.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]*",
    "float": r"[-+]?(\.[0-9]+|[0-9][0-9_]*(\.[0-9]*)?)([eE][-+]?[0-9]+)?",
}


class _Loader(yaml.SafeLoader):
    """A safe YAML loader with YAML 1.2's scalars, which refuses repeated keys and oversized documents."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [(_TAG + name, re.compile(rf"(?:{pattern})\Z")) for name, pattern in _SCALARS.items()]
    }

    _depth = _values = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self._depth, self._values = self._depth + 1, self._values + 1
        if self._depth > MAX_TASK_NESTING:
            raise ValueError(_TOO_DEEP)
        if self._values > MAX_TASK_VALUES:
            raise ValueError(f"it has more than the limit of {MAX_TASK_VALUES:,} keys and values")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Do not apply merge keys.

        YAML 1.2 has none, and with them a few lines could expand without bound.
        """

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = super().construct_mapping(node, deep)
        seen = set()
        for key_node, _ in node.value:
            key = self.construct_object(key_node)
            if key in seen:
                raise yaml.MarkedYAMLError(problem=_repeated(key), problem_mark=key_node.start_mark)
            seen.add(key)
        return mapping


_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_document(path: Path) -> object:
    text = open_text(read_content(path, MAX_TASK_BYTES), path).read()
    try:
        if path.suffix.lower() == ".json":
            return _check_nesting(json.loads(text, object_pairs_hook=_json_object))
        return yaml.load(text, _Loader)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}; mend the JSON") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}; mend the YAML") from None
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}; mend the file") from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError) as error:
        # PyYAML lets the last four through from a value that does not suit its explicit tag.
        raise InputError(f"{path}: {str(error).splitlines()[0]}; mend the file") from None


def _check_nesting(value: object, depth: int = 1) -> object:
    if depth > MAX_TASK_NESTING:
        raise ValueError(_TOO_DEEP)
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check_nesting(part, depth + 1)
    return value


def _json_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, uses in Counter(key for key, _ in pairs).items():
        if uses > 1:
            raise ValueError(_repeated(key))
    return dict(pairs)


def _repeated(key: object) -> str:
    return f"the key {key!r} is given twice"
