"""A result in Python: saving, loading and plotting."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import vndm
from tests.made_up import even_errors, recovery
from vndm.scans.selection import as_terms

TABLES = ("strain", "segments", "curves", "levels", "slices", "tags")


@pytest.fixture(scope="module")
def result():
    return recovery(errors=even_errors(8))


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("saved") / "result")
    return folder


@pytest.fixture
def copy(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "copy")


def test_a_result_comes_back_as_it_was_saved(result, saved, tmp_path):
    vndm.load(str(saved)).save(tmp_path / "light", light=True)
    whole, light = vndm.load(saved), vndm.load(tmp_path / "light")
    np.testing.assert_allclose(whole.trajectory, result.trajectory, atol=1e-4)
    assert light.trajectory is light.reference is light.points is None
    for loaded in (whole, light):
        assert isinstance(loaded, vndm.Recovery) and loaded.summary == result.summary
        np.testing.assert_allclose(loaded.times_ms, result.times_ms)
        for name in TABLES:
            found, expected = getattr(loaded, name), getattr(result, name)
            pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-4)
        assert repr(loaded) == repr(result)
    assert len(repr(result)) < 200 and "Serious warning: grave" in repr(result)


def test_saving_loses_no_file_and_copies_no_other_result(result, copy, tmp_path):
    loaded = vndm.load(copy)
    loaded.save(copy)
    (copy / "notes.txt").write_text("mine")
    for one in (result, loaded):
        with pytest.raises(vndm.VndmError, match="notes.txt, which would be lost"):
            one.save(copy)
    (copy / "summary.json").write_text("{}")
    with pytest.raises(vndm.VndmError, match="has changed since it was loaded"):
        loaded.save(tmp_path / "other")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda text: text[:90], "summary.json is missing, damaged"),
        ("summary.json", lambda t: t.replace('_version": 1', '_version": 9'), "Upgrade vndm"),
        ("strain.csv", lambda text: text[: len(text) // 2], "strain.csv is missing, damaged"),
        ("strain.csv", lambda t: t.replace("\n3,7,", "\n3,8,"), "strain.csv is missing"),
        ("curves.csv", lambda text: text.replace(",", ";"), "curves.csv is missing, damaged"),
    ],
)
def test_a_damaged_result_is_refused(copy, name, change, message):
    (copy / name).write_text(change((copy / name).read_text()))
    with pytest.raises(vndm.VndmError, match=message):
        vndm.load(copy)
    with pytest.raises(vndm.VndmError, match="has no summary.json"):
        vndm.load(copy.parent)


def test_a_result_of_the_first_release_loads(result, copy, caplog):
    for name in ("segments", "curves", "levels", "slices"):
        (copy / f"{name}.csv").unlink()
    result.strain.iloc[:, :6].to_csv(copy / "strain.csv", index=False)
    kept = ("kind", "format_version", "ed_frame", "es_frame", "peak_ecc", "peak_ell", "peak_err")
    summary = {key: result.summary[key] for key in kept} | {"quality": {}}
    (copy / "summary.json").write_text(json.dumps(summary))
    loaded = vndm.load(copy)
    assert loaded.times_ms is None and loaded.curves["ecc_sd"].isna().all()
    np.testing.assert_allclose(loaded.curves["ecc"], result.curves["ecc"], atol=1e-3)
    np.testing.assert_allclose(loaded.segments["peak_ell"], result.segments["peak_ell"], atol=1e-4)
    assert "estimated from its segments" in caplog.text
    assert loaded.plot_curves(ax=Figure().subplots()).get_xlabel() == "Frame"


def test_plots_draw_the_tables_values_on_the_given_axes(result):
    first, second = Figure().subplots(1, 2)
    assert result.plot_bullseye("err", first) is first
    labels = [text.get_text() for text in first.texts]
    assert labels[:16] == [f"{x:.2f}" for x in result.segments["es_err"][:16]] and labels[16] == "–"
    assert to_hex(first.patches[16].get_facecolor()) == "#e4e6ea" and first.patches[12].get_hatch()
    assert result.plot_curves("ecc", segments=[11], ax=second) is second
    whole, segment, _ = second.lines
    assert min(whole.get_ydata()) == result.summary["peak_ecc"]
    assert list(segment.get_ydata()) == list(result.strain.query("segment == 11")["ecc"])
    assert segment.get_label() == "11 mid inferolateral"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.plot_bullseye("Ecc"), "no measure 'Ecc' to plot here. Give one of: ecc, ell"),
        (lambda r: r.plot_curves(segments=[0]), "numbered 1 to 17"),
        (lambda r: r.plot_curves(regions="base"), "no region 'base'"),
        (lambda _: vndm.recover(scan="scan", series=[]), "`series` is an empty list"),
    ],
)
def test_a_wrong_argument_is_named(result, call, message):
    with pytest.raises(vndm.VndmError, match=message):
        call(result)


def test_series_may_be_numbers_or_lists():
    choices = (3, [1, "8-9", -2], range(4, 6), np.array([7]), "1-3", None)
    assert [as_terms(one, "") for one in choices] == ["3", "1,8-9,-2", "4,5", "7", "1-3", None]
