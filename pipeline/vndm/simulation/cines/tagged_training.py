"""Train the network for tagged images on drawn series. Run again to resume.

python -m vndm.simulation.cines.tagged_training pipeline/vndm/segmentation/tagged/weights.npz
"""

import io
from pathlib import Path

import numpy as np
import torch
import typer
from torch import Tensor
from tqdm import trange

from vndm.core.files import digest, remove_folder, write_bytes
from vndm.core.process import tune_memory
from vndm.segmentation.tagged import features
from vndm.segmentation.tagged.features import CHANNELS, reoriented, reoriented_maps
from vndm.simulation.cines import tagged
from vndm.simulation.cines.training import optimise

STEPS, BATCH, PIXELS = 4000, 16, 96
# Drawing a series costs ten times as much as learning from it, so each is used many times.
FILES, SERIES_PER_FILE = 70, 100
HIDDEN_SHARE = 0.06  # of the channels, so that none alone decides


def drawn_pool(folder: Path, seed: int) -> list[np.ndarray]:
    """Arrays of (series, channel then class, row, column), kept in `folder` as they are drawn."""
    for number in trange(FILES, desc="drawing", mininterval=5):
        if not (file := folder / f"{number}.npy").exists():
            random, buffer = np.random.default_rng([seed, number]), io.BytesIO()
            series = [tagged.drawn_series(random, PIXELS) for _ in range(SERIES_PER_FILE)]
            np.save(buffer, np.stack([np.concatenate(one) for one in series]).astype(np.float16))
            write_bytes(file, buffer.getvalue())
    return [np.load(folder / f"{number}.npy", mmap_mode="r") for number in range(FILES)]


def batch(pool: list[np.ndarray], seed: int, step: int) -> tuple[Tensor, Tensor]:
    """Random series of the pool, each flipped and turned, and with its channels disturbed."""
    random, inputs, shares = np.random.default_rng([seed, FILES, step]), [], []
    for file, row, view in random.integers([FILES, SERIES_PER_FILE, 8], size=(BATCH, 3)):
        series = torch.from_numpy(np.array(pool[file][row])).float().numpy()
        inputs.append(reoriented(series[:CHANNELS], view))
        shares.append(reoriented_maps(series[CHANNELS:], view))
    gains, offsets = random.normal([[1], [0]], 0.12, (BATCH, CHANNELS, 2, 1)).astype("f4").T[0]
    gains *= random.random(gains.shape) > HIDDEN_SHARE
    disturbed = np.stack(inputs) * gains.T[..., None, None] + offsets.T[..., None, None]
    return torch.from_numpy(disturbed)[:, None], torch.from_numpy(np.stack(shares))[:, None]


def train(out: Path, steps: int = STEPS, seed: int = 0) -> None:
    """Write the weights to OUT, an .npz file. The drawn series take 3 GB beside it meanwhile."""
    code = digest(Path(tagged.__file__), Path(features.__file__), str(seed))
    folder = out.with_name(f".{out.stem}-series-{code}")
    pool = drawn_pool(folder, seed)
    optimise(CHANNELS, lambda step: batch(pool, seed, step), out, steps, seed)
    remove_folder(folder)


if __name__ == "__main__":
    tune_memory()
    torch.set_num_threads(1)  # the same seed then gives the same weights
    typer.run(train)
