import csv
import errno
import fcntl
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import unicodedata
import zipfile
from dataclasses import replace
from itertools import product

import distributed
import numpy as np
import openpyxl
import psutil
import pytest
from typer.testing import CliRunner

from tests import stand_in
from tests.helpers import ROOT
from tests.windows import follow_windows
from vndm.cli import app
from vndm.cohort import cluster, store
from vndm.cohort import run as running
from vndm.cohort.finding import Patterns, find_inputs
from vndm.cohort.job import recover_study, run_job
from vndm.cohort.run import Plan, run_cohort
from vndm.cohort.store import open_store
from vndm.cohort.subjects import CohortSubject, list_subjects
from vndm.commands.cohort import THREAD_LIMITS
from vndm.core.arrays import transform
from vndm.core.code import LIBRARY, used_files
from vndm.core.errors import VndmError
from vndm.masks.cohorts.finder import find_mask
from vndm.masks.settings import MaskSettings
from vndm.simulation.phantom import phantom_affine, phantom_pair, write_mask

SQUEEZE = 0.85
PLAN = Plan(processes=2, recover=stand_in.recover)


class Folder:
    def __init__(self, path):
        self.root, self.out = path / "in", path / "out"

    def add(self, **orders):
        for name, order in orders.items():
            (self.root / name).mkdir(parents=True, exist_ok=True)
            (self.root / name / "mask.nii").write_text("mask")
            (self.root / name / "tags.csv").write_text(json.dumps(order))

    def calls(self):
        log = self.root / ".calls"
        return (
            [line.rsplit(" ", 1) for line in log.read_text().splitlines()] if log.exists() else []
        )

    def run(self, manifest=None, **changes):
        """The subjects that it worked on."""
        before = len(self.calls())
        run_cohort(list_subjects(self.root, manifest, self.out), self.out, replace(PLAN, **changes))
        return sorted(name for name, _ in self.calls()[before:])

    def rows(self, table="subjects.csv"):
        with (self.out / table).open(encoding="utf-8") as stream:
            return list(csv.DictReader(stream))


@pytest.fixture
def cohort(tmp_path):
    return Folder(tmp_path)


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(running, "run_locally", lambda jobs, _: ((j, run_job(j)) for j in jobs))


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_bad_subjects_keep_their_rows_and_doubtful_ones_come_first(cohort, in_this_process):
    cohort.add(a={}, b={"error": 0.9}, c={"levels": ["warning", "serious"]}, d={"raise": "ours"})
    cohort.add(e={"raise": "other"}, f={"touch": True}, **{"=g #<i>": {"levels": ["warning"]}})
    (cohort.root / "h").mkdir()
    cohort.run()
    rows = {row["subject"]: row for row in cohort.rows()}
    assert list(rows) == ["'=g #<i>", *"abcdefh"]
    assert list(rows["a"])[:4] == ["subject", "status", "peak_ecc", "peak_ecc_sd"]
    assert [rows["a"][key] for key in ("status", "peak_ecc", "peak_ell")] == ["ok", "-0.2", ""]
    assert (rows["c"]["level"], rows["c"]["codes"]) == ("serious", "a_warning;a_serious")
    for name, reason in {
        "d": "Smith",
        "e": "KeyError. ",
        "f": "changed",
        "h": "no scan or table",
    }.items():
        assert (rows[name]["status"], rows[name]["peak_ecc"]) == ("failed", "")
        assert reason in rows[name]["reason"]
    assert "Smith" not in rows["e"]["reason"]
    segments = [(row["subject"], row["ecc"]) for row in cohort.rows("segments.csv")]
    assert len(segments) == 8 and segments[2:4] == [("a", "-0.1"), ("a", "-1e-05")]
    page = (cohort.out / "index.html").read_text()
    assert re.findall(r'href="subjects/(.+?)/report', page) == ["c", "%3Dg%20%23%3Ci%3E", "b", "a"]
    assert "<b>" not in page and "<i>" not in page and "−0.200 ± 0.020" in page


