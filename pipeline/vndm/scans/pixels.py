"""An image's pixels, on one scale whatever its file stores."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from vndm.core.dicom.attributes import quiet_pydicom
from vndm.core.dicom.pixels import PixelDecoder
from vndm.core.errors import VndmError
from vndm.scans.cines import Cine
from vndm.scans.images import Image
from vndm.scans.nifti import NiftiDecoder


class PixelReader:
    """Close it when done."""

    def __init__(self) -> None:
        self._dicom, self._nifti = PixelDecoder(), NiftiDecoder()

    def read(self, image: Image) -> np.ndarray | None:
        """Rescaled pixels, bright where the signal is strong; None if they are damaged."""
        pixels = self._rescaled(image)
        if pixels is None or not image.signed:
            return pixels
        if image.imaginary is None:
            return np.abs(pixels)
        imaginary = self._rescaled(image.imaginary)
        return None if imaginary is None else np.hypot(pixels, imaginary)

    def _rescaled(self, image: Image) -> np.ndarray | None:
        """The file's own values, whatever their sign."""
        decoder = self._nifti if image.encoding == "NIfTI" else self._dicom
        try:
            stored = decoder.decode(image.file, image.frame)
        except Exception:  # pydicom raises many kinds, with header values in their text
            return None
        if stored.shape != image.shape:
            return None
        pixels = stored.astype(np.float32) * image.rescale[0] + image.rescale[1]
        if image.inverted:
            pixels = pixels.max() - pixels
        return pixels if np.isfinite(pixels).all() and np.ptp(pixels) > 0 else None

    def close(self) -> None:
        self._dicom.close()


def read_frames(cine: Cine, frames: Sequence[int]) -> np.ndarray:
    """(frame, row, column)."""
    with quiet_pydicom(), closing(PixelReader()) as reader:
        found = [reader.read(cine.images[frame]) for frame in frames]
    if any(pixels is None for pixels in found):
        raise VndmError(f"An image of {cine.name} is damaged or blank. Export the series again.")
    return np.array(found)
