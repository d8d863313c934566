"""The default `dvc repro`, beside an earlier commit's: python -m benchmarks.repro."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.release import RELEASE, check_out

LEAST_GAIN, MOST_MAE_MM = 2.0, 0.2


def reproduce(checkout: Path) -> tuple[float, float]:
    """Seconds from nothing to the metrics, without the install; and the error of `vndm`."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYTHONPATH": str(checkout / "pipeline")}
    (checkout / "dvc.lock").unlink()
    start = time.perf_counter()
    for command in (["config", "--local", "core.no_scm", "true"], ["repro"]):
        dvc = [sys.executable, "-m", "dvc", *command]
        done = subprocess.run(dvc, cwd=checkout, env=env, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
    seconds = time.perf_counter() - start
    return seconds, json.loads((checkout / "metrics/methods/vndm.json").read_bytes())["mae_mm"]


def main(commit: str) -> None:
    print("| Commit | Seconds | `vndm` (mm) |\n| --- | --- | --- |")
    found = {}
    for one in ("HEAD", commit):
        with tempfile.TemporaryDirectory() as name:
            found[one] = reproduce(check_out(one, Path(name, "checkout")))
        print("| {} | {:.0f} | {:.3f} |".format(one, *found[one]), flush=True)
    gain, error = found[commit][0] / found["HEAD"][0], found["HEAD"][1]
    print(f"\n{gain:.2f} x as fast (at least {LEAST_GAIN}); {error:.3f} mm (at most {MOST_MAE_MM})")
    if gain < LEAST_GAIN or error > MOST_MAE_MM:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    main(parser.parse_args().commit)
