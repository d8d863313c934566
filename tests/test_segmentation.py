"""From a cine to a mask: the drawn images, the network, the choice of slices, and the findings."""

import gzip
import json
import shutil
import sys
from copy import deepcopy
from dataclasses import replace
from itertools import product

import nibabel as nib
import numpy as np
import pydicom
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import vndm
from benchmarks.segmentation import score
from tests.helpers import run
from tests.scan_helpers import render, zipped
from vndm.cli import app
from vndm.cohort.finding import Patterns, find_inputs
from vndm.cohort.subjects import list_subjects
from vndm.core.arrays import transform
from vndm.core.errors import VndmError
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS
from vndm.masks.settings import MaskSettings
from vndm.paper.study_files import StudyFiles
from vndm.reporting.destination import check_destination
from vndm.scans.judging import Verdict
from vndm.scans.reading import Survey, survey_scan
from vndm.scans.roles import roles
from vndm.scans.series import Scan, Series
from vndm.scans.stacks import choose_stack, stack_of_visit
from vndm.segmentation.checks import contour_uncertainty_mm, coverage_findings, uncertainty_findings
from vndm.segmentation.end_diastole import ed_phases
from vndm.segmentation.export import read_stack
from vndm.segmentation.files import segment_file
from vndm.segmentation.labels import CAVITY, WALL, on_even_grid, one_ventricle
from vndm.segmentation.mask import segment
from vndm.segmentation.network import WEIGHTS, load_network
from vndm.segmentation.nifti import read_image
from vndm.segmentation.stack import CineStack
from vndm.simulation.cines import training
from vndm.simulation.cines.stacks import drawn_stack
from vndm.simulation.dicom import write_series
from vndm.simulation.example import write_example

RADIUS = np.hypot(*np.indices((90, 90)) - 45)
WHOLE = [0, 24, 25, 25, 24, 22, 19, 15, 9, 0]  # the cavity's radii in mm, 10 mm apart


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def rings(radii):
    return np.array(
        [np.select([r > RADIUS, r + 8 > RADIUS], [CAVITY, WALL]) * (r > 0) for r in radii]
    )


def shares_of(labels):
    return np.stack([labels == label for label in (1, 2, 4)], axis=1).astype(float)


def test_drawn_stacks_follow_their_seed_and_have_closed_rings():
    images, shares = drawn_stack(np.random.default_rng(3), 6, 96)
    np.testing.assert_array_equal(images, drawn_stack(np.random.default_rng(3), 6, 96)[0])
    assert images.dtype == shares.dtype == np.float32 and shares.min() > -1e-6
    cavity = shares[:, 1] > 0.5
    assert cavity.any()
    assert shares[:, 0][ndimage.binary_dilation(cavity, np.ones((1, 1, 3)))].max() < 0.5


