"""A network that is started by a thread which then ends, as in Streamlit, within a Jupyter kernel."""

import psutil
import pytest

from tests.pouw_ray.processes import list_living, wait_until

pytestmark = [pytest.mark.ray, pytest.mark.slow]

START = """
from concurrent.futures import ThreadPoolExecutor
import pouw_ray as pouw

with ThreadPoolExecutor(1) as pool:
    network = pool.submit(pouw.Network.start).result()
"""
TRAIN = """
job = network.submit(pouw.Dataset.digits(), pouw.Task.from_dict({"stop": {"epochs": 2}}))
job.wait(on_status=lambda status: print(status["phase"], flush=True))
"""
FINISH = """
assert job.result().test_metrics["accuracy"] > 0.5
assert all(node["is_up"] and not node["faults"] for node in network.status()["nodes"])
"""


def test_a_network_outlives_its_thread_and_an_interrupted_cell_and_ends_with_the_kernel(pytestconfig):
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import start_new_kernel

    kernel, client = start_new_kernel(cwd=str(pytestconfig.rootpath))
    interrupts = [kernel.interrupt_kernel]

    def run(cell, on_output=lambda message: None):
        reply = client.execute_interactive(cell, timeout=200, output_hook=on_output, stop_on_error=False)
        return reply["content"].get("ename"), reply["content"].get("evalue")

    def interrupt_once(message):
        if message["msg_type"] == "stream" and message["content"]["name"] == "stdout" and interrupts:
            interrupts.pop()()

    try:
        assert run(START) == (None, None)
        assert run(TRAIN, interrupt_once)[0] == "KeyboardInterrupt"
        assert run(FINISH) == (None, None)
        family = psutil.Process(kernel.provisioner.pid).children(recursive=True)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel()
    assert len(family) > 16
    wait_until(lambda: not list_living(family), 30)
