"""The part of an audit that only a pretrained model needs: that it began as that model, and saw that data."""

from pathlib import Path
from typing import Any

import numpy as np

from chain.work import ReadWeight, Rows
from pouw_ray.data import Dataset
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.inputs import prepare_again
from pouw_ray.pretrained.provenance import ROW_DIGEST_BYTES, ROW_DIGESTS, Own, Published, Seeded, digest_rows
from pouw_ray.pretrained.published import PublishedTensors
from pouw_ray.pretrained.tuned import TunedModel, WrongBaseModel
from pouw_ray.result.audit_failure import AuditFailed, expect

# Of the outputs' size. Rounding to 16 bits makes them differ by far less.
_MOST_DISAGREEMENT = 0.05


def check_origins(
    tuned: TunedModel, summary: dict[str, Any], base_model: str | None, data_path: Path, labels: Path | None
) -> tuple[ReadWeight, Rows, dict[str, Any]]:
    """Returns the weights and the rows, each made again from its source, and what the audit says of those."""
    for key, value in tuned.provenance.describe().items():
        expect(summary.get(key) == value, f"'{key}' in result.json is not what the model's file says")
    published = tuned.find_base_model(base_model)
    try:
        read_weight = tuned.open_weights(published)
    except WrongBaseModel as error:
        raise AuditFailed(str(error)) from None
    if published:
        _compare_with_published(tuned, published)
    rows, origins = _read_rows_again(tuned, data_path, labels), tuned.provenance.weights
    return (
        read_weight,
        rows,
        {
            "graph_disagreement": published and _compare_outputs(tuned, published, read_weight, rows),
            "base_model": published and {"name": published.name, "revision": published.revision},
            "weights": {
                "published": sum(isinstance(it.source, Published) for it in origins),
                "seeded": [it.names[0] for it in origins if it.names and isinstance(it.source, Seeded)],
                "own": [it.names[0] for it in origins if it.names and isinstance(it.source, Own)],
                "constants": sum(not it.names for it in origins),
            },
        },
    )


def _compare_with_published(tuned: TunedModel, published: PublishedModel) -> None:
    """Otherwise a client could pass a changed weight off as its own, or bring a tokenizer of its own."""
    shapes = PublishedTensors(published).shapes
    for weight, origin in tuned.origins:
        for name in origin.names if isinstance(origin.source, Own) else ():
            # A model that is published without a head lacks the first part of each name.
            is_published = weight.shape in (shapes.get(name), shapes.get(name.partition(".")[2]))
            expect(
                not is_published, f"the base weight {name} is the client's own, not that of {published.name}"
            )
    files = published.read_small_files()
    for name, data in tuned.read_small_files().items():
        expect(
            files.get(name) == data, f"{name} of {published.name} is not the one that the task started from"
        )


def _compare_outputs(
    tuned: TunedModel, published: PublishedModel, read: ReadWeight, rows: Rows
) -> float | None:
    from pouw_ray.pretrained.comparison import measure_disagreement

    share = measure_disagreement(tuned, published, read, rows.features)
    if share is not None and not share <= _MOST_DISAGREEMENT:
        raise AuditFailed(f"the task's graph is not {published.name}: their outputs differ by {share:.0%}")
    return share


def _read_rows_again(tuned: TunedModel, path: Path, labels: Path | None) -> Rows:
    """Names the first row that differs. The caller checks all of them against the chain's hashes."""
    if preprocessing := tuned.provenance.preprocessing:
        with tuned.unpack_small_files() as folder:
            prepared = prepare_again(preprocessing, folder, path)
        rows, show = prepared.dataset.rows, prepared.samples
    else:
        dataset, show = Dataset.read_like(path, tuned.layout, labels), None
        rows = Rows(dataset.raw_features, dataset.rows.targets)
    found, recorded = (
        np.frombuffer(digests, f"S{ROW_DIGEST_BYTES}", len(digests) // ROW_DIGEST_BYTES)
        for digests in (digest_rows(rows), tuned.read_attachment(ROW_DIGESTS))
    )
    finding, shared = "the data is not the data that the task declared", min(len(found), len(recorded))
    changed = np.flatnonzero(found[:shared] != recorded[:shared]).tolist()
    if changed:
        sample = f" ({show(changed[0])[:60]!r})" if show else ""
        others = f", and so do {len(changed) - 1:,} more" * (len(changed) > 1)
        raise AuditFailed(f"{finding}: row {changed[0] + 1:,}{sample} differs{others}")
    expect(len(found) == len(recorded), f"{finding}: it has {len(found):,} rows, not {len(recorded):,}")
    return rows
