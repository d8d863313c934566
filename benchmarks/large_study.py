"""The tables, the index and `vndm compare` for 5,000 studies: python -m benchmarks.large_study.

They are copies of the example's result, as 2,500 subjects of two groups at two visits.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cohort import VNDM
from vndm.cohort.exclusions import Exclusions
from vndm.cohort.index import write_index
from vndm.cohort.store import Store
from vndm.cohort.subjects import list_subjects
from vndm.cohort.tables import CohortTables

MOST_MB = 1000
MOST_STUDIES_OF_TIME = 8  # each step, against recovering the one study


def copy_result(result: Path, root: Path, count: int) -> None:
    summary, rng = json.loads((result / "summary.json").read_bytes()), np.random.default_rng(0)
    rows = ["subject,visit,group"]
    for subject, visit in np.ndindex(count // 2, 2):
        rows.append(f"s{subject},{visit},{subject % 2}")
        (folder := root / f"out/subjects/s{subject}_{visit}").mkdir(parents=True)
        varied = {k: x * rng.normal(1, 0.1) for k, x in summary.items() if isinstance(x, float)}
        (folder / "summary.json").write_text(json.dumps(summary | varied))
        for name in ("segments.csv", "levels.csv", "curves.csv"):
            os.link(result / name, folder / name)
    (root / "list.csv").write_text("\n".join(rows))


def write_part(part: str, root: Path) -> None:
    subjects = list_subjects(root / "list.csv", None, root / "out")
    tables = CohortTables(subjects, {}, {}, Store(root / "out"), Exclusions())
    if part == "tables":
        tables.write()
    else:
        write_index(tables)


def cost(*command: object) -> tuple[float, float]:
    """CPU seconds and peak MB, in a new process."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("That step failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def time_in_browser(index: Path) -> None:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        for name, act in {
            "opens": lambda: page.goto(index.as_uri()),
            "sorts": lambda: page.evaluate("headings[5].click()"),
            "searches": lambda: page.fill("#search", "s1234"),
        }.items():
            start = time.perf_counter()
            act()
            page.screenshot()
            print(f"In Chromium, the index {name} in {time.perf_counter() - start:.1f} s")


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        root, own = Path(name), (sys.executable, "-m", "benchmarks.large_study", "--part")
        cost(*VNDM, "example", root)
        files = (root / "ed_mask.nii.gz", root / "tags.csv")
        one, _ = cost(*VNDM, "recover", *files, "--light", "--out", root / "one")
        copy_result(root / "one", root, count)
        compare = (*VNDM, "compare", root / "out", "--out", root / "paper", "--by")
        costs = {
            "The cohort's four tables": cost(*own, "tables", root),
            "Its index": cost(*own, "index", root),
            "`vndm compare --by group`": cost(*compare, "group"),
            "`vndm compare --by visit`, paired": cost(*compare, "visit"),
        }
        print(f"| {count:,} studies | CPU seconds | Over one `vndm recover` | Peak MB |")
        for step, (seconds, megabytes) in costs.items():
            print(f"| {step} | {seconds:.1f} | {seconds / one:.1f} | {megabytes:.0f} |")
        if shutil.which("chromium"):
            time_in_browser(root / "out/index.html")
    if any(s > MOST_STUDIES_OF_TIME * one or mb > MOST_MB for s, mb in costs.values()):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=5000)
    parser.add_argument("--part", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part:
        write_part(arguments.part[0], Path(arguments.part[1]))
    else:
        main(arguments.studies)
