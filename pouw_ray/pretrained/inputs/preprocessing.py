"""The record of how raw data became rows."""

from typing import Literal

import msgspec

from pouw_ray.data.raw import RawLayout


class Preprocessing(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """With the model's folder, this is all that it takes to make the same rows from the same data."""

    objective: Literal["classification", "regression", "language_model"]
    modality: Literal["text", "image"]
    labels: tuple[str, ...] | None
    # The format of the data, its columns, and the user's options.
    reading: RawLayout
    # The SHA-256 of each file of the tokenizer or the image processor, by its name.
    files: dict[str, str]
    # The width of the token rows.
    max_length: int | None = None
    # Whether a classifier's rows have token types as their channel 2.
    has_token_types: bool = False
    # The template that chats were written with, if the tokenizer has none. An exported tokenizer needs it.
    chat_template: str | None = None
    # The model takes (pixel / 255 - mean) / std, for each channel.
    image_mean: tuple[float, ...] | None = None
    image_std: tuple[float, ...] | None = None
    # Channels, height and width.
    image_shape: tuple[int, ...] | None = None
    version: Literal[1] = 1
