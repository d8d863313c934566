"""A small simulated study to try `vndm recover` on."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from vndm.core.arrays import transform
from vndm.core.errors import VndmError
from vndm.core.files import write_bytes, write_text
from vndm.masks.anatomy import find_anatomy
from vndm.masks.clouds import make_clouds
from vndm.masks.layouts import Subject
from vndm.masks.nifti import Source
from vndm.masks.phantom import phantom_affine, phantom_pair, write_mask
from vndm.masks.ventricle import read_pair
from vndm.settings.params import Params
from vndm.shape.refine import refine_wall
from vndm.simulation.scanner import acquire
from vndm.simulation.varied import varied_cycle

FILES = ("ed_mask.nii.gz", "tags.csv", "points.csv", "truth.csv")


def write_example(folder: Path, params: Params) -> None:
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise VndmError(f"{folder / taken[0]} exists and would be lost. Give a new folder.")
    oblique = np.eye(4)
    oblique[:3, :3] = Rotation.from_euler("xy", [55, 40], degrees=True).as_matrix()
    with tempfile.TemporaryDirectory() as scratch:
        sources = tuple(Source(Path(scratch), name) for name in (FILES[0], "es.nii.gz"))
        for source, labels in zip(sources, phantom_pair(0, 0), strict=True):
            write_mask(source.root / source.name, labels, oblique @ phantom_affine())
        phases = list(read_pair(Subject("example", sources), params.preprocess.masks))
        write_bytes(folder / FILES[0], sources[0].content())
    anatomy = find_anatomy(phases, params.preprocess.masks)
    clouds = make_clouds(phases, anatomy, params.preprocess.cloud)
    ed, es = (refine_wall(cloud.dense, params.fit.grid, params.fit.refinement) for cloud in clouds)
    weak_region = params.synthesize.varied.model_copy(update={"weak_share": 1.0})
    walls = varied_cycle(ed, es, params.synthesize.model_copy(update={"varied": weak_region}), 0)
    tags = acquire(walls, params.clip.model_copy(update={"tags": "grid", "noise_mm": 0.3}), 0)[0]
    world_from_heart = np.linalg.inv(anatomy.heart_from_world)

    def write(name: str, labels: dict[str, np.ndarray], points: np.ndarray) -> None:
        positions = dict(zip("xyz", transform(world_from_heart, points).T, strict=True))
        write_text(
            folder / name, pd.DataFrame(labels | positions).to_csv(index=False, float_format="%.3f")
        )

    names = np.array(
        [f"{'sax' if sax else 'lax'}{n:02d}" for n, sax in enumerate(tags.plane_is_sax, 1)]
    )
    frame, tag = np.nonzero(tags.valid)
    write(
        FILES[1],
        {"plane": names[tags.plane[tag]], "tag": tag, "frame": frame},
        tags.points[frame, tag],
    )
    paths = walls[:, 2:-1:2, 10::6, ::10].reshape(len(walls), -1, 3)
    frame, point = np.indices(paths.shape[:2]).reshape(2, -1)
    write(FILES[2], {"point": np.arange(paths.shape[1])}, paths[0])
    write(FILES[3], {"point": point, "frame": frame}, paths[frame, point])
