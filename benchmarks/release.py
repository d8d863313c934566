"""The cost of `vndm recover`, against the last release: python -m benchmarks.release STUDY."""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from pydicom.uid import generate_uid
from scipy.ndimage import gaussian_filter

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "a3e6169"  # 0.3.0
MASK = "ed_mask.nii.gz"
NOW, CROWDED = "this checkout", "scan with ten times the files"
MOST_TABLE_RATIO, MOST_SCAN_RATIO, MOST_MB, MOST_CROWDED_RATIO = 1.25, 0.5, 700, 2
UNTAGGED_COPIES = 9
BLUR_PIXELS = 5  # wipes out tags up to 10 pixels apart


class Cost(NamedTuple):
    cpu_seconds: float
    seconds: float
    peak_mb: float


def check_out(commit: str, folder: Path) -> Path:
    archive = folder.with_suffix(".zip")
    if subprocess.run(["git", "archive", "--output", archive, commit], cwd=ROOT).returncode:
        sys.exit(f"Cannot check out {commit}. Run this in a clone with the whole history.")
    shutil.unpack_archive(archive, folder)
    return folder


def recovery(mask: Path, tags: Path, options: list[str]) -> list[str]:
    """Python's arguments for `vndm recover`."""
    files = [str(mask.resolve()), str(tags.resolve()), "--out", "result"]
    return ["-c", "from vndm.cli import app; app()", "recover", *files, *options]


def run_once(checkout: Path, arguments: list[str]) -> Cost:
    """A new process, so that imports count."""
    with tempfile.TemporaryDirectory() as name, Path(name, "log.txt").open("w+") as log:
        command = [sys.executable, *arguments]
        env = os.environ | {"PYTHONPATH": f"{checkout / 'pipeline'}{os.pathsep}{checkout}"}
        env["OPENBLAS_NUM_THREADS"] = "1"
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=name, env=env, stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read())
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, peak_mb)


def crowd(scan: Path, folder: Path) -> Path:
    """The scan's files, and beside each image nine blurred ones in series of their own."""
    if scan.is_dir():
        shutil.copytree(scan, folder, copy_function=shutil.copyfile)
    else:
        shutil.unpack_archive(scan, folder, "zip")
    for index, file in enumerate([path for path in folder.rglob("*") if path.is_file()]):
        try:
            image = pydicom.dcmread(file)
        except InvalidDicomError:
            continue
        if "PixelData" not in image:
            continue
        if image.file_meta.TransferSyntaxUID.is_compressed:
            image.decompress()
        pixels, series, number = image.pixel_array, image.SeriesInstanceUID, image.SeriesNumber
        blurred = gaussian_filter(pixels.astype(float), BLUR_PIXELS, axes=(-2, -1))
        image.PixelData = np.rint(blurred).astype(pixels.dtype).tobytes()
        for copy in range(1, UNTAGGED_COPIES + 1):
            image.SeriesInstanceUID = generate_uid(entropy_srcs=[series, "copy", str(copy)])
            image.SeriesNumber, image.SOPInstanceUID = (
                1000 * copy + int(number or 0),
                generate_uid(),
            )
            image.save_as(folder / f"untagged-{copy}-{index}")
    return folder


def missed_targets(costs: dict[tuple[str, str], Cost], commit: str) -> int:
    targets = []
    for name in (name for name, code in costs if code == commit):
        now, then = costs[name, NOW], costs[name, commit]
        ratio = now.cpu_seconds / then.cpu_seconds
        most = MOST_TABLE_RATIO if name == "table" else MOST_SCAN_RATIO
        targets += [(f"{name}, CPU seconds over those at {commit}", ratio, most)]
        targets += [(f"{name}, peak MB ({then.peak_mb:.0f} at {commit})", now.peak_mb, MOST_MB)]
    if (CROWDED, NOW) in costs:
        ratio = costs[CROWDED, NOW].cpu_seconds / costs["scan", NOW].cpu_seconds
        targets += [(f"{CROWDED}, CPU seconds over the scan's", ratio, MOST_CROWDED_RATIO)]
    for name, found, limit in targets:
        print(f"{name}: {found:.2f} (at most {limit:g})")
    return sum(found > limit for _, found, limit in targets)


def main(
    study: Path, scan: Path | None, series: str | None, commit: str, repeats: int, light: bool
) -> None:
    options = ["--light"] * light
    inputs = {"table": recovery(study / MASK, study / "tags.csv", options)}
    flows = {}
    if scan:
        for name, chosen in {
            "scan": [],
            **({f"series {series}": [series]} if series else {}),
        }.items():
            picked = [f"--series={terms}" for terms in chosen]
            inputs[name] = recovery(scan.parent / MASK, scan, options + picked)
            flows[name, "optical flow"] = (
                ROOT,
                ["-m", "benchmarks.flow", str(scan.resolve()), *chosen],
            )
    with tempfile.TemporaryDirectory() as folder:
        checkouts = {commit: check_out(commit, Path(folder, "earlier")), NOW: ROOT}
        for checkout in checkouts.values():
            compileall.compile_dir(checkout / "pipeline", quiet=1)
        runs = {
            (name, code): (checkout, arguments)
            for name, arguments in inputs.items()
            for code, checkout in checkouts.items()
        } | flows
        if scan:
            runs[CROWDED, NOW] = (
                ROOT,
                recovery(scan.parent / MASK, crowd(scan, Path(folder, "crowded")), options),
            )
        # In turns, so that a change in the machine's load falls on all alike.
        rounds = [{key: run_once(*run) for key, run in runs.items()} for _ in range(repeats)]
    costs = {key: Cost(*np.median([one[key] for one in rounds], axis=0)) for key in runs}
    print(f"| Median of {repeats} | Code | CPU seconds | Seconds | Peak MB |\n{'| --- ' * 5}|")
    for key, cost in costs.items():
        print("| {} | {} | {:.1f} | {:.1f} | {:.0f} |".format(*key, *cost))
    print()
    if missed_targets(costs, commit):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help=f"a folder with {MASK} and tags.csv")
    parser.add_argument(
        "--scan", type=Path, help=f"a ZIP or folder of DICOM, with {MASK} beside it"
    )
    parser.add_argument("--series", help="a few of the scan's series, to be timed too")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--light", action="store_true")
    main(**vars(parser.parse_args()))
