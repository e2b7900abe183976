"""From the settings of a task with a pretrained model to its graph, its data and its definition."""

import copy
import math
from dataclasses import replace as replace_fields

import numpy as np
from msgspec.structs import replace

from chain.codec import encode
from chain.crypto.hashes import hash_bulk, hash_of
from chain.task.spec.data import cut_fragments
from chain.task.spec.definition import PPM, Holdout, KFold
from chain.work import (
    GRAPH_ARITHMETIC,
    Adam,
    AdamW,
    Graph,
    GraphCosts,
    GraphModel,
    Optimizer,
    Sgd,
    TrainingConfig,
    WarmupLinear,
    WeightGroup,
    check_graph,
    measure_lengths,
)
from pouw_ray.data import Dataset
from pouw_ray.errors import InputError
from pouw_ray.models.lowering import LoweredModule
from pouw_ray.pretrained import defaults
from pouw_ray.pretrained.auto_model import open_published
from pouw_ray.pretrained.description import encode_description
from pouw_ray.pretrained.hub import find_model
from pouw_ray.pretrained.own_module import open_module, pack_unused
from pouw_ray.pretrained.pilot import Pilot
from pouw_ray.pretrained.provenance import GROUPS, ROW_DIGESTS, UNUSED_TENSORS, Provenance, digest_rows
from pouw_ray.pretrained.published import PublishedTensors, describe_base_model
from pouw_ray.pretrained.trainable import Trainable
from pouw_ray.task.defaults import choose_batch_size
from pouw_ray.task.memory import check_memory, estimate_memory
from pouw_ray.task.order import Circumstances, DefinedTask, Pace, check_decoded, make_definition
from pouw_ray.task.settings import LoraKeys, Settings

# The client holds a weight as torch's tensor, as bytes, and as the pilot's operand.
_CLIENT_BYTES_PER_WEIGHT = 12
# Beyond this, a graph is checked for few rows from the start, since the usual number could pass its limits.
_HUGE_MODEL = 300_000_000


def define_fine_tuning(
    settings: Settings, dataset: Dataset, miners: int | None, seed: int, where: Circumstances
) -> DefinedTask:
    trainable = _open_model(settings, dataset, seed, where)
    where.on_progress("turning the model into a graph", 0, 0)
    most_rows = defaults.STEP_ROWS if trainable.count_weights() < _HUGE_MODEL else defaults.FEWEST_STEP_ROWS
    lowered = trainable.lower(settings.top.batch_size or most_rows)
    graph, pace = _choose_pace(settings, trainable, lowered.graph, miners, where.available_miners)
    config = _make_config(settings, trainable, graph, pace)
    provenance, attachments = _record_provenance(trainable, lowered, seed)
    description = encode_description(trainable.layout, provenance)
    config = replace(config, layers=(replace(_get_model(config), description_hash=hash_bulk(description)),))
    if not settings.has_name and provenance.base_model:
        settings = replace_fields(
            settings, top=replace(settings.top, name=provenance.base_model.title[-100:])
        )
    shuffle_seed = hash_of("shuffle", seed)
    data, fragments = cut_fragments(trainable.rows, shuffle_seed)
    definition = check_decoded(make_definition(settings, config, data, pace))
    if where.checks_memory:
        needed = estimate_memory(definition, replayers=1, with_network=where.starts_network)
        check_memory(
            needed, "training this model", "lower batch_size or max_length, or choose a smaller model"
        )
    config = _run_pilot(settings, config, trainable, lowered, where)
    pace = pace._replace(step_seconds=_time_step(trainable, _get_model(config).costs, graph.input.max_rows))
    definition = check_decoded(make_definition(settings, config, data, pace))
    blobs = lowered.weights | {hash_bulk(data): data for data in (description, *attachments.values())}
    return DefinedTask(
        definition, fragments, shuffle_seed, trainable.layout, trainable.notes, provenance, blobs
    )


