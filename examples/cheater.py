"""Two miners cheat on Ray: one in a way that comes with pouw-ray, and one in a way of this script's own."""

from typing import Any

import pouw_ray as pouw


class Skimper(pouw.CheatingMiner):
    """Saves work by training on half of each batch. Its updates look honest, but do not replay.

    Ray sends a class that the script itself defines to whichever machine runs it.
    """

    def change_batch(self, iteration: int, batch: dict[str, Any]) -> dict[str, Any]:
        return {name: rows[::2] for name, rows in batch.items()}


with pouw.Network.start(miners=4, roles={"miner-2": Skimper, "miner-3": "weight-swap"}) as network:
    result = network.submit(pouw.Dataset.digits(), pouw.Task.demo()).result()

for cheat in result.to_dict()["slashed"]:
    print(f"{cheat['name']} lost {cheat['coins']:g} coins: {cheat['offence']}")
print(f"iterations discarded: {result.to_dict()['discarded_iterations']}")
print(f"test accuracy without their updates: {result.test_metrics['accuracy']:.3f}")
