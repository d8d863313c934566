import numpy as np
import pandas as pd
import pytest

from vndm.paper.results.intervals import crossed_interval
from vndm.paper.results.tables import HEADINGS, paired_metrics, write_tables


def test_our_variant_is_a_marked_method_and_no_ablation(tmp_path):
    errors = {"vndm": [0.3, 0.5], "from_ed": [0.1, 0.2], "one_pass": [0.6, 0.7]}
    frames = {name: pd.DataFrame(dict.fromkeys(HEADINGS, mm)) for name, mm in errors.items()}
    scores = pd.concat(frames, names=["method", "subject"])
    write_tables(tmp_path, scores, list(errors), 0.95, "phantoms", ["from_ed"], "Made up.")
    methods, ablations = ((tmp_path / f"table{n}.md").read_text() for n in (1, 3))
    assert (
        "| from_ed (ours) | 0.150 ± 0.071 | -0.250 [".encode()
        in (tmp_path / "table1.md").read_bytes()
    )
    assert "one_pass" not in methods and "one_pass" in ablations and "from_ed" not in ablations
    assert all(table.splitlines()[0].endswith("Made up.") for table in (methods, ablations))
    assert pd.read_csv(tmp_path / "table1.csv")["method"].tolist() == ["vndm", "from_ed"]


def scores_of(errors):
    frames = {name: pd.DataFrame(dict.fromkeys(HEADINGS, mm)) for name, mm in errors.items()}
    return pd.concat(frames, names=["method", "subject"])


SEEDS = {"vndm": [1, 3], "k4": [2, 4], "vndm_seed1": [2, 4], "k4_seed1": [5, 7], "still": [9, 11]}


def test_seeds_are_pooled_per_subject_and_widen_the_interval(tmp_path):
    write_tables(tmp_path, scores_of(SEEDS), list(SEEDS)[:4], 0.95, "")
    pooled, seeds = (pd.read_csv(tmp_path / f"{n}.csv", index_col=0) for n in ("table2", "seeds"))
    assert pooled["mae_mm"].to_dict() == {"k4": 4.5, "vndm": 2.5}
    # The seeds' differences are 1 and 3 in every subject, and Student's t is 12.706.
    assert pooled.loc["k4", "mae_mm_minus_vndm_low"] == -10.706
    assert seeds.loc["k4", ["seeds", "mae_mm_minus_vndm_low"]].tolist() == [2, -10.706]


def test_the_metrics_hold_the_tables_intervals(tmp_path):
    paired = paired_metrics(scores_of(SEEDS), list(SEEDS)[:4], 0.95, "k4")
    write_tables(tmp_path, scores_of(SEEDS), list(SEEDS)[:4], 0.95, "", reference="k4")
    row = pd.read_csv(tmp_path / "table1.csv", index_col=0).loc["still"]
    assert paired["k4"] == {"mae_mm_over_seeds": 4.5} and paired["still"]["mae_mm_minus_k4"] == 5.5
    assert paired["still"] == pytest.approx(row.filter(like="mae_mm_minus").to_dict(), abs=1e-3)


@pytest.mark.parametrize(("seed_sd", "subject_sd"), [(0, 1), (0.3, 1), (0.3, 0.3), (0, 0)])
def test_the_interval_over_seeds_and_subjects_covers_the_truth(seed_sd, subject_sd):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(400):
        effects = rng.normal(0, seed_sd, (3, 1)) + rng.normal(0, subject_sd, 28)
        _, low, high = crossed_interval(pd.DataFrame(rng.normal(effects, 0.3)), 0.95)
        covered += low < 0 < high
    assert 0.9 <= covered / 400 <= (0.98 if subject_sd else 1)
