import numpy as np
import openpyxl
import pandas as pd
import pytest

from vndm.core.errors import VndmError
from vndm.reporting.tables import paired_interval, per_subject, write_tables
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
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, content, message):
    with pytest.raises(VndmError, match=message):
        read(tmp_path, content)


def test_paired_interval():
    # sd 1, n 3, and t(0.975, 2) = 4.303
    np.testing.assert_allclose(
        paired_interval(pd.Series([1.0, 2, 3]), 0.95), [2, -0.484, 4.484], atol=1e-3
    )


def test_result_tables_pair_by_subject_and_label_the_papers_figures(tmp_path):
    errors = {("vndm", "a"): 1, ("vndm", "b"): 3, ("mdm", "b"): 4, ("mdm", "a"): 2}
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
    assert "| mdm | 3.000 ± 1.414 | +1.000 [+1.000, +1.000] |" in text
    assert "Paper: MAE (mm)" in text and "1.180 ± 0.314" in text
