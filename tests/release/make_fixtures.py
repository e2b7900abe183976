"""Make the fixtures of a release with that release's own code. It starts Ray, and takes a few minutes.

python -m tests.release.make_fixtures CHECKOUT FOLDER
"""

import json
import os
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import psutil

import pouw_ray
from tests.pouw_ray.processes import pouw, pouw_json, wait_until
from tests.release import surface
from tests.release.layouts import describe_layouts

# A node whose clock is behind its tip mines nothing. So the fixtures are dated back to 1 January 2025.
_DATE_SECONDS = 1_735_689_600
_CLOCK = "import time\ntime.time_ns = lambda now=time.time_ns: now() - {} * 10**9\n"

_EVERY_LAYER = [
    {"conv2d": {"filters": 4, "kernel": 3, "padding": 1}}, "batch_norm", "relu", "max_pool",
    {"conv2d": {"filters": 6, "kernel": 2, "stride": 2}}, "leaky_relu", "avg_pool", "flatten",
    {"dropout": {"rate": 0.1}}, {"dense": {"units": 12}}, "batch_norm", "tanh",
    {"dense": {"units": 8}}, "sigmoid", {"dense": {"units": 4}},
]  # fmt: skip
_NARROW = [{"dense": {"units": 8, "activation": "relu"}}, {"dense": {"units": 1}}]

# Each result's data and task. Together they use every layer, precision, loss, optimiser and schedule.
_TASKS = {
    "conviction": ("parcels.csv", {"stop": {"epochs": 30}, "metrics": ["accuracy", "f1", "loss"]}),
    "layers-standard": ("images.npz", {
        "model": {"layers": _EVERY_LAYER}, "optimizer": {"type": "sgd", "momentum": 0.5},
        "stop": {"epochs": 6},
    }),
    "layers-high": ("images.npz", {
        "model": {"layers": _EVERY_LAYER, "initializer": "he"}, "optimizer": "rmsprop", "precision": "high",
        "stop": {"epochs": 6, "patience": 3},
    }),
    "regression": ("prices.csv", {
        "model": {"layers": _NARROW}, "optimizer": {"type": "adagrad", "learning_rate": 0.1},
        "schedule": {"type": "step", "every": 2}, "validation": {"type": "k_fold", "folds": 2},
        "assignment": "consistent_hashing", "storage": "reed_solomon", "stop": {"epochs": 3},
    }),
    "binary": ("rings.csv", {
        "model": {"layers": _NARROW, "loss": "binary_cross_entropy"}, "precision": "high",
        "optimizer": {"type": "adam", "learning_rate": 0.03}, "stop": {"epochs": 5, "target": 0.99},
    }),
}  # fmt: skip
_DIVERGING = {"optimizer": {"type": "sgd", "learning_rate": 900}, "tau": 0.1, "stop": {"epochs": 4}}
_UNFINISHED = {"name": "unfinished", "batch_size": 8, "stop": {"epochs": 130}}

# Where the release defines what it stores. The keys are those of STORED in tests/release/stored.py.
_STORED = {
    "charter": "actors.home:Charter",
    "key": "actors.home:KeyFile",
    "network.json": "pouw_ray.daemon:Link",
    "history.bin": "pouw_ray.result.history_file:Dossier",
    "model metadata": "pouw_ray.model_file:_Metadata",
    "job memo": "pouw_ray.submission:Memo",
    "task definition": "chain.task.definition:TaskDefinition",
    "replica G": "actors.replica.chain_store:GENESIS",
    "replica B": "actors.replica.chain_store:BLOCKS",
    "replica D": "actors.replica.chain_store:CHANGES",
    "replica I": "actors.replica.chain_store:HEIGHTS",
    "replica F": "actors.replica.chain_store:FINAL_HEIGHT",
    "replica c": "chain.ledger.state:COINS",
    "replica t": "chain.ledger.state:TICKETS",
    "replica o": "chain.ledger.state:OPEN_TASKS",
    "replica x": "chain.ledger.state:CLOSED_TASKS",
    "replica r": "chain.ledger.state:REVIEWS",
    "replica s": "chain.ledger.state:STAMPS",
    "replica h": "chain.ledger.state:HEAD",
    "participant W": "actors.participant.wallet:_PENDING",
    "participant L": "actors.participant.role:_SESSIONS",
    "participant S~": "builtins:int",
    "client J": "actors.client.jobs:JOBS",
    "client F": "actors.client.jobs:FRAGMENTS",
    "client E": "actors.client.jobs:TEST_FRAGMENTS",
    "client T": "actors.client.jobs:TRAININGS",
    "client H": "actors.client.jobs:SLOTS",
    "client M": "actors.client.jobs:MODELS",
    "miner SP": "actors.miner.session:Place",
    "miner SRM": "actors.miner.log:ItRes",
    "miner SRS": "actors.miner.trainer:Saved",
    "supervisor SP": "actors.supervisor.agreement:Pledge",
    "supervisor SM": "actors.supervisor.custody:Manifest",
    "supervisor SD": "builtins:bytes",
    "supervisor SH": "actors.supervisor.custody:Slot",
    "supervisor SK": tuple[int, int],
    "verifier V": "actors.verifier.role:_LAST_VOTE",
    "evaluator S": "actors.evaluator:Report",
}


