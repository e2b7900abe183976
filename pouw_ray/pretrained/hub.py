"""Finding a published model: in a folder, in the Hugging Face cache, or on the hub."""

import re
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from pouw_ray.errors import InputError

CONFIG_FILE_NAME = "config.json"
# All that is ever read beside the weights. None of it is code.
SMALL_FILE_NAMES = (
    CONFIG_FILE_NAME,
    "added_tokens.json",
    "chat_template.jinja",
    "generation_config.json",
    "merges.txt",
    "preprocessor_config.json",
    "processor_config.json",
    "sentencepiece.bpe.model",
    "special_tokens_map.json",
    "spiece.model",
    "spm.model",
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "vocab.json",
    "vocab.txt",
)
_WHOLE, _SHARDS, _INDEX = "model.safetensors", "model-*.safetensors", "model.safetensors.index.json"
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_COMMIT = re.compile(r"[0-9a-f]{40}")


@dataclass(frozen=True)
class PublishedModel:
    """A model's files on this machine."""

    # Its name on the hub, or the absolute path of a user's folder.
    name: str
    # The hub's commit. A folder has none.
    revision: str | None
    folder: Path

    @property
    def weight_files(self) -> list[Path]:
        whole = self.folder / _WHOLE
        return [whole] if whole.is_file() else sorted(self.folder.glob(_SHARDS))

    def read_small_files(self) -> dict[str, bytes]:
        paths = (self.folder / name for name in SMALL_FILE_NAMES)
        return {path.name: path.read_bytes() for path in paths if path.is_file()}


def require_extra() -> None:
    if not all(map(find_spec, ("transformers", "huggingface_hub", "PIL"))):
        raise InputError("pretrained models need an extra; run: pip install 'pouw-ray[transformers]'")


def find_model(name: str, revision: str | None = None) -> PublishedModel:
    """A folder of that name comes first. From the hub, only the files that are needed are downloaded."""
    require_extra()
    path = Path(name).expanduser()
    if path.is_dir():
        model = PublishedModel(str(path.resolve()), None, path.resolve())
    elif path.exists() or not _HUB_NAME.fullmatch(name):
        raise InputError(
            f"{name} is not a model's folder; give the folder of {CONFIG_FILE_NAME}, or a hub name"
        )
    else:
        folder = _download(name, revision)
        model = PublishedModel(name, folder.name, folder)
    if not (model.folder / CONFIG_FILE_NAME).is_file():
        raise InputError(f"{name} has no {CONFIG_FILE_NAME}; name a model that transformers has saved")
    if not model.weight_files:
        raise InputError(
            f"{name} has no {_WHOLE}, and other formats can run code when they load; "
            "choose another model, or convert one that you trust with save_pretrained"
        )
    return model


def _download(name: str, revision: str | None) -> Path:
    from huggingface_hub import errors, snapshot_download

    patterns = [*SMALL_FILE_NAMES, _WHOLE, _SHARDS, _INDEX]
    # A commit never changes, so the hub need not be asked about one that is here.
    if revision and _COMMIT.fullmatch(revision):
        with suppress(errors.LocalEntryNotFoundError):
            kept = snapshot_download(name, revision=revision, allow_patterns=patterns, local_files_only=True)
            if PublishedModel(name, revision, Path(kept)).weight_files:
                return Path(kept)
    try:
        return Path(snapshot_download(name, revision=revision, allow_patterns=patterns))
    # Beside the hub's own errors, those of its HTTP library and of the disk come through.
    except Exception as error:
        raise InputError(_explain(error, name, revision)) from None


def _explain(error: BaseException, name: str, revision: str | None) -> str:
    from huggingface_hub import errors

    cause = error.__cause__ if isinstance(error.__cause__, errors.HfHubHTTPError) else error
    if isinstance(cause, errors.GatedRepoError):
        return f"{name} is gated; accept its terms on its page of the hub, and then run: hf auth login"
    if isinstance(cause, errors.RevisionNotFoundError):
        return f"{name} has no revision {revision!r}; give one of its branches, tags or commits"
    is_refused = isinstance(cause, errors.HfHubHTTPError) and cause.response.status_code in (401, 403, 404)
    if is_refused or isinstance(cause, errors.HFValidationError):
        return f"{name} is no folder, and the hub gives no such model; check the name, or run: hf auth login"
    if isinstance(error, errors.LocalEntryNotFoundError | errors.OfflineModeIsEnabled):
        return (
            f"{name} is not in the cache, and the hub cannot be reached; "
            "connect to the network and unset HF_HUB_OFFLINE, or give the model's folder"
        )
    return (
        f"the download of {name} failed ({first_line(error)}); check the network and the disk, and try again"
    )


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]
