"""Time, memory and disk use of every stage, for a small and a large cohort of phantoms."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from ruamel.yaml import YAML

from vndm.workspace import init_workspace

STAGES = (
    "phantom",
    "preprocess",
    "fit",
    "synthesize",
    "clip",
    "train",
    "rollout",
    "refine",
    "baseline",
    "evaluate",
    "figures",
)


def prepare(folder: Path, subjects: int) -> None:
    """Full-size hearts, a few fitting and training steps, and 2 % each for validation and test."""
    init_workspace(folder)
    yaml = YAML()
    params = yaml.load(folder / "params.yaml")
    scale = params["scales"]["demo"]
    scale["phantom"]["subjects"], scale["preprocess"]["split"] = subjects, [96, 2, 2]
    scale["fit"].update(network_phantoms=2, epochs=2)
    params["fit"]["refinement"]["steps"] = 1
    scale["train"].update(
        stage1_epochs=1, stage2_epochs=0, validations=1, sub_grids=[[6, 8], [6, 8]]
    )
    scale["baseline"]["tuning_subjects"] = 1
    params["baselines"], params["refine"]["trust"] = ["interpolation"], 1.0
    params["baseline"]["tag_fit"].update(depth_terms=2, volume_sd=10.0, smoothness=0.3)
    yaml.dump(params, folder / "params.yaml")


def measure(folder: Path, stage: str) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes of DVC and all its children together."""
    start, peak = time.perf_counter(), 0
    with (folder / "log.txt").open("w") as log:
        command = [sys.executable, "-m", "dvc", "repro", "--single-item", stage]
        process = psutil.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(one.memory_info().rss for one in family))
            time.sleep(0.3)
    if process.returncode:
        sys.exit((folder / "log.txt").read_text())
    return time.perf_counter() - start, peak / 1e6


def main(sizes: list[int]) -> None:
    totals = []
    print("| Subjects | Stage | Seconds | Peak MB | Output MB |\n| --- | --- | --- | --- | --- |")
    for subjects in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder, rows = Path(name), []
            prepare(folder, subjects)
            for stage in STAGES:
                rows.append(measure(folder, stage))
                disk = (
                    sum(path.stat().st_size for path in (folder / "data" / stage).rglob("*.*"))
                    / 1e6
                )
                print(
                    "| {} | {} | {:.0f} | {:.0f} | {:.1f} |".format(
                        subjects, stage, *rows[-1], disk
                    ),
                    flush=True,
                )
        totals.append((sum(row[0] for row in rows), max(row[1] for row in rows)))
    cohort, (seconds, memory) = (
        sizes[-1] / sizes[0],
        (b / a for a, b in zip(totals[0], totals[-1], strict=True)),
    )
    print(f"\n{cohort:g} x the cohort: {seconds:.1f}x the time, {memory:.2f}x the memory")
    if seconds > cohort or memory > 1.5:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [50, 500])
