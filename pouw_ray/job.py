"""A task that has been handed to the network."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from actors.cluster.errors import ClusterError
from actors.roles.catalogue import GATEWAY, find_role
from actors.roles.client.jobs import JobStatus
from actors.roles.client.role import Client
from actors.roles.miner.role import Miner
from actors.roles.replica import queries
from actors.roles.replica.activity import BlockActivity
from chain.codec import decode
from chain.errors import Invalid
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.versions import RULEBOOK
from chain.task.spec.definition import KFold, TaskDefinition
from chain.task.spec.schedule import count_paid_iterations, count_planned_iterations
from chain.work import explain_divergence
from pouw_ray.errors import PouwError, TaskFailed
from pouw_ray.errors.translation import translated
from pouw_ray.formatting.descriptions import NodeNamer, describe_course, name_wallet
from pouw_ray.formatting.gateway import ask_gateway
from pouw_ray.formatting.money import to_atoms, to_coins
from pouw_ray.formatting.sites import describe_transfers
from pouw_ray.result.report.page import ReportExtras
from pouw_ray.result.result import Result, assemble_result
from pouw_ray.task.submission import decode_memo
from pouw_ray.wallet import POLL_SECONDS

if TYPE_CHECKING:
    from actors.cluster.deployment import Deployment

P = ParamSpec("P")
T = TypeVar("T")

_HEALTH_SECONDS = 5.0
_RESTART_SECONDS = 30
_DELIVERY_SECONDS = 120
_RESULT_KINDS = ("ModelDelivery", "SlotData", "WeightData")
_FAILURES = {
    "expired": "too few workers joined it in time; its fee was refunded, less the burn",
    "stalled": "its workers stopped making progress; only the burn and recorded work were charged for",
    "revoked": "it was revoked; its fee was refunded, less the burn",
    "interrupted": "an upgrade ended it while it was being revoked or stopped; recorded work was paid for",
    "malformed": "its definition was malformed; its fee was confiscated",
    "data_mismatch": "its supervisors found that its training data did not match its hashes; "
    "its fee was refunded, less the burn",
    "test_mismatch": "its test data did not match its hashes; the workers were paid for their iterations",
    "test_withheld": "its test data never reached the evaluators; the workers were paid for their iterations",
    "history_withheld": "its supervisors never gave the evaluators its history; "
    "they were not paid, and the miners were",
    "unevaluated": "the evaluators did not agree; the workers were paid for their iterations",
}
# Before there were contracts, nothing was burnt, and a committee's word was enough.
_FAILURES_WITHOUT_CONTRACT = {
    "expired": "too few workers joined it in time; its fee was refunded",
    "stalled": "its workers stopped making progress; its fee was refunded",
    "revoked": "it was revoked; its fee was refunded",
    "data_mismatch": "its training data did not match its hashes; its fee was confiscated",
}


class Job:
    """A task that you have submitted: follow it, take it back, stop it, or fetch its result.

    Get one from `Network.submit` or `Network.job`. The task goes on when this program ends.
    """

    def __init__(self, deployment: "Deployment", agent: str, key: bytes) -> None:
        self._deployment, self._agent, self._key = deployment, agent, key
        self.id = key.hex()
        self._name: str | None = None

    def __repr__(self) -> str:
        return f"<Job {self.id[:12]}>"

    def _read(self, method: Callable[Concatenate[Client, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Ray starts a dead agent again, and it has lost nothing, so a read is worth repeating."""
        deadline = time.monotonic() + _RESTART_SECONDS
        while True:
            try:
                return self._deployment.call(self._agent, method, *args, **kwargs)
            except ClusterError:
                if time.monotonic() > deadline or not self._deployment.is_up():
                    raise
            time.sleep(5 * POLL_SECONDS)

    @translated()
    def status(self) -> dict[str, Any]:
        """Its `phase` and its progress so far, as a dict that is ready for JSON."""
        status = self._read(Client.read_status, self._key)
        if self._name is None:
            self._name = decode(
                TaskDefinition,
                self._read(Client.read_job, self._key).order.definition,
            ).name
        gateway = ask_gateway(self._deployment) if status.state != "over" and self._is_on_site else None
        return {
            "id": self.id,
            "name": self._name,
            "wallet": name_wallet(self._agent),
            **_describe_status(status),
            "transfers": describe_transfers(gateway) if gateway else None,
        }

    @cached_property
    def _is_on_site(self) -> bool:
        return GATEWAY in self._deployment.read_nodes()

    def _list_ids(self) -> list[str]:
        status = self.status()
        return [self.id, *filter(None, [status["task_id"]]), *status["former_task_ids"]]

    @translated()
    def revoke(self) -> None:
        """Ask for the fee back, less the burn. That works only until workers are seated."""
        self._deployment.call(self._agent, Client.revoke, self._key)

    @translated()
    def stop(self) -> None:
        """Ask that training end now. Only the recorded work is paid, and `result` gives the model so far.

        It does not wait. A task that has no workers yet is revoked instead, and gives no model.
        """
        self._deployment.call(self._agent, Client.stop, self._key)

    @translated()
    def repost(self, fee: float) -> None:
        """Offer a higher fee for a task that has no workers yet. Each offer has its own burn."""
        self._deployment.call(self._agent, Client.repost, self._key, to_atoms(fee))

    def wait(
        self, timeout: float | None = None, on_status: Callable[[dict[str, Any]], object] | None = None
    ) -> dict[str, Any]:
        """Wait until the task ends, and return its last status. `on_status` sees each one on the way.

        After `timeout` seconds it raises TimeoutError, and the task goes on.
        """
        started = checked = moved = time.monotonic()
        progress = None
        while True:
            status = self.status()
            if progress != (latest := _measure_progress(status)):
                progress, moved = latest, time.monotonic()
            if status["phase"] == "delivering" and time.monotonic() > moved + _DELIVERY_SECONDS:
                raise PouwError("its supervisors or evaluators do not answer; ask again once they are up")
            if on_status:
                on_status(status)
            if status["phase"] in ("done", "failed"):
                return status
            if timeout is not None and time.monotonic() > started + timeout:
                raise TimeoutError(f"after {timeout:g} s the task is still in the phase '{status['phase']}'")
            if time.monotonic() > checked + _HEALTH_SECONDS:
                self._check_stores()
                checked = time.monotonic()
            # Each question takes CPU time that the miners may share.
            time.sleep((5 if status["phase"] == "training" else 2) * POLL_SECONDS)

    def _check_stores(self) -> None:
        """The protocol gets over a failed node. But a full disk fails them all, and needs a person."""
        health = self._deployment.check_health(self._deployment.read_nodes(), seconds=0.2)
        errors = {name: its.error for name, its in health.items() if its and its.error}
        for role in ("replica", "miner", "supervisor"):
            failing = [name for name in errors if find_role(name) == role]
            if 2 * len(failing) > sum(find_role(name) == role for name in health):
                raise PouwError(f"most {role}s are failing, {failing[0]} with: {errors[failing[0]]}")

    @translated()
    def result(
        self, timeout: float | None = None, on_status: Callable[[dict[str, Any]], object] | None = None
    ) -> Result:
        """Wait for the model. Raises TaskFailed if the task ended without one."""
        self.wait(timeout, on_status)
        deployment = self._deployment
        job = self._read(Client.read_job, self._key)
        task = job.record
        model = self._read(Client.read_model, task.terms.session) if task and task.conclusion else None
        if task is None or model is None:
            raise TaskFailed(f"the task gave no model: {self._explain(task) if task else job.error}")
        slots = self._read(Client.read_slots, task.terms.session)
        namer = NodeNamer.read(deployment)
        memo = decode_memo(job.memo)
        rules = RULEBOOK.find(self._read(Client.read_rules_version, self._key))
        extras, backends = self._fetch_extras(task), self._ask_backends(task)
        return assemble_result(deployment.genesis, rules, namer, task, slots, model, memo, extras, backends)

    def _ask_backends(self, task: TaskRecord) -> dict[str, list[str]]:
        """By the miners' own word, since all back ends give the same bits. Only this site's can be asked."""
        seated = {seat.node for seat in task.seats if seat.role == "miner"}
        miners = [name for name, node in self._deployment.read_nodes().items() if node in seated]
        answers = self._deployment.ask_each(miners, Miner.list_backends, task.id)
        return {name: list(answers[name]) for name in miners if answers.get(name)}

    def _read_weight(self, weight_hash: bytes) -> Any:
        """From the agent's own files if they are on this machine, which saves a copy."""
        with suppress(KeyError, OSError):
            return self._deployment.home.open_weights().read(weight_hash)
        return self._read(Client.read_weight, weight_hash)

    def _fetch_extras(self, task: TaskRecord) -> ReportExtras:
        """A report can do without them, and says so."""
        fragments: tuple[bytes, ...] = ()
        activity: list[BlockActivity] = []
        with suppress(ClusterError, Invalid):
            fragments = self._deployment.call(self._agent, Client.read_test_fragments, self._key)
        with suppress(ClusterError, Invalid):
            activity = self._deployment.query(queries.query_activity, task.id)
        return ReportExtras(fragments, activity, self._read_weight)

    def _explain(self, task: TaskRecord) -> str:
        if task.outcome != "diverged":
            return (_FAILURES | ({} if task.contract else _FAILURES_WITHOUT_CONTRACT))[task.outcome]
        slots = self._read(Client.read_slots, task.terms.session)
        claims = [it.signed for slot in slots for it in slot.body.messages if it.signed.body.divergence]
        last = slots[-1].task_state
        code = next(
            it.body.divergence
            for it in claims
            if it.body.run == last.run and not last.find_offence(it.signer)
        )
        return f"{explain_divergence(code)} (only the iterations done were charged for)"