def _open_model(settings: Settings, dataset: Dataset, seed: int, where: Circumstances) -> Trainable:
    keys = settings.model
    if settings.module is not None:
        trainable, most = open_module(settings.module, dataset), defaults.MOST_TRAINED_IN_FULL_OF_A_MODULE
    else:
        published = find_model(keys.pretrained or "", keys.revision)
        if keys.revision and not published.revision:
            raise InputError(
                f"{settings.source}: {keys.pretrained} is a folder, which has no revision; remove it"
            )
        count = sum(map(math.prod, PublishedTensors(published).shapes.values()))
        check_memory(count * _CLIENT_BYTES_PER_WEIGHT, f"loading {published.name}", "choose a smaller model")
        where.on_progress("reading the model and the data", 0, 0)
        trainable, most = (
            open_published(published, dataset, keys.max_length, seed),
            defaults.MOST_TRAINED_IN_FULL,
        )
    lora = settings.lora or LoraKeys(rank=None if trainable.count_weights(only_trained=True) > most else 0)
    rank = defaults.LORA_RANK if lora.rank is None else lora.rank
    if rank:
        if settings.module is not None:
            trainable.wrapper = copy.deepcopy(trainable.wrapper)
        trainable.add_adapters(rank, lora.alpha or rank * defaults.LORA_ALPHA_PER_RANK, lora.targets, seed)
    return trainable


def _choose_pace(
    settings: Settings, trainable: Trainable, graph: Graph, miners: int | None, available: int
) -> tuple[Graph, Pace]:
    """Also returns the graph for just as many rows as a step has, since its costs are those of its most."""
    top, validation = settings.top, settings.validation
    rows = math.ceil(len(trainable.rows) * (1 - top.test_fraction))
    if top.batch_size is None:
        most = min(graph.input.max_rows, choose_batch_size(rows, validation, miners or 2))
        graph = _shrink_step(trainable, graph, most)
    step_rows = graph.input.max_rows
    step_seconds = _time_step(trainable, check_graph(graph), step_rows)
    held_share = validation.fraction_ppm / PPM if isinstance(validation, Holdout) else 0
    steps = math.ceil(rows * (1 - held_share) / step_rows)
    miners = miners or defaults.choose_miners(steps, available)
    staleness = defaults.choose_staleness(trainable.count_weights(only_trained=True))
    batches = top.batches_per_iteration or defaults.choose_batches_per_iteration(
        steps, step_seconds, miners, staleness
    )
    is_module = trainable.published is None
    epochs = settings.stop.epochs or defaults.choose_epochs(
        steps, step_seconds, trainable.is_language_model, is_module
    )
    runs = validation.folds if isinstance(validation, KFold) else 1
    return graph, Pace(miners, step_rows * batches, epochs, steps * epochs * runs, step_seconds)


def _shrink_step(trainable: Trainable, graph: Graph, rows: int) -> Graph:
    while True:
        graph = replace(graph, input=replace(graph.input, max_rows=rows))
        costs = check_graph(graph)
        one_row = check_graph(replace(graph, input=replace(graph.input, max_rows=1)))
        is_light = costs.peak_bytes - one_row.peak_bytes <= defaults.STEP_BYTES
        is_quick = _time_step(trainable, costs, rows) <= defaults.STEP_SECONDS
        if (is_light and is_quick) or rows // 2 < defaults.FEWEST_STEP_ROWS:
            return graph
        rows //= 2


def _time_step(trainable: Trainable, costs: GraphCosts, rows: int) -> float:
    """Rows of similar length share a batch, so a step is little longer than the mean row."""
    length = math.ceil(np.mean(measure_lengths(trainable.rows.features))) if trainable.has_tokens else 0
    return costs.operations(rows, length) / defaults.OPERATIONS_PER_SECOND


