from types import SimpleNamespace

import pytest

from actors.runtime.home import Home
from pouw_ray.hosting.launching import _warn_of_shared_home

MOUNTS = [("/", "ext4"), ("users", "autofs"), ("users", "nfs4"), ("users/ann/scratch", "xfs")]


@pytest.mark.parametrize(
    ("path", "is_remote"),
    [
        ("users/ann/home", True),
        ("link/home", True),
        ("users2/home", False),
        ("users/ann/scratch/home", False),
    ],
)
def test_a_home_on_nfs_gets_a_warning(tmp_path, monkeypatch, caplog, path, is_remote):
    mounts = [SimpleNamespace(mountpoint=str(tmp_path / place), fstype=kind) for place, kind in MOUNTS]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)
    (tmp_path / "link").symlink_to(tmp_path / "users")
    _warn_of_shared_home(Home(tmp_path / path))
    assert ("(nfs4), but LMDB stores must not be on NFS" in caplog.text) == is_remote
