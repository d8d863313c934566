"""How often crops of untagged cines are taken for tags: python -m benchmarks.false_tags SCAN..."""

import sys
from pathlib import Path

import numpy as np

from vndm.core.command import plain_errors
from vndm.scans.cines import MIN_FRAMES
from vndm.scans.pattern import measure_pattern
from vndm.scans.pixels import read_frames
from vndm.scans.reading import survey_scan
from vndm.scans.series import Series

CROPS, SMALLEST = 1200, 32
FRAME_MS, THICKNESS_MM = 40.0, 8.0  # of no account here


def main(scans: list[Path]) -> None:
    cines = [c for scan in scans for c in survey_scan(scan).cines if len(c.images) >= MIN_FRAMES]
    random, finds = np.random.default_rng(0), []
    for cine in cines:
        pixels = read_frames(cine, range(len(cine.images)))
        times = FRAME_MS * np.arange(len(pixels))
        grid = np.eye(4) if cine.world_from_pixel is None else cine.world_from_pixel
        for _ in range(-(-CROPS // len(cines))):
            size = np.exp(random.uniform(np.log(SMALLEST), np.log(cine.shape))).astype(int)
            row, column = random.integers(np.subtract(cine.shape, size) + 1)
            crop = pixels[:, row : row + size[0], column : column + size[1]]
            finds.append(measure_pattern(Series("", crop, times, grid, THICKNESS_MM)))
    found = sum(one is not None for one in finds)
    print(f"{found} of {len(finds)} crops of {len(cines)} cines were taken for tags.")


if __name__ == "__main__":
    with plain_errors():
        main([Path(name) for name in sys.argv[1:]] or sys.exit(__doc__))