def test_only_what_is_missing_or_changed_is_redone(cohort, in_this_process):
    cohort.add(a={"ecc": -0.1}, b={})
    assert cohort.run() == ["a", "b"] and cohort.run() == []
    cohort.root = shutil.move(cohort.root, cohort.root.with_name("moved"))
    cohort.add(b={}, c={})
    assert cohort.run() == ["c"]
    times = (table := cohort.root / "a/tags.csv").stat()
    table.write_text(json.dumps({"ecc": -0.3}))
    os.utime(table, ns=(times.st_atime_ns, times.st_mtime_ns))
    (cohort.root / "b/mask.nii").write_text("edit")
    (cohort.out / "subjects/c/report.html").unlink()
    assert cohort.run() == ["a", "b", "c"] and cohort.rows()[0]["peak_ecc"] == "-0.3"
    (params := cohort.out / "params.yaml").write_text("1")
    options = {"engineering": True, "params": params}
    assert len(cohort.run(options=options)) == 3 and cohort.rows()[0]["peak_ecc"] == "-0.6"
    assert len(cohort.run(options=options | {"engineering": False})) == 3
    params.write_text("2")
    assert len(cohort.run(options=options | {"engineering": False})) == 3


def test_changed_code_is_redone_and_a_worker_with_other_code_refused(
    cohort, in_this_process, monkeypatch
):
    cohort.add(a={})
    cohort.run()
    monkeypatch.setattr(running, "code_of", lambda _: "edited")
    assert cohort.run() == [] and "other vndm code" in cohort.rows()[0]["reason"]
    assert set(used_files([LIBRARY / "study/api.py"])) < set(
        used_files([LIBRARY / "cohort/job.py"])
    )


def test_a_result_that_no_longer_holds_is_removed_but_not_the_users_notes(cohort, in_this_process):
    cohort.add(a={}, b={}, c={})
    cohort.run()
    (cohort.out / "subjects/b/notes.txt").write_text("mine")
    (cohort.out / "subjects/b/tags.csv").write_text("corrected by hand")
    cohort.add(a={"raise": "ours"}, b={"raise": "ours"})
    cohort.run()
    assert not (cohort.out / "subjects/a").exists()
    assert {path.name for path in (cohort.out / "subjects/b").iterdir()} == {
        "notes.txt",
        "tags.csv",
    }
    assert [row["peak_ecc"] for row in cohort.rows()] == ["", "", "-0.2"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_manifest_picks_subjects_and_adds_columns(cohort, in_this_process, suffix):
    cohort.add(**{"007": {}, "other": {"ecc": -0.1}})
    rows = [
        ["Subject", "mask", "tags", "lps", "group", "status"],
        ["007", "", "", "", "=1+1", "alive"],
        ["x", "other/mask.nii", "other/tags.csv", "yes", "Größe", ""],
        ["gone", "", "", "", "-2.5", ""],
    ]
    manifest = cohort.root / f"list.{suffix}"
    manifest.write_text("\n".join(map(";".join, rows)), encoding="cp1252")
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.active["E2"].data_type = "s"
        book.save(manifest)
    assert cohort.run(manifest) == ["007", "x"]
    found = [
        [r[k] for k in ("subject", "peak_ecc", "group", "manifest_status")] for r in cohort.rows()
    ]
    assert found == [
        ["007", "-0.2", "'=1+1", "alive"],
        ["x", "-0.1", "Größe", ""],
        ["gone", "", "-2.5", ""],
    ]
    assert cohort.rows("segments.csv")[2]["group"] == "Größe"
    assert "'lps': True" in (cohort.out / "subjects/x/report.html").read_text()
    assert list_subjects(manifest, None, cohort.out) == list_subjects(
        cohort.root, manifest, cohort.out
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column 'subject'"),
        ("subject\n", "a row for each"),
        ("subject\na\nA", "2 subjects are named"),
        ("subject\n../a", "line 2"),
        ("subject,group\na,b,c", "more cells"),
        ("subject,g,g\na,b,c", "two columns"),
        ("PK\x03\x04broken", "not a whole xlsx"),
        ("subject id,group\na,b", "column 'subject'"),
        ("Our study\n\nsubject\n../a", "line 4"),
    ],
)
def test_a_bad_manifest_is_named(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(VndmError, match=message):
        list_subjects(tmp_path / "list.csv", None, tmp_path / "out")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (
            "ed_mask.nii.gz es_mask.nii.gz cine_ed.nii.gz tags.csv truth.csv",
            "ed_mask.nii.gz tags.csv",
        ),
        ("seg/ED.nii seg/ES.nii ._ED.nii dicom/1/IM1 points.csv", "seg/ED.nii ."),
        ("heart.nii tracked.txt notes.txt scan.zip", "heart.nii tracked.txt"),
        ("HR_ED.nii HR_ES.nii LR_ED.nii LR_ES.nii tags.csv", "HR_ED.nii tags.csv"),
        ("maskED.nii maskES.nii dicom.tar", "maskED.nii ."),
        ("a.nii b.nii tags.csv", "2 files that could be the ED mask"),
        ("mask_es.nii tags.csv", "no ED mask"),
        ("mask.nii notes.txt", "no scan or table"),
    ],
)
def test_files_are_found_and_never_guessed(tmp_path, files, expected):
    for file in (tmp_path / "s" / name for name in files.split()):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("Plane;Tag;Frame" if file.stem == "tracked" else "")
    try:
        inputs = find_inputs(CohortSubject("s", tmp_path), Patterns())
    except VndmError as error:
        assert expected in str(error)
    else:
        assert [inputs.mask, inputs.tags] == [tmp_path / "s" / name for name in expected.split()]
        assert find_mask(tmp_path / "s", MaskSettings()).path == inputs.mask  # as in `recover`


