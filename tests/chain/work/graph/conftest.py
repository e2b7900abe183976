import pytest
import torch

from chain.work import get_backend, report_backends
from chain.work.backends.gpu import GpuBackend


@pytest.fixture(scope="session")
def backends():
    """The reference first. The last is the GPU's code on CPU tensors, where graphs launch no kernel."""
    names = [report.name for report in report_backends() if report.available][::-1]
    return [*map(get_backend, names), GpuBackend(torch.device("cpu"), None)]
