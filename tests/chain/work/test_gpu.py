"""What can be shown without a GPU. With one, every test that takes the `backend` fixture runs on it too."""

import ctypes
import shutil
import subprocess
from importlib import metadata

import numpy as np
import pytest
import torch

from chain.work.backends import Backend, report_backends
from chain.work.backends.gpu import GpuBackend
from chain.work.backends.gpu_kernels import OPTIONS, SOURCE, THREADS_PER_BLOCK
from chain.work.backends.self_test import CHECKS
from chain.work.model.backend_choice import get_backend
from tests.chain.work.golden import CONFIGS, compute_all, compute_hashes

# Threads run last to first, so that a kernel which relied on their order would fail.
HOST_SOURCE = f"""
#define __global__
static struct {{ int x; }} blockIdx, threadIdx, blockDim = {{{THREADS_PER_BLOCK}}};
{SOURCE}
#define EACH_THREAD for (blockIdx.x = blocks; blockIdx.x--;) for (threadIdx.x = blockDim.x; threadIdx.x--;)
extern "C" void run_accumulate(int blocks, float* a, float* b, int* c, float d, float e, int f) {{
    EACH_THREAD accumulate(a, b, c, d, e, f);
}}
extern "C" void run_pack(int blocks, float* a, int* b, int* c, unsigned int* d, float e, int f) {{
    EACH_THREAD pack(a, b, c, d, e, f);
}}
"""


@pytest.fixture(scope="module")
def host_library(tmp_path_factory):
    if shutil.which("c++") is None:
        pytest.skip("no C++ compiler to build the CUDA source as host code")
    path = tmp_path_factory.mktemp("kernels") / "kernels.so"
    command = ["c++", "-x", "c++", "-", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-o", path]
    subprocess.run(command, input=HOST_SOURCE, text=True, check=True)
    return ctypes.CDLL(path)


@pytest.fixture
def gpu_on_host(host_library, monkeypatch):
    """The GPU back end's own code on CPU tensors, with torch._int_mm held to its limits on CUDA."""

    def launch(name, blocks, arguments):
        values = [
            ctypes.c_void_p(each.data_ptr())
            if torch.is_tensor(each)
            else np.ctypeslib.as_ctypes_type(each.dtype)(each.item())
            for each in arguments
        ]
        getattr(host_library, f"run_{name}")(blocks, *values)

    def int_mm(a, b):
        assert a.dtype == b.dtype == torch.int8
        assert a.shape[0] > 16 and a.shape[1] % 8 == 0 and b.shape[1] % 8 == 0
        assert a.is_contiguous() and b.T.is_contiguous()
        return (a.double() @ b.double()).int()

    monkeypatch.setattr(torch, "_int_mm", int_mm)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield GpuBackend(torch.device("cpu"), launch)
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def nvrtc():
    try:
        files = metadata.files("nvidia-cuda-nvrtc")
    except metadata.PackageNotFoundError:
        pytest.skip("nvidia-cuda-nvrtc is not installed")
    builtins, compiler = (
        next(file.locate() for file in files if file.name.startswith(prefix))
        for prefix in ("libnvrtc-builtins.so", "libnvrtc.so")
    )
    ctypes.CDLL(builtins)
    return ctypes.CDLL(compiler)


def compile_to_ptx(nvrtc, options):
    program, size = ctypes.c_void_p(), ctypes.c_size_t()

    def fetch(what):
        assert getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size)) == 0
        text = ctypes.create_string_buffer(size.value)
        assert getattr(nvrtc, f"nvrtcGet{what}")(program, text) == 0
        return text.value.decode()

    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), SOURCE.encode(), b"kernels.cu", 0, None, None) == 0
    try:
        words = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
        assert nvrtc.nvrtcCompileProgram(program, len(options), words) == 0, fetch("ProgramLog")
        return fetch("PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_the_kernels_compile_with_nothing_fused_or_flushed(nvrtc, architecture):
    # CuPy adds -ftz=true to whatever options it is given.
    ptx = compile_to_ptx(nvrtc, [*OPTIONS, "-ftz=true", f"--gpu-architecture={architecture}"])
    assert ".entry accumulate(" in ptx
    assert ".entry pack(" in ptx
    arithmetic = {
        word
        for word in ptx.split()
        if word.endswith(".f32") and word[:3] in ("add", "sub", "mul", "fma", "mad")
    }
    assert arithmetic == {"add.rn.f32", "mul.rn.f32"}


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.name)
def test_on_the_host_it_passes_the_self_test(gpu_on_host, check):
    assert check.digest(gpu_on_host) == check.known_digest


def test_on_the_host_it_gives_the_committed_hashes(gpu_on_host, golden_hashes):
    assert compute_all(gpu_on_host) == golden_hashes


@pytest.mark.parametrize("count", [1, THREADS_PER_BLOCK, THREADS_PER_BLOCK + 1, 5000])
@pytest.mark.parametrize("tau", [1e-9, 1.0, 1e9])
def test_on_the_host_the_kernels_match_the_reference_and_stay_in_bounds(gpu_on_host, count, tau):
    residual, direction = np.random.default_rng(count).standard_normal((2, count + 300), np.float32)
    residual[::5], direction[::5] = tau, 0
    ours = torch.tensor(residual)
    found = gpu_on_host.drain(ours[:count], torch.tensor(direction)[:count], 0.7, tau)
    assert found == Backend().drain(residual[:count], direction[:count], 0.7, tau)
    assert ours.numpy().tobytes() == residual.tobytes()


def test_on_a_device_the_kernels_follow_torchs_current_stream(golden_hashes):
    report = report_backends()[0]
    if not report.available:
        pytest.skip(f"gpu: {report.reason}")
    with torch.cuda.stream(torch.cuda.Stream()):
        assert compute_hashes(CONFIGS["wide"], get_backend("gpu")) == golden_hashes["wide"]
