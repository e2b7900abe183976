"""A folder of images with a subfolder for each class. The images are only listed here, and not opened."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pouw_ray.data.cells import count_of, list_names, quoted
from pouw_ray.data.raw.kinds import Images, RawLayout
from pouw_ray.errors import InputError

# HEIC is listed although Pillow cannot read it, so that a phone's photos are refused and not silently missed.
_SUFFIX = re.compile(r"\.(a?png|avif|bmp|dib|gif|hei[cf]|ico|j2k|jfif|jp2|jpe?g|jpe|p[bgnp]m|tga|tiff?|webp)")
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "__pycache__")
_SPLITS = frozenset(["train", "training", "test", "testing", "val", "valid", "validation", "dev", "eval"])


def is_image_name(path: Path) -> bool:
    return _SUFFIX.fullmatch(path.suffix.lower()) is not None


def read_folder(folder: Path, labels: tuple[str, ...] | None = None) -> Images:
    """The images to train on. `labels` are the classes of a model that has already been trained."""
    found, notes = _list_images(folder)
    paths = [path for path in found if len(path.parts) > 1]
    if loose := [path for path in found if len(path.parts) == 1]:
        notes.append(
            f"left out {count_of(len(loose), 'image')} outside any class's subfolder: {_list(loose)}"
        )
    classes = sorted({_name_class(path) for path in paths}, key=_order_class)
    if labels is None:
        _check_classes(folder, classes, paths)
    elif strange := [name for name in classes if name not in labels]:
        raise InputError(
            f"{folder}: {quoted(strange[0])} is not a class of the model; give the training data"
        )
    if not paths:
        raise InputError(f"{folder} has no subfolders of images; give the training data")
    used = {path.parts[0] for path in paths}
    if empty := [
        Path(p.name) for p in _list_entries(folder) if p.is_dir() and not (p.name in used or _is_hidden(p))
    ]:
        notes.append(f"left out {count_of(len(empty), 'subfolder')} without images: {_list(empty)}")
    return _gather(folder, paths, labels or tuple(classes), notes)


def read_query_images(path: Path, layout: RawLayout) -> Images:
    """One image, or all in a folder. They have targets if each lies in the subfolder of a class."""
    if not path.is_dir():
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path")
        return Images(source=str(path), layout=layout, folder=path.parent, paths=[Path(path.name)])
    paths, notes = _list_images(path)
    if layout.labels and all(len(each.parts) > 1 and _name_class(each) in layout.labels for each in paths):
        return _gather(path, paths, layout.labels, notes)
    return Images(source=str(path), layout=layout, folder=path, paths=paths, notes=tuple(notes))


def _gather(folder: Path, paths: list[Path], labels: tuple[str, ...], notes: list[str]) -> Images:
    numbers = {label: number for number, label in enumerate(labels)}
    return Images(
        source=str(folder),
        layout=RawLayout("images", "classification", labels=labels),
        targets=np.array([numbers[_name_class(path)] for path in paths], np.int32),
        notes=tuple(notes),
        folder=folder.absolute(),
        paths=paths,
    )


def _list_images(folder: Path) -> tuple[list[Path], list[str]]:
    images: list[Path] = []
    others: list[Path] = []
    for path in _walk(folder, frozenset()):
        (images if is_image_name(path) and not _is_hidden(path) else others).append(path.relative_to(folder))
    if not images:
        raise InputError(
            f"{folder} is a folder with no images; name a file, or a folder with one for each class"
        )
    skipped = f"skipped {count_of(len(others), 'file')}, hidden or not named as images: {_list(others)}"
    return images, [skipped] if others else []


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    """Links are followed, unless they lead back to a folder that they are in."""
    inside = above | {folder.resolve()}
    for path in _list_entries(folder):
        if _is_hidden(path) or not path.is_dir():
            yield path
        elif path.resolve() not in inside:
            yield from _walk(path, inside)


def _list_entries(folder: Path) -> list[Path]:
    """File systems differ in their order, and in how they store accents. An audit must find the same rows."""
    try:
        return sorted(folder.iterdir(), key=lambda path: (unicodedata.normalize("NFC", path.name), path.name))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None


def _check_classes(folder: Path, classes: list[str], paths: list[Path]) -> None:
    splits = [name for name in classes if name.lower() in _SPLITS]
    training = [name for name in splits if name.lower().startswith("train")]
    # A lone "train" may be a class, beside "bus" and "car".
    is_nested = any(len(path.parts) > 2 and path.parts[0] in training for path in paths)
    if training and (len(splits) > 1 or (is_nested and len(classes) == 1)):
        raise InputError(
            f"{folder} is already split into {list_names(splits)}; train on {folder / training[0]}, and give "
            "the other part to `pouw predict`"
        )
    if len(classes) == 1 and all(len(path.parts) > 2 for path in paths):
        raise InputError(f"{folder} has only one subfolder of images; give {folder / classes[0]} instead")
    if len(classes) < 2:
        raise InputError(
            f"{folder} has images in {count_of(len(classes), 'subfolder')}; put each class in a subfolder of "
            f"its own, such as {folder / 'cats'} and {folder / 'dogs'}"
        )


def _is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name in _SYSTEM_FOLDERS


def _name_class(path: Path) -> str:
    return unicodedata.normalize("NFC", path.parts[0].encode(errors="backslashreplace").decode())


def _order_class(name: str) -> tuple[bool, int, str]:
    """Numbers sort by value and before words, as the classes of a table do."""
    return not name.isdecimal(), int(name) if name.isdecimal() else 0, name


def _list(paths: Sequence[Path]) -> str:
    return list_names([path.as_posix() for path in paths])
