"""Moving a graph's base weights by hash: from the client to the supervisors, and on to all who compute."""

from collections.abc import Sequence

from actors.core import wire
from actors.core.context import Context
from chain.crypto.hashes import as_number, hash_bulk
from chain.ledger.types.task_record import TaskRecord

# One request asks for about this much, so that a large model does not arrive all at once.
_REQUEST_BYTES = 64 << 20
_BYTES_PER_MS = 20_000


def _list_missing(context: Context, task: TaskRecord) -> dict[bytes, int]:
    """The size of each weight that this machine lacks, by its hash."""
    model = task.definition.config.graph_model if task.definition else None
    weights = model.checked_graph.weights if model else ()
    return {it.hash: 4 * it.count for it in weights if not context.weights.has(it.hash)}


def fetch_weights(context: Context, task: TaskRecord, sources: Sequence[bytes]) -> bool:
    """Whether all of a task's weights are here. Call it until they are, and it asks the sources in turn."""
    missing = _list_missing(context, task)
    if not missing:
        return True
    # Roles of one machine begin at different places, so that each finds most of them fetched by the others.
    start = as_number(context.node) % len(task.terms.definition.config.weight_hashes)
    ranked = task.terms.definition.config.weight_hashes
    wanted, size = list[bytes](), 0
    for weight_hash in (*ranked[start:], *ranked[:start]):
        if weight_hash in missing and size < _REQUEST_BYTES:
            wanted.append(weight_hash)
            size += missing[weight_hash]
    # The next request goes once the last one is answered in full, or else when it has timed out.
    is_awaited = bool(context.wanted_weights.intersection(missing))
    turn = context.throttle(("weights", task.id), context.params.probe_ms + size // _BYTES_PER_MS)
    if turn or not is_awaited:
        context.wanted_weights.update(wanted)
        context.send([sources[max(turn - 1, 0) % len(sources)]], wire.WantWeights(task.id, tuple(wanted)))
    return False


def take_weight(context: Context, data: bytes) -> None:
    weight_hash = hash_bulk(data)
    if weight_hash in context.wanted_weights:
        context.wanted_weights.remove(weight_hash)
        if not context.weights.has(weight_hash):
            context.weights.add(data)


def serve_weights(context: Context, task: TaskRecord, asker: bytes, hashes: Sequence[bytes]) -> None:
    """The caller has checked that `asker` may read this task. It gets no weight of any other."""
    of_task = set(task.definition.config.weight_hashes) if task.definition else set()
    size = 0
    for weight_hash in dict.fromkeys(hashes):
        if weight_hash in of_task and size < _REQUEST_BYTES and context.weights.has(weight_hash):
            data = bytes(context.weights.read(weight_hash))
            context.send([asker], wire.WeightData(data))
            size += len(data)


def have_true_sizes(context: Context, task: TaskRecord) -> bool:
    """Whether each weight's bytes fill the shape that the graph gives it. Its hash says nothing of that."""
    model = task.terms.definition.config.graph_model
    weights = model.checked_graph.weights if model else ()
    return all(len(context.weights.read(it.hash)) == 4 * it.count for it in weights)