def write_data(folder):
    folder.mkdir()
    dice, noise = random.Random(0), np.random.default_rng(0)
    parcels, prices, rings = ["kilometres,grams,carrier,arrival"], ["rooms,area,price"], ["x,y,ring"]
    for _ in range(400):
        kilometres, carrier = dice.randint(1, 2_000), dice.choice(["air", "rail", "road"])
        days = kilometres // {"air": 1_200, "rail": 700, "road": 400}[carrier]
        grams = dice.randint(50, 9_000) if dice.random() < 0.9 else ""
        parcels.append(f"{kilometres},{grams},{carrier},{('early', 'on time', 'late')[min(days, 2)]}")
        rooms, area = dice.randint(1, 6), dice.uniform(20, 200)
        prices.append(f"{rooms},{area:.1f},{9 * rooms + 2.5 * area + dice.gauss(0, 10):.2f}")
        x, y = dice.gauss(0, 1), dice.gauss(0, 1)
        rings.append(f"{x:.3f},{y:.3f},{'outer' if x * x + y * y > 1.4 else 'inner'}")
    for name, lines in (("parcels", parcels), ("prices", prices), ("rings", rings)):
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    brightness = noise.integers(4, size=400)
    images = noise.integers(8, size=(400, 8, 8)) + 3 * brightness[:, None, None]
    np.savez(folder / "images.npz", x=images.astype(np.uint8), y=brightness)


def submit(network, data, settings, **options):
    dataset = pouw_ray.Dataset.read(Path("data", data))
    return network.submit(dataset, pouw_ray.Task.from_dict(settings), **options)


def keep_result(network, name, **options):
    data, settings = _TASKS[name]
    result = submit(network, data, settings | {"name": name}, **options).result(timeout=300)
    result.save(Path("results", name))
    return result.to_dict()


def make_finished_home():
    address = pouw_ray.Wallet.create(surface.WALLET, "finished", surface.PASSPHRASE)
    with pouw_ray.Network.start(3, home="finished", roles={"miner-2": "free-rider"}) as network:
        assert keep_result(network, "conviction")["slashed"], "the cheater was not convicted"
    with pouw_ray.Network.start(3, home="finished") as network:
        network.wallet().send(address, 500)
        keep_result(network, "binary", miners=2, wallet=network.wallet(surface.WALLET, surface.PASSPHRASE))
        for name in ("layers-standard", "layers-high", "regression"):
            keep_result(network, name, miners=2)
        assert submit(network, "prices.csv", _DIVERGING, miners=2).wait(300)["outcome"] == "diverged"


def make_unfinished_home():
    """Returns the job's last status. Every node is frozen before any is killed, as in a power cut."""
    with pouw_ray.Network.start(2, home="unfinished", detached=True) as network:
        ray = psutil.Process(json.loads(Path("unfinished/network.json").read_text())["pid"])
        job = submit(network, "parcels.csv", _UNFINISHED)
        wait_until(lambda: any(it["iterations"] and not it["is_standing"] for it in network.chain.tasks()))
        status, processes = job.status(), [ray, *ray.children(recursive=True)]
        nodes = [psutil.Process(node["pid"]) for node in network.status()["nodes"]]
        for node in nodes:
            node.suspend()
    for process in (*processes, *nodes):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    (task,) = (it for it in pouw_ray.Chain.open("unfinished").tasks() if not it["is_standing"])
    assert task["phase"] == "training", "the task ended before it could be interrupted"
    return status


