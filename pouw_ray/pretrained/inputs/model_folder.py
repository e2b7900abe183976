"""What a model's folder says about its inputs. Only data is read from it, and none of its code is run."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

from pouw_ray.data.cells import printable
from pouw_ray.errors import InputError
from pouw_ray.pretrained.extra import import_extra

_IMAGE_FILES = ("preprocessor_config.json",)
_VOCABULARIES = ("tokenizer.json", "vocab.txt", "vocab.json", "tokenizer.model", "spiece.model")
_TOKENIZER_FILES = (
    *_VOCABULARIES,
    "added_tokens.json",
    "chat_template.jinja",
    "merges.txt",
    "special_tokens_map.json",
    "tokenizer_config.json",
)
_LONGEST_ROW = 1 << 15
# These count positions from after the padding token's number, and so have two fewer than they declare.
_SHIFTED_POSITIONS = ("roberta", "xlm-roberta", "camembert", "mpnet")


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = json.loads((folder / "config.json").read_bytes())
    except (OSError, ValueError):
        config = None
    if not isinstance(config, dict):
        raise InputError(f"{folder} has no readable config.json; give a folder that save_pretrained wrote")
    return config


def takes_images(folder: Path) -> bool:
    config = read_config(folder)
    return "vocab_size" not in config and ("num_channels" in config or (folder / _IMAGE_FILES[0]).exists())


def is_language_model(folder: Path) -> bool:
    """Whether the model predicts the next token. An encoder sees it, and would learn only to copy it."""
    config, auto = read_config(folder), import_extra("transformers.models.auto.modeling_auto")
    kind = config.get("model_type")
    if kind not in auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES or config.get("is_encoder_decoder"):
        return False
    return kind not in auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES or bool(config.get("is_decoder"))


def find_length_limit(folder: Path, tokenizer: Any) -> int:
    config = read_config(folder)
    positions = config.get("max_position_embeddings") or config.get("n_positions") or _LONGEST_ROW
    positions -= 2 * (config.get("model_type") in _SHIFTED_POSITIONS)
    return int(min(positions if positions > 0 else _LONGEST_ROW, tokenizer.model_max_length, _LONGEST_ROW))


def has_token_types(folder: Path, tokenizer: Any) -> bool:
    return (
        "token_type_ids" in tokenizer.model_input_names and read_config(folder).get("type_vocab_size", 0) > 1
    )


def open_tokenizer(model_folder: Path) -> Any:
    """The model's tokenizer. It pads on the right, with the end-of-text token if it has none for padding."""
    # Without its files, transformers would make up a tokenizer that knows no words.
    if not any((model_folder / name).exists() for name in (*_VOCABULARIES, "tokenizer_config.json")):
        raise InputError(f"{model_folder} has no tokenizer; save one there with tokenizer.save_pretrained")
    tokenizer = _load(import_extra().AutoTokenizer, model_folder, "tokenizer")
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token or tokenizer.convert_ids_to_tokens(0)
    tokenizer.padding_side = "right"
    return tokenizer


def open_image_processor(model_folder: Path) -> Any:
    """The processor that works with Pillow. The one for torchvision would give slightly different pixels."""
    import_extra("PIL.Image")
    if not (model_folder / _IMAGE_FILES[0]).exists():
        raise InputError(
            f"{model_folder} has no {_IMAGE_FILES[0]}; save one there with processor.save_pretrained"
        )
    # For an older model, transformers advises installing torchvision, which would change nothing here.
    logger = logging.getLogger("transformers.utils.import_utils")
    logger.addFilter(_is_not_about_torchvision)
    try:
        return _load(import_extra().AutoImageProcessor, model_folder, "image processor", backend="pil")
    finally:
        logger.removeFilter(_is_not_about_torchvision)


def hash_files(folder: Path) -> dict[str, str]:
    paths = [folder / name for name in sorted(_IMAGE_FILES if takes_images(folder) else _TOKENIZER_FILES)]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()}


def _is_not_about_torchvision(record: logging.LogRecord) -> bool:
    return "torchvision" not in record.getMessage()


def _load(auto_class: Any, folder: Path, what: str, **options: Any) -> Any:
    try:
        return auto_class.from_pretrained(folder, local_files_only=True, trust_remote_code=False, **options)
    # The tokenizers library raises a bare Exception for a damaged file.
    except Exception as error:
        if "trust_remote_code" in str(error):
            raise InputError(
                f"the {what} in {folder} needs code of its own, which is never run; choose another model"
            ) from None
        reason = printable(" ".join(str(error).split())[:200])
        raise InputError(
            f"the {what} in {folder} cannot be loaded ({reason}); fetch or save it again"
        ) from None
