import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from benchmarks import experiment
from tests.helpers import ROOT
from vndm.cli import app
from vndm.core.errors import VndmError
from vndm.core.settings import read_yaml
from vndm.paper.params import load_params, parse_params
from vndm.paper.training.schedule import Schedule
from vndm.workspace.experiments import workspace_params

NAMES = list(read_yaml(ROOT / "experiments.yaml"))
PAPER = parse_params(read_yaml(ROOT / "params.yaml") | {"scale": "paper"})
ACDC_TRAINING_HEARTS = 44


def params_named(name):
    return parse_params(workspace_params(name, Path("docs")))


def all_but_the_start(settings):
    return settings.network().model_dump(exclude={"initialisation"}) | {"gate": settings.has_gate}


@pytest.mark.parametrize("name", NAMES)
def test_an_experiment_has_valid_params_a_target_and_a_place_in_the_manual(name):
    assert params_named(name).data_dir == Path("docs").resolve()
    recipe = subprocess.check_output(["make", "-n", name, "DATA=my masks"], cwd=ROOT, text=True)
    assert f'benchmarks.experiment {name} "my masks"' in recipe
    assert f"`{name}`" in (ROOT / "docs/reproducing.md").read_text(encoding="utf-8")


def test_paper_network_is_the_network_and_the_loss_of_the_papers_scale():
    paper = PAPER.variants["vndm"]
    for params in (PAPER, params_named("table1-paper")):
        quick = params.variants["paper_network"]
        assert all_but_the_start(quick) == all_but_the_start(paper) and quick.stage2_epochs > 0
        for key in ("lambda_d", "lambda_s", "stage2_frames"):
            assert getattr(quick, key) == getattr(paper, key)


def test_the_papers_curve_has_its_recipe():
    short, whole = params_named("paper-curve").variants["vndm"], PAPER.variants["vndm"]
    budget = {"stage1_epochs", "stage2_epochs", "marginal_shares", "validations", "threads"}
    budget.add("validation_subjects")
    assert short.model_dump(exclude=budget) == whole.model_dump(exclude=budget)
    first, second = (Schedule(one, ACDC_TRAINING_HEARTS) for one in (short, whole))
    assert all(first.freedom(step) == second.freedom(step) for step in range(100))


def test_each_ablation_is_the_narrowed_paper_network_with_three_seeds():
    params = params_named("ablations")
    assert len(params.run) == 21 and params.synthesize.healthy_shortening == (0.15, 0.25)
    assert params.variants["k32_seed2"] == params.variants["k32"].model_copy(update={"seed": 2})
    whole, paper = params.variants["vndm"], PAPER.variants["vndm"]
    assert all_but_the_start(whole) | {"widths": paper.widths} == all_but_the_start(paper)
    assert Schedule(whole, ACDC_TRAINING_HEARTS + whole.blended_hearts).steps >= 1500


def test_make_sets_up_the_workspace_that_init_does(tmp_path, monkeypatch, capsys):
    before, commands = (ROOT / "params.yaml").read_bytes(), []

    def run_dvc(folder, *command):
        commands.append(" ".join(command))
        (folder / "metrics/tables").mkdir(parents=True, exist_ok=True)
        (folder / "metrics/tables/table1.md").write_text("the table")

    monkeypatch.setattr(experiment, "run_dvc", run_dvc)
    for _ in ("start", "go on"):
        experiment.run_experiment("table1-paper", str(tmp_path), tmp_path / "experiments")
    assert commands[-2:] == ["repro", "metrics show"]
    assert (ROOT / "params.yaml").read_bytes() == before
    output = capsys.readouterr().out
    assert "minutes" in output and "the table" in output

    own = tmp_path / "own"
    arguments = ["init", str(own), "--experiment", "table1-paper", "--data", str(tmp_path)]
    assert "dvc metrics show" in CliRunner().invoke(app, arguments).output
    text = (own / "params.yaml").read_text(encoding="utf-8")
    assert text == (tmp_path / "experiments/table1-paper/params.yaml").read_text(encoding="utf-8")
    assert "run: [paper_network]" in text and "rendezvous: null" in text
    assert "# paper: k" in text and "&id" not in text  # DVC deletes anchors
    assert load_params(own / "params.yaml").data_dir == tmp_path


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [("table1", "", "DATA=DIR"), ("table1", "nowhere", "does not exist"), ("t9", ".", "table1")],
)
def test_a_wrong_call_makes_nothing(tmp_path, name, data, message):
    with pytest.raises(VndmError, match=message):
        experiment.run_experiment(name, data, tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_experiment_without_masks_names_the_flag(tmp_path):
    done = CliRunner().invoke(app, ["init", str(tmp_path / "new"), "--experiment", "table1"])
    assert done.exit_code and "--data" in done.output and not list(tmp_path.iterdir())


def test_every_stage_has_a_description():
    for stage in read_yaml(ROOT / "dvc.yaml")["stages"].values():
        assert stage.get("do", stage)["desc"].endswith(".")
