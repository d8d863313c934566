"""Train one variant of the motion network: python -m stages.train VARIANT."""

import sys

import pandas as pd

from vndm.core import folders
from vndm.core.cohort import Cohort
from vndm.core.command import plain_errors
from vndm.core.files import digest, write_text
from vndm.core.work import WORK, keyed_folder, loaded_code_digest
from vndm.networks.checkpoints import write_network
from vndm.settings.params import load_params
from vndm.tags.observations import read_observations
from vndm.training.launch import launch, needs_launch, process_group
from vndm.training.samples import SubjectFiles
from vndm.training.trainer import Trainer


def main(variant: str) -> None:
    settings, cohort = load_params().variants[variant], Cohort.read(folders.CLIP)
    if needs_launch(settings):
        launch(settings, "stages.train", [variant])
        return
    train, validation = (
        [
            SubjectFiles(folders.SYNTHESIZE / f"{name}.h5", cohort.file(name))
            for name in cohort.subjects(split)
        ]
        for split in ("train", "validation")
    )
    data = [
        digest(*(path for one in files for path in (one.cycle, one.tags)))
        for files in (train, validation)
    ]
    side = keyed_folder(
        WORK / "train" / variant, digest(loaded_code_digest(), repr(settings), *data)
    )
    with process_group(settings):
        trainer = Trainer(settings, train, validation)
        progress = trainer.run(side / "last.pt")
    if trainer.rank == 0:
        out, tags = (
            folders.TRAIN / variant,
            "mesh" if read_observations(train[0].tags).on_mesh_lines else "grid",
        )
        write_network(out / "model.pt", settings.network(), progress.best_weights, tags)
        write_text(out / "curve.csv", pd.DataFrame(progress.curve).to_csv(index=False))


if __name__ == "__main__":
    with plain_errors():
        main(sys.argv[1])
