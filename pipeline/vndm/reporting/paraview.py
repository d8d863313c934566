"""The moving volume mesh as a ParaView time series, in VTK's XML format with inline arrays."""

import base64
import zlib
from pathlib import Path

import numpy as np

from vndm.analysis.strain import COMPONENTS
from vndm.core.files import write_bytes, write_text
from vndm.reporting.result import StudyResult

VTK_HEXAHEDRON = 12
_TYPES = {"Float32": "<f4", "Int32": "<i4", "UInt8": "u1"}
# 3D Slicer takes a mesh for LPS unless it says otherwise. In XML that needs a string array, which
# meshio refuses, so each frame also has a file in VTK's legacy format, which says it in its title.
_LEGACY_HEADER = (
    "# vtk DataFile Version 3.0\nvndm wall. SPACE=RAS\nBINARY\nDATASET UNSTRUCTURED_GRID"
)


def hexahedra(shape: tuple[int, ...]) -> np.ndarray:
    """Corners in VTK's order. Cells at the apex have one collapsed edge per layer."""
    here = np.arange(np.prod(shape[:3]), dtype=np.int32).reshape(shape[:3])
    ahead = np.roll(here, -1, axis=2)
    quads = np.stack([here[:, :-1], ahead[:, :-1], ahead[:, 1:], here[:, 1:]], axis=-1)
    return np.concatenate([quads[:-1], quads[1:]], axis=-1).reshape(-1, 8)


def _array(name: str, values: np.ndarray, kind: str = "Float32", width: int = 1) -> str:
    raw = values.astype(_TYPES[kind]).tobytes()
    # Floats hardly shrink, and trying would take longer than all the rest.
    packed = zlib.compress(raw, level=0 if kind == "Float32" else 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u4").tobytes()  # one block
    text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    components = f' NumberOfComponents="{width}"' if width > 1 else ""
    return f'<DataArray type="{kind}" Name="{name}"{components} format="binary">{text}</DataArray>'


def _document(kind: str, lines: list[str]) -> str:
    encoding = 'byte_order="LittleEndian" compressor="vtkZLibDataCompressor"'
    opening = ['<?xml version="1.0"?>', f'<VTKFile type="{kind}" version="0.1" {encoding}>']
    return "\n".join([*opening, f"<{kind}>", *lines, f"</{kind}>", "</VTKFile>", ""])


def _legacy(points: np.ndarray, cells: np.ndarray, values: dict[str, np.ndarray]) -> bytes:
    """A legacy VTK file of these hexahedra, with these values for each."""
    count, rows = len(cells), np.pad(cells, [(0, 0), (1, 0)], constant_values=8)
    blocks = [
        (f"{_LEGACY_HEADER}\nPOINTS {points.size // 3} float", points.astype(">f4")),
        (f"CELLS {count} {rows.size}", rows.astype(">i4")),
        (f"CELL_TYPES {count}", np.full(count, VTK_HEXAHEDRON, ">i4")),
    ]
    opening = f"CELL_DATA {count}\nFIELD values {len(values)}\n"
    for name, one in values.items():
        blocks.append((f"{opening}{name} 1 {count} float", one.astype(">f4")))
        opening = ""
    return b"".join(f"{line}\n".encode() + data.tobytes() + b"\n" for line, data in blocks)


def write_time_series(result: StudyResult, folder: Path) -> None:
    cells, function = hexahedra(result.trajectory.shape[1:]), result.function
    topology = (
        _array("connectivity", cells, "Int32")
        + _array("offsets", 8 * np.arange(1, len(cells) + 1), "Int32")
        + _array("types", np.full(len(cells), VTK_HEXAHEDRON), "UInt8")
    )
    segment, names = _array("segment", function.cell_segment, "Int32"), []
    for frame, now, strain in zip(
        result.frames, result.trajectory, function.cell_strain, strict=True
    ):
        strains = "".join(_array(name, strain[..., at]) for at, name in enumerate(COMPONENTS))
        moved = _array("displacement_mm", now - result.reference_wall, width=3)
        piece = [
            f'<Piece NumberOfPoints="{now.size // 3}" NumberOfCells="{len(cells)}">',
            f"<Points>{_array('Points', now, width=3)}</Points>",
            f"<Cells>{topology}</Cells>",
            f"<PointData>{moved}</PointData>",
            f"<CellData>{strains}{segment}</CellData>",
            "</Piece>",
        ]
        names.append(f"wall/frame_{frame:03d}.vtu")
        write_text(folder / names[-1], _document("UnstructuredGrid", piece))
        values = dict(zip(COMPONENTS, np.moveaxis(strain, -1, 0), strict=True))
        legacy = _legacy(now, cells, values | {"segment": function.cell_segment})
        write_bytes(folder / f"wall/slicer_{frame:03d}.vtk", legacy)
    for collection, steps in (("wall.pvd", result.frames), ("wall_ms.pvd", result.times_ms)):
        if steps is not None:
            entries = [
                f'<DataSet timestep="{step:g}" file="{name}"/>'
                for step, name in zip(steps, names, strict=True)
            ]
            write_text(folder / collection, _document("Collection", entries))
