"""Optical flow on whole tagged images, to be timed: python -m benchmarks.flow SCAN [SERIES]."""

import sys
from pathlib import Path

import numpy as np

from vndm.core.command import plain_errors
from vndm.scans.flow import optical_flow
from vndm.scans.reading import read_scan

if __name__ == "__main__":
    with plain_errors():
        scan, *series = sys.argv[1:] or sys.exit(__doc__)
        for one in read_scan(Path(scan), *series).tagged:
            spacing = float(2 * np.pi / np.linalg.norm(one.pattern.waves[0]))
            print(f"{np.abs(optical_flow(one.series.pixels, spacing)).mean():.2f} pixels a frame")
