"""Sums over all frames of a series, for what stands still in its images while the wall moves."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from vndm.fit.pixels.cells import Cells
from vndm.fit.pixels.views import CELL_MM, ViewStack

Map = Float[np.ndarray, "series row column"]


class Lattice:
    """The places that cells can have in each series, and the place of each of these cells."""

    def __init__(self, cells: Cells, stack: ViewStack) -> None:
        largest = np.max([view.pixels.shape[1:] for view in stack.views], axis=0) // 2
        self.shape = (len(stack.views), *largest)
        row, column = (cells.at.T // 2).astype(int)
        self.index = np.ravel_multi_index((cells.series, row, column), self.shape)

    def around(self, values: Float[np.ndarray, " cell"], reach_mm: float) -> Map:
        """The sum over all frames, in a Gaussian window of unit height with this sd."""
        sums = np.bincount(self.index, values, int(np.prod(self.shape))).reshape(self.shape)
        sd = reach_mm / CELL_MM
        return 2 * np.pi * sd**2 * ndimage.gaussian_filter(sums, (0, sd, sd), truncate=2.5)

    def at_cells(self, values: np.ndarray) -> np.ndarray:
        """Maps (..., series, row, column) read at each cell."""
        return np.take(values.reshape(*values.shape[:-3], -1), self.index, axis=-1)

    def ratio(
        self, above: Float[np.ndarray, " cell"], below: Float[np.ndarray, " cell"], reach_mm: float
    ) -> Float[np.ndarray, " cell"]:
        """The ratio of the two sums around each cell; 1 where both are zero."""
        above, below = (self.around(values, reach_mm) + 1e-6 for values in (above, below))
        return self.at_cells(above / below).astype(np.float32)
