"""A cohort as a study: several visits, a reviewer's exclusions, and the index in a browser."""

import json
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.test_cohort import cohort, in_this_process  # noqa: F401
from vndm.cohort.reading import read_table
from vndm.core.errors import VndmError

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.fixture
def study(cohort):  # noqa: F811
    cohort.add(**{"007/pre": {"ecc": -0.1}, "007/post": {"ecc": -0.3}, "b": {"ecc": -0.05}})
    cohort.add(c_pre={"raise": "ours"}, c_post={"ecc": 0.02, "levels": ["serious"]})
    rows = ["007,pre,<i>x", "007,post,<i>x", "b,pre,y", "c,pre,y", "c,post,y"]
    cohort.manifest = cohort.root / "list.csv"
    cohort.manifest.write_text("\n".join(["subject,Visit,group", *rows]))
    cohort.run(cohort.manifest)
    return cohort


def test_each_visit_has_its_own_files_result_and_row(study):
    rows = [(row["subject"], row["Visit"], row["peak_ecc"]) for row in study.rows()]
    assert rows[:3] == [("007", "pre", "-0.1"), ("007", "post", "-0.3"), ("b", "pre", "-0.05")]
    assert rows[3:] == [("c", "pre", ""), ("c", "post", "0.02")]
    folders = sorted(path.name for path in (study.out / "subjects").iterdir())
    assert folders == ["007_post", "007_pre", "b", "c_post"]
    assert read_table(study.out / "segments.csv")["subject"][0] == "007"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,\na,1,", "2 subjects are named 'a_1'"),
        ("a,1,\na,,", "the `visit` of one is empty"),
        ("a,1,\na,1/2/2020,", "a label with no slash"),
        ("a,1,x.zip\na,2,x.zip", "two visits of 'a' name the same scan"),
    ],
)
def test_visits_that_cannot_be_told_apart_are_refused(study, rows, message):
    study.manifest.write_text(f"subject,visit,scan\n{rows}")
    with pytest.raises(VndmError, match=message):
        study.run(study.manifest)


def test_two_visits_never_share_the_subjects_folder(study):
    study.manifest.write_text("subject,visit\nb,1\nb,2")
    study.run(study.manifest)
    assert [row["status"] for row in study.rows()] == ["failed"] * 2


def test_exclusions_are_marked_and_survive_a_rerun(study):
    rules = study.out / "exclusions.csv"
    written = rules.read_text() + "007,post,,=moved\nB,,2,ghost\n"
    rules.write_text(written)
    assert "b" in study.run(study.manifest, options={"light": True})
    keys = ("peak_ecc", "excluded", "exclusion_reason", "excluded_segments")
    assert [[row[key] for key in keys] for row in study.rows()[:3]] == [
        ["-0.1", "False", "", ""],
        ["-0.3", "True", "'=moved", ""],
        ["-0.05", "False", "", "2"],
    ]
    reasons = [row["exclusion_reason"] for row in study.rows("segments.csv")[:6]]
    assert reasons == ["", "", "'=moved", "'=moved", "", "ghost"] and rules.read_text() == written


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7,,,moved", "line 2: the cohort has no subject '7'"),
        ("b,post,,moved", "no visit 'post' of 'b'"),
        ("b,,18,ghost", "'18' is no segment"),
        ("b,,1,", "has no reason"),
        ("b,,1,2,ghost", "more cells than the header"),
    ],
)
def test_an_exclusion_that_would_not_act_is_refused_before_any_work(study, row, message):
    (study.out / "exclusions.csv").write_text(f"subject,visit,segment,reason\n{row}\n")
    before = study.calls()
    with pytest.raises(VndmError, match=message):
        study.run(study.manifest, options={"light": True})
    assert study.calls() == before and len(study.rows()) == 5


def test_a_users_own_table_of_levels_is_not_replaced(study):
    (study.out / "levels.csv").write_text("subject,basal,mid\n")
    with pytest.raises(VndmError, match="levels.csv of your own"):
        study.run(study.manifest)


def test_a_script_needs_no_main_guard(study, tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import sys; sys.path.append({json.dumps(str(ROOT))})\n"
        "from pathlib import Path\nfrom tests import stand_in\n"
        "from vndm.cohort import Plan, list_subjects, run_cohort\n"
        "subjects = list_subjects(Path('in/007'), None, Path('again'))\n"
        "plan = Plan(processes=1, recover=stand_in.recover)\n"
        "assert not run_cohort(subjects, Path('again'), plan)"
    )
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, capture_output=True)


def test_the_index_is_searched_and_sorted(study, page):
    page.set_viewport_size({"width": 420, "height": 700})
    page.goto((study.out / "index.html").as_uri())

    def shown():
        rows = page.locator("tbody tr:visible")
        return [" ".join(text.split()[at] for at in (0, 2)) for text in rows.all_inner_texts()]

    first, by_ecc = shown(), ["007 post", "007 pre", "b pre", "c post"]
    assert first[:2] == ["c pre", "c post"] and page.title() == "Cohort of 3 subjects, 5 visits"
    for expected in (by_ecc, by_ecc[::-1]):
        page.get_by_role("button", name="Peak Ecc").press("Enter")
        assert shown() == [*expected, "c pre"]
    page.get_by_role("button", name="Verdict").click()
    assert shown() == first
    page.fill("#search", "<I>x post")
    assert shown() == ["007 post"] and page.inner_text("#found") == "1 of 5"
    assert page.locator("tbody a:visible").get_attribute("href") == "subjects/007_post/report.html"
    assert page.locator(".more").is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 420
