"""The default `dvc repro`, beside an earlier commit's: python -m benchmarks.repro."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.release import check_out

RELEASE = "a3e6169"  # 0.3.0


def children_seconds() -> float:
    return os.times().children_user + os.times().children_system


def reproduce(checkout: Path) -> tuple[float, ...]:
    """CPU seconds from nothing to the metrics; then the errors of `vndm` and `mdm`."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYTHONPATH": str(checkout / "pipeline")}
    (checkout / "dvc.lock").unlink()
    start = children_seconds()
    for command in (["config", "--local", "core.no_scm", "true"], ["repro"]):
        dvc = [sys.executable, "-m", "dvc", *command]
        done = subprocess.run(dvc, cwd=checkout, env=env, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
    files = (checkout / f"metrics/methods/{name}.json" for name in ("vndm", "mdm"))
    return children_seconds() - start, *(json.loads(f.read_bytes())["mae_mm"] for f in files)


def main(commit: str) -> None:
    print("| Commit | CPU seconds | `vndm` (mm) | `mdm` (mm) |\n| --- | --- | --- | --- |")
    found = {}
    for one in ("HEAD", commit):
        with tempfile.TemporaryDirectory() as name:
            found[one] = reproduce(check_out(one, Path(name, "checkout")))
        print("| {} | {:.0f} | {:.3f} | {:.3f} |".format(one, *found[one]), flush=True)
    seconds, vndm, mdm = found["HEAD"]
    if seconds > found[commit][0] or vndm >= mdm:
        sys.exit(f"A target was missed: `vndm` ahead of `mdm`, in no more time than {commit}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    main(parser.parse_args().commit)
