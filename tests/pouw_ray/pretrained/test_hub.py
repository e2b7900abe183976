"""Finding a model. The hub here is a server of the test's own, on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from huggingface_hub import constants

from pouw_ray.errors import InputError
from pouw_ray.pretrained import hub

COMMIT = "ab" * 20
REFUSALS = {"gated": (403, "GatedRepo"), "absent": (404, "RepoNotFound"), "young": (404, "RevisionNotFound")}


class Refusing(BaseHTTPRequestHandler):
    def do_GET(self):
        status, code = next((answer for name, answer in REFUSALS.items() if name in self.path), (404, ""))
        self.send_response(status)
        self.send_header("X-Error-Code", code)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "cache"
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("team/gated", "is gated; accept its terms"),
        ("team/absent", "the hub gives no such model; check the name"),
        ("team/young", "has no revision 'v2'"),
        ("./no/such/folder", "is not a model's folder"),
    ],
)
def test_a_refusal_comes_with_its_cure(name, problem):
    with pytest.raises(InputError, match=problem):
        hub.find_model(name, "v2")


def test_offline_only_the_cache_serves(cache, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="the hub cannot be reached; connect"):
        hub.find_model("team/kept")
    snapshot = cache / "models--team--kept" / "snapshots" / COMMIT
    snapshot.mkdir(parents=True)
    (snapshot.parents[1] / "refs").mkdir()
    (snapshot.parents[1] / "refs" / "main").write_text(COMMIT)
    for name in ("config.json", "model.safetensors"):
        (snapshot / name).touch()
    assert hub.find_model("team/kept") == hub.PublishedModel("team/kept", COMMIT, snapshot)


def test_only_safetensors_are_read(tmp_path):
    for name in ("config.json", "pytorch_model.bin"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="has no model.safetensors"):
        hub.find_model(str(tmp_path))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(hub, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'pouw-ray\[transformers\]'"):
        hub.find_model("team/kept")