def test_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    for name, value in {"STEPS_PER_CHECKPOINT": 2, "STACKS": 1, "PIXELS": 32}.items():
        monkeypatch.setattr(training, name, value)
    training.train(tmp_path / "whole.npz", steps=4)
    batch, drawn = training.batch, []

    def interrupted(seed, step):
        drawn.append(step)
        if drawn == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return batch(seed, step)

    monkeypatch.setattr(training, "batch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        training.train(tmp_path / "resumed.npz", steps=4)
    training.train(tmp_path / "resumed.npz", steps=4)
    assert drawn[4:] == [2, 3] and len(list(tmp_path.iterdir())) == 2
    whole, resumed = (
        load_network(tmp_path / f"{n}.npz").state_dict() for n in ("whole", "resumed")
    )
    torch.testing.assert_close(whole, resumed, rtol=0, atol=0)


def test_the_network_is_small_and_sees_neighbours_in_either_order():
    assert WEIGHTS.stat().st_size < 3e6
    network, stack = load_network(), torch.randn(1, 3, 32, 32, generator=torch.Generator())
    torch.testing.assert_close(network(stack), network(stack.flip(1)).flip(1), atol=1e-3, rtol=0)
    assert (network(stack)[:, 1] - network(stack[:, 1:2])[:, 0]).abs().max() > 0.01


def test_one_ventricle_is_kept_and_its_ring_closed():
    true = rings([20, 20, 15])
    broken = true.copy()
    broken[0, 40:50, 60:][broken[0, 40:50, 60:] == WALL] = 0
    broken[1, 43:47, 55:66] = WALL  # a papillary muscle
    broken[2, :6, :9] = CAVITY
    found = one_ventricle(shares_of(broken), 1.0)
    assert dice(found == CAVITY, true == CAVITY) > 0.995 and not found[2, :6, :9].any()
    assert found[ndimage.binary_dilation(found == CAVITY, np.ones((1, 3, 3)))].all()


SQUEEZE = np.array([0, 0.2, 0.7, 1, 0.8, 0.3, 0.15, 0.1])


@pytest.mark.parametrize("late", [[], [2], range(6)])
@pytest.mark.parametrize("shortening_mm", [8, 3])
def test_ed_is_where_each_slices_cavity_is_largest(late, shortening_mm):
    radii = np.array([0, 25, 25, 22, 17, 12]) - shortening_mm * SQUEEZE[:, None]
    radii[3:5, 0] = 20  # the atrium enters the first slice
    radii[:, late] = np.roll(radii[:, late], -3, axis=0)
    found = ed_phases(np.pi * radii.clip(min=0) ** 2)
    assert found.tolist() == [5 * (at in late) for at in range(6)]


def test_a_missing_slice_is_interpolated():
    filled = on_even_grid(rings([24, 16, 0]), np.array([0, 2, 4]))
    assert dice(filled[1] == CAVITY, rings([20])[0] == CAVITY) > 0.98
    assert 0 < filled[3].any(axis=0).sum() < 30 and not filled[4].any()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("kept", "expected"),
    [
        (range(10), {}),
        (range(9), {}),
        (range(8), {"cine_misses_apex": "warning"}),
        (range(6), {"cine_misses_apex": "serious"}),
        (range(1, 10), {"cine_misses_base": "warning"}),
        (range(6, 10), {"cine_misses_base": "serious"}),
        ([0, 1, 2, 4, 5, 6, 7, 8, 9], {"cine_has_gaps": "warning"}),
    ],
)
def test_coverage(kept, expected, order):
    kept = np.array(kept)[::order]
    labels = rings(np.array(WHOLE)[kept])
    stack = CineStack("", labels, abs(kept - kept[0]), np.array([10.0, 1, 1]), nib.Nifti1Header())
    assert {one.code: one.level for one in coverage_findings(labels, stack)} == expected


def test_uncertainty_grows_with_the_width_of_the_border():
    labels = rings([20, 20])
    uncertainties = [
        contour_uncertainty_mm(
            ndimage.gaussian_filter(shares_of(labels), sd, axes=(2, 3)), labels, np.ones(2)
        )
        for sd in (1, 6)
    ]
    assert uncertainties[0] == pytest.approx(np.sqrt(2 / np.pi), rel=0.1)
    assert [[one.level for one in uncertainty_findings(d)] for d in uncertainties] == [
        [],
        ["serious"],
    ]


