"""Train the shape network, then fit a two-layer vNDM to each heart at ED and ES."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from vndm.core import (
    WORK,
    Cohort,
    SubjectError,
    digest,
    folders,
    for_each_subject,
    keyed_folder,
    loaded_code_digest,
    plain_errors,
    write_record,
)
from vndm.geometry import enclosed_volume_ml, ring_rotation_deg
from vndm.masks import PHASES, MaskSettings, find_subjects, prepare_subject, read_clouds
from vndm.paper import Params, load_params, predict_walls, train_shape_network
from vndm.simulation import write_phantom
from vndm.wall import refine_wall, surface_error_mm

# Apart from any cohort's seed, so that no test subject is among these phantoms.
PHANTOM_SEEDS = 1 << 40


def phantom_clouds(params: Params, count: int) -> list[Path]:
    """Training hearts that do not depend on the cohort, so a new subject changes no other fit."""
    seed, out = PHANTOM_SEEDS + params.fit.seed, WORK / "fit-phantom-clouds"
    settings = params.preprocess.model_copy(update={"masks": MaskSettings()})

    def work(name: str, file: Path) -> None:
        with tempfile.TemporaryDirectory() as folder:
            write_phantom(Path(folder), seed, int(name))
            prepare_subject(find_subjects(Path(folder), settings.masks)[0], settings, file)

    keys = {str(index): repr((seed, settings.cloud)) for index in range(count)}
    rejected = for_each_subject("fit-phantoms", keys, work, out)
    return [out / f"{name}.h5" for name in keys if name not in rejected]


def shape_network(params: Params, cohort: Cohort) -> Path:
    settings = params.fit
    if settings.network_phantoms:
        files = phantom_clouds(params, settings.network_phantoms)
    else:
        files = [cohort.file(name) for name in cohort.subjects("train")]
    learning = settings.model_dump_json(exclude={"refinement", "max_error_mm", "grid"})
    folder = keyed_folder(WORK / "fit-network", digest(loaded_code_digest(), learning, *files))
    with threadpool_limits(1):
        train_shape_network(files, settings, folder / "shape.pt")
    return folder / "shape.pt"


def main() -> None:
    params, cohort = load_params(), Cohort.read(folders.PREPROCESS)
    settings, network = params.fit, shape_network(params, cohort)

    def work(name: str, file: Path) -> None:
        clouds = read_clouds(cohort.file(name))
        record: dict[str, Any] = {}
        for phase, cloud, wall in zip(
            PHASES, clouds, predict_walls(network, clouds, settings.grid), strict=True
        ):
            record[f"{phase}_network_error_mm"] = surface_error_mm(wall, cloud.dense)
            if settings.refinement.steps:
                wall = refine_wall(cloud.dense, settings.grid, settings.refinement, wall)
            error = surface_error_mm(wall, cloud.dense)
            if not error <= settings.max_error_mm:
                raise SubjectError(
                    f"the {phase.upper()} fit is {error:.1f} mm off its mask, over fit.max_error_mm"
                )
            ratio = enclosed_volume_ml(wall[0]) / cloud.cavity_ml
            record |= {phase: wall, f"{phase}_error_mm": error, f"{phase}_cavity_ratio": ratio}
        record["false_twist_deg"] = float(
            np.abs(ring_rotation_deg(record["ed"], record["es"])).max()
        )
        write_record(file, "fit", record)

    def attempt(names: list[str]) -> dict[str, str]:
        keys = {n: digest(cohort.file(n), repr(settings), network.parent.name) for n in names}
        return for_each_subject("fit", keys, work, folders.FIT)

    cohort.after(attempt, folders.FIT, spares=len(cohort.spares)).write()


if __name__ == "__main__":
    with plain_errors():
        main()