def _measure_progress(status: dict[str, Any]) -> tuple[object, ...]:
    """A large model on a slow link is no failure, for as long as its bytes keep coming."""
    downloads = status["transfers"]["downloads"] if status["transfers"] else ()
    arrived = [it["received_bytes"] for it in downloads if it["kind"] in _RESULT_KINDS]
    return status["phase"], status["iterations"], arrived


def _describe_status(status: JobStatus) -> dict[str, Any]:
    task, task_state = status.task, status.training.task_state
    definition = task.definition if task else None
    phase: str = "paused" if task and task.is_paused else task.phase if task else status.state
    if status.state in ("delivering", "over"):
        has_model = task is not None and task.outcome == "evaluated"
        phase = "delivering" if status.state == "delivering" else "done" if has_model else "failed"
    folds = definition.validation.folds if definition and isinstance(definition.validation, KFold) else 0
    assignment = task.assignment if task else None
    is_classifier = definition is not None and definition.config.classes > 0
    return {
        "task_id": status.task_id.hex() if status.task_id else None,
        "former_task_ids": [task_id.hex() for task_id in status.former_task_ids],
        "phase": phase,
        "outcome": (task.outcome or None) if task else None,
        "error": status.error or None,
        "fee": to_coins(task.fee_atoms) if task else None,
        "run": assignment.find_fold(task_state.run) + 1 if assignment and task_state else 1,
        "runs": folds + 1,
        "epoch": task_state.epochs_done if task_state else 0,
        "epochs": definition.stop.epochs if definition else None,
        "iterations": task_state.recorded if task_state else 0,
        "planned_iterations": count_planned_iterations(assignment) if assignment else None,
        "paid_iterations": count_paid_iterations(assignment) if assignment else None,
        "assurance": definition.assurance if definition else None,
        **describe_course(task_state),
        "loss": status.training.loss,
        "accuracy": status.training.accuracy if is_classifier else None,
        "validation": {definition.metrics[0]: task_state.validation}
        if definition and task_state and task_state.validation is not None
        else {},
        "blocks": task.blocks if task else 0,
        "audits": task_state.audits if task_state else 0,
        "height": status.height,
        "handed_over": status.is_handed_over,
    }
