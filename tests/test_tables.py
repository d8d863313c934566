import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vndm.core.errors import VndmError
from vndm.paper.results.intervals import paired_interval
from vndm.paper.results.tables import per_subject, write_tables
from vndm.tags.inputs import read_tags

HEAD, ROWS = "plane,tag,frame,x,y,z\n", "é a,1,0,1.5,-2.25,3\né a,1,1,1.75,-2,3\nb,1,0,4,5,6\n"
CLEAN = HEAD + ROWS


def read(tmp_path, content):
    (tmp_path / "tags.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tags(tmp_path / "tags.csv")


def assert_clean(table):
    assert table.plane_names == ["b", "é a"]
    np.testing.assert_array_equal(
        table.points, [[[4, 5, 6], [1.5, -2.25, 3]], [[np.nan] * 3, [1.75, -2, 3]]]
    )


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").replace("-", "\u2212"),
        "Tags, as tracked\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
        " Plane ,TAG,Frame,X (mm),y_mm,Z [mm]\n" + ROWS,
        "z,note,y,x,frame,tag,plane\n6,,5,4,1,1,b\n3,ok,-2,1.75,2,1.0,é a\n3,,-2.25,1.5,1,1,é a\n",
        CLEAN + CLEAN + "b,1,1,,,\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet()
    for row in (
        ["Title"],
        [],
        HEAD.strip().split(","),
        ["é a", 1, 0, 1.5, -2.25, 3],
        ["é a", 1, 1, 1.75, -2, 3],
        ["b", 1, 0, 4, 5, 6],
    ):
        sheet.append(row)
    book.save(tmp_path / "tags.xlsx")
    assert_clean(read_tags(tmp_path / "tags.xlsx"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "b,1,0,4,5,7\n", "line 5: conflicting duplicate of line 4"),
        (CLEAN.replace(".", ","), "line 2: expected 6 cells, found 8"),
        (CLEAN + 'b,1,1,"1,234",5,6\n', "line 5: expected a number for 'x'"),
        (CLEAN + "b,1,1,4,,6\n", "line 5: x, y or z is empty"),
        (CLEAN + "b,1,0.5,4,5,6\n", "expected a frame number"),
        (CLEAN + "b,1,400,4,5,6\n", "not by their times"),
        (HEAD + "b,1,2,4,5,6\nb,1,3,4,5,6\n", "no first frame"),
        (CLEAN.replace("frame", "k"), "frame not found"),
        (HEAD, "no rows"),
        (HEAD + ",,,px,px,px\n" + ROWS, "x, y and z are in pixels"),
        (HEAD.replace("x", "x_cm") + ",,,mm,mm,mm\n" + ROWS, "in cm by its heading"),
        (
            CLEAN.replace("frame", "time_ms") + "b,1,,4,5,6\nb,1,40,4,5,6\n",
            "line 5: 'time' is empty",
        ),
        (CLEAN.replace("frame", "time_s") + "b,1,40,4,5,6\n", "40000 ms is not within a beat"),
        ("plane,tag,x0,y0,z0,x1,y1\na,1,1,2,3,4,5\n", "'x1' has no z beside it"),
        (HEAD + "".join(f"a,{n},{n},1,2,3\n" for n in range(200)), "same name in every frame"),
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, content, message):
    with pytest.raises(VndmError, match=message):
        read(tmp_path, content)


def test_units_in_the_header_or_in_a_row_below_it(tmp_path):
    in_cm = "é a,1,0,.15,-.225,.3\né a,1,1,.175,-.2,.3\nb,1,0,.4,.5,.6\n"
    in_m = "é a,1,0,15e-4,-225e-5,.003\né a,1,1,175e-5,-.002,.003\nb,1,0,.004,.005,.006\n"
    expected = read(tmp_path, CLEAN).points
    for content in (
        HEAD + ",,,mm,mm,mm\n" + ROWS,
        HEAD + "-,id,#,[cm],[cm],[cm]\n" + in_cm,
        HEAD + ",,,metres,metres,metres\n" + in_m,
        "plane,tag,frame,x (cm),y_cm,Z [cm]\n" + in_cm,
        "x_px," + HEAD.replace("x", "x_mm") + "".join(f"9,{row}\n" for row in ROWS.splitlines()),
    ):
        np.testing.assert_allclose(read(tmp_path, content).points, expected)


def timed(header, times, frames=None):
    """Plane a with the first three times, and b with the rest; x counts the rows."""
    planes = "aaabbbbb"
    cells = times if frames is None else [f"{f},{t}" for f, t in zip(frames, times, strict=True)]
    return header + "".join(f"\n{planes[n]},1,{cell},{n},7,8" for n, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("content", "codes"),
    [
        (timed("plane,tag,time_ms,x,y,z", [20, 60, 100, 25, 75]), []),
        (timed("plane,tag,Trigger Time (s),x,y,z", [0.02, 0.06, 0.1, 0.025, 0.075]), []),
        (timed("plane,tag,t,x,y,z\n,,s,mm,mm,mm", [0.02, 0.06, 0.1, 0.025, 0.075]), []),
        (timed("plane,tag,time,x,y,z", [0.02, 0.06, 0.1, 0.025, 0.075]), ["time_unit_assumed"]),
        (timed("plane,tag,time,x,y,z", [20, 60, 100, 25, 75]), ["time_unit_assumed"]),
        (timed("plane,tag,frame,time_ms,x,y,z", [20, 60, 100, 25, 75], [0, 1, 2, 0, 1]), []),
        (timed("plane,tag,frame,time_ms,x,y,z", [20, "", 100, 25, 75], [0, 1, 2, 3, 4]), []),
        (timed("plane,tag,frame,time_ms,x,y,z", [20, 60, 100, 25, 75], [""] * 5), []),
    ],
)
def test_planes_have_their_own_times(tmp_path, content, codes):
    table = read(tmp_path, content)
    np.testing.assert_allclose(table.times_ms, [[20, 25], [60, 75], [100, np.nan]])
    np.testing.assert_array_equal(table.points[..., 0], [[0, 3], [1, 4], [2, np.nan]])
    assert [finding.code for finding in table.findings] == codes


def test_padding_is_no_frame_of_a_shorter_plane(tmp_path):
    header = "plane,tag," + ",".join(f"time_ms_{n},x{n},y{n},z{n}" for n in range(3))
    rows = "\na,1,0,1,2,3,30,2,2,3,60,3,2,3\nb,1,0,4,5,6,45,5,5,6,,,,\nb,2,0,7,5,6,0,0,0,0,,,,"
    table = read(tmp_path, header + rows)
    np.testing.assert_array_equal(table.times_ms, [[0, 0], [30, 45], [60, np.nan]])
    assert np.isfinite(table.points[..., 0]).sum(axis=0).tolist() == [3, 2, 1]


def test_a_plane_keeps_the_frames_in_which_it_has_no_rows(tmp_path):
    content = timed("plane,tag,time_ms,x,y,z", [0, 40, 80, 0, 40, 120, 160, 200])
    table = read(tmp_path, content)
    np.testing.assert_allclose(table.times_ms[:, 1], [0, 40, 80, 120, 160, 200])
    np.testing.assert_array_equal(table.points[:, 1, 0], [3, 4, np.nan, 5, 6, 7])


@pytest.mark.parametrize(
    ("column", "times", "codes"),
    [
        ("time_ms", [""] * 5, []),
        ("t", [0, 1, 2, 0, 1], []),
        ("time", ["12:30:01"] * 5, ["times_ignored"]),
        ("time_ms", [0, 80, 40, 0, 40], ["times_ignored"]),
        ("time_ms", [0, 40, 80, "", ""], ["times_ignored"]),
    ],
)
def test_frames_stand_in_for_times_that_are_none(tmp_path, column, times, codes):
    table = read(tmp_path, timed(f"plane,tag,frame,{column},x,y,z", times, [0, 1, 2, 0, 1]))
    assert table.times_ms is None and [finding.code for finding in table.findings] == codes
    np.testing.assert_array_equal(table.points[..., 0], [[0, 3], [1, 4], [2, np.nan]])


@pytest.mark.parametrize(
    ("columns", "first_frame", "times"),
    [
        ("x0,y0,z0,x1,y1,z1", 0, None),
        ("X_01 (mm),Y_01 (mm),Z_01 (mm),X_02 (mm),Y_02 (mm),Z_02 (mm)", 1, None),
        ("frame1_x,frame1_y,frame1_z,frame2_x,frame2_y,frame2_z", 1, None),
        ("x_t0,y_t0,z_t0,x_t1,y_t1,z_t1", 0, None),
        ("x_15ms,y_15ms,z_15ms,x_55ms,y_55ms,z_55ms", 0, [[15, 15], [np.nan, 55]]),
    ],
)
def test_wide_tables(tmp_path, columns, first_frame, times):
    table = read(tmp_path, f"plane,tag,{columns}\né a,1,1.5,-2.25,3,1.75,-2,3\nb,1,4,5,6,,,\n")
    assert_clean(table)
    assert table.first_frame == first_frame
    np.testing.assert_equal(table.times_ms, times)


@pytest.mark.parametrize("placeholder", ["0,0,0", "0.0,-0.0,0", "-1,-1,-1", "-999,-999,-999"])
def test_placeholders_are_lost_tags(tmp_path, placeholder):
    table = read(tmp_path, f"{CLEAN}b,1,1,{placeholder}\n")
    assert_clean(table)
    assert [finding.code for finding in table.findings] == ["lost_tags"]


def test_a_frozen_tag_is_lost_but_one_that_never_moves_is_not(tmp_path):
    tracks = {"frozen": [1, 2, 3, 3, 3, 3], "moving": [1, 2, 3, 4, 3, 2], "still": [5] * 6}
    rows = [f"a,{tag},{n},{x},7,8" for tag, xs in tracks.items() for n, x in enumerate(xs)]
    table = read(tmp_path, HEAD + "\n".join(rows))
    assert np.isfinite(table.points[..., 0]).sum(axis=0).tolist() == [3, 6, 6]
    assert [finding.code for finding in table.findings] == ["frozen_tags"]


def workbook(change=lambda name, content: (name, content)):
    """The clean table as xlsx, with each member of the archive passed through `change`."""
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in CLEAN.splitlines():
        book.active.append(row.split(","))
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(*change(name, old.read(name)))
    return changed.getvalue()


def test_workbooks_that_would_exhaust_memory_or_leave_their_folder(tmp_path, monkeypatch):
    def swapped(old, new):
        return workbook(lambda name, content: (name, content.replace(old, new)))

    assert_clean(read(tmp_path, swapped(b'ref="A1:F4"', b'ref="A1:XFD1048576"')))
    with pytest.raises(VndmError, match="path outside itself"):
        read(tmp_path, workbook(lambda name, content: (name.replace("docProps", ".."), content)))
    monkeypatch.setattr("vndm.tags.sheets.MAX_ROWS", 1000)
    with pytest.raises(VndmError, match="too many cells"):
        read(tmp_path, swapped(b'<row r="4"', b'<row r="999999999"'))
    monkeypatch.setattr("vndm.tags.sheets.MAX_UNPACKED_MB", 1)
    with pytest.raises(VndmError, match="unpacks to over 1 MB"):
        read(tmp_path, swapped(b"<sheetData>", b"<sheetData>" + b" " * 2_000_000))


def mutated(content, rng):
    pieces = [
        b",",
        b"\n",
        b'"',
        b"\x00",
        b"\xff",
        b"-",
        b"9" * 12,
        b"e99",
        b"nan",
        b"ms",
        b"0",
        b"",
    ]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        rest = content[at + rng.integers(4) :] if rng.random() < 0.9 else b""
        content = content[:at] + pieces[rng.integers(len(pieces))] + rest
    return content


def damaged_tables(seed):
    rng = np.random.default_rng(seed)
    for text in (
        CLEAN,
        timed("plane,tag,time,x,y,z\n,,ms,cm,cm,cm", [20, 60, 100, 25, 75]),
        timed("plane,tag,frame,time_ms,x,y,z", [20, 60, 100, 25, 75], [0, 1, 2, 0, 1]),
        "plane,tag,t0,x0,y0,z0,t1,x1,y1,z1\na,1,0,1,2,3,40,2,3,4\nb,1,0,4,5,6,50,,,\n",
    ):
        for encoding in ("utf-8", "utf-8", "utf-16", "utf-32"):
            yield mutated(text.encode(encoding), rng)
    yield mutated(workbook(), rng)
    yield workbook(lambda name, xml: (name, mutated(xml, rng) if rng.random() < 0.25 else xml))


def test_a_damaged_table_is_read_or_refused(tmp_path):
    outcomes = []
    for content in (content for seed in range(25) for content in damaged_tables(seed)):
        try:
            table = read(tmp_path, content)
        except VndmError as refusal:
            assert "tags.csv" in str(refusal)
            outcomes.append(False)
        else:
            assert table.points.shape[1:] == (len(table.plane), 3) and len(table.points) > 1
            assert not np.isinf(table.points).any()
            outcomes.append(True)
    assert 0.02 < np.mean(outcomes) < 0.5


def test_paired_interval():
    # sd 1, n 3, and t(0.975, 2) = 4.303
    np.testing.assert_allclose(
        paired_interval(pd.Series([1.0, 2, 3]), 0.95), [2, -0.484, 4.484], atol=1e-3
    )


def test_result_tables_pair_by_subject_and_label_the_papers_figures(tmp_path):
    errors = {
        ("vndm", "a"): 1,
        ("vndm", "b"): 3,
        ("mdm_in_plane", "b"): 4,
        ("mdm_in_plane", "a"): 2,
    }
    rows = [
        (*key, frame, frame == 1, error * frame)
        for key, error in errors.items()
        for frame in (0, 1)
    ]
    frames = pd.DataFrame(rows, columns=["method", "subject", "frame", "is_es", "mae_mm"])
    others = ("si", "seconds_per_frame", "ecc_error", "ell_error", "err_error", "twist_error_deg")
    write_tables(
        tmp_path, per_subject(frames.assign(**dict.fromkeys(others, 0.0))), ["vndm"], 0.95, "test"
    )
    text = (tmp_path / "table1.md").read_text()
    assert "| mdm_in_plane | 3.000 ± 1.414 | +1.000 [+1.000, +1.000] |" in text
    assert "Paper: MAE (mm)" in text and "1.180 ± 0.314" in text
