"""The moving volume mesh as a ParaView time series."""

from pathlib import Path

import meshio
import numpy as np

from vndm.analysis.strain import COMPONENTS
from vndm.core.files import write_text
from vndm.reporting.result import Recovery


def hexahedra(shape: tuple[int, ...]) -> np.ndarray:
    """Corners in VTK's order. Cells at the apex have one collapsed edge per layer."""
    here = np.arange(np.prod(shape[:3]), dtype=np.int32).reshape(shape[:3])
    ahead = np.roll(here, -1, axis=2)
    quads = np.stack([here[:, :-1], ahead[:, :-1], ahead[:, 1:], here[:, 1:]], axis=-1)
    return np.concatenate([quads[:-1], quads[1:]], axis=-1).reshape(-1, 8)


def write_time_series(result: Recovery, folder: Path) -> None:
    (folder / "wall").mkdir()
    cells, function = [("hexahedron", hexahedra(result.trajectory.shape[1:]))], result.function
    points = result.trajectory.reshape(len(result.frames), -1, 3).astype(np.float32)
    entries = []
    for frame, now, strain in zip(result.frames, points, function.cell_strain, strict=True):
        per_cell = dict(zip(COMPONENTS, strain.reshape(-1, 3).T.astype(np.float32), strict=True))
        per_cell["segment"] = function.cell_segment.ravel().astype(np.int32)
        mesh = meshio.Mesh(
            now, cells, {"displacement_mm": now - points[0]}, {k: [v] for k, v in per_cell.items()}
        )
        name = f"wall/frame_{frame:03d}.vtu"
        mesh.write(folder / name)
        entries.append(f'    <DataSet timestep="{frame}" file="{name}"/>')
    opening = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="0.1">',
        "  <Collection>",
    ]
    write_text(
        folder / "wall.pvd", "\n".join([*opening, *entries, "  </Collection>", "</VTKFile>", ""])
    )
