import shutil
import threading
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from actors.datasets import load_digits
from actors.simulator.cheaters import CHEATERS
from pouw_ray import Chain, Dataset, Task
from pouw_ray.explorer.server import Explorer
from tests.pouw_ray.pages.browser import Browser
from tests.pouw_ray.pages.hostile import LABELS, TARGET, TASK_NAME
from tests.pouw_ray.pages.runs import Run


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium is on the PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="session")
def cheated(tmp_path_factory):
    """A classifier with markup in all its text, one of whose four miners poisons it."""
    digits = load_digits()
    frame = pd.DataFrame(digits.features.reshape(len(digits), -1)).add_prefix("pixel")
    frame[TARGET] = [LABELS[digit] for digit in digits.targets]
    keys = {
        "name": TASK_NAME,
        "model": {"layers": [{"dense": {"units": 10}}]},
        "optimizer": {"type": "sgd", "learning_rate": 0.1},
        "tau": 0.05,
        "stop": {"epochs": 4},
    }
    dataset, cheaters = Dataset.from_frame(frame, TARGET), {"miner-3": CHEATERS["poisoner"]}
    return Run(tmp_path_factory.mktemp("cheated"), dataset, Task.from_dict(keys), 4, cheaters).finish()


@pytest.fixture(scope="session")
def folded(tmp_path_factory):
    """A regression in two folds. Its home is also kept as it was when `unborn`, `posted` and `midway`."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(400, 3)), columns=["a", "b", "c"])
    frame[TARGET] = 1_000 + 50 * frame["a"] + random.normal(size=400)
    keys = {"tau": 0.5, "batch_size": 8, "stop": {"epochs": 3}, "validation": {"type": "k_fold", "folds": 2}}
    run = Run(tmp_path_factory.mktemp("folded"), Dataset.from_frame(frame, TARGET), Task.from_dict(keys), 2)
    run.write_home(run.folder / "unborn")
    run.simulation.wait_until(lambda: run.simulation.records, "the task is posted")
    run.write_home(run.folder / "posted")
    run.simulation.wait_until(lambda: run.simulation.task.history, "a history is on the chain")
    run.write_home(run.folder / "midway")
    return run.finish()


@pytest.fixture
def serve():
    """Starts an explorer of a home, and gives its URL."""

    def serve(home):
        server = stack.enter_context(Explorer(Chain.open(home), port=0))
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(server.shutdown)
        return server.url

    with ExitStack() as stack:
        yield serve
