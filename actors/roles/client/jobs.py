"""What the client's agent stores about a task, and what it tells its owner."""

from typing import Literal

from chain.codec import Record
from chain.crypto.signed import Signed
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.types.transactions import PayForTask, TransactionBody
from chain.storage import Table
from chain.task.history.slots import Slot
from chain.task.history.task_state import TaskState
from chain.work import Model


class JobRecord(Record, frozen=True):
    """A job: one task that the owner has ordered, as its agent stores it.

    The job's key never changes. Its task ID is that of `payment`, and so changes if it is paid for again.
    """

    key: bytes
    order: PayForTask
    # The owner's own notes, such as its labels. They never go to another node.
    memo: bytes
    submitted_ms: int
    payment: Signed[TransactionBody] | None = None
    # A higher bid, which takes the payment's place if it lands before the task has workers.
    raised: Signed[TransactionBody] | None = None
    wants_revoke: bool = False
    error: str = ""
    # Set once the task is closed and all that it yields is stored.
    record: TaskRecord | None = None

    @property
    def is_over(self) -> bool:
        return self.record is not None or bool(self.error)


class TrainingSummary(Record, frozen=True):
    """A running summary of a task's history."""

    slots: int = 0
    task_state: TaskState | None = None
    loss: float | None = None
    accuracy: float | None = None


class HandOverRecord(Record, frozen=True):
    """The seating for which a job's data was handed over. After a fork or an upgrade it may have another."""

    task_id: bytes
    session: bytes
    custodians: tuple[bytes, ...]

    @staticmethod
    def of(task: TaskRecord) -> "HandOverRecord":
        return HandOverRecord(task.id, task.assignment.session if task.assignment else b"", task.custodians)


class JobStatus(Record, frozen=True):
    """How far a job has come, as its agent reports it to the owner."""

    key: bytes
    task_id: bytes | None
    # Not paid for yet; paid for; closed, with its result still to be fetched; or finished, well or not.
    state: Literal["waiting", "posted", "delivering", "over"]
    error: str
    task: TaskRecord | None
    training: TrainingSummary
    height: int
    # The IDs under which upgrades interrupted it, oldest first.
    former_task_ids: tuple[bytes, ...]
    # Whether others hold all that the task needs, so that the agent may stop until it wants the result.
    is_handed_over: bool = False


JOBS = Table(b"J", JobRecord)
# The IDs that a job had before upgrades interrupted it.
FORMER_TASK_IDS = Table(b"P", tuple[bytes, ...])
# The version of the rules that a finished job ran under. A release that knew only the first stored none.
JOB_VERSIONS = Table(b"V", int)
# The jobs whose owner has asked that training end.
STOPPED_JOBS = Table(b"X", bool)
HAND_OVERS = Table(b"O", HandOverRecord)
FRAGMENTS = Table(b"F", tuple[bytes, ...])
# All that is kept of a job's data once it has given a model. Its report shows how the model did on them.
TEST_FRAGMENTS = Table(b"E", tuple[bytes, ...])
# These three are filed by session, since a fork can seat a task anew.
TRAININGS = Table(b"T", TrainingSummary)
SLOTS = Table(b"H", Slot)
MODELS = Table(b"M", Model)
