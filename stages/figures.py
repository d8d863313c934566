"""Draw the paper's figures. Those of one heart show the first test subject."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from vndm.core import folders, in_parallel, plain_errors, read_record
from vndm.masks import find_subjects, read_pair
from vndm.paper import (
    apparent_motion,
    error_over_cycle,
    fit_over_mask,
    inputs_of,
    layer_errors,
    load_params,
    midwall_errors,
    save,
    simulated_cohort,
    simulated_cycle,
    truth_of,
    write_beating_wall,
)
from vndm.simulation import end_systole


def write_picture(path: Path, draw: Callable[..., Figure], *arguments: Any) -> None:
    save(draw(*arguments), path)


def main() -> None:
    params, out = load_params(), folders.METRICS / "figures"
    name, network = simulated_cohort().subjects("test")[0], params.run[0]
    truth = truth_of(name)
    es = end_systole(truth)
    found = {
        method: read_record(folder / f"{name}.h5", "trajectory")["walls"]
        for method, folder in params.method_folders().items()
        if method != "still"
    }
    masks = params.preprocess.masks
    subject = next(one for one in find_subjects(params.data_dir, masks) if one.name == name)
    fit = read_record(folders.FIT / f"{name}.h5", "fit")
    frame = read_record(folders.PREPROCESS / f"{name}.h5", "clouds")["heart_from_world"]
    phases = list(read_pair(subject, masks))

    per_frame = pd.read_csv(folders.EVALUATE / "per_frame.csv")
    pictures: dict[str, tuple] = {
        "midwall_errors": (midwall_errors, found, truth, es, network),
        "layer_errors": (layer_errors, found[network], truth, es, network),
        "apparent_motion": (apparent_motion, inputs_of(name)[1], es),
        "simulated_cycle": (simulated_cycle, truth, es),
        "fit_over_mask": (fit_over_mask, phases, [fit["ed"], fit["es"]], frame),
        "error_over_cycle": (error_over_cycle, per_frame),
    }
    animation = (out / "beating_wall.gif", truth, found[network], network)
    calls: list[tuple] = [(write_beating_wall, *animation)]
    calls += [(write_picture, out / f"{title}.png", *call) for title, call in pictures.items()]
    list(in_parallel(operator.call, calls, "figures"))


if __name__ == "__main__":
    with plain_errors():
        main()
