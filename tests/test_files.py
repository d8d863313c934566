"""Result files as other programs and other systems treat them."""

import numpy as np
import pandas as pd
import pytest

from tests.made_up import recovery
from tests.windows import follow_windows
from vndm.core import work
from vndm.core.errors import VndmError
from vndm.core.files import write_text
from vndm.reporting.destination import check_destination
from vndm.reporting.outputs import write_result
from vndm.reporting.paraview import write_time_series


@pytest.fixture(scope="module")
def result():
    return recovery()


def test_meshes_open_in_vtk_and_meshio_state_their_space_for_slicer_and_play_in_time(
    result, tmp_path
):
    import meshio
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    write_time_series(result, tmp_path)
    by_frame, by_time = (
        pd.read_xml(tmp_path / name, xpath=".//DataSet", parser="etree")
        for name in ("wall.pvd", "wall_ms.pvd")
    )
    assert by_frame["timestep"].tolist() == list(result.frames)
    assert by_time["timestep"].tolist() == pytest.approx(result.times_ms)
    assert by_time["file"].equals(by_frame["file"])
    files = tmp_path / by_time["file"][2], tmp_path / "wall/slicer_002.vtk"
    for file, reader in zip(
        files, (vtkXMLUnstructuredGridReader(), vtkUnstructuredGridReader()), strict=True
    ):
        reader.SetFileName(str(file))
        reader.Update()
        mesh, strain = meshio.read(file), result.function.cell_strain[2]
        assert reader.GetOutput().GetNumberOfCells() == len(mesh.cells_dict["hexahedron"])
        np.testing.assert_allclose(mesh.points, result.trajectory[2].reshape(-1, 3), atol=1e-4)
        np.testing.assert_allclose(mesh.cell_data["ell"][0], strain[..., 1].ravel(), atol=1e-6)
    assert "SPACE=RAS" in reader.GetHeader()
    write_time_series(recovery(timed=False), tmp_path / "untimed")
    assert [file.name for file in (tmp_path / "untimed").glob("*.pvd")] == ["wall.pvd"]


def test_litter_is_no_reason_to_refuse_a_folder(result, tmp_path):
    for with_a_result in (False, True):
        if with_a_result:
            write_result(result, tmp_path / "out", "")
        (tmp_path / "out").mkdir(exist_ok=True)
        for name in (".DS_Store", "._strain.csv", "Thumbs.db", "Desktop.ini", ".~lock.a.csv#"):
            (tmp_path / "out" / name).touch()
        check_destination(tmp_path / "out", [])
    (tmp_path / "out/.notes").touch()
    with pytest.raises(VndmError, match="holds .notes"):
        check_destination(tmp_path / "out", [])


def test_on_windows_a_table_open_in_excel_is_named_and_nothing_lost(result, tmp_path, monkeypatch):
    write_result(result, out := tmp_path / "out", "first", light=True)
    before = (out / "report.html").read_bytes()
    follow_windows(monkeypatch).add(out / "strain.csv")
    with pytest.raises(VndmError, match="has it open, such as Excel"):
        write_result(result, out, "second", light=True)
    assert list(tmp_path.iterdir()) == [out] and (out / "report.html").read_bytes() == before


def test_on_windows_read_only_links_are_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow_windows(monkeypatch)
    output = tmp_path / "out/a.h5"
    for key in ("first", "first", "second"):
        with work.one_at_a_time(True):
            work.for_each_subject(
                "fit", {"a": key}, lambda _, f, k=key: write_text(f, k), output.parent
            )
        assert output.read_text() == key
        output.chmod(0o444)  # as DVC does
    assert len(list(tmp_path.glob(".work/fit/a/*"))) == 1
    write_text(output, "third")
    assert output.read_text() == "third"
