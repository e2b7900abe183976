"""Signed transfers a second, confirmed on all 3 replicas, and the time for a new replica to catch up.

    python -m benchmarks.transfers [UTXOS]

It measures with few coins, then grows the ledger to UTXOS coins (by default 1,000,000) and measures again.
"""

import os
import secrets
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from itertools import islice

import pouw_ray as pouw
from actors.cluster import directory
from actors.core import wire
from actors.roles.replica import queries
from benchmarks.crashes import find_pid
from benchmarks.harness import save, wait_for
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.ledger.types.transactions import OutPoint, Output, Transaction, TransactionBody, Transfer
from chain.params import COIN
from pouw_ray.formatting.money import format_address

_REPLICAS = ("replica-0", "replica-1", "replica-2")
_SENDERS, _TRANSFERS_EACH = 40, 500
# How many senders' transfers may be unconfirmed at once.
_SENDERS_IN_FLIGHT = 12
_FAN_OUT, _FANS_IN_FLIGHT = 8_000, 8
_COIN_ATOMS = 1_000


class Load:
    def __init__(self, network: pouw.Network) -> None:
        self._deployment, self._network = network._deployment, network._deployment.genesis.hash
        self._keys = Keys(secrets.token_bytes(32))
        paid = network.wallet().send(format_address(self._keys.node), 1_000)
        self._purse, self._purse_atoms = OutPoint(bytes.fromhex(paid), 0), 1_000 * COIN

    def _submit(self, transactions: Sequence[Transaction], turn: int = 0) -> None:
        packet = wire.pack(self._keys, self._network, wire.Submit(tuple(transactions)))
        directory.find_actor(_REPLICAS[turn % len(_REPLICAS)]).deliver.remote(packet)

    def _count_atoms(self, replica: str, owner: bytes) -> int:
        return self._deployment.call(replica, queries.query_balances, (owner,))[0].spendable_atoms

    def _fan_out(self, owner: bytes, count: int) -> Transaction:
        self._purse_atoms -= count * _COIN_ATOMS
        outputs = (*[Output(owner, _COIN_ATOMS)] * count, Output(self._keys.node, self._purse_atoms))
        transaction = sign(self._keys, self._network, TransactionBody(Transfer(), (self._purse,), outputs))
        self._purse = OutPoint(transaction.id, count)
        return transaction

    def _confirm(self, transactions: Sequence[Transaction]) -> None:
        self._submit(transactions)
        wait_for(
            lambda: all(self._count_atoms(name, self._keys.node) == self._purse_atoms for name in _REPLICAS)
        )

    def grow(self, coins: int) -> None:
        owners = (b"\x02" + secrets.token_bytes(32) for _ in range(-(-coins // _FAN_OUT)))
        while fans := [self._fan_out(owner, _FAN_OUT) for owner in islice(owners, _FANS_IN_FLIGHT)]:
            self._confirm(fans)

    def _sign_transfers(self, sender: Keys, funding: Transaction) -> list[Transaction]:
        outputs = (
            (Output(b"\x02" + secrets.token_bytes(32), _COIN_ATOMS - 1),) for _ in range(_TRANSFERS_EACH)
        )
        statements = (
            TransactionBody(Transfer(), (OutPoint(funding.id, index),), it)
            for index, it in enumerate(outputs)
        )
        return [sign(sender, self._network, body) for body in statements]

    def measure(self) -> float:
        """Transfers are signed beforehand, and handed to the replicas in turn."""
        senders = [Keys(secrets.token_bytes(32)) for _ in range(_SENDERS)]
        fundings = [self._fan_out(sender.node, _TRANSFERS_EACH) for sender in senders]
        self._confirm(fundings)
        batches = list(map(self._sign_transfers, senders, fundings))
        started = time.perf_counter()
        for turn in range(_SENDERS + _SENDERS_IN_FLIGHT):
            if turn >= _SENDERS_IN_FLIGHT:
                node = senders[turn - _SENDERS_IN_FLIGHT].node
                wait_for(lambda node=node: not any(self._count_atoms(name, node) for name in _REPLICAS))
            if turn < _SENDERS:
                self._submit(batches[turn], turn)
        return _SENDERS * _TRANSFERS_EACH / (time.perf_counter() - started)


def measure_catching_up(network: pouw.Network) -> dict[str, float]:
    """From a start with an empty folder to the others' height."""
    name, height = _REPLICAS[-1], network.chain.head()["height"]
    pid = wait_for(lambda: find_pid(network, name, 0))
    os.kill(pid, signal.SIGSTOP)
    shutil.rmtree(network.home / "nodes" / name)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: find_pid(network, name, pid))
    started = time.perf_counter()
    wait_for(lambda: network._deployment.call(name, queries.query_head).tip.height >= height)
    return {
        "blocks": height,
        "transfers": _SENDERS * _TRANSFERS_EACH,
        "seconds": time.perf_counter() - started,
    }


def main(coins: int) -> None:
    with pouw.Network.start(miners=2) as network:
        load = Load(network)
        results = {"per_second": load.measure(), "catching_up": measure_catching_up(network)}
        print(results, file=sys.stderr)
        load.grow(coins)
        save("transfers", results | {"utxos": coins, "per_second_with_those_utxos": load.measure()})


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
