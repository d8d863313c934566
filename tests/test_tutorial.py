"""The tutorial's commands and the Python page's examples, as they are printed."""

import re
import shlex
from dataclasses import replace

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

from tests.helpers import ROOT
from vndm.cli import app
from vndm.commands import recover
from vndm.commands.cohort import THREAD_LIMITS
from vndm.simulation import example_cohort


def blocks_of(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def vndm(command):
    assert not app(shlex.split(command)[1:], standalone_mode=False)


def test_from_exports_to_a_paper_and_on_to_python(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(recover, "prepare_for_studies", lambda: None)
    monkeypatch.setattr("vndm.study.api.log.addHandler", lambda _: None)
    for name in THREAD_LIMITS:
        monkeypatch.setenv(name, "1")
    # Fewer subjects and images than the reader gets, for speed.
    small = replace(example_cohort.PROTOCOL, sax=3, frames=8, last_ms=470, pixel_mm=1.8)
    monkeypatch.setattr(example_cohort, "PROTOCOL", small)
    for kind, text in blocks_of("tutorial.md"):
        if kind == "":
            for command in text.replace("--per-group 3", "--per-group 2").splitlines():
                vndm(command)
        elif "reason" in text:
            (tmp_path / "results/exclusions.csv").write_text(text)
        else:
            assert (tmp_path / "study/subjects.csv").read_text().startswith(text)
    groups, visits, change = (
        pd.read_csv(f"paper/{name}/comparison.csv", index_col="measure")
        for name in ("groups", "visits", "change")
    )
    assert groups.loc["peak_ecc", "n"] == 4 and groups.loc["segment_11_es_ecc", "n_a"] == 1
    assert groups.loc["mid_peak_ecc", "difference"] > 0.02  # the patients are weaker
    assert visits["paired"].all() and visits.loc["peak_ecc", "difference"] < -0.01  # and improve
    assert change.loc["peak_ecc", "mean_a"] == pytest.approx(0, abs=0.01)
    assert len(list((tmp_path / "paper").glob("*/*.svg"))) == 7
    assert len(pd.read_csv("results/levels.csv")) == 3 * 8
    report = (tmp_path / "results/subjects/s03_followup/report.html").read_text(encoding="utf-8")
    assert "<title>Wall motion: s03_followup</title>" in report

    vndm("vndm example demo")
    matplotlib.use("agg")
    names = {}
    for _, code in blocks_of("python.md"):
        exec(code, names)
    pyplot.close("all")
    assert capsys.readouterr().out.count("0 to do, 8 already done") == 2
    assert names["result"].summary["mask_source"] == "given"
    assert list(names["again"].slices["plane"].unique()) == ["series 1", "series 3"]
    report = (tmp_path / "demo/saved/report.html").read_text(encoding="utf-8")
    assert "The given mask, over" in report and report.count('<path class="endocardium"') > 8
