"""`vndm compare`: its statistics against published examples, and who it compares."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from vndm.cli import app
from vndm.comparison.design import Question, contrasts_of
from vndm.comparison.run import compare, comparison_table
from vndm.comparison.statistics import contrast, holm, intraclass_correlation
from vndm.core.errors import VndmError

# Student 1908: hours of sleep gained by ten patients on two drugs.
SLEEP = np.array(
    [
        [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0],
        [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4],
    ]
)
ODD = "=$<b>a$ 心"


@pytest.mark.parametrize(
    ("paired", "expected"), [(False, (-0.2055, 3.3655, 0.07939)), (True, (0.7001, 2.4599, 0.00283))]
)
def test_t_tests_give_what_r_prints_for_students_sleep_data(paired, expected):
    found = contrast(*SLEEP, paired)
    assert found["difference"] == pytest.approx(1.58)
    assert [found[key] for key in ("difference_low", "difference_high", "p")] == pytest.approx(
        expected, abs=5e-5
    )


def test_limits_of_agreement_of_bland_and_altman_1986():
    large = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
    mini = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]
    found = contrast(np.array(mini, float), np.array(large, float), paired=True)
    limits = [found["loa_low"], found["loa_high"]]
    assert limits == pytest.approx([-2.1 - 1.96 * 38.8, -2.1 + 1.96 * 38.8], abs=0.1)


def test_icc_of_shrout_and_fleiss_1979():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    found = intraclass_correlation(np.array(ratings, float))
    assert list(found.values()) == pytest.approx([0.29, 0.019, 0.761], abs=1e-3)


def test_holm_and_values_that_allow_no_test():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.005, 0.9]))
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.025, 0.9])
    same = contrast(SLEEP[0], SLEEP[0], paired=True)
    assert same["icc"] == pytest.approx(1) and "p" not in same
    assert "p" not in contrast(np.ones(1), SLEEP[0], paired=False)


@pytest.fixture
def results(tmp_path):
    """Ten subjects at two visits, whose peak Ecc is the sleep data."""
    studies = pd.DataFrame(
        {
            "subject": [f"{n:03d}" for n in range(10)] * 2,
            "visit": np.repeat(["pre", "post"], 10),
            "group": np.tile(np.repeat(["control", "'" + ODD], 5), 2),
            "status": "ok",
            "es_frame": 2,
            "peak_ecc": SLEEP.ravel(),
            "peak_ell": np.nan,
            "level": "",
            "codes": "",
            "site": "A",
        }
    )
    keys = studies[["subject", "visit"]].assign(size=SLEEP.ravel())
    segments = keys.merge(pd.DataFrame({"segment": range(1, 18)}), how="cross")
    segments = segments.assign(es_ecc=segments["size"], mostly_prior=segments["segment"] == 3)
    curves = keys.merge(pd.DataFrame({"frame": range(5)}), how="cross")
    curves = curves.assign(time_ms=(curves["frame"] + 2) * 50, ecc=curves["size"] * curves["frame"])
    curves = curves.assign(region="global", ell=np.nan, err=np.nan, twist_deg=np.nan)
    levels = keys.assign(region="mid", peak_ecc=keys["size"])
    tables = {"subjects": studies, "segments": segments, "curves": curves, "levels": levels}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    return tmp_path


def edit(results, change):
    table = pd.read_csv(results / "subjects.csv", dtype=str, keep_default_na=False)
    change(table).to_csv(results / "subjects.csv", index=False)


def rows_of(results, *question, **options):
    contrasts, notes = contrasts_of(results, Question(*question, **options))
    return comparison_table(contrasts).set_index("measure"), " ".join(notes)


def test_visits_are_paired_whatever_the_rows_order_and_groups_are_not(results):
    edit(results, lambda table: table.iloc[np.r_[:10, 19:9:-1]])
    for by, paired, files in (("visit", True, 3), ("group", False, 2)):
        table, _ = compare(results, out := results / "out", Question(by))
        assert ("icc" in pd.read_csv(out / "comparison.csv")) == paired == table["paired"].all()
        assert len(list(out.glob("*.svg"))) == files
        if paired:
            assert len(table) == 1 + 1 + 15 and np.allclose(table["p"], 0.002833, atol=1e-6)
            assert np.allclose(table["p_holm"] / table["p"], [1, 1] + [15] * 15)
    assert f"{ODD} (n = 5)" in ElementTree.parse(out / "curves.svg").getroot().itertext()
    assert pd.read_csv(out / "comparison.csv")["group_b"][0] == "'" + ODD
    assert "<b>" not in (out / "comparison.html").read_text(encoding="utf-8")


def test_a_subject_counts_once(results):
    for options, values in (
        ({}, SLEEP.mean(axis=0)),
        ({"where": ["visit=post"]}, SLEEP[1]),
        ({"change": True}, SLEEP[1] - SLEEP[0]),
    ):
        row = rows_of(results, "group", **options)[0].loc["peak_ecc"]
        assert (row["n_a"], row["n_b"]) == (5, 5)
        assert row["difference"] == pytest.approx(values[5:].mean() - values[:5].mean())
    assert "count once with their mean" in rows_of(results, "group")[1]
    assert rows_of(results, "visit", reference="post")[0]["difference"].lt(0).all()


def test_mean_curves_are_in_per_cent_of_the_time_to_end_systole(results):
    (one,), _ = contrasts_of(results, Question("visit"))
    curve = one.a["curve ecc"].loc["000"]
    np.testing.assert_allclose(curve[[0, 75, 100, 150, 155]], [0, 0.7, 1.4, 2.8, np.nan])


def test_the_excluded_the_failed_and_the_doubtful_are_left_out_and_counted(results):
    edit(results, lambda t: t.assign(level=np.where(t.index == 1, "serious", "warning")))
    edit(results, lambda t: t.assign(status=np.where(t.index == 12, "failed", "ok")))
    rules = "Subject;Visit;Segment;Reason\r\n000;;;moved\r\n003;Post;11-12;ghost\r\n"
    (results / "exclusions.csv").write_text(rules, encoding="utf-8-sig")
    rows, notes = rows_of(results, "visit")
    assert rows.loc["peak_ecc", "difference"] == pytest.approx((SLEEP[1] - SLEEP[0])[3:].mean())
    assert rows.loc[[f"segment_{n}_es_ecc" for n in (10, 11, 12)], "n"].tolist() == [7, 6, 6]
    for said in (
        "failed: 1 (pre: 0, post: 1)",
        "reviewer: 2",
        "finding: 1",
        "2 lack a usable pair",
    ):
        assert said in notes


def test_three_groups_are_each_set_against_the_first(results):
    edit(results, lambda table: table.assign(arm=list("bbbaaacc") + ["c", ""] + [""] * 10))
    rows, notes = rows_of(results, "arm")
    assert rows.loc["peak_ecc", ["group_a", "group_b"]].sum(axis=1).tolist() == ["ba", "bc"]
    assert "with no 'arm': 11" in notes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by Group", "no column 'Group'. Did you mean 'group'?"),
        ("--by site", "'site' has 1 value ('A')"),
        ("--by peak_ecc", "takes 2 to 8 groups"),
        ("--by group --where visit", "Write COLUMN=VALUE"),
        ("--by group --where visit=3", "It has 'pre', 'post'"),
        ("--by group --reference sick", "there is no 'sick'"),
        ("--by visit --change", "needs --by a column of groups"),
        ("--by group --measures site", "holds text"),
        ("--by group --measures gls", "no column 'gls'"),
    ],
)
def test_a_question_that_cannot_be_answered_gets_a_plain_error(results, flags, message):
    run = CliRunner().invoke(
        app, ["compare", str(results), "--out", f"{results}/o", *flags.split()]
    )
    assert message in str(run.exception) + run.output and not (results / "o").exists()
    assert isinstance(run.exception, SystemExit)


def test_a_users_own_figure_is_not_replaced(results):
    (results / "curves.svg").write_text("mine")
    with pytest.raises(VndmError, match="holds curves.svg, which would be lost"):
        compare(results, results, Question("group"))
