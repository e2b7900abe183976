"""A peer that logs in to a gateway and then misbehaves in one way. Aim it only at a site of your own.

    python -m tests.actors.runtime.hostile_peer HOST PORT flood|oversized|malformed|slow --site HEX --pin HEX

It prints one line of JSON. After all but `oversized`, the gateway turns strangers from this IP address away
for a minute, so the next run from there has `logged_in` false.
"""

import argparse
import json
import secrets
import socket
import time
from collections import deque

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import WebSocketURI

from actors.core.links import MAX_FRAME_BYTES, Address, Contact
from actors.roles.gateway import frames
from actors.roles.gateway.connection import FRAME_COST, WINDOW
from actors.runtime.sockets.tls import make_client_context, read_pin
from chain.crypto.keys import Keys
from chain.crypto.signed import sign

SECONDS = 40
FLOOD_FRAMES = 2_048


class Peer:
    """A blocking socket, which reads only when it is told to."""

    def __init__(self, contact):
        self.contact, self.keys, self.deadline = (
            contact,
            Keys(secrets.token_bytes(32)),
            time.monotonic() + SECONDS,
        )
        host, port = contact.address.host, contact.address.port
        self.socket = make_client_context().wrap_socket(socket.create_connection((host, port), 10))
        if read_pin(self.socket) != contact.pin:
            self.socket.close()
            raise SystemExit("that is not the site whose pin was given")
        self.protocol = ClientProtocol(WebSocketURI(True, host, port, "/", ""))
        self.protocol.send_request(self.protocol.connect())
        self.received, self.sent_bytes, self.goodbye = deque(), 0, ""
        self.write()

    def limit_wait(self):
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self.socket.settimeout(left)

    def write(self):
        self.limit_wait()
        data = b"".join(self.protocol.data_to_send())
        self.socket.sendall(data)
        self.sent_bytes += len(data)

    def send(self, frame):
        self.protocol.send_binary(frame if isinstance(frame, bytes) else frames.pack_frame(frame))
        self.write()

    def receive(self):
        while not self.received:
            self.limit_wait()
            if self.protocol.state is State.CLOSING or not (data := self.socket.recv(1 << 16)):
                raise ConnectionResetError
            self.protocol.receive_data(data)
            events = self.protocol.events_received()
            self.received += [
                it.data for it in events if isinstance(it, Frame) and it.opcode is Opcode.BINARY
            ]
        frame = frames.unpack_frame(bytes(self.received.popleft()))
        if isinstance(frame, frames.Goodbye):
            self.goodbye = frame.reason
            raise ConnectionResetError
        return frame

    def log_in(self):
        challenge = self.receive()
        login = frames.Login(challenge.nonce, self.contact.site, self.contact.pin, "control")
        self.send(frames.Hello(sign(self.keys, challenge.network, login)))
        assert isinstance(self.receive(), frames.Welcome)

    def behave(self):
        """It answers pings, so that only what it did before can get it cut off."""
        while True:
            if isinstance(frame := self.receive(), frames.Ping):
                self.send(frames.Pong(frame.nonce, False))


def flood(peer):
    parcel = frames.Parcel(peer.keys.node, Keys(bytes(32)).node, bytes(64 << 10))
    for _ in range(FLOOD_FRAMES):
        peer.send(parcel)
    peer.behave()


def oversized(peer):
    peer.send(bytes(MAX_FRAME_BYTES + 1))
    peer.behave()


def malformed(peer):
    peer.send(bytes([frames.LINK_VERSION]) + b"\xc1 is no MessagePack")
    peer.behave()


def slow(peer):
    """It asks for two windows of answers, and never reads. Only a failed write tells it of the end."""
    for nonce in range(2 * WINDOW // FRAME_COST):
        peer.send(frames.Ping(nonce, 0))
    while True:
        peer.send(frames.Ping(0, 0))
        time.sleep(0.05)


FAULTS = {fault.__name__: fault for fault in (flood, oversized, malformed, slow)}


def misbehave(contact, fault):
    peer, started, logged_in, cut_off = Peer(contact), time.monotonic(), False, False
    with peer.socket:
        try:
            peer.log_in()
            logged_in = True
            fault(peer)
        except OSError as error:
            cut_off = not isinstance(error, TimeoutError)
    seconds = round(time.monotonic() - started, 3)
    return {
        "cut_off": cut_off,
        "seconds": seconds,
        "logged_in": logged_in,
        "sent_bytes": peer.sent_bytes,
        "goodbye": peer.goodbye,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    parser.add_argument("fault", choices=FAULTS)
    parser.add_argument("--site", type=bytes.fromhex, required=True)
    parser.add_argument("--pin", type=bytes.fromhex, required=True)
    given = parser.parse_args()
    contact = Contact(given.site, Address(given.host, given.port), given.pin)
    print(json.dumps(misbehave(contact, FAULTS[given.fault])))


if __name__ == "__main__":
    main()