@pytest.mark.parametrize("column", ["Rv Insertion", "RV-insertion", "rvInsertion"])
def test_a_manifests_settings_are_read_however_spelt_and_a_total_is_no_subject(tmp_path, column):
    (tmp_path / "list.csv").write_text(f"Subject,{column},Age\na,1 2 3,40\nTotal,,40\n")
    (found,) = list_subjects(tmp_path / "list.csv", None, tmp_path / "out")
    assert (found.given, found.own_columns) == ({"rv_insertion": "1 2 3"}, {"Age": "40"})
    (tmp_path / "Total").mkdir()
    assert len(list_subjects(tmp_path / "list.csv", None, tmp_path / "out")) == 2


def download(root, layout):
    for person, field, visit in product((1000001, 1000002), (20208, 20209, 20211), (2, 3)):
        if (person, visit) != (1000002, 3):
            folder = root / layout.format(person=person, field=field)
            folder.mkdir(exist_ok=True)
            zipfile.ZipFile(folder / f"{person}_{field}_{visit}_0.zip", "w").close()


@pytest.mark.parametrize("layout", ["", "{field}", "batch", "{person}"])
def test_a_biobank_download_is_grouped_by_participant_and_visit(tmp_path, layout):
    download(tmp_path, layout)
    first, second, third = list_subjects(tmp_path, None, tmp_path / "out")
    assert (second.name, second.subject, second.visit) == ("1000001_3", "1000001", "3")
    assert third.name == ("1000002" if layout == "{person}" else "1000002_2")
    parts = find_inputs(first, Patterns()).source
    assert [path.name for path in parts] == [f"1000001_{field}_2_0.zip" for field in (20209, 20211)]


def test_a_manifest_picks_from_a_biobank_download(tmp_path):
    download(tmp_path, "{field}")
    (tmp_path / "list.csv").write_text("subject,visit\n1000001,3.0\n1000002,")
    for subject, visit in zip(
        list_subjects(tmp_path / "list.csv", None, tmp_path / "out"), "32", strict=True
    ):
        assert (
            find_inputs(subject, Patterns()).source[1].name == f"{subject.name}_20211_{visit}_0.zip"
        )
    (tmp_path / "list.csv").write_text("subject\n1000001")
    with pytest.raises(VndmError, match="visits 2 and 3"):
        find_inputs(*list_subjects(tmp_path / "list.csv", None, tmp_path / "out"), Patterns())