def write_cine(folder, number, normal, height, times=(0, 300, 600), shape=(40, 48)):
    """Each image is a smooth function of the place in the world, plus its series' number."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.align_vectors([normal], [[0, 0, 1]])[0].as_matrix() * [2, 2, 1]
    affine[:3, 3] = affine[:3, :3] @ [-shape[0] / 2, -shape[1] / 2, height]
    places = transform(affine, np.stack([*np.indices(shape), np.zeros(shape)], axis=-1))
    pixels = np.stack([1000 + 5 * places[..., 0] + 10 * number + time for time in times])
    pixels[-1, 0, 0] = 4095  # fixes the scale
    write_series(Series("", pixels, np.array(times, float), affine, 8.0), folder, number)


def cines_with(folder, facts):
    """The folder's cines, at 900 ms a beat but for the `facts` of each ten series."""

    def changed(image):
        return replace(image, **{"beat_ms": 900.0} | facts.get(image.series_number // 10, {}))

    return [replace(c, images=list(map(changed, c.images))) for c in survey_scan(folder).cines]


def test_the_stack_is_the_original_that_matches_the_tags(tmp_path):
    mirrored = USUAL_LONG_AXIS_RAS * [-1, 1, 1]
    tilted = Rotation.from_rotvec([0, 0, 0.12]).apply(mirrored)
    for first, normal, count in (
        (1, mirrored, 4),
        (11, mirrored, 4),
        (21, mirrored, 4),
        (31, [0, 0, 1], 6),
    ):
        for at in range(count):
            write_cine(tmp_path, first + at, normal, 10 * at, shape=(16, 16))
    write_cine(tmp_path, 41, tilted, 40, shape=(16, 16))
    # Under stress, and a tool's copy.
    cines = cines_with(tmp_path, {1: {"beat_ms": 500.0}, 2: {"derived": True}})
    for choice, name, codes in (
        ("11-14", "series 11-14", ["cine_at_other_rate", "cine_not_parallel"]),
        (None, "series 1-4", ["cine_not_parallel"]),
    ):
        stack = choose_stack(cines, choice, tagged=cines[:3])
        assert (stack.name, [one.code for one in stack.findings]) == (name, codes)
    assert (stack.reason, stack.alternative) == ("parallel to the tagged slices", [])
    verdicts = [Verdict(cine, "no tags") for cine in cines]
    found = roles(Survey([Verdict(cines[0], series=True), *verdicts], [], cines), stack)[1::4]
    assert [role.kind for role in found] == ["cine", "other", "copy", "other", "other"]
    assert "another heart rate" in found[1].reason and "series 1" in found[2].reason


@pytest.mark.parametrize(("tags_ms", "used"), [(2e5, "1-4"), (8e5, "11-14"), (None, "11-14")])
def test_of_two_stacks_the_one_nearer_to_the_tags_in_time_is_used(tmp_path, tags_ms, used):
    for first, at in product((1, 11, 21), range(4)):
        write_cine(tmp_path, first + at, USUAL_LONG_AXIS_RAS, 10 * at, shape=(16, 16))
    times = enumerate((0.0, 9e5, tags_ms))
    cines = cines_with(tmp_path, {tens: {"acquired_ms": time} for tens, time in times})
    stack = choose_stack(cines[:8], tagged=cines[8:])
    assert stack.name == f"series {used}" and len(stack.alternative) == 4
    assert choose_stack(cines[:5], tagged=cines[8:]).name == "series 2-4,11"


@pytest.mark.parametrize(("shape", "slice_mm"), [((20, 20, 90), 10), ((20, 20, 9, 10), 1)])
def test_frames_in_the_place_of_slices_are_refused(tmp_path, shape, slice_mm):
    nib.save(
        nib.Nifti1Image(np.ones(shape, "i2"), np.diag([1.5, 1.5, slice_mm, 1])), tmp_path / "c.nii"
    )
    with pytest.raises(VndmError, match="frames where its slices belong"):
        vndm.segment(tmp_path / "c.nii")


def test_the_short_axis_stack_is_found_among_others(tmp_path):
    axis = USUAL_LONG_AXIS_RAS
    for number in range(1, 8):
        write_cine(tmp_path, number, [0, 0, 1], 10 * number)  # a longer, axial stack
    write_cine(tmp_path, 9, np.cross(axis, [0, 0, 1]), 0)
    for number, height in {11: 0, 12: 10, 13: 20, 14: 40, 16: 10}.items():
        write_cine(tmp_path, number, axis, height)
    write_cine(tmp_path, 15, -axis, -50, shape=(48, 56))  # flipped, and with a wider view
    write_cine(tmp_path, 20, axis, 20, times=(600, 650, 700))  # a map, in late diastole
    cines = survey_scan(tmp_path).cines
    stack = read_stack(choose_stack(cines).slices)
    assert stack.name == "series 11,13-16" and stack.spacing_mm == pytest.approx([10, 2, 2])
    pixel = np.column_stack([np.full(5, 13), np.full(5, 30), stack.places])
    places = transform(stack.header.get_best_affine(), pixel)
    numbers = (stack.images[:, 13, 30] - 1000 - 5 * places[:, 0]) / 10
    found = dict(zip((places @ axis).round(), numbers, strict=True))
    assert found == pytest.approx({0: 11, 10: 16, 20: 13, 40: 14, 50: 15}, abs=0.1)
    assert choose_stack(cines, "-16").name == "series 11-15"
    assert choose_stack(cines, "1-7").name == "series 1-7"
    axial, oblique = cines[:7], cines[7:]
    own, other = (stack_of_visit(Scan([], [], some, oblique)) for some in (axial, axial[:2]))
    assert (len(own.slices), own.findings) == (7, [])
    assert (len(other.slices), other.findings[0].code) == (5, "cine_of_other_visit")
    with pytest.raises(VndmError, match="--cine picks no short-axis cine"):
        choose_stack(cines, "9")
    with pytest.raises(VndmError, match="--cine: the scan has no"):
        choose_stack(cines, "99")


@pytest.fixture(scope="module")
def example(params, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder, params)
    return folder


@pytest.fixture(scope="module")
def result(example):
    return vndm.recover(example / "scan", out=example / "out")


def test_a_scan_alone_is_recovered(example, result):
    drawn = nib.load(example / "ed_mask.nii.gz")
    true_ml = (drawn.get_fdata() == CAVITY).sum() * np.prod(drawn.header.get_zooms()) / 1000
    summary = json.loads((example / "out/summary.json").read_text())
    assert summary["edv_ml"] == pytest.approx(true_ml, rel=0.1) and summary["peak_ecc"] < -0.1
    assert summary["mask_source"] == "cine" and summary["warnings"] == []
    page = (example / "out/report.html").read_text(encoding="utf-8")
    assert page.count("Contours on slice") == nib.load(example / "out/cine.nii.gz").shape[2]
    assert page.count('<path class="endocardium"') > 8


def test_a_corrected_mask_is_never_replaced(example, result, tmp_path):
    out = shutil.copytree(example / "out", tmp_path / "out")
    check_destination(out, [])
    mask = out / "mask.nii.gz"
    mask.write_bytes(gzip.compress(gzip.decompress(mask.read_bytes())[:-1] + b"\2"))
    with pytest.raises(VndmError, match="was corrected"):
        check_destination(out, [])


def test_a_given_mask_wins_and_needs_no_torch(example, tmp_path):
    shutil.copy(example / "ed_mask.nii.gz", tmp_path)
    for file in (example / "scan").glob("series00[25]*"):
        shutil.copy(file, tmp_path)
    code = (
        "import sys, vndm; print(vndm.recover('.').summary['mask_source'], 'torch' in sys.modules)"
    )
    assert "given False" in run(tmp_path, sys.executable, "-c", code)


def test_a_cine_that_stops_short_gives_way_to_the_tags(example, result, tmp_path):
    numbers = [int(n) for n in result.summary["mask_series"].split()[1].split("-")]
    middle = sum(numbers) // 2
    for number in (2, 4, 5, *range(middle - 1, middle + 3)):
        for file in (example / "scan").glob(f"series{number:03d}*"):
            shutil.copy(file, tmp_path)
    summary = vndm.recover(tmp_path).summary
    (said,) = (one for one in summary["findings"] if one["code"] == "cine_not_used")
    assert summary["mask_source"] == "tags" and "stops short" in said["message"]
    assert summary["peak_ecc"] == pytest.approx(result.summary["peak_ecc"], abs=0.025)


def example_series(example, result):
    """The images of two tagged series, and of each of the cine's slices."""
    first, last = map(int, result.summary["mask_series"].split()[1].split("-"))
    tags, *cine = (
        [pydicom.dcmread(file) for file in sorted((example / "scan").glob(f"series{number}_*"))]
        for number in ("00[25]", *(f"{n:03d}" for n in range(first, last + 1)))
    )
    return tags, cine


def test_a_cine_that_is_triggered_in_systole_gives_the_same_mask(example, result, tmp_path):
    cine = example_series(example, result)[1]
    for images in cine:
        pixels = [image.PixelData for image in images]
        for at, image in enumerate(images):
            image.PixelData = pixels[(at + len(images) // 2) % len(images)]
    made = segment_file(zipped(tmp_path, sum(cine, [])), tmp_path / "late.nii")
    late = nib.load(tmp_path / "late.nii").get_fdata()
    assert dice(late == CAVITY, nib.load(example / "out/mask.nii.gz").get_fdata() == CAVITY) > 0.98
    assert (
        "pulse gating" in {one.code: one.message for one in made.findings}["cine_ed_after_trigger"]
    )


def test_two_archives_are_one_scan_and_two_cines_that_disagree_are_named(example, result, tmp_path):
    tags, cine = example_series(example, result)
    smaller = deepcopy(sum(cine, []))
    for image in smaller:
        image.SeriesNumber += 100
        pixels = ndimage.affine_transform(
            image.pixel_array, [1.15] * 2, -0.075 * image.Rows, order=1
        )
        image.PixelData = pixels.tobytes()
    parts = zipped(tmp_path, sum(cine, []) + smaller, "cine.zip"), zipped(tmp_path, tags)
    out = tmp_path / "out"
    done = CliRunner().invoke(app, ["recover", *map(str, parts), "--light", "--out", str(out)])
    assert done.exit_code == 0, done.output
    findings = json.loads((out / "summary.json").read_text())["findings"]
    (said,) = (one["message"] for one in findings if one["code"] == "cines_disagree")
    assert "--cine" in said


@pytest.mark.parametrize("change", ["a child's", "after contrast"])
def test_small_hearts_and_enhanced_walls_are_segmented(example, result, change):
    stack = read_image(example / "out/cine.nii.gz", MaskSettings())
    true = np.moveaxis(nib.load(example / "out/mask.nii.gz").get_fdata(), 2, 0)
    if change == "a child's":
        stack = replace(stack, spacing_mm=stack.spacing_mm / 2)
    else:
        blood, images = np.median(stack.images[true == CAVITY]), stack.images
        wall = ndimage.gaussian_filter((true > 0) * 1.0, 0.7, axes=(1, 2))
        stack = replace(stack, images=(images + 0.6 * wall * (blood - images).clip(0)).astype("f"))
    found = segment(stack).labels
    assert dice(found == CAVITY, true == CAVITY) > 0.92 and dice(found == WALL, true == WALL) > 0.8


def test_images_with_no_ventricle_are_refused(example, tmp_path):
    write_series(render(heart=0), tmp_path, 1)
    with pytest.raises(VndmError, match="No left ventricle.*vndm recover MASK SCAN"):
        vndm.recover(tmp_path)
    with pytest.raises(VndmError, match="needs a mask"):
        vndm.recover(example / "tags.csv")


def test_a_subject_or_study_goes_without_a_mask_only_if_it_has_a_scan_and_names_none(tmp_path):
    for name, file in {"scan": "image.dcm", "table": "tags.csv"}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / file).write_text("plane,tag")
    scan, table = list_subjects(tmp_path, None, tmp_path / "out")
    inputs = find_inputs(scan, Patterns())
    assert (inputs.mask, inputs.tags) == (None, tmp_path / "scan")
    with pytest.raises(VndmError, match="no ED mask"):
        find_inputs(table, Patterns())
    with pytest.raises(VndmError, match="no mask 'ed.nii'"):
        find_inputs(scan, Patterns(mask="ed.nii"))
    study = {"dir": str(tmp_path), "scan": "scan"}
    assert StudyFiles(**study).mask_file is None
    assert StudyFiles(**study, mask="typo.nii").mask_file == tmp_path / "typo.nii"
    (tmp_path / "ed_mask.nii.gz").touch()
    assert StudyFiles(**study).mask_file == tmp_path / "ed_mask.nii.gz"


def test_nifti_keeps_its_header_in_any_rotation_order_and_field_of_view(example, result, tmp_path):
    def changed(name, order):
        values = np.asarray(nib.load(example / "out" / name).dataobj)
        turned = ndimage.rotate(values, 35, order=order)[:, 20:, ::-1]
        return np.pad(turned, [(70, 0), (0, 0), (0, 0)]).transpose(2, 0, 1)

    images = changed("cine.nii.gz", 1)
    image = nib.Nifti1Image(np.stack([0 * images, images], axis=-1), np.diag([-1.0, -1, 1, 1]))
    image.header["pixdim"][1:4], image.header["descrip"] = (8, 1.25, 1.25), "Mrs Smith"
    (tmp_path / "cine.nii").write_bytes(image.to_bytes())
    segment_file(tmp_path / "cine.nii", tmp_path / "mask.nii", frame=1)
    mask, expected = nib.load(tmp_path / "mask.nii"), changed("mask.nii.gz", 0)
    assert dice(mask.get_fdata() == CAVITY, expected == CAVITY) > 0.95
    assert dice(mask.get_fdata() == WALL, expected == WALL) > 0.87
    assert mask.header.get_zooms() == (8, 1.25, 1.25) and (mask.affine == image.affine).all()
    assert b"Smith" not in (tmp_path / "mask.nii").read_bytes()
    with pytest.raises(VndmError, match="would be lost"):
        segment_file(tmp_path / "cine.nii", tmp_path / "mask.nii")
    with pytest.raises(VndmError, match="No left ventricle"):
        segment_file(tmp_path / "cine.nii", tmp_path / "blank.nii")


def test_real_cines(real_data):
    row = score(real_data / "cines/patient061_ED.nii.gz", real_data)
    assert row["cavity_dice"] > 0.93 and row["wall_dice"] > 0.82
    stack = read_stack(
        choose_stack(survey_scan(real_data / "scans/auckland_cine/dicom.zip").cines).slices
    )
    assert [(one.code, one.level) for one in segment(stack).findings] == [
        ("cine_misses_apex", "serious")
    ]
