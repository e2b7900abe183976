"""Does it pay to skip one iteration in four? Ask the simulator, on a few seeds. This needs no Ray."""

from statistics import fmean
from typing import Any

import pouw_ray as pouw


class Shirker(pouw.CheatingMiner):
    """In every fourth iteration it does not train, and passes a peer's latest update off as its own."""

    # Verifiers replay the iteration behind each block, so it stays away from them.
    claims_blocks = False

    def forge_update(self, iteration: int, peer_indices: Any, peer_signs: Any) -> tuple[Any, Any] | None:
        return (peer_indices, peer_signs) if iteration % 4 == 3 else None


shirking, working = [], []
for seed in range(3):
    run = pouw.simulate(seed=seed, miners=4, epochs=6, roles={"miner-3": Shirker})
    shirker = run["nodes"]["miner-3"]
    print(f"seed {seed}: offence {shirker['offence']}, test accuracy {run['test_metrics']['accuracy']:.3f}")
    shirking.append(shirker["gain"])
    working.append(pouw.simulate(seed=seed, miners=4, epochs=6)["nodes"]["miner-3"]["gain"])

print(f"mean gain in coins when it shirks: {fmean(shirking):.1f}")
print(f"mean gain in coins when it works: {fmean(working):.1f}")
