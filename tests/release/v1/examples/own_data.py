"""Train on a CSV file of your own, and keep the result.

    python examples/own_data.py [FILE [TARGET]]

Without a file, it makes one up.
"""

import csv
import random
import sys
from pathlib import Path

import pouw_ray as pouw


def invent_parcels(path: Path) -> Path:
    """Text labels, a text column, gaps and unscaled numbers: none of it needs preparing."""
    dice = random.Random(0)
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["kilometres", "grams", "carrier", "arrival"])
        for _ in range(600):
            kilometres, carrier = dice.randint(1, 2_000), dice.choice(["air", "rail", "road"])
            is_late = kilometres > {"air": 1_700, "rail": 1_000, "road": 400}[carrier]
            grams = dice.randint(50, 9_000) if dice.random() < 0.9 else ""
            table.writerow([kilometres, grams, carrier, "late" if is_late else "on time"])
    return path


path = Path(sys.argv[1]) if len(sys.argv) > 1 else invent_parcels(Path("parcels.csv"))
dataset = pouw.Dataset.read(path, target=sys.argv[2] if len(sys.argv) > 2 else None)
print(dataset.summary)

with pouw.Network.start(miners=2) as network:
    result = network.submit(dataset).result()

result.save("pouw-result")
for name, value in result.test_metrics.items():
    print(f"test {name}: {value:.3f}")
print(f"next: pouw predict pouw-result {path}")
