"""Texts and images, which only a pretrained model's tokenizer or image processor can turn into rows.

Nothing here needs transformers or Pillow. `kinds.py` has what comes out, and `opening.py` picks the reader:

- `columns.py` decides which columns of a table hold the text, the target, or prompts and their answers, and
  `tables.py` reads those. `chats.py` reads the messages of one conversation.
- `prose.py` reads plain text, and tells it from a table.
- `folders.py` lists a folder of images.

Every decision is recorded in a `RawLayout`, by which an audit or a prediction reads its file.
`pouw_ray.pretrained.inputs` takes over from here.
"""

from pouw_ray.data.raw.kinds import Chats, Completions, Images, Prose, RawData, RawLayout, Texts, Turn
from pouw_ray.data.raw.opening import is_raw_input, read_raw_again, read_raw_queries, take_raw_queries

__all__ = [
    "Chats",
    "Completions",
    "Images",
    "Prose",
    "RawData",
    "RawLayout",
    "Texts",
    "Turn",
    "is_raw_input",
    "read_raw_again",
    "read_raw_queries",
    "take_raw_queries",
]
