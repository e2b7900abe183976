"""Turn a user's texts or images into the rows that one pretrained model takes.

`pouw_ray.data.raw` has read the data. Start at `preparing.py`, which asks `model_folder.py` what the model
is, and hands the data on:

- `classifying.py` tokenises texts that have a target, and `language.py` those for a language model, with
  `chat.py` for conversations. `tokens.py` chooses the rows' width and pads them.
- `pixels.py` opens and resizes images.

A `Preprocessing` (`preprocessing.py`) records how that was done. It travels with the result, so that an audit
makes the same rows again, and a prediction makes rows like them.
"""

from pouw_ray.data.raw import is_raw_input
from pouw_ray.pretrained.inputs.model_folder import open_image_processor, open_tokenizer
from pouw_ray.pretrained.inputs.preparing import (
    Prepared,
    Queries,
    prepare_again,
    prepare_inputs,
    prepare_queries,
)
from pouw_ray.pretrained.inputs.preprocessing import Preprocessing

__all__ = [
    "Prepared",
    "Preprocessing",
    "Queries",
    "is_raw_input",
    "open_image_processor",
    "open_tokenizer",
    "prepare_again",
    "prepare_inputs",
    "prepare_queries",
]