@pytest.mark.parametrize("above", ["sep=;\n", "Our study, 2026\n\n"])
def test_a_manifest_may_have_lines_above_its_header(tmp_path, above):
    (tmp_path / "list.csv").write_text(f"{above}group;Subject\nweak, old;007\n")
    (found,) = list_subjects(tmp_path / "list.csv", None, tmp_path / "out")
    assert (found.name, found.own_columns) == ("007", {"group": "weak, old"})


def test_a_row_with_both_a_scan_and_a_table_is_refused(tmp_path):
    given = {"mask": "mask.nii", "scan": "scan.zip", "tags": "tags.csv"}
    for name in given.values():
        (tmp_path / name).touch()
    with pytest.raises(VndmError, match="both 'scan' and 'tags'"):
        find_inputs(CohortSubject("s", tmp_path, given), Patterns())


def test_a_pattern_names_the_mask_and_its_voxel_file_is_watched(cohort):
    cohort.add(a={})
    (cohort.root / "a/lv.mhd").write_text("NDims = 3\nElementDataFile = voxels.raw\n")
    (cohort.root / "a/voxels.raw").touch()
    inputs = find_inputs(CohortSubject("a", cohort.root), Patterns(mask="*.mhd"))
    assert inputs.mask.name == "lv.mhd" and cohort.root / "a/voxels.raw" in inputs.watched


def test_a_masks_other_structures_are_watched_but_not_other_subjects_masks(tmp_path):
    for name in ("p1_lv.nii", "p1_myo.nii", "p2_lv.nii", "p1.csv"):
        (tmp_path / name).touch()
    subject = CohortSubject("p1", tmp_path, {"mask": "p1_lv.nii", "tags": "p1.csv"})
    watched = {file.name for file in find_inputs(subject, Patterns()).watched}
    assert watched == {"p1_lv.nii", "p1_myo.nii", "p1.csv"}


