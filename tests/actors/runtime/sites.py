"""Sites in one process, without Ray: a real gateway and replica each, on runners, LMDB and loopback."""

import queue
import socket
import threading
from contextlib import ExitStack, closing, suppress
from functools import cache, partial
from types import SimpleNamespace

from actors.core import wire
from actors.core.context import RoleSetup, Send
from actors.core.links import Address, Contact, wrap_outbound
from actors.roles.founding import cut_standing_data
from actors.roles.gateway.identity import GatewayConfig, compute_pin, derive_tls_key
from actors.roles.gateway.role import Gateway
from actors.roles.replica.role import Replica
from actors.runtime.ipc import IpcListener
from actors.runtime.runner import RoleRunner, read_clock_ms
from actors.runtime.sockets.proxy import ProxySettings
from actors.runtime.sockets.transport import SocketTransport
from actors.runtime.store import LmdbStore
from actors.simulator.world import World
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign


@cache
def found():
    return World(0)


def find_free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return Address(*probe.getsockname())


class Site:
    """It is its nodes' transport too. The test plays one node with coins, whose packets come to `mail`."""

    def __init__(self, folder, index, contacts=(), listens=False):
        folder.mkdir()
        self.genesis, self.member = found().genesis, found().hosts[f"miner-{index}"].keys
        self.keys, replica = (Keys(hash_of("test site", index, role)) for role in ("gateway", "replica"))
        address = find_free_address() if listens else None
        self.contact = Contact(self.keys.node, address, compute_pin(derive_tls_key(self.keys).public_key()))
        self.mail, self.replicas, self.is_stopping = queue.Queue(), (replica.node,), False
        self.cleanup, self.threads, self.runners = ExitStack(), [], {}
        self.sockets = SocketTransport(self, self.keys, address, ProxySettings())
        config = GatewayConfig((address,) if address else (), tuple(contacts))
        self.gateway = self.add(folder / "gateway", self.keys, partial(Gateway, config=config), self.sockets)
        self.add(folder / "replica", replica, Replica, self)
        self.sockets.start(self.gateway.order)
        for thread in self.threads:
            thread.start()
        membership = sign(
            self.member, self.genesis.hash, wire.Membership(self.keys.node, "miner", read_clock_ms())
        )
        self.gateway.deliver(self.pack(wire.Enrolment(membership)))

    def add(self, folder, keys, make_role, transport):
        store = self.cleanup.enter_context(closing(LmdbStore(folder)))
        listener = self.cleanup.enter_context(closing(IpcListener(str(folder), keys.node)))
        setup = RoleSetup(keys, self.genesis, store, (), cut_standing_data()[1], gateway=self.keys.node)
        # A real `GpuShare` would turn the GPU's back end off for all later tests of this process.
        no_gpu = SimpleNamespace(is_usable=False, give_up_after=lambda fault: False)
        runner = RoleRunner(make_role, setup, store, transport, listener, no_gpu, self.end_if_stopping)
        self.runners[keys.node] = runner
        self.threads.append(threading.Thread(target=self.run, args=(runner,), daemon=True))
        return runner

    def run(self, runner):
        with suppress(SystemExit):
            runner._run()

    def end_if_stopping(self, role, packets):
        if self.is_stopping:
            raise SystemExit

    def close(self):
        self.is_stopping = True
        for runner, thread in zip(self.runners.values(), self.threads, strict=True):
            runner.deliver()
            thread.join()
        self.sockets.close()
        self.cleanup.close()

    def list_replicas(self):
        return self.replicas

    def reset(self):
        """It caches nothing."""

    def perform(self, effects):
        for effect in effects:
            for node in effect.to if isinstance(effect, Send) else ():
                if node in self.runners:
                    self.runners[node].deliver(effect.packet)
                elif node == self.member.node:
                    self.mail.put(effect.packet)
                else:
                    self.gateway.deliver(wrap_outbound([node], effect.packet))

    def pack(self, message):
        return wire.pack(self.member, self.genesis.hash, message)

    def send(self, other, message):
        self.perform([Send((other.member.node,), self.pack(message))])

    def receive(self, kind):
        while not isinstance(message := wire.unpack(self.genesis.hash, self.mail.get(timeout=60))[1], kind):
            pass
        return message

    def ask(self, question):
        return self.gateway.order(question).result(60)

    def reaches(self, other):
        """Whether it knows the other site, and has both lanes to it."""
        site = other.keys.node

        def check(gateway):
            link = gateway.links.by_site.get(site, ())
            return (
                gateway.table.is_known(site) and gateway.table.find_home(other.member.node) and len(link) >= 2
            )

        return self.ask(check)


def transfer(source, target, data):
    target.send(source, wire.WantWeights(bytes(32), ()))
    source.receive(wire.WantWeights)
    source.send(target, wire.WeightData(data))
    return target.receive(wire.WeightData).data
