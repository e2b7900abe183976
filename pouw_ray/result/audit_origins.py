"""The part of an audit that only a pretrained model needs: that it began as that model, and saw that data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import asdict

from chain.work import ReadWeight, Rows
from pouw_ray.data import Dataset
from pouw_ray.pretrained.hub import PublishedModel
from pouw_ray.pretrained.inputs import Prepared, prepare_again
from pouw_ray.pretrained.provenance import ROW_DIGEST_BYTES, ROW_DIGESTS, Own, Published, Seeded, digest_rows
from pouw_ray.pretrained.published import PublishedTensors, describe_base_model
from pouw_ray.pretrained.tuned import TunedModel, WrongBaseModel
from pouw_ray.result.audit_failure import AuditFailed, expect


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
    rows = _read_rows_again(tuned, data_path, labels)
    found = {"base_model": None, "graph_disagreement": None, "weights": _count_origins(tuned)}
    if published is None:
        return read_weight, rows, found

    from pouw_ray.result.audit_graph import check_graph_is_model

    shares = check_graph_is_model(tuned, published, read_weight, rows.features)
    return read_weight, rows, {**found, **shares, **_check_files(tuned, published)}


def _count_origins(tuned: TunedModel) -> dict[str, Any]:
    named = [it for it in tuned.provenance.weights if it.names]
    return {
        "published": sum(isinstance(it.source, Published) for it in named),
        "seeded": [it.names[0] for it in named if isinstance(it.source, Seeded)],
        "own": [it.names[0] for it in named if isinstance(it.source, Own)],
        "constants": len(tuned.provenance.weights) - len(named),
    }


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
    files, recorded = published.read_small_files(), tuned.read_small_files()
    _expect_same_files(files, recorded, published)


def _check_files(tuned: TunedModel, published: PublishedModel) -> dict[str, Any]:
    """This comes last, since a file's hash cannot tell which weight differs."""
    found, recorded = describe_base_model(published), tuned.provenance.base_model
    _expect_same_files(found.files, recorded.files if recorded else {}, published)
    return {
        "base_model": {"name": found.name, "revision": found.revision},
        "checked_against_hub": found.revision is not None and found == recorded,
    }


def _expect_same_files(
    found: Mapping[str, object], recorded: Mapping[str, object], published: PublishedModel
) -> None:
    """Also a file that only one side has, since a tokenizer without its settings is another tokenizer."""
    for name in sorted({*found, *recorded}):
        is_same = found.get(name) == recorded.get(name)
        expect(is_same, f"{name} of {published.name} is not the one that the task started from")


def _read_rows_again(tuned: TunedModel, path: Path, labels: Path | None) -> Rows:
    """Names the first row that differs. The caller checks all of them against the chain's hashes."""
    prepared = None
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
    if prepared:
        _compare_records(tuned, prepared)
    return rows


def _compare_records(tuned: TunedModel, prepared: Prepared) -> None:
    """Predictions and exports go by fields that have no part in making the rows, such as the labels."""
    for what, recorded, found in (
        ("preprocessing", tuned.provenance.preprocessing, prepared.preprocessing),
        ("layout", tuned.layout, prepared.dataset.layout),
    ):
        for key, value in asdict(found).items():
            expect(
                getattr(recorded, key) == value, f"'{key}' in the result's {what} is not what the data gives"
            )