def test_the_output_folder_is_guarded(cohort):
    cohort.add(a={})
    with open_store(cohort.out), pytest.raises(VndmError, match="Another"):
        cohort.run()
    (cohort.root / "subjects.csv").write_text("mine")
    cohort.out = cohort.root
    with pytest.raises(VndmError, match="would be lost"):
        cohort.run()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_used(cohort, in_this_process, monkeypatch, capsys, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    cohort.add(a={})
    assert cohort.run() == ["a"] and cohort.run() == []
    assert "no file locks" in capsys.readouterr().err


def test_files_that_appear_late_are_waited_for(cohort, monkeypatch):
    def on_nfs(jobs, _):
        for job in jobs:
            outcome, unseen = run_job(job), job.out.rename(cohort.root / f".{job.name}")
            if job.name == "late":
                threading.Timer(0.3, unseen.rename, [job.out]).start()
            monkeypatch.setattr(store, "LATE_FILES_S", 120 if job.name == "late" else 0)
            yield job, outcome

    monkeypatch.setattr(running, "run_locally", on_nfs)
    cohort.add(absent={}, late={})
    cohort.run()
    absent, late = cohort.rows()
    assert "all machines share" in absent["reason"] and late["peak_ecc"] == "-0.2"


def test_on_windows_an_open_table_is_named_and_costs_no_other_subject(
    cohort, in_this_process, monkeypatch
):
    cohort.add(a={}, b={})
    cohort.run()
    cohort.add(a={"ecc": -0.1}, b={"ecc": -0.1})
    (opened := follow_windows(monkeypatch)).add(cohort.out / "subjects.csv")
    with pytest.raises(VndmError, match="subjects.csv.*Excel"):
        cohort.run()
    assert len(cohort.calls()) == 2
    opened ^= {cohort.out / "subjects.csv", cohort.out / "subjects/a/segments.csv"}
    cohort.run()
    assert "Excel" in cohort.rows()[0]["reason"] and cohort.rows()[1]["peak_ecc"] == "-0.1"
    opened.clear()
    assert cohort.run() == ["a"] and cohort.rows()[0]["peak_ecc"] == "-0.1"


def test_a_dead_worker_costs_only_its_own_subject(cohort):
    cohort.add(a={"die": 9}, b={"die": 1}, c={})
    assert cohort.run(processes=1) == list("aabbc")
    assert [row["status"] for row in cohort.rows()] == ["failed", "ok", "ok"]
    assert "worker died" in cohort.rows()[0]["reason"]


def test_a_killed_run_leaves_no_worker_and_goes_on(cohort, in_this_process):
    cohort.add(a={}, b={"hang": True}, c={})
    script = (
        "import sys; from pathlib import Path; from tests.stand_in import recover;"
        "from vndm.cohort.run import *; from vndm.cohort.subjects import list_subjects;"
        "root, out = map(Path, sys.argv[1:]);"
        "run_cohort(list_subjects(root, None, out), out, Plan(processes=1, recover=recover))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, cohort.root, cohort.out], cwd=ROOT
    ) as first:
        try:
            until(lambda: len(cohort.calls()) == 2 and (cohort.out / ".cohort/a.json").exists())
            worker = psutil.Process(int(cohort.calls()[-1][1]))
        finally:
            first.kill()
    until(lambda: has_ended(worker))
    assert not (cohort.out / "subjects/b").exists() and not (cohort.out / "subjects.csv").exists()
    assert cohort.run() == ["b", "c"]
    assert sorted(path.name for path in (cohort.out / "subjects").iterdir()) == list("abc")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def scheduler():
    """The address of a real cluster on loopback. It has two workers, which restart if they die."""
    script = (
        "import sys, distributed\n"
        "with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host='127.0.0.1',"
        " dashboard_address=None, scheduler_kwargs={"
        "'dashboard_address': '127.0.0.1:0'}) as cluster:\n"
        "    print(cluster.scheduler_address, flush=True)\n"
        "    sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        yield process.stdout.readline().strip()


def test_dask_with_a_killed_worker_gives_the_local_tables(cohort, scheduler, in_this_process):
    cohort.add(a={"ecc": -0.1}, b={"die": 1}, c={"raise": "ours"}, d={"levels": ["note"]})
    assert cohort.run(scheduler=scheduler) == list("abbcd")
    assert str(os.getpid()) not in {pid for _, pid in cohort.calls()}
    tables = cohort.rows(), cohort.rows("segments.csv")
    assert [row["status"] for row in tables[0]] == ["ok", "ok", "failed", "ok"]
    assert cohort.run() == ["c"]
    cohort.out = cohort.out.with_name("local")
    cohort.run()
    assert (cohort.rows(), cohort.rows("segments.csv")) == tables


def test_on_dask_a_deadly_subject_kills_two_workers_and_no_more(cohort, scheduler):
    cohort.add(a={"die": 9}, b={})
    assert cohort.run(scheduler=scheduler) == list("aab")
    assert [row["status"] for row in cohort.rows()] == ["failed", "ok"]


def test_on_dask_no_result_is_written_after_ctrl_c(cohort, scheduler, monkeypatch):
    def interrupt(*_):
        until(cohort.calls)
        raise KeyboardInterrupt

    cohort.add(a={"hang": True})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cluster, "_next_finished", interrupt)
        cohort.run(scheduler=scheduler)
    (cohort.root / ".go").touch()
    until(lambda: list(cohort.out.rglob("report.html")))
    assert not (cohort.out / "subjects/a").exists()
    assert cohort.run(scheduler=scheduler) == ["a"]
    assert [path.name for path in (cohort.out / "subjects").iterdir()] == ["a"]


def test_real_studies_give_the_same_figures_here_and_on_dask(cohort, scheduler, in_this_process):
    write_study(cohort.root / "good")
    shutil.copytree(cohort.root / "good", cohort.root / "broken")
    (cohort.root / "broken/tags.csv").write_text("plane,tag\n")
    command = ["cohort", str(cohort.root), "--out", str(cohort.out)]
    restored_afterwards = dict.fromkeys(THREAD_LIMITS, "1")
    assert "1 of 2 subjects" in CliRunner().invoke(app, command, env=restored_afterwards).output
    broken, good = rows = cohort.rows()
    assert (
        broken["status"] == "failed" and "tags.csv" in broken["reason"] and not broken["peak_ecc"]
    )
    summary = json.loads((cohort.out / "subjects/good/summary.json").read_text())
    assert float(good["peak_ecc"]) == summary["peak_ecc"]
    assert summary["peak_ecc"] == pytest.approx((SQUEEZE**2 - 1) / 2, abs=0.01)
    assert len(cohort.rows("segments.csv")) == 17
    cohort.out = cohort.out.with_name("dask")
    cohort.run(scheduler=scheduler, recover=recover_study)
    assert cohort.rows() == rows


def test_on_dask_a_run_whose_workers_have_left_says_so(cohort, scheduler, monkeypatch):
    """The last to use the cluster, since it ends its workers."""

    def interrupt(message):
        raise KeyboardInterrupt(message)

    def leave():
        until(cohort.calls)
        client.retire_workers(list(client.nthreads()), close_workers=True)

    monkeypatch.setattr(cluster, "LOOK_FOR_WORKERS_S", 0.05)
    cohort.add(a={"hang": True})
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
        monkeypatch.setattr(cluster.tqdm, "write", interrupt)
        (leaving := threading.Thread(target=leave)).start()
        with pytest.raises(KeyboardInterrupt, match="has no workers"):
            cohort.run(scheduler=scheduler)
        (cohort.root / ".go").touch()
        leaving.join()


def write_study(folder):
    """A phantom's wall that shrinks evenly towards its axis, seen in three frames."""
    labels, affine = phantom_pair(0, 0)[0], phantom_affine()
    folder.mkdir(parents=True)
    write_mask(folder / "ed_mask.nii.gz", labels, affine)
    wall = transform(affine, np.argwhere(labels == 2))
    centre, rng = wall.mean(axis=0), np.random.default_rng(0)
    levels = np.quantile(wall[:, 2], [0.15, 0.35, 0.55, 0.75], method="nearest")
    planes = [(2, z) for z in levels] + [(0, centre[0]), (1, centre[1])]
    lines = ["plane,tag,frame,x,y,z"]
    for plane, (axis, at) in enumerate(planes):
        near = wall[np.argsort(abs(wall[:, axis] - at), kind="stable")[:400]]
        for tag, point in enumerate(rng.permutation(near)[:30]):
            point[axis] = at
            for frame, scale in enumerate((1, (1 + SQUEEZE) / 2, SQUEEZE)):
                x, y, z = centre + (point - centre) * [scale, scale, 1]
                lines.append(f"{plane},{tag},{frame},{x},{y},{z}")
    (folder / "tags.csv").write_text("\n".join(lines))


def test_a_manifest_from_excel_on_windows(tmp_path):
    folder = tmp_path / unicodedata.normalize("NFD", "Données")  # as macOS stores it
    folder.mkdir()
    for name in ("mask.nii", "Scan 1.zip"):
        (folder / name).touch()
    text = (
        "subject;mask;scan;lps;rv_insertion;;\r\n"
        'é 1;données\\mask.nii;""".\\Données\\scan 1.ZIP""";VRAI;1,5 -2,5 3;;\r\n;;;;;;\r\n'
    )
    (tmp_path / "list.csv").write_bytes(text.encode("utf-8-sig"))
    (subject,) = list_subjects(tmp_path / "list.csv", None, tmp_path / "out")
    inputs = find_inputs(subject, Patterns())
    assert inputs.mask.samefile(folder / "mask.nii") and inputs.tags.samefile(folder / "Scan 1.zip")
    assert inputs.options == {"lps": True, "rv_insertion": (1.5, -2.5, 3)}
