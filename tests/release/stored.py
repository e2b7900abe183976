"""Today's type for each thing that is stored. When a class moves or is renamed, only this file changes."""

from actors.roles.client import jobs
from actors.roles.escrow import custodian
from actors.roles.evaluator import StoredConclusion
from actors.roles.gateway import bans, body_store, own_record, site_table, stored_status
from actors.roles.miner.log import ItRes
from actors.roles.miner.session import HistoryCursor
from actors.roles.miner.trainer import SavedState
from actors.roles.participant.role import _SESSIONS, SESSION_PREFIX
from actors.roles.participant.tickets import _EXITS
from actors.roles.participant.wallet import _PENDING
from actors.roles.replica import chain_store, history_sync, snapshot_download, snapshot_sync, snapshots
from actors.roles.replica.double_votes import SEEN_VOTES
from actors.roles.supervisor.agreement import VoteState
from actors.roles.supervisor.notary import NotarisedSlot
from actors.roles.supervisor.stores import DataManifest, Slot
from actors.roles.verifier.role import _LAST_VOTE
from actors.runtime.home import Charter, KeyFile, SiteSettings
from chain.ledger.state.tables import LEDGER_TABLES
from chain.ledger.types.transactions import Accuse
from chain.ledger.versions import RULEBOOK
from chain.storage import Table
from chain.task.spec.definition import TaskDefinition
from pouw_ray.hosting.daemon import DaemonInfo
from pouw_ray.models.model_file import _Metadata
from pouw_ray.task.submission import JobMemo

_SESSION_ID_BYTES = 32
_GATEWAY_MODULES = (bans, body_store, own_record, site_table, stored_status)
_FIRST_RULES = RULEBOOK.find(1)


def _name_tables(role, tables):
    # A table tells its type only through its decoder.
    return {
        f"{role} {it.prefix.decode()}": it._decode.__self__.type for it in tables if isinstance(it, Table)
    }


# A table is named by its role and its prefix. In those that begin with S, a session's ID follows the S.
STORED = {
    "charter": Charter,
    "key": KeyFile,
    "site": SiteSettings,
    "network.json": DaemonInfo,
    "history.bin": _FIRST_RULES.history_type,
    "model metadata": _Metadata,
    "job memo": JobMemo,
    "task definition": TaskDefinition,
    **_name_tables("replica", [*LEDGER_TABLES, *vars(chain_store).values(), SEEN_VOTES]),
    **_name_tables("replica", [*vars(snapshots).values(), snapshot_download.PROGRESS]),
    **_name_tables("replica", [snapshot_sync.INVITED, history_sync.CURSOR]),
    **_name_tables("participant", [_PENDING, _SESSIONS, _EXITS]),
    **_name_tables("client", vars(jobs).values()),
    **_name_tables("verifier", [_LAST_VOTE]),
    **_name_tables("evaluator", vars(custodian).values()),
    **_name_tables("gateway", [it for module in _GATEWAY_MODULES for it in vars(module).values()]),
    "replica B": _FIRST_RULES.block_type,
    "participant S~": int,
    "miner K": tuple[str, ...],
    "miner SP": HistoryCursor,
    "miner SRM": ItRes,
    "miner SRS": SavedState,
    "supervisor N": NotarisedSlot,
    "supervisor SP": VoteState,
    "supervisor SM": DataManifest,
    "supervisor SD": bytes,
    "supervisor SH": Slot,
    "supervisor SK": tuple[int, int],
    "verifier SA": Accuse,
    "evaluator S": StoredConclusion,
}


def find_table(role, key):
    """The name in STORED of the table that a key in a role's store belongs to."""
    if key.startswith(SESSION_PREFIX):
        key = SESSION_PREFIX + key[len(SESSION_PREFIX) + _SESSION_ID_BYTES :]
    spelt = (f"{role} ".encode() + key, b"participant " + key)
    fitting = [name for name in STORED if any(it.startswith(name.encode()) for it in spelt)]
    assert fitting, f"no table of a {role} holds the key {key!r}"
    return max(fitting, key=lambda name: len(name.partition(" ")[2]))
