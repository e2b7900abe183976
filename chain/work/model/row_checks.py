"""Whether some rows fit a model. They may be a stranger's, and kernels trust their shapes and indices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chain.errors import Reason, require
from chain.work.config.training_config import TrainingConfig
from chain.work.numerics.rows import Rows


def check_features(config: TrainingConfig, features: NDArray[Any]) -> None:
    types = (config.graph_model.checked_graph.input.dtype,) if config.graph_model else ("uint8", "float32")
    if features.shape[1:] != config.input_shape or features.dtype not in types:
        found = f"{features.dtype} rows of shape {features.shape[1:]}"
        detail = f"the model takes {' or '.join(types)} rows of shape {config.input_shape}, not {found}"
        require(False, Reason.BAD_FRAGMENT, detail)


def check_rows(config: TrainingConfig, rows: Rows) -> None:
    check_features(config, rows.features)
    targets = rows.targets
    require(len(rows.features) > 0, Reason.BAD_FRAGMENT, "there are no rows")
    require(targets.shape == rows.features.shape[:1], Reason.BAD_FRAGMENT, "each row needs one target")
    if config.loss == "next_token":
        ids = rows.features[:, 0]
        are_known = ids.min() >= 0 and ids.max() < config.shapes[-1][-1]
        require(are_known, Reason.BAD_FRAGMENT, "a token is not in the model's vocabulary")
    if config.classes:
        are_classes = targets.dtype.kind in "iu" and targets.min() >= 0 and targets.max() < config.classes
        require(are_classes, Reason.BAD_FRAGMENT, "a target is not one of the model's classes")
    else:
        require(np.isfinite(targets).all(), Reason.BAD_FRAGMENT, "a target is not a finite number")
