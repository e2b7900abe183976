from contextlib import suppress
from functools import cache
from random import Random
from typing import get_args

import pytest
from hypothesis import given
from msgspec import inspect

from actors.core import wire
from chain.errors import Invalid, Reason
from tests.chain.ledger.cast import ALICE
from tests.chain.ledger.kit import find_reason
from tests.chain.ledger.mutations import RANDOMS, change_each_byte, fuzz, mutate

NETWORK = b"n" * 32
KINDS = get_args(wire.Message)


def invent(kind: inspect.Type, random: Random):
    """A value within a type's bounds. So a message that is added later is tested too."""
    match kind:
        case inspect.StructType():
            return kind.cls(*(invent(field.type, random) for field in kind.fields))
        case inspect.UnionType():
            return invent(random.choice(kind.types), random)
        case inspect.VarTupleType():
            return tuple(invent(kind.item_type, random) for _ in range(kind.min_length or 1))
        case inspect.TupleType():
            return tuple(invent(item, random) for item in kind.item_types)
        case inspect.LiteralType():
            return random.choice(kind.values)
        case inspect.IntType():
            return max(kind.ge or 0, 1)
        case inspect.FloatType():
            return next(it for it in (0.5, kind.ge, kind.le) if it is not None and is_within(kind, it))
        case inspect.BytesType():
            return random.randbytes(kind.min_length or 2)
    return {inspect.BoolType: True, inspect.StrType: "a", inspect.NoneType: None}[type(kind)]


def is_within(kind: inspect.FloatType, value: float) -> bool:
    return (kind.ge is None or kind.ge <= value) and (kind.le is None or value <= kind.le)


@cache
def make_sample(kind):
    message = invent(inspect.type_info(kind), Random(kind.__name__))
    return message, wire.pack(ALICE, NETWORK, message)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_message_arrives_as_it_was_sent(kind):
    message, packet = make_sample(kind)
    assert wire.unpack(NETWORK, packet) == (ALICE.node, message)


@fuzz
@given(RANDOMS)
def test_a_mutated_packet_gives_only_the_typed_rejection(random):
    for kind in KINDS * 3:
        packet = make_sample(kind)[1]
        mutant = mutate(packet, random)
        with suppress(Invalid):
            wire.unpack(NETWORK, mutant)
            assert mutant == packet


def test_no_byte_of_a_packet_can_change():
    for mutant in change_each_byte(make_sample(wire.Follow)[1]):
        assert find_reason(wire.unpack, NETWORK, mutant) is not None


def test_packets_that_are_refused():
    packet = make_sample(wire.WantTip)[1]
    assert find_reason(wire.unpack, b"m" * 32, packet) is Reason.BAD_SIGNATURE
    # The signature is checked before anything is decoded.
    assert find_reason(wire.unpack, NETWORK, packet + b"\0") is Reason.BAD_SIGNATURE
    assert find_reason(wire.unpack, NETWORK, b"") is not None
    with pytest.raises(Invalid, match="the message has format version 3, and this release reads up to 2"):
        wire.unpack(NETWORK, b"\3anything at all")
