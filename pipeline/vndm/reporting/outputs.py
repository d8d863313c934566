"""The files of a result. The folder is built aside and swapped in whole."""

import re
import shutil
import tempfile
from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import write_json, write_text
from vndm.core.records import write_record
from vndm.reporting.paraview import write_time_series
from vndm.reporting.report import report_html
from vndm.reporting.result import Recovery
from vndm.tags.tables import as_text

_OURS = re.compile(
    r"(points|strain)\.csv|summary\.json|trajectory\.h5|report\.html|wall\.pvd"
    r"|wall(/frame_\d+\.vtu)?|(.*/)?(\.DS_Store|Thumbs\.db)"
)


def check_destination(out: Path, inputs: list[Path]) -> None:
    """Only an earlier result may be replaced."""
    out = out.resolve()
    if not out.exists():
        return
    names = (
        [path.relative_to(out).as_posix() for path in out.rglob("*")]
        if out.is_dir()
        else [out.name]
    )
    earlier = (out / "summary.json").exists() and (out / "trajectory.h5").exists()
    foreign = [name for name in names if not (earlier and _OURS.fullmatch(name))]
    foreign += [path.name for path in inputs if path.resolve().is_relative_to(out)]
    if foreign or out == Path.cwd():
        reason = f"holds {foreign[0]}, which would be lost" if foreign else "is the current folder"
        raise VndmError(f"{out} {reason}. Give --out a new folder.")


def write_result(result: Recovery, out: Path, title: str) -> None:
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent))
    new, old = staging / "new", staging / "previous"
    try:
        _write_files(result, new, title)
        if out.exists():
            out.rename(old)
        new.rename(out)
    finally:
        if old.exists() and not out.exists():
            old.rename(out)
        shutil.rmtree(staging)


def _write_files(result: Recovery, folder: Path, title: str) -> None:
    tables = {"strain.csv": result.strain}
    if result.points is not None:
        tables["points.csv"] = result.points.assign(point=result.points["point"].map(as_text))
    for name, table in tables.items():
        write_text(
            folder / name, table.to_csv(index=False, float_format="%.4f", lineterminator="\n")
        )
    write_json(folder / "summary.json", result.summary)
    content = {
        "walls": result.trajectory,
        "frames": result.frames,
        "heart_from_world": result.heart_from_world,
    }
    write_record(folder / "trajectory.h5", "trajectory", content, frame="world")
    write_time_series(result, folder)
    write_text(folder / "report.html", report_html(result, title))
