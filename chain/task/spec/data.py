"""From the client's rows to fragments, and from revealed fragments to batches."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from chain.codec import Hash, Record
from chain.crypto.hashes import hash_bulk, hash_of, permutation
from chain.errors import Reason, require
from chain.task.spec.definition import MAX_BATCHES, DataDeclaration, TaskDefinition, held_out_batches
from chain.work import ReadWeight, Rows, Scaling, check_rows, fit_scaling, measure_lengths, read_no_weight

# Fifty fragments let the test fraction be met to a point or two.
FRAGMENTS_WANTED = 50
# Rows of tokens are sorted by length within stretches of this many batches.
SORTED_BATCHES = 16
_ELEMENTS: dict[str, Literal["uint8", "int32", "float32"]] = {"uint8": "uint8", "int32": "int32"}


class DataManifest(Record, frozen=True, dict=True):
    """A digest of a task's training data: the scaling fitted to it, and the hash of each batch.

    Every slot's seal covers its hash, so a verifier can check one batch without having the rest.
    """

    scaling: Scaling
    batch_hashes: Annotated[tuple[Hash, ...], Meta(max_length=MAX_BATCHES)]

    @cached_property
    def hash(self) -> bytes:
        return hash_of("manifest", self)


def encode_rows(rows: Rows) -> bytes:
    features = rows.features.astype(rows.features.dtype.newbyteorder("<"), copy=False)
    return features.tobytes() + rows.targets.astype(rows.targets.dtype.newbyteorder("<")).tobytes()


def decode_rows(definition: TaskDefinition, data: bytes) -> Rows:
    count, rest = divmod(len(data), definition.row_bytes)
    require(count > 0 and rest == 0, Reason.BAD_FRAGMENT, "not a whole number of rows")
    config, boundary = definition.config, len(data) - 4 * count
    element = np.dtype(definition.data.element).newbyteorder("<")
    features = np.frombuffer(memoryview(data)[:boundary], element).reshape(count, *config.input_shape)
    targets = np.frombuffer(data[boundary:], "<i4" if config.classes else "<f4")
    usable = (targets >= 0) & (targets < config.classes) if config.classes else np.isfinite(targets)
    require(usable.all(), Reason.BAD_FRAGMENT, "a target is out of range")
    require(element.kind != "f" or not np.isinf(features).any(), Reason.BAD_FRAGMENT, "a feature is infinite")
    if config.graph_model:
        check_rows(config, Rows(features, targets))
    return Rows(features, targets)


def cut_fragments(rows: Rows, shuffle_seed: bytes) -> tuple[DataDeclaration, tuple[bytes, ...]]:
    """Shuffle the client's rows and cut them into fragments, whose hashes go on the chain.

    Whole fragments become the test part. Real files are often sorted by label, so without the shuffle it
    could miss whole classes.
    """
    order = np.array(permutation(len(rows), shuffle_seed), dtype=np.int64)
    size = max(len(rows) // FRAGMENTS_WANTED, 1)
    fragments = tuple(encode_rows(rows[order[start : start + size]]) for start in range(0, len(rows), size))
    hashes = tuple(map(hash_bulk, fragments))
    element = _ELEMENTS.get(rows.features.dtype.name, "float32")
    return DataDeclaration(len(rows), element, size, hashes), fragments


class DataSplit:
    """Which of a task's fragments are for training and which for testing (the paper's "Data preparation").

    The seed is a block hash that the client could not foresee. So the client cannot pick a test set that
    makes good models look bad ("Client uses a test set from another distribution").
    """

    def __init__(self, definition: TaskDefinition, seed: bytes) -> None:
        self._definition = definition
        order = permutation(len(definition.data.fragment_hashes), hash_of("split", seed))
        self.training = order[: -definition.test_fragments]
        self.test = order[-definition.test_fragments :]
        self.training_rows = sum(map(self._count_rows, self.training))
        self.batch_count = -(-self.training_rows // definition.batch_size)

    def count_batch_rows(self, batch: int) -> int:
        return min(self._definition.batch_size, self.training_rows - batch * self._definition.batch_size)

    def open_fragments(self, indices: Sequence[int], fragments: Sequence[bytes]) -> Rows:
        """Check revealed fragments against the task's hashes, and join their rows."""
        require(len(fragments) == len(indices), Reason.BAD_FRAGMENT, "fragments are missing")
        parts = []
        for index, fragment in zip(indices, fragments, strict=True):
            matches = hash_bulk(fragment) == self._definition.data.fragment_hashes[index]
            require(matches, Reason.BAD_FRAGMENT, f"fragment {index} does not match its hash")
            parts.append(decode_rows(self._definition, fragment))
            require(len(parts[-1]) == self._count_rows(index), Reason.BAD_FRAGMENT, "wrong number of rows")
        return Rows(np.concatenate([p.features for p in parts]), np.concatenate([p.targets for p in parts]))

    def _count_rows(self, fragment: int) -> int:
        data = self._definition.data
        return min(data.fragment_rows, data.rows - fragment * data.fragment_rows)


class TrainingData:
    """The training part of a task's data, checked against the chain's hashes and cut into batches."""

    def __init__(
        self,
        definition: TaskDefinition,
        split: DataSplit,
        fragments: Sequence[bytes],
        read_weight: ReadWeight = read_no_weight,
    ) -> None:
        """`read_weight` gives a graph's base weights, which whoever computes on this data needs with it."""
        rows, size = split.open_fragments(split.training, fragments), definition.batch_size
        self.read_weight = read_weight
        self._held_out = held_out_batches(definition.validation, split.batch_count)
        if definition.config.has_tokens:
            rows = _sort_by_length(rows, size, self._held_out)
        self.batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        # Validation batches come last, and stay out of the scaling of the model that is delivered.
        trained = rows[: len(self.delivered_run_batches) * size]
        hashes = tuple(hash_bulk(encode_rows(batch)) for batch in self.batches)
        self.manifest = DataManifest(fit_scaling(definition.config, trained), hashes)

    def validation_batches(self, run: int) -> list[Rows]:
        return [self.batches[batch] for batch in self._held_out[run]]

    @property
    def delivered_run_batches(self) -> list[Rows]:
        """The batches that the last run trains on. That run's model is the one delivered."""
        return self.batches[: len(self.batches) - len(self._held_out[-1])]


def _sort_by_length(rows: Rows, batch_size: int, held_out: Sequence[range]) -> Rows:
    """Put rows of similar length into one batch, since a step is padded to its longest row.

    No stretch crosses the edge of a validation part, which would otherwise get the longest rows. The sort is
    stable, and the manifest's hashes certify its result.
    """
    batches = np.arange(len(rows)) // batch_size
    edges = sorted({edge for held in held_out for edge in (held.start, held.stop)})
    parts = np.searchsorted(edges, batches, side="right")
    return rows[np.lexsort((measure_lengths(rows.features), batches // SORTED_BATCHES, parts))]
