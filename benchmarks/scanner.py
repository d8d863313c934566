"""All methods on harder acquisitions, and the plot for planning a scan.

Run it in a workspace after `dvc repro train`. Each acquisition is the workspace's `clip` settings
with a few changes; each network in `run` serves them all. Finished work is kept.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from vndm.core import folders
from vndm.core.command import plain_errors
from vndm.core.files import digest, stable_seed
from vndm.core.records import read_record, write_record
from vndm.core.work import for_each_subject
from vndm.geometry.distances import mae_mm
from vndm.paper.baselines.methods import BASELINES, refine
from vndm.paper.baselines.ndm import Outlines
from vndm.paper.networks.checkpoints import read_network
from vndm.paper.networks.inference import roll_out
from vndm.paper.params import Params, load_params
from vndm.paper.results import drawing
from vndm.paper.results.intervals import paired_interval
from vndm.paper.results.tables import write_csv
from vndm.paper.runs import simulated_cohort, timed, truth_of
from vndm.paper.tuning import tune
from vndm.simulation.scanner import acquire
from vndm.tags.observations import observation_record, read_observations

OUT = folders.DATA / "scanner"
STANDARD = {"tags": "grid", "grid_mm": 7.0, "noise_mm": 0.3, "sax_planes": 10, "lax_planes": 3}
ACQUISITIONS: dict[str, dict[str, Any]] = {
    "standard": {},
    "faults": {"mistracks": 0.05, "shift_mm": 1.5},
    "few_planes": {"sax_planes": 3, "lax_planes": 2},
}
SWEEPS = {"sax_planes": (2, 3, 5, 10), "lax_planes": (1, 2, 3, 6), "noise_mm": (0.0, 0.3, 0.6, 1.2)}
SWEEP_SUBJECTS = 8


class Acquisition:
    """The cohort scanned one way."""

    def __init__(self, name: str, params: Params, changes: dict[str, Any]) -> None:
        self.name, self.params, self.clip = (
            name,
            params,
            params.clip.model_copy(update=STANDARD | changes),
        )

    def _cached(self, step: str, subjects: list[str], work: Any, key: str) -> Path:
        label = f"{self.name}/{step}"
        keys = {
            name: digest(repr(self.clip), key, folders.SYNTHESIZE / f"{name}.h5")
            for name in subjects
        }
        for_each_subject(f"scanner/{label}", keys, work, OUT / label)
        return OUT / label

    def tags(self, subjects: list[str]) -> Path:
        def work(name: str, file: Path) -> None:
            walls = read_record(folders.SYNTHESIZE / f"{name}.h5", "cycle")["walls"]
            acquired = acquire(walls, self.clip, stable_seed("tags", self.clip.seed, name))
            write_record(file, "tags", observation_record(*acquired))

        return self._cached("tags", subjects, work, "")

    def recover(self, method: str, settings: Any, subjects: list[str]) -> Path:
        tags = self.tags(subjects)
        variant = method.removesuffix("_refined")
        model = folders.TRAIN / variant / "model.pt"
        learned = self.recover(variant, None, subjects) if method != variant else None

        def work(name: str, file: Path) -> None:
            truth, seen = truth_of(name), read_observations(tags / f"{name}.h5")
            if learned:
                start = read_record(learned / f"{name}.h5", "trajectory")
                walls, seconds = timed(lambda: refine(start["walls"], seen, settings).trajectory())
                seconds += start["seconds"]
            elif method in self.params.variants:
                rollout, seconds = timed(roll_out, read_network(model)[0], truth[0], seen)
                walls = rollout.walls
            else:
                given = Outlines.of(truth) if method == "ndm" else seen
                walls, seconds = timed(BASELINES[method], truth[0], given, settings)
            scores = {
                "mae_mm": mae_mm(walls, truth),
                "seconds_per_frame": seconds / (len(truth) - 1),
            }
            write_record(file, "trajectory", {"walls": walls, "seconds": seconds, **scores})

        key = digest(model) if variant in self.params.variants else ""
        return self._cached(f"{method}-{digest(repr(settings))}", subjects, work, key)

    def scores(self, method: str, settings: Any, subjects: list[str]) -> pd.DataFrame:
        folder = self.recover(method, settings, subjects)
        records = (read_record(folder / f"{name}.h5", "trajectory") for name in subjects)
        columns = ["mae_mm", "seconds_per_frame"]
        return pd.DataFrame([[record[c] for c in columns] for record in records], subjects, columns)

    def tuned(self, method: str) -> Any:
        if method in self.params.variants:
            return None
        search = self.params.baseline.get(method, self.params.refine)
        subjects = simulated_cohort().subjects("validation")[: self.params.tuning_subjects]
        return tune(
            search, lambda settings: self.scores(method, settings, subjects)["mae_mm"].mean()
        )[0]


def compare(params: Params, names: list[str], only: list[str] | None) -> None:
    subjects = simulated_cohort().subjects("test")
    for name in names:
        acquisition, rows = Acquisition(name, params, ACQUISITIONS[name]), []
        # `ndm` and `still` ignore the tags, so one acquisition is enough for them.
        untagged = ["still", "ndm"] if name == "standard" else []
        refined = [f"{variant}_refined" for variant in params.refined]
        others = only or [*params.run, *refined, "interpolation", "mdm", *untagged]
        methods = list(dict.fromkeys(["tag_fit", *others]))
        settings = {method: acquisition.tuned(method) for method in methods}
        scores = {
            method: acquisition.scores(method, settings[method], subjects) for method in methods
        }
        for method, own in scores.items():
            gap, low, high = paired_interval(
                own["mae_mm"] - scores["tag_fit"]["mae_mm"], params.evaluate.confidence
            )
            row = {
                "method": method,
                "subjects": len(own),
                **own.mean(),
                "mae_sd_mm": own["mae_mm"].std(),
            }
            rows.append(
                row | {"minus_tag_fit": gap, "low": low, "high": high, "settings": settings[method]}
            )
        write_csv(OUT / f"{name}.csv", pd.DataFrame(rows))
        print((OUT / f"{name}.csv").read_text())


def plan(params: Params) -> None:
    """One setting at a time, with the methods untuned, as `vndm recover` runs them."""
    subjects = simulated_cohort().subjects("test")[:SWEEP_SUBJECTS]
    figure, grid = drawing.panels(1, len(SWEEPS), (3.2, 3))
    labels = ("short-axis planes", "long-axis planes", "tracking noise (mm)")
    for axes, label, (key, values) in zip(grid[0], labels, SWEEPS.items(), strict=True):
        for method in ("interpolation", "tag_fit"):
            errors = []
            for value in values:
                name = "standard" if value == STANDARD[key] else f"{key}-{value}"
                scores = Acquisition(name, params, {key: value}).scores(
                    method, params.baseline[method].start, subjects
                )
                errors.append(scores["mae_mm"].mean())
            axes.plot(values, errors, "o-", label=method)
            print(f"{key} {values}, {method}: {[round(float(error), 3) for error in errors]}")
        axes.set(xlabel=label, xticks=values, ylim=(0, None))
        axes.grid(alpha=0.3)
    grid[0, 0].set_ylabel("mean error (mm)")
    grid[0, 1].legend()
    drawing.save(figure, OUT / "scan_planning.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(ACQUISITIONS)} and plan")
    parser.add_argument("--methods", nargs="+", help="only these, beside tag_fit")
    arguments = parser.parse_args()
    wanted = arguments.parts or [*ACQUISITIONS, "plan"]
    compare(load_params(), [name for name in wanted if name != "plan"], arguments.methods)
    if "plan" in wanted:
        plan(load_params())


if __name__ == "__main__":
    with plain_errors():
        main()
