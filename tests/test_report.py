"""The files of a result, and its report in a browser."""

import io
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import vndm
from tests.made_up import MARKUP, even_errors, mid_slice_only, recovery, shown
from vndm.core.records import read_record
from vndm.reporting.destination import check_destination
from vndm.reporting.outputs import write_result


@pytest.fixture(scope="module")
def result():
    image_series = [
        shown(MARKUP, np.linspace(30, 730, 8)),
        shown("second", [20, 220, 420], 48, (1, 2)),
    ]
    return recovery(image_series=image_series, errors=even_errors(8))


@pytest.fixture(scope="module")
def out(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result") / "out"
    write_result(result, folder, MARKUP)
    return folder


@pytest.fixture(scope="module")
def one_view(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result") / "out"
    mouse = recovery(known=mid_slice_only(), views=("SAX", "SAX"), scale=0.08, timed=False)
    write_result(mouse, folder, "mouse")
    return folder


def test_tables_and_trajectory(result, out):
    strain = pd.read_csv(out / "strain.csv")
    first = "frame,segment,ecc,ell,err,rotation_deg,time_ms,ecc_sd,ell_sd,err_sd,rotation_deg_sd"
    assert list(strain)[:11] == first.split(",")
    row = strain.set_index(["frame", "segment"]).loc[3, 7]
    assert row["time_ms":"rotation_deg_sd"].tolist() == [330, 0.01, 0.02, 0.05, 0.5]
    segments = pd.read_csv(out / "segments.csv", index_col="segment")
    assert segments.loc[7, "es_ecc"] == row["ecc"] < -0.1
    assert segments.index[segments["mostly_prior"]].tolist() == [17]
    assert (out / "tags.csv").read_text().splitlines()[1].startswith("'=sax,0,0,0.1235,")
    stored = read_record(out / "trajectory.h5", "trajectory")
    np.testing.assert_allclose(stored["reference"], result.reference, atol=1e-4)
    np.testing.assert_allclose(stored["times_ms"], result.times_ms)
    assert stored["vndm_version"] == vndm.__version__ and not stored["one_view_only"]


def test_what_is_unknown_is_empty(one_view):
    assert (one_view / "strain.csv").read_text().splitlines()[1].strip(",") == "0,1"
    assert json.loads((one_view / "summary.json").read_text())["ef_percent"] is None
    assert ",0.12346," in (one_view / "tags.csv").read_text()
    stored = read_record(one_view / "trajectory.h5", "trajectory")
    assert stored["one_view_only"] and np.isfinite(stored["walls"]).all()


def test_vtk_reads_displacement_from_the_reference(result, out):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(out / "wall/frame_003.vtu"))
    reader.Update()
    grid, wall = reader.GetOutput(), result.trajectory[3]
    for found, expected in (
        (grid.GetPoints().GetData(), wall),
        (grid.GetPointData().GetArray("displacement_mm"), wall - result.reference),
        (grid.GetCellData().GetArray("ell"), result.function.cell_strain[3, ..., 1]),
        (grid.GetCellData().GetArray("segment"), result.function.cell_segment),
    ):
        np.testing.assert_allclose(vtk_to_numpy(found).ravel(), expected.ravel(), atol=1e-4)


def test_a_light_result_is_small_and_can_be_replaced(result, out, tmp_path):
    check_destination(out, [])
    write_result(result, tmp_path / "out", "", light=True)
    names = {path.name for path in (tmp_path / "out").glob("[!.]*")}
    tables = {f"{n}.csv" for n in ("strain", "segments", "curves", "levels", "slices", "tags")}
    assert names == {"report.html", "summary.json", *tables}
    assert (tmp_path / "out/report.html").stat().st_size < 150_000
    check_destination(tmp_path / "out", [])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("tags.csv", "plane,tag,frame,x,y,z,time_ms\nmine,0,0,1,2,3,0\n"),
        ("segments.csv", "segment,scar\n1,yes\n"),
        ("curves.csv", "frame,ecc\n0,0\n"),
        ("points.csv", "point,x,y,z\na,1,2,3\n"),
    ],
)
def test_a_users_own_table_is_never_replaced(out, tmp_path, name, text):
    copy = shutil.copytree(out, tmp_path / "out")
    (copy / name).write_text(text)
    with pytest.raises(vndm.VndmError, match=f"holds {name}, which would be lost"):
        check_destination(copy, [])


def picture(canvas):
    return np.asarray(Image.open(io.BytesIO(canvas.screenshot())).convert("RGB")).astype(int)


def test_report_shows_findings_intervals_and_the_wall(page, result, out):
    page.goto((out / "report.html").as_uri())
    text = page.inner_text("body")
    assert text.startswith(f"This result may be wrong. Mirrored {MARKUP}")
    assert [text.count(said) for said in ("Mirrored", "Somewhat weak", "Without a code")] == [1] * 3
    assert vndm.__version__ in text and "cannot show" not in text
    peak, sd = result.summary["peak_err"], result.summary["peak_err_sd"]
    assert f"{peak - 1.96 * sd:.3f} to {peak + 1.96 * sd:.3f}" in page.inner_text("#peaks")
    assert page.locator(".band").count() == 5
    wedges = page.locator(".bullseye").first.locator("g > path:first-of-type")
    assert wedges.nth(16).get_attribute("fill") == "#e4e6ea" != wedges.first.get_attribute("fill")
    anterior, septal, apex = (wedges.nth(at).bounding_box() for at in (0, 13, 16))
    assert anterior["y"] < apex["y"] and septal["x"] < apex["x"]
    page.wait_for_function("shown.value == 'frame 3'")
    before = picture(page.locator("#wall"))
    page.select_option("#strain", index=2)
    assert (picture(page.locator("#wall")) != before).mean() > 0.02
    page.click("#play")
    page.wait_for_function("shown.value != 'frame 3'")


