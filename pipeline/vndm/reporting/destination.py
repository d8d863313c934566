"""Whether a folder may be replaced by a result, with nothing of the user's lost."""

import json
import re
from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import digest, is_litter

_OURS = re.compile(
    r"strain\.csv|summary\.json|trajectory\.h5|report\.html|wall(_ms)?\.pvd"
    r"|wall(/frame_\d+\.vtu|/slicer_\d+\.vtk)?"
)
# Users correct these files, or give their own the same names, so ours are known by a checksum.
TAGS_DIGEST = ".tags.digest"
MASK, FITTED_MASK, CINE = "mask.nii.gz", "fitted_mask.nii.gz", "cine.nii.gz"
DIGESTS = {
    "tags.csv": TAGS_DIGEST,
    MASK: ".mask.digest",
    FITTED_MASK: ".fitted_mask.digest",
    CINE: ".cine.digest",
}
_HEADERS = {
    "segments.csv": b"segment,name,mostly_prior,",
    "points.csv": b"point,frame,x,y,z",
    "curves.csv": b"region,frame,time_ms,ecc,ecc_sd,",
    "levels.csv": b"region,es_ecc,es_ecc_sd,",
    "slices.csv": b"plane,region,frame,time_ms,ecc,",
}


def _is_result(out: Path) -> bool:
    try:
        summary = json.loads((out / "summary.json").read_bytes())
        return summary["kind"] == "summary" and "format_version" in summary
    except (OSError, ValueError, KeyError, TypeError):
        return (out / "summary.json").exists() and (out / "trajectory.h5").exists()


def starts_with(file: Path, start: bytes) -> bool:
    with file.open("rb") as stream:
        return stream.read(len(start)) == start


def is_heavy(name: str) -> bool:
    """Whether a light result leaves this file out."""
    return name.startswith("wall") or name in ("trajectory.h5", CINE, DIGESTS[CINE])


def is_ours(out: Path, name: str) -> bool:
    try:
        if name in DIGESTS:
            return digest(out / name).encode() == (out / DIGESTS[name]).read_bytes()
        if name in _HEADERS:
            return starts_with(out / name, _HEADERS[name])
    except OSError:
        return False
    return name in DIGESTS.values() or bool(_OURS.fullmatch(name))


def check_destination(out: Path, inputs: list[Path]) -> None:
    """Only an earlier result may be replaced."""
    out = out.resolve()
    if not out.exists():
        return
    names = (
        [path.relative_to(out).as_posix() for path in out.rglob("*") if not is_litter(path.name)]
        if out.is_dir()
        else [out.name]
    )
    earlier = _is_result(out)
    foreign = [name for name in names if not (earlier and is_ours(out, name))]
    foreign += [path.name for path in inputs if path.resolve().is_relative_to(out)]
    for mask in (MASK, FITTED_MASK):
        if mask in foreign and (out / DIGESTS[mask]).exists():
            raise VndmError(
                f"{out} holds a {mask} that is in use or was corrected, and would be lost. Move it "
                "to the subject's own folder, and give it as the mask."
            )
    if foreign or out == Path.cwd():
        reason = f"holds {foreign[0]}, which would be lost" if foreign else "is the current folder"
        raise VndmError(f"{out} {reason}. Give --out a new folder.")
