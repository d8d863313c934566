"""How `vndm cohort` scales with cores and subjects: python -m benchmarks.cohort."""

import argparse
import contextlib
import csv
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

VNDM = (sys.executable, "-c", "from vndm.cli import app; app()")
FILES = ("ed_mask.nii.gz", "tags.csv")
MIN_GAIN_OF_TWO_CORES, MAX_MEMORY_GROWTH = 1.8, 1.2


def measure(study: Path, subjects: int, cores: int) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes of the command and its workers together."""
    with tempfile.TemporaryDirectory() as name:
        root, out, log = (Path(name, part) for part in ("cohort", "out", "log.txt"))
        for index in range(subjects):
            (root / str(index)).mkdir(parents=True)
            for file in FILES:
                shutil.copyfile(study / file, root / str(index) / file)
        command = [*VNDM, "cohort", str(root), "--out", str(out), "--jobs", str(cores)]
        start, peak = time.perf_counter(), 0
        with log.open("w") as stream:
            process = psutil.Popen(command, stdout=stream, stderr=subprocess.STDOUT)
            while process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    family = [process, *process.children()]
                    peak = max(peak, sum(one.memory_info().rss for one in family))
                time.sleep(0.1)
        seconds = time.perf_counter() - start
        if process.returncode or _statuses(out) != ["ok"] * subjects:
            sys.exit(log.read_text())
    row = (
        f"{subjects} | {cores} | {seconds:.1f} | {3600 * subjects / seconds:.0f} | {peak / 1e6:.0f}"
    )
    print(f"| {row} |", flush=True)
    return seconds, peak / 1e6


def _statuses(out: Path) -> list[str]:
    with (out / "subjects.csv").open(encoding="utf-8") as stream:
        return [row["status"] for row in csv.DictReader(stream)]


def main(study: Path | None, few: int, many: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        if study is None:
            subprocess.run([*VNDM, "example", name], check=True, capture_output=True)
            study = Path(name)
        print("| Subjects | Cores | Seconds | Subjects per hour | Peak MB |\n" + "| --- " * 5 + "|")
        small, large, one_core = (measure(study, *run) for run in ((few, 2), (many, 2), (many, 1)))
    gain, longer, larger = one_core[0] / large[0], large[0] / small[0], large[1] / small[1]
    print(f"\nTwo cores: {gain:.2f} x the subjects per hour (at least {MIN_GAIN_OF_TWO_CORES})")
    print(
        f"{many / few:g} x the subjects: {longer:.1f} x the time (at most {many / few:g}), "
        f"{larger:.2f} x the memory (at most {MAX_MEMORY_GROWTH})"
    )
    if gain < MIN_GAIN_OF_TWO_CORES or longer > many / few or larger > MAX_MEMORY_GROWTH:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, help=f"holds {' and '.join(FILES)}; or the example")
    parser.add_argument("--subjects", type=int, nargs=2, default=(2, 20), metavar=("FEW", "MANY"))
    arguments = parser.parse_args()
    main(arguments.study, *arguments.subjects)