def test_series_play_in_step_with_the_lines_on_the_tags(page, out):
    page.goto((out / "report.html").as_uri())
    page.wait_for_function("byId('series-shown').value == '330 ms'")
    page.fill("#series-time", "2")
    assert page.locator("#series output").all_inner_texts() == ["230 ms", "220 ms"]
    first, second = page.locator("#series figcaption").all_inner_texts()
    assert "fit 0.31 mm" in first and "1.2, 0.0, −0.4" in first and "faded from frame 5" in second
    canvas, wide = page.locator("#series canvas").all()
    assert wide.bounding_box()["width"] == pytest.approx(2 * wide.bounding_box()["height"], abs=2)
    canvas.click()
    page.uncheck("#wall-lines")
    drawn = picture(canvas)[:, 100]
    page.uncheck("#tag-lines")
    plain = picture(canvas)
    assert len(plain) > 500 and np.ptp(plain[2:-2, 2:-2], axis=-1).max() < 5
    rows = (np.arange(len(drawn)) + 0.5) / len(drawn) * 40 - 0.5
    on_line = drawn[:, 0] - drawn[:, 2] > 100
    assert set(rows[on_line].round()) == {2, 10, 18, 26, 34}
    assert np.abs(rows[on_line] % 8 - 2).max() < 0.2 and plain[on_line, 100].max() < 25


def test_report_of_one_view_on_a_phone(page, one_view):
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto((one_view / "report.html").as_uri())
    page.wait_for_function("shown.value == 'frame 3'")
    text = page.inner_text("body")
    assert "cannot show: Ecc in segments 1-6, 13-17; Ell; Err;" in text
    assert "Ejection fraction\nnot measured" in text and "End-diastolic volume\n0.05" in text
    assert "nan" not in text and "None" not in text and page.locator(".blank").count() == 4
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_segment_and_its_curve_pick_each_other_out(page, result, out):
    page.goto((out / "report.html").as_uri())
    column = page.locator("#strains > div").first
    wedge, curve = (column.locator(f"{tag}[data-segment='11']") for tag in ("g", "polyline"))
    wedge.hover()
    value = result.segments.loc[10, "es_ecc"]
    expected = f"11 mid inferolateral: {value:.3f} ± 0.020".replace("-", "−")
    assert column.locator(".readout").all_text_contents() == [expected] * 2
    picked = column.locator("polyline.picked")
    assert picked.get_attribute("points") == curve.get_attribute("points")
    page.mouse.move(0, 0)
    assert picked.get_attribute("points") == ""
    curve.evaluate("line => line.setAttribute('points', '50,20 300,20')")  # apart from its twins
    curve.scroll_into_view_if_needed()
    box = curve.bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + 3)
    page.mouse.move(0, 0)
    outline = wedge.locator("path").first.get_attribute("d")
    assert column.locator("path.picked").get_attribute("d") == outline
    column.locator("g").first.focus()
    page.keyboard.press("ArrowLeft")
    assert column.locator(".readout").first.text_content() == "17 apex: not measured"
    assert column.locator("g").nth(12).get_attribute("aria-label").endswith("few tags")


@pytest.mark.parametrize(
    ("name", "labels"),
    [("bullseye_ecc", {"anterior", "−0.3"}), ("curve_err", {"time (ms)", "Radial (Err)", "mid"})],
)
def test_a_saved_figure_has_its_scale_and_labels(page, out, name, labels):
    page.goto((out / "report.html").as_uri())
    files = {}
    for kind in ("svg", "png"):
        with page.expect_download() as download:
            page.click(f"[data-file='{name}.{kind}']")
        assert download.value.suggested_filename == f"{name}.{kind}"
        files[kind] = download.value.path()
    assert labels <= set(ElementTree.parse(files["svg"]).getroot().itertext())
    with Image.open(files["png"]) as image:
        assert image.width == 1920 and np.asarray(image.convert("RGB")).std() > 20


def test_tab_goes_through_the_whole_report_and_keys_work_its_pictures(page, out):
    page.goto((out / "report.html").as_uri())
    page.wait_for_function("byId('series-shown').value == '330 ms' && shown.value != ''")
    page.locator("#series canvas").first.focus()
    page.keyboard.press(" ")
    assert page.locator("#series .large").count() == 1
    for _ in range(30):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.id") == "wall":
            break
    before = picture(page.locator("#wall:focus"))
    page.keyboard.press("ArrowDown")
    assert (picture(page.locator("#wall")) != before).mean() > 0.02


def test_narrow_tables_say_that_they_scroll_and_paper_has_everything(page, out):
    page.set_viewport_size({"width": 420, "height": 700})
    page.goto((out / "report.html").as_uri())
    page.click("summary")
    page.locator("details .more").wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= 420
    for box in page.locator(".scroll").all():
        cut_off = box.evaluate("box => box.scrollWidth > box.clientWidth + 1")
        assert box.locator("xpath=preceding-sibling::*[1]").is_visible() == cut_off
    page.click("summary")
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("details table").is_visible() and not page.locator(".save:visible").count()
    styles = "e => [getComputedStyle(e).breakInside, getComputedStyle(e).printColorAdjust]"
    assert page.locator(".bullseye").first.evaluate(styles) == ["avoid", "exact"]
