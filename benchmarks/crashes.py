"""SIGKILL for two replicas, again and again, while payments flow. The third is never killed.

python -m benchmarks.crashes [KILLS]
"""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import Any

import pouw_ray as pouw
from actors.roles.replica import queries
from benchmarks.harness import save, wait_for

_VICTIMS = ("replica-1", "replica-2")


def find_pid(network: pouw.Network, name: str, other_than: int) -> int | None:
    health = network._deployment.check_health([name], seconds=0.05)[name]
    return health.pid if health and health.pid != other_than else None


def kill_replicas(network: pouw.Network, kills: int, random: Random) -> int:
    """Returns how many kills hit a replica that had just come back, and was catching up."""
    killed, name, in_recovery = dict.fromkeys(_VICTIMS, 0), _VICTIMS[0], 0
    for number in range(kills):
        is_repeat = number % 3 == 2
        name = name if is_repeat else random.choice(_VICTIMS)
        pid = wait_for(lambda name=name: find_pid(network, name, killed[name]))
        time.sleep(random.uniform(0, 0.15 if is_repeat else 1.0))
        os.kill(pid, signal.SIGKILL)
        killed[name], in_recovery = pid, in_recovery + is_repeat
    for name, pid in killed.items():
        wait_for(lambda name=name, pid=pid: find_pid(network, name, pid))
    return in_recovery


def run_crashes(network: pouw.Network, kills: int, seed: int = 0) -> dict[str, Any]:
    wallet, is_done = network.wallet(), threading.Event()

    def pay() -> int:
        payments = 0
        while not is_done.is_set():
            wallet.send("evaluator-0", 1)
            payments += 1
        return payments

    with ThreadPoolExecutor(1) as pool:
        payments = pool.submit(pay)
        try:
            in_recovery = kill_replicas(network, kills, Random(seed))
        finally:
            is_done.set()
    deployment = network._deployment
    wait_for(
        lambda: len({deployment.call(name, queries.query_head).tip for name in ("replica-0", *_VICTIMS)}) == 1
    )
    found = network.chain.verify()
    hashes = {name: replica["state_hash"] for name, replica in found["replicas"].items()}
    return {
        "kills": kills,
        "kills_in_recovery": in_recovery,
        "payments": payments.result(),
        "height": found["height"],
        "state_hashes": hashes,
        "ok": len(hashes) == 3 and len(set(hashes.values())) == 1,
    }


if __name__ == "__main__":
    with pouw.Network.start(miners=2) as started:
        result = run_crashes(started, int(sys.argv[1]) if sys.argv[1:] else 50)
    save("crashes", result)
    sys.exit(not result["ok"])