def _make_config(settings: Settings, trainable: Trainable, graph: Graph, pace: Pace) -> TrainingConfig:
    top, classes, costs = settings.top, len(trainable.layout.labels or ()), check_graph(graph)
    if classes > 2 and costs.output_shape[1:] == (1,):
        raise InputError(
            f"the model gives one value, but the target has {classes} classes; set kind to regression"
        )
    optimizer = _choose_optimizer(settings, trainable)
    has_new_head = trainable.published and trainable.head and isinstance(optimizer, Adam | AdamW)
    head_rate = settings.model.head_learning_rate or (
        defaults.choose_head_rate(trainable.measure_head_input()) if has_new_head else optimizer.learning_rate
    )
    groups = tuple(
        WeightGroup(head_rate / optimizer.learning_rate if head else 1.0, decays) for head, decays in GROUPS
    )
    norm = defaults.MAX_GRADIENT_NORM if top.max_gradient_norm is None else top.max_gradient_norm
    is_binary = classes == 2 and costs.output_shape[1:] == (1,)
    loss = "binary_cross_entropy" if is_binary else "cross_entropy" if classes else "mean_squared_error"
    staleness = defaults.choose_staleness(trainable.count_weights(only_trained=True))
    tau = defaults.choose_tau(pace.steps / pace.miners, pace.batch_size // graph.input.max_rows, staleness)
    config = TrainingConfig(
        input_shape=trainable.rows.features.shape[1:],
        classes=classes,
        layers=(GraphModel(encode(graph), groups, graph.input.max_rows, norm or None),),
        loss=settings.model.loss or ("next_token" if trainable.is_language_model else loss),  # type: ignore[arg-type]
        initializer=settings.model.initializer,
        optimizer=optimizer,
        schedule=settings.schedule or WarmupLinear(defaults.WARMUP),
        tau=tau if top.tau == "auto" else top.tau,
        precision=top.precision,
        arithmetic=GRAPH_ARITHMETIC,
    )
    config.check()
    return config


def _choose_optimizer(settings: Settings, trainable: Trainable) -> Optimizer:
    optimizer = settings.optimizer or AdamW(
        beta1=defaults.BETA1, beta2=defaults.BETA2, weight_decay=defaults.WEIGHT_DECAY
    )
    if settings.has_learning_rate or not isinstance(optimizer, Adam | AdamW):
        return optimizer
    if trainable.published is None:
        rate = defaults.choose_module_rate(trainable.count_weights(only_trained=True))
    else:
        has_adapters = trainable.adapters is not None
        rate = defaults.choose_rate(trainable.count_weights(), has_adapters, trainable.is_language_model)
    return replace(optimizer, learning_rate=rate)


def _run_pilot(
    settings: Settings,
    config: TrainingConfig,
    trainable: Trainable,
    lowered: LoweredModule,
    where: Circumstances,
) -> TrainingConfig:
    model, optimizer = _get_model(config), config.optimizer
    needs_gradient = settings.top.tau == "auto" and isinstance(optimizer, Sgd)
    if config.precision == "high" and not needs_gradient:
        return config
    where.on_progress("choosing the precision", 0, 0)
    pilot = Pilot(config, model.checked_graph, lowered.weights.__getitem__, trainable.rows)
    if needs_gradient:
        # Adam's steps are near 1 for every weight, but those of SGD are as long as the gradient.
        length = min(pilot.measure_gradient(), model.max_gradient_norm or math.inf)
        config = replace(config, tau=max(config.tau * length / math.sqrt(config.parameter_count), 1e-12))
    if config.precision == "high":
        return config
    return replace(config, layers=(replace(model, graph=encode(pilot.choose_precision(where.on_progress))),))


def _get_model(config: TrainingConfig) -> GraphModel:
    if config.graph_model is None:
        raise ValueError("a pretrained model is always a graph")
    return config.graph_model


def _record_provenance(
    trainable: Trainable, lowered: LoweredModule, seed: int
) -> tuple[Provenance, dict[str, bytes]]:
    """Also returns the attachments, which the provenance names by their hashes."""
    published, model = trainable.published, trainable.wrapper.model
    attachments = {ROW_DIGESTS: digest_rows(trainable.rows)}
    if published:
        attachments |= published.read_small_files()
    else:
        attachments[UNUSED_TENSORS] = pack_unused(model, {name for names in lowered.names for name in names})
    provenance = Provenance(
        base_model=describe_base_model(published) if published else None,
        preprocessing=trainable.preprocessing,
        seed=seed,
        weights=trainable.trace_origins(lowered),
        adapters=trainable.adapters,
        target_units=trainable.target_units,
        attachments={name: hash_bulk(data) for name, data in attachments.items()},
    )
    return provenance, attachments