def describe_result(name):
    """Writes the release's predictions beside the result: as printed, and as raw floats."""
    from chain.work.engine import predict
    from pouw_ray.data import read_features
    from pouw_ray.model_file import read_model_file

    folder, data = Path("results", name), Path("data", _TASKS[name][0])
    model, layout = read_model_file(folder / "model.safetensors")
    folder.with_suffix(".csv").write_text(pouw("predict", folder, data).stdout)
    folder.with_suffix(".floats").write_bytes(predict(model, read_features(data, layout)).tobytes())
    audit = pouw_json("audit", folder, data, "--home", "finished")
    return {"data": data.name, "task": _TASKS[name][1], "audit": audit}


def describe_surface(task_id):
    scratch, data = Path(tempfile.mkdtemp(dir=".")), Path("data/parcels.csv")
    home = shutil.copytree("finished", scratch / "home")
    routes = ["/", "/?from=2", "/blocks/2", "/tasks", "/tasks?page=1", f"/tasks/{task_id}", "/nodes?page=1"]
    printed = surface.run_local_commands("results/conviction", data, scratch)
    printed |= surface.run_network_commands(home, task_id, data, scratch)
    printed["demo"] = pouw_json("demo", "--out", scratch / "demo")
    return {
        "python": surface.describe_python(),
        "commands": surface.describe_commands(),
        "routes": list(surface.fetch_pages(home, routes)),
        "json": {command: surface.list_keys(value) for command, value in sorted(printed.items())},
    }


def describe_stored():
    found = {name: resolve_name(it) if isinstance(it, str) else it for name, it in _STORED.items()}
    # A table tells its type only through its decoder.
    return describe_layouts(
        {name: it._decode.__self__.type if hasattr(it, "prefix") else it for name, it in found.items()}
    )


def pack(archive, *folders):
    """Logs and the address of a dead Ray are left out, since they tell of the machine."""

    def choose(entry):
        entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", _DATE_SECONDS
        return None if Path(entry.name).name in ("log", "ray.log", "network.json") else entry

    with tarfile.open(archive, "w:xz", preset=9) as tar:
        for folder in folders:
            tar.add(folder, filter=choose)


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def make(checkout, out):
    assert Path(pouw_ray.__file__).is_relative_to(checkout), "this is not the release's code"
    write_json(out / "layouts.json", describe_stored())
    write_data(Path("data"))
    make_finished_home()
    status = make_unfinished_home()
    results = {name: describe_result(name) for name in _TASKS}
    homes = {name: surface.read_home(name) for name in ("finished", "unfinished")}
    write_json(Path("printed.json"), {"homes": homes, "results": results, "unfinished job": status})
    pack(out / "stored.tar.xz", "printed.json", "data", "results", "finished", "unfinished")
    write_json(out / "surface.json", describe_surface(results["conviction"]["audit"]["task_id"]))
    # cheater.py imports private names.
    shutil.copytree(
        checkout / "examples", out / "examples", ignore=shutil.ignore_patterns("cheater.py", "*.yaml")
    )


def main():
    """Starts itself again in an empty folder, with the release first on the path and the clock set back."""
    checkout, out = (Path(argument).resolve() for argument in sys.argv[1:])
    if Path("sitecustomize.py").exists():
        make(checkout, out)
        return
    out.mkdir(parents=True)
    # After a failure it is left behind, with the nodes' logs.
    scratch = tempfile.mkdtemp(prefix="pouw-fixtures-")
    Path(scratch, "sitecustomize.py").write_text(_CLOCK.format(int(time.time()) - _DATE_SECONDS))
    path = os.pathsep.join(map(str, (scratch, checkout, Path(__file__).parents[2])))
    command = [sys.executable, "-m", __spec__.name, checkout, out]
    subprocess.run(command, cwd=scratch, env=os.environ | {"PYTHONPATH": path}, check=True)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
