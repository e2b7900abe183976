"""Open images of any size and mode, and resize them with the model's own image processor."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pouw_ray.data.cells import count_of, printable
from pouw_ray.data.limits import MAX_DATA_BYTES
from pouw_ray.data.raw import Images
from pouw_ray.errors import InputError
from pouw_ray.pretrained.extra import import_extra
from pouw_ray.pretrained.inputs.model_folder import open_image_processor, read_config
from pouw_ray.pretrained.inputs.tokens import Encoded

# Pillow would also open EPS, by running Ghostscript on it.
_FORMATS = ("JPEG", "PNG", "BMP", "DIB", "GIF", "TIFF", "WEBP", "AVIF", "JPEG2000", "PPM", "ICO", "TGA")
_ORIENTATION = 0x0112


class ImageReader:
    """Gives the bytes that the model's processor has just before it normalises them."""

    def __init__(self, model_folder: Path) -> None:
        self._processor = open_image_processor(model_folder)
        self._pil = import_extra("PIL.Image")
        self._pil.init()
        self._mode = "L" if read_config(model_folder).get("num_channels") == 1 else "RGB"
        self.shape: tuple[int, ...] = self._resize(self._pil.new(self._mode, (64, 48))).shape
        if self._resize(self._pil.new(self._mode, (48, 64))).shape != self.shape:
            raise InputError(
                f"{model_folder} does not bring images to one size; give its preprocessor_config.json a size "
                "with a height and a width"
            )

    def measure_normalisation(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The mean and the deviation of each channel, on the scale of 0 to 1.

        Processors have several settings that scale pixels. Its answer for black and white covers them all.
        """
        images = [self._pil.new(self._mode, (64, 64), colour) for colour in ("black", "white")]
        values = np.array(self._processor(images)["pixel_values"], np.float64)
        black, white = values[:, :, self.shape[1] // 2, self.shape[2] // 2]
        return _round(-black / (white - black)), _round(1 / (white - black))

    def encode(self, data: Images) -> Encoded:
        most = MAX_DATA_BYTES // int(np.prod(self.shape))
        if len(data) > most:
            raise InputError(
                f"{data.source} has more than the limit of {most:,} images of this size; use a part"
            )
        features = np.empty((len(data), *self.shape), np.uint8)
        changes: Counter[str] = Counter()
        for row, path in enumerate(data.paths):
            features[row] = self._resize(self._open(data.folder / path, changes))
        notes = [
            f"images are brought to {self.shape[2]}x{self.shape[1]} pixels, as the model's processor says"
        ]
        notes += [change.format(count_of(count, "image")) for change, count in changes.items()]
        return Encoded(features, data.show, tuple(notes))

    def _open(self, path: Path, changes: Counter[str]) -> Any:
        try:
            with self._pil.open(path, formats=[name for name in _FORMATS if name in self._pil.OPEN]) as image:
                if image.getexif().get(_ORIENTATION, 1) != 1:
                    changes["turned {} upright, as the camera recorded"] += 1
                if getattr(image, "n_frames", 1) > 1:
                    changes["took only the first frame of {}"] += 1
                upright = import_extra("PIL.ImageOps").exif_transpose(image)
                return self._flatten(self._to_bytes(upright, changes), changes).convert(self._mode)
        # Pillow's decoders raise errors of many kinds for a damaged file.
        except Exception as error:
            is_unknown = isinstance(error, self._pil.UnidentifiedImageError)
            reason = "its format is unknown" if is_unknown else getattr(error, "strerror", None) or str(error)
            raise InputError(
                printable(
                    f"{path} cannot be read as an image ({reason}); save it as PNG or JPEG, or remove it"
                )
            ) from None

    def _to_bytes(self, image: Any, changes: Counter[str]) -> Any:
        """Pillow would clip deep greys at 255, and leave nearly every pixel white."""
        if not image.mode.startswith(("I", "F")):
            return image
        values = np.nan_to_num(np.asarray(image, np.float64))
        white = (
            65535
            if image.mode.startswith("I;16")
            else next((w for w in (1, 255) if values.max() <= w), 65535)
        )
        changes["scaled {} down to 8 bits"] += 1
        return self._pil.fromarray(np.rint(np.clip(values / white, 0, 1) * 255).astype(np.uint8))

    def _flatten(self, image: Any, changes: Counter[str]) -> Any:
        """Transparency is dropped, as transformers' pipelines drop it when they run the exported model.

        A drawing in one colour on a clear ground would then be blank, so that gets a ground of its own.
        """
        if not image.has_transparency_data:
            return image
        coloured = image.convert("RGBA")
        *colours, (clearest, densest) = coloured.getextrema()
        if clearest == densest or any(low != high for low, high in colours):
            changes.update(["ignored the transparency of {}, as transformers does"] if clearest < 255 else [])
            return coloured
        ground = "white" if sum(low for low, _ in colours) < 3 * 128 else "black"
        changes[f"put {{}} of one colour on {ground}; do the same for an exported model"] += 1
        return self._pil.alpha_composite(self._pil.new("RGBA", image.size, ground), coloured)

    def _resize(self, image: Any) -> NDArray[np.uint8]:
        pixels = self._processor(image, do_rescale=False, do_normalize=False)["pixel_values"][0]
        return np.asarray(pixels).astype(np.uint8, copy=False)


def _round(values: NDArray[np.float64]) -> tuple[float, ...]:
    """To six digits, which drops the noise of the processor's float32."""
    return tuple(float(f"{value:.6g}") + 0.0 for value in values)
