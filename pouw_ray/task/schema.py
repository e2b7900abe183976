"""The JSON Schema of task files, from the definitions that `parse_settings` checks them against.

`python -m pouw_ray.task.schema` prints it.
"""

import json
from collections.abc import Mapping
from typing import Any, Literal

import msgspec

from chain.work import ACTIVATIONS, LAYERS, MAX_LAYERS
from pouw_ray.task.layers import TAKE_AN_ACTIVATION
from pouw_ray.task.settings import (
    ALL_OPTIMIZERS,
    ALL_SCHEDULES,
    SCHEMA_KEY,
    VALIDATIONS,
    LoraKeys,
    ModelKeys,
    Rank,
    StopKeys,
    TopKeys,
    Weight,
)

Schema = dict[str, Any]
Registry = Mapping[str, type[msgspec.Struct]]

_NULL = {"type": "null"}


def make_schema() -> Schema:
    layers = {"type": ["array", "null"], "items": _describe_layer(), "minItems": 1, "maxItems": MAX_LAYERS}
    lora = {"anyOf": [msgspec.json.schema(Rank), _describe_keys(LoraKeys, {})]}
    sections = {
        "model": _describe_keys(ModelKeys, {"layers": layers, "lora": lora}),
        "optimizer": _describe_choice(ALL_OPTIMIZERS),
        "schedule": _describe_choice(ALL_SCHEDULES),
        "stop": _describe_keys(StopKeys, {}),
        "validation": _describe_choice(VALIDATIONS),
        "class_weights": msgspec.json.schema(Literal["balanced"] | dict[str, Weight] | None),
        SCHEMA_KEY: {"type": "string"},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A pouw-ray task",
        "description": "What to train, and how. A key that is left out or null is chosen from the data.",
        **_describe_keys(TopKeys, sections),
        "type": "object",
    }


def _describe_keys(kind: type[msgspec.Struct], other_keys: Schema) -> Schema:
    fields = msgspec.structs.fields(kind)
    required = [field.name for field in fields if field.required]
    return {
        "type": "object" if required else ["object", "null"],
        "properties": {field.name: _describe_field(field) for field in fields} | other_keys,
        **({"required": required} if required else {}),
        "additionalProperties": False,
    }


def _describe_field(field: msgspec.structs.FieldInfo) -> Schema:
    schema = msgspec.json.schema(field.type)
    if field.required or field.default is None:
        return schema
    return {"anyOf": [*schema.get("anyOf", [schema]), _NULL], "default": field.default}


def _describe_choice(registry: Registry) -> Schema:
    """The schema of a choice that is written as `{type: name, ...}`, or as the name alone."""
    forms = [_describe_keys(kind, {"type": {"const": name}}) for name, kind in registry.items()]
    typed = [form | {"type": "object", "required": ["type", *form.get("required", ())]} for form in forms]
    return {"anyOf": [{"enum": _list_bare_names(registry)}, *typed, _NULL]}


def _describe_layer() -> Schema:
    """The schema of a layer, which is written as `{name: {...}}`, or as the name alone."""
    activation = {"activation": {"enum": [*ACTIVATIONS, None]}}
    options = {
        name: _describe_keys(kind, activation if name in TAKE_AN_ACTIVATION else {})
        for name, kind in LAYERS.items()
    }
    one_key = {"minProperties": 1, "maxProperties": 1, "additionalProperties": False}
    return {
        "anyOf": [{"enum": _list_bare_names(LAYERS)}, {"type": "object", "properties": options, **one_key}]
    }


def _list_bare_names(registry: Registry) -> list[str]:
    """The names that may stand alone, because they need no option."""
    return [
        name
        for name, kind in registry.items()
        if not any(field.required for field in msgspec.structs.fields(kind))
    ]


if __name__ == "__main__":
    print(json.dumps(make_schema(), indent=2))
