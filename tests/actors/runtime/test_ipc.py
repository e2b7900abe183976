import errno
import os
import secrets
import socket
import sys
import threading
from contextlib import ExitStack, closing
from itertools import count

import pytest

from actors.runtime import ipc
from actors.runtime.ipc import MAX_PACKET_BYTES, IpcListener, IpcTransport

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the short cut is Linux's alone")

NODE = b"n" * 33


class Machine(ExitStack):
    def __init__(self):
        super().__init__()
        self.name = secrets.token_hex(8)

    def open_listener(self):
        return self.enter_context(closing(IpcListener(self.name, NODE)))

    def open_sender(self):
        return self.enter_context(closing(IpcTransport(self.name)))


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.delenv("POUW_SHORT_CUT", raising=False)
    with Machine() as machine:
        yield machine


def test_packets_arrive_whole_and_in_order(machine):
    listener, sender = machine.open_listener(), machine.open_sender()
    packets = [b"a", os.urandom(MAX_PACKET_BYTES), b"bc"]
    assert all(sender.send(NODE, packet) for packet in packets)
    assert listener.collect(0, 100) == packets
    assert listener.collect(0, 100) == []


def test_what_the_short_cut_cannot_take_is_left_to_the_caller(machine):
    listener, sender = machine.open_listener(), machine.open_sender()
    assert not sender.send(NODE, bytes(MAX_PACKET_BYTES + 1))
    assert not sender.send(b"m" * 33, b"to a stranger")
    with Machine() as other:
        assert not other.open_sender().send(NODE, b"from another Ray node")
    assert listener.collect(0, 100) == []


def test_a_frozen_neighbour_never_blocks_the_sender_and_loses_nothing_that_was_taken(machine):
    listener, sender = machine.open_listener(), machine.open_sender()
    taken = next(number for number in count() if not sender.send(NODE, bytes(1_000)))
    assert len(listener.collect(0, 2 * taken)) == taken > 0
    assert sender.send(NODE, b"again")


def test_a_flood_does_not_hold_up_another_sender(machine):
    listener, flooder, sender = machine.open_listener(), machine.open_sender(), machine.open_sender()
    for _ in range(100):
        flooder.send(NODE, b"noise")
    sender.send(NODE, b"vote")
    packets = listener.collect(0, 8)
    assert b"vote" in packets
    assert len(packets) < 10


def test_a_restarted_neighbour_is_found_again(machine, monkeypatch):
    monkeypatch.setattr(ipc, "_RETRY_SECONDS", 0)
    sender = machine.open_sender()
    with closing(IpcListener(machine.name, NODE)) as listener:
        assert sender.send(NODE, b"first")
        assert listener.collect(0, 100) == [b"first"]
    listener = machine.open_listener()
    assert not sender.send(NODE, b"over the dead connection")
    assert sender.send(NODE, b"second")
    assert listener.collect(0, 100) == [b"second"]


def test_a_sender_that_has_gone_leaves_no_descriptor_behind(machine):
    listener = machine.open_listener()
    before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with closing(IpcTransport(machine.name)) as sender:
        sender.send(NODE, b"last words")
    assert listener.collect(0, 100) == [b"last words"]
    assert len(os.listdir("/proc/self/fd")) <= before  # noqa: PTH208


def test_neither_end_deals_with_another_user(machine, monkeypatch):
    listener, sender, stranger = machine.open_listener(), machine.open_sender(), os.geteuid() + 1
    assert sender.send(NODE, b"not yet accepted")
    monkeypatch.setattr(os, "geteuid", lambda: stranger)
    assert listener.collect(0, 100) == []
    assert not machine.open_sender().send(NODE, b"a client's rows")


def test_a_knock_ends_the_wait(machine):
    listener = machine.open_listener()
    waiter = threading.Thread(target=listener.collect, args=(1_000, 100), daemon=True)
    waiter.start()
    listener.knock()
    waiter.join(60)
    assert not waiter.is_alive()


def test_the_short_cut_can_be_turned_off(machine, monkeypatch):
    sender = machine.open_sender()
    monkeypatch.setenv("POUW_SHORT_CUT", "0")
    machine.open_listener()
    assert not sender.send(NODE, b"packet")


def test_a_door_that_is_out_of_descriptors_sends_newcomers_back_to_actor_calls(machine, monkeypatch):
    listener, sender = machine.open_listener(), machine.open_sender()
    sender.send(NODE, b"lost")

    def refuse(listener):
        raise OSError(errno.EMFILE, "too many open files")

    monkeypatch.setattr(socket.socket, "accept", refuse)
    assert listener.collect(0, 100) == []
    assert not sender.send(NODE, b"again")
