"""A surface coil's gain across an image."""

import numpy as np
from jaxtyping import Float

BELOW = 0.8  # the share of the brightness values that lie under the fitted plane
ROUNDS = 12


def coil_gain(
    brightness: Float[np.ndarray, "row column"], within: tuple[np.ndarray, ...]
) -> Float[np.ndarray, "row column"]:
    """The gain, about 1, from a quantile regression of the log brightness on row and column.

    `within` indexes the pixels to fit. Beyond them the gain keeps within their range.
    """
    design = np.column_stack([*within, np.ones(len(within[0]))])
    values, weight = np.log(brightness[within].clip(min=1e-9)), np.ones(len(design))
    for _ in range(ROUNDS):
        plane = np.linalg.lstsq(design * weight[:, None], values * weight)[0]
        above = values - design @ plane
        weight = np.sqrt(np.where(above > 0, BELOW, 1 - BELOW) / (np.abs(above) + 0.02))
    fitted = design @ plane
    whole = np.tensordot(plane[:2], np.indices(brightness.shape), 1) + plane[2]
    return np.exp(whole.clip(fitted.min(), fitted.max()) - fitted.mean())
