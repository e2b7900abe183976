"""What a finished task had to move between sites, by its history and the chain. No gateway is asked.

| Kind | Size | Read by the sites of |
|---|---|---|
| weights | the base weights in float32 | every seat, and the verifiers of the task's blocks |
| training data | its rows | miners, supervisors and evaluators |
| test data | its rows | evaluators |
| messages | each as the history holds it | miners, supervisors, evaluators and the client |
| history | the slots without their messages | the same |
| model | the result's file | the client |
| evidence | a miner's state and batch | its auditor, or the verifiers who approved its block |
| chain | each block with its approval | everyone but its miner |

All else is overhead: headers, TLS, votes, heartbeats, gossip's offers, the standing task's messages, blocks
that lost, and copies kept for an absent client.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from actors.roles.replica import queries
from benchmarks.sites.needs import Delivery
from chain.codec import encode
from chain.ledger.types.block import VerifiedBlock
from chain.ledger.types.task_record import TaskRecord
from chain.task.history.events import AuditReport
from chain.task.history.slots import Slot
from chain.task.spec.data import DataSplit
from chain.task.spec.definition import TaskDefinition
from pouw_ray.ledger import open_home
from pouw_ray.result.history_file import HISTORY_FILE_NAME, decode_history


def _count_evidence_bytes(definition: TaskDefinition) -> int:
    """For each weight an int8 tally, and the residual and the optimiser's averages in float32."""
    config = definition.config
    state = config.parameter_count * (1 + 4 + 4 * config.optimizer.average_count)
    return state + definition.batch_size * definition.row_bytes


class _Survey:
    def __init__(self, task: TaskRecord, owners: Mapping[bytes, str]) -> None:
        self._task, self._owners = task, owners
        self._client = self._find_sites([task.client])

    def _find_sites(self, nodes: Iterable[bytes]) -> frozenset[str]:
        return frozenset(self._owners[node] for node in nodes)

    def _find_seated(self, *roles: str) -> frozenset[str]:
        return self._find_sites(seat.node for seat in self._task.seats if seat.role in roles)

    def _find_approvers(self, stored: VerifiedBlock) -> frozenset[str]:
        return self._find_sites(it.signer for it in stored.approval)

    def list_inputs(self, blocks: list[VerifiedBlock]) -> Iterator[Delivery]:
        task, client, definition = self._task, self._client, self._task.terms.definition
        if model := definition.config.graph_model:
            computing = self._find_sites(seat.node for seat in task.seats).union(
                *(self._find_approvers(it) for it in blocks if it.block.work.task == task.id)
            )
            sizes = {it.hash: 4 * it.count for it in model.checked_graph.weights}
            yield Delivery("weights", sum(sizes.values()), client, computing)
        rows = DataSplit(definition, task.terms.seed).training_rows
        readers = self._find_seated("miner", "supervisor", "evaluator")
        yield Delivery("training data", rows * definition.row_bytes, client, readers)
        test_bytes = (definition.data.rows - rows) * definition.row_bytes
        yield Delivery("test data", test_bytes, client, self._find_seated("evaluator"))

    def list_outputs(self, slots: Iterable[Slot], model_bytes: int) -> Iterator[Delivery]:
        readers = self._find_seated("miner", "supervisor", "evaluator") | self._client
        for slot in slots:
            rest = len(encode(slot))
            for message in slot.body.messages:
                rest -= (size := len(encode(message)))
                yield Delivery("messages", size, self._find_sites([message.signed.signer]), readers)
            yield Delivery("history", rest, self._find_seated("supervisor"), readers)
        yield Delivery("model", model_bytes, self._find_seated("evaluator"), self._client)

    def list_evidence(
        self, slots: Iterable[Slot], blocks: list[VerifiedBlock], standing: TaskDefinition
    ) -> Iterator[Delivery]:
        """An iteration that both is audited and wins a block counts once."""
        size = _count_evidence_bytes(self._task.terms.definition)
        sources: dict[bytes, tuple[int, bytes]] = {}
        readers = defaultdict[bytes, frozenset[str]](frozenset)
        for slot in slots:
            sources |= {entry.message: (size, entry.miner) for entry in slot.summary.entries}
            for event in slot.body.events:
                if isinstance(event.body, AuditReport):
                    readers[event.body.message] |= self._find_sites([event.signer])
        for stored in blocks:
            lucky = stored.block.work.lucky
            sources.setdefault(lucky.id, (_count_evidence_bytes(standing), lucky.signer))
            readers[lucky.id] |= self._find_approvers(stored)
        for message, sites in readers.items():
            size, miner = sources[message]
            yield Delivery("evidence", size, self._find_sites([miner]), sites)

    def list_blocks(self, blocks: list[VerifiedBlock]) -> Iterator[Delivery]:
        everyone = frozenset(self._owners.values())
        for stored in blocks:
            yield Delivery("chain", len(encode(stored)), self._find_sites([stored.block.miner]), everyone)


def list_deliveries(homes: Mapping[str, Path], client: str, result: Path, height: int) -> list[Delivery]:
    """The sites must have stopped. The chain is read from the first home, up to `height`."""
    history = decode_history((result / HISTORY_FILE_NAME).read_bytes())[1]
    readers = {site: open_home(home) for site, home in homes.items()}
    ledger = next(iter(readers.values()))
    tasks, blocks = ledger.query(queries.query_tasks), ledger.query(queries.query_blocks, 1, height)
    task = next(it for it in tasks if it.id == history.assignment.task)
    standing = next(it.definition for it in tasks if it.is_standing and it.definition)
    owners = {node: site for site, reader in readers.items() for node in reader.read_nodes().values()}
    survey = _Survey(task, owners | {task.client: client})
    return [
        *survey.list_inputs(blocks),
        *survey.list_outputs(history.slots, (result / "model.safetensors").stat().st_size),
        *survey.list_evidence(history.slots, blocks, standing),
        *survey.list_blocks(blocks),
    ]
