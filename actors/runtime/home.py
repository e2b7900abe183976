"""A home: the folder that holds a network's genesis block, and each node's key, store and log."""

import fcntl
import secrets
import time
from pathlib import Path
from typing import IO, TypeVar

import psutil
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from actors.core.links import Address
from actors.core.wire import Checkpoint
from actors.roles.gateway.identity import GatewayConfig
from actors.runtime.files import write_atomically
from actors.runtime.weights import WeightFolder
from chain.codec import Record, check_version, decode, encode
from chain.crypto.keys import Keys
from chain.errors import Invalid
from chain.ledger.types.genesis import Genesis
from chain.task.spec.pricing import TicketLimits

HOME_VERSION = 1
_NETWORK_FILE_SYSTEMS = {
    *("nfs", "nfs4", "cifs", "smb3", "afs", "ceph", "lustre", "gpfs", "beegfs"),
    *("fuse.sshfs", "fuse.glusterfs", "fuse.ceph-fuse", "fuse.gcsfuse", "fuse.s3fs", "fuse.rclone"),
}

R = TypeVar("R", bound=Record)


class HomeError(Exception):
    """The home cannot be used as it is. The message says why."""


class NodeEntry(Record, frozen=True):
    """One node in a charter: its name, such as `miner-0`, its public key, and where it lives."""

    name: str
    node: bytes
    # The address of the machine that holds its key and store.
    machine: str


class Charter(Record, frozen=True):
    """The file that says which network a home belongs to: its genesis block and its nodes."""

    genesis: Genesis
    nodes: tuple[NodeEntry, ...]


class SiteSettings(Record, frozen=True):
    """The file that makes a home one site of a network with other owners. Each start may write a new one."""

    # What its gateway binds. A site behind NAT binds nothing.
    listen: Address | None = None
    gateway: GatewayConfig = GatewayConfig()
    # That of its invite.
    checkpoint: Checkpoint | None = None
    # What its tickets state.
    limits: TicketLimits | None = None
    # How many of a machine's cores its nodes may use.
    cores: int | None = None


class KeyFile(Record, frozen=True):
    """A node's public ID, and the secret seed from which all its keys are made."""

    node: bytes
    # With a salt, the seed is encrypted under a key that scrypt derives from a passphrase.
    seed: bytes
    salt: bytes | None


def lock_folder(folder: Path, wait_seconds: float = 0) -> IO[bytes]:
    """Keep other processes out of a folder, since two that signed with one key would contradict each other.

    The lock lasts until the file is closed or its process ends, however it ends.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        file = (folder / "lock").open("ab")
    except OSError as error:
        raise HomeError(f"cannot use {folder}: {error.strerror}") from None
    deadline = time.monotonic() + wait_seconds
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            if time.monotonic() >= deadline:
                file.close()
                raise HomeError(
                    f"{folder} is in use by another network; stop it or use another home"
                ) from None
            time.sleep(0.1)
        else:
            return file


class Home:
    """The paths in a home folder, and the reading and writing of its charter and keys."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()

    def find_folder(self, name: str) -> Path:
        return self.path / "nodes" / name

    def find_store(self, name: str) -> Path:
        return self.find_folder(name) / "store"

    def find_network_file_system(self) -> str | None:
        """The kind of file system that holds the stores, if it is one that other machines serve."""
        folder = (self.path / "nodes").resolve()
        # Of mounts at one place the last counts, as when an automounter puts NFS over its own stub.
        kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
        kind = next((kinds[place] for place in (folder, *folder.parents) if place in kinds), None)
        return kind if kind in _NETWORK_FILE_SYSTEMS else None

    def open_weights(self) -> WeightFolder:
        return WeightFolder(self.path / "weights")

    def read_charter(self) -> Charter | None:
        return _read(self.path / "charter", Charter)

    def write_charter(self, charter: Charter) -> None:
        _write(self.path / "charter", charter)

    def read_site(self) -> SiteSettings | None:
        return _read(self.path / "site", SiteSettings)

    def write_site(self, settings: SiteSettings) -> None:
        _write(self.path / "site", settings)

    def list_keyed(self) -> list[str]:
        """The names of the nodes whose keys are on this machine."""
        return sorted(path.parent.name for path in (self.path / "nodes").glob("*/key"))

    def read_key_file(self, name: str) -> KeyFile | None:
        return _read(self.find_folder(name) / "key", KeyFile)

    def create_key(self, name: str, passphrase: str | None = None) -> KeyFile:
        folder, seed = self.find_folder(name), secrets.token_bytes(32)
        if (folder / "key").exists():
            raise HomeError(f"{folder / 'key'} exists already")
        node, salt = Keys(seed).node, secrets.token_bytes(16) if passphrase else None
        if passphrase and salt:
            seed = _derive_cipher(passphrase, salt).encrypt(bytes(12), seed, node)
        self.path.mkdir(parents=True, exist_ok=True, mode=0o700)
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        _write(folder / "key", KeyFile(node, seed, salt))
        return KeyFile(node, seed, salt)


def unlock(key_file: KeyFile, passphrase: str | None) -> Keys:
    if key_file.salt is None:
        return Keys(key_file.seed)
    if not passphrase:
        raise HomeError("this wallet is encrypted, and needs its passphrase")
    try:
        return Keys(
            _derive_cipher(passphrase, key_file.salt).decrypt(bytes(12), key_file.seed, key_file.node)
        )
    except InvalidTag:
        raise HomeError("the passphrase is wrong") from None


def _derive_cipher(passphrase: str, salt: bytes) -> AESGCM:
    """The salt is fresh, so each key encrypts once and its nonce may be fixed."""
    return AESGCM(Scrypt(salt, length=32, n=1 << 17, r=8, p=1).derive(passphrase.encode()))


def _write(path: Path, record: Record) -> None:
    try:
        write_atomically(path, bytes([HOME_VERSION]) + encode(record), 0o600)
    except OSError as error:
        raise HomeError(f"cannot write {path}: {error.strerror}") from None


def _read(path: Path, kind: type[R]) -> R | None:
    try:
        data = path.read_bytes()
        check_version("it", data[0] if data else 0, HOME_VERSION)
        return decode(kind, data[1:])
    except FileNotFoundError:
        return None
    except (OSError, Invalid) as error:
        raise HomeError(f"cannot read {path}: {error}") from None
