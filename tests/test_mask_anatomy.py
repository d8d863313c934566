"""The anatomy is found in the world, whatever the slices, labels, header or size."""

from itertools import permutations

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests.mask_files import (
    AFFINE,
    FULL,
    PAIR,
    STACK,
    STACK_AFFINE,
    assert_same,
    image,
    levels,
    read,
    read_one,
    read_path,
    save,
    sliced,
    surface_error_mm,
    turn,
)
from vndm.core.arrays import transform
from vndm.core.errors import SubjectError
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS
from vndm.masks.anatomy.clouds import prepare_subject, read_clouds
from vndm.masks.anatomy.shifts import slice_shifts
from vndm.masks.check import check_cohort, check_subject
from vndm.masks.cohorts.layouts import find_subjects
from vndm.masks.settings import MaskSettings
from vndm.simulation.phantom import phantom_affine

GRIDS = {"fine": (PAIR[0], AFFINE), "stack": (STACK[0], STACK_AFFINE)}
made = sliced(FULL[0], 55, 6)
GRIDS["oblique"] = (np.asarray(made.dataobj), made.affine)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    found = {kind: read_one(folder, image(*grid)) for kind, grid in GRIDS.items()}
    found["full"] = read_one(folder, image(FULL[0], phantom_affine()))
    found["pair"] = read(stacks(tmp_path_factory.mktemp("pair"), STACK))
    return found


def stacks(folder, pair, affine=STACK_AFFINE):
    return save(folder, [image(labels, affine) for labels in pair])


def scaled(factor, affine):
    return np.diag([factor, factor, factor, 1]) @ affine


def row(folder, **settings):
    (subject,) = find_subjects(folder, MaskSettings(**settings))
    return check_subject(subject, MaskSettings(**settings))


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("seed", range(3))
def test_no_axis_order_flip_move_unit_or_relabelling_matters(tmp_path, clean, kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    labels, affine = GRIDS[kind]
    table = np.zeros(5, np.int16)
    table[[1, 2, 4]] = rng.choice(np.arange(1, 600 if seed else 4), 3, replace=False)
    move = turn(
        "zxz", Rotation.random(random_state=rng).as_euler("zxz", True), rng.normal(0, 90, 3)
    )
    unit, factor = [("mm", 1), ("meter", 1e-3), ("micron", 1e3)][seed]
    made = image(table[labels], scaled(factor, move @ affine))
    made = made.as_reoriented(np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)]))
    made.header.set_xyzt_units(unit)
    found = read_one(tmp_path, made)
    # Thick slices' surfaces are sampled afresh, so their points differ though the shape does not.
    assert_same(found, clean[kind], mm=0.02 if kind == "fine" else 0.75)
    frame = found[1].heart_from_world @ move
    np.testing.assert_allclose(frame[:3, :3], clean[kind][1].heart_from_world[:3, :3], atol=0.005)
    np.testing.assert_allclose(frame[:3, 3], clean[kind][1].heart_from_world[:3, 3], atol=0.3)
    assert levels(found) == {}


@pytest.mark.parametrize("kind", GRIDS)
def test_scaling_changes_only_the_scale(tmp_path, clean, kind):
    labels, affine = GRIDS[kind]
    factors = (0.075, np.random.default_rng(len(kind)).uniform(0.16, 0.55))
    mouse, larger = (read_one(tmp_path, image(labels, scaled(f, affine))) for f in factors)
    assert_same(mouse, larger, mm=0.05)
    assert mouse[1].scale / larger[1].scale == pytest.approx(factors[0] / factors[1])
    assert clean[kind][1].scale == 1
    assert mouse[0][0].cavity_ml == pytest.approx(0.075**3 * clean[kind][0][0].cavity_ml, rel=0.01)
    base = transform(np.linalg.inv(mouse[1].heart_from_world), mouse[1].phases[0].base_centre)
    adult = clean[kind][1]
    expected = transform(np.linalg.inv(adult.heart_from_world), adult.phases[0].base_centre)
    np.testing.assert_allclose(base / 0.075, expected, atol=0.5)
    assert levels(mouse) == levels(larger) == {"unusual_size": "warning"}


def test_a_mouse_keeps_its_digits_and_centimetres_are_named(tmp_path, clean):
    mouse = row(stacks(tmp_path, STACK, scaled(0.1, STACK_AFFINE)))
    assert mouse["esv_ml"] == pytest.approx(clean["pair"][0][1].cavity_ml / 1000, rel=2e-3)
    assert "; warning unusual_size: " in mouse["note"] and "centimetres" in mouse["note"]
    assert_same(read(tmp_path, units="cm"), clean["pair"])
    assert levels(read(tmp_path, units="mm")) == {"unusual_size": "note"}


def test_the_pipeline_keeps_real_millimetres_or_refuses(tmp_path, params, clean):
    def prepared(factor):
        stacks(tmp_path, STACK, scaled(factor, STACK_AFFINE))
        (subject,) = find_subjects(tmp_path, MaskSettings())
        prepare_subject(subject, params.preprocess, tmp_path / "clouds.h5")
        return read_clouds(tmp_path / "clouds.h5")[0]

    child, (adult, anatomy) = prepared(0.5), clean["pair"]
    assert child.cavity_ml == pytest.approx(adult[0].cavity_ml / 8, rel=0.01)
    length = np.ptp(anatomy.phases[0].outer[:, 2])
    assert np.ptp(child.dense.outer[:, 2]) == pytest.approx(length / 2, rel=0.02)
    with pytest.raises(SubjectError, match="human heart's millimetres"):
        prepared(0.16)


@pytest.mark.parametrize(
    ("labels", "affine"),
    [
        (STACK[0], np.eye(4)),
        (STACK[0], STACK_AFFINE * [1, 1, 1 / 8, 1]),
        (PAIR[0], np.eye(4)),
        (PAIR[0], scaled(10, AFFINE)),
    ],
    ids=["stack", "slice spacing", "fine", "tenths of a millimetre"],
)
def test_lost_spacing_is_no_small_animal(tmp_path, labels, affine):
    with pytest.raises(SubjectError, match="spacing"):
        read_one(tmp_path, image(labels, affine))


def test_lost_spacing_that_leaves_a_possible_heart(tmp_path):
    assert levels(read_one(tmp_path, image(FULL[0], np.eye(4))))["unit_spacing"] == "serious"


@pytest.mark.parametrize(("degrees", "thickness"), [(25, 8), (55, 6), (90, 6), (75, 10)])
def test_slices_at_any_angle(tmp_path, clean, degrees, thickness):
    found, fine = read_one(tmp_path, sliced(FULL[0], degrees, thickness)), clean["full"]
    assert surface_error_mm(found, fine) < 0.4
    np.testing.assert_allclose(
        found[1].heart_from_world[:3, :3], fine[1].heart_from_world[:3, :3], atol=0.04
    )
    assert np.abs(found[1].phases[0].base_centre - fine[1].phases[0].base_centre).max() < 1.5
    assert found[1].surface_sd_mm > fine[1].surface_sd_mm == 0.4


def test_slices_are_realigned_only_as_far_as_they_are_shifted(tmp_path, clean):
    def errors(shifts):
        made = sliced(FULL[0], 0, 8, shifts)
        found = [read_one(tmp_path, made, realign_slices=on) for on in (True, False)]
        return *(surface_error_mm(one, clean["full"]) for one in found), found[0][1].surface_sd_mm

    # What all slices share cannot be found, so these shifts cancel out.
    angles = 2.4 * np.arange(20)
    still, moved = errors(0.0), errors(3 * np.array([np.cos(angles), np.sin(angles)]))
    assert still[0] == pytest.approx(still[1], abs=0.05) and still[0] < 0.5
    assert moved[0] < 0.7 * moved[1]
    assert moved[2] > 1.3 * still[2]


def test_a_bend_is_kept_and_a_jump_is_not():
    heights = np.arange(10) * 8.0
    centres = np.column_stack([5 * (heights / 72) ** 2, -0.1 * heights])
    assert not slice_shifts(heights, centres).any()
    jump = np.zeros((10, 2))
    jump[4] = [6, -8]
    np.testing.assert_allclose(slice_shifts(heights, centres + jump), jump, atol=0.6)


def with_rv_wall(labels, spacing):
    near = ndimage.distance_transform_edt(labels != 4, spacing) <= 4
    return np.where(near & (labels == 0), 2, labels).astype(np.uint8)


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("swapped", [False, True])
def test_rv_wall_in_the_walls_label(tmp_path, clean, kind, swapped):
    labels, affine = GRIDS[kind]
    labels = with_rv_wall(labels, np.linalg.norm(affine[:3, :3], axis=0))
    labels = np.array([0, 4, 2, 0, 1], np.uint8)[labels] if swapped else labels
    found = read_one(tmp_path, image(labels, affine))
    assert_same(found, clean[kind], mm=0.75, volume=0.03)
    assert levels(found) == {"rv_wall_removed": "note"}


@pytest.mark.parametrize("unlabelled", [[4], [1, 4]], ids=["RV", "both cavities"])
def test_both_walls_around_empty_space(tmp_path, clean, unlabelled):
    labels = with_rv_wall(PAIR[0], [2.5, 2.5, 2])
    found = read_one(tmp_path, image(labels * ~np.isin(labels, unlabelled)))
    assert_same(found, clean["fine"], mm=0.9, volume=0.03)


@pytest.mark.parametrize("kind", GRIDS)
def test_wall_without_a_cavity(tmp_path, clean, kind):
    labels, affine = GRIDS[kind]
    found = read_one(tmp_path, image(labels * (labels != 1), affine))
    assert_same(found, clean[kind], mm=0.9, volume=0.03)
    assert levels(found) == {"cavity_from_wall": "note"}


def test_cine_of_the_wall_alone(tmp_path, clean):
    cine = (np.stack(STACK[::-1], axis=-1) == 2).astype(np.uint8)
    found = read(save(tmp_path, [image(cine, STACK_AFFINE)], ["p.nii"]))
    for ours, theirs in zip(found[0], clean["pair"][0], strict=True):
        assert ours.cavity_ml == pytest.approx(theirs.cavity_ml, rel=0.03)
    assert levels(found) == {"cavity_from_wall": "note", "no_right_ventricle": "note"}


def on_slices(labels, kept):
    part = np.zeros_like(labels)
    part[:, :, kept] = labels[:, :, kept]
    return part


def read_cine(folder, *frames):
    return read(save(folder, [image(np.stack(frames, axis=-1), STACK_AFFINE)], ["p.nii"]))


def near_es():
    grown = ndimage.binary_dilation(STACK[1] == 1, np.ones((2, 1, 1))) & (STACK[1] == 2)
    return np.where(grown, 1, STACK[1]).astype(np.uint8)


@pytest.mark.parametrize(
    "partial",
    [
        on_slices(STACK[0], np.s_[2:5]),
        on_slices(near_es(), np.s_[:9]),
        STACK[0] * (STACK[0] == 4),
        STACK[1] * (STACK[1] == 1),
    ],
    ids=["three slices", "all but the base", "RV only", "inner contour only"],
)
def test_partly_contoured_frames_are_left_out(tmp_path, clean, partial):
    found = read_cine(tmp_path, partial, *STACK)
    assert_same(found, clean["pair"])
    assert levels(found) == {"partial_frames": "note"}


def test_a_partly_contoured_es_is_serious(tmp_path):
    found = read_cine(tmp_path, STACK[0], near_es(), on_slices(STACK[1], np.s_[3:7]))
    assert levels(found)["es_partly_contoured"] == "serious"
    found = read(stacks(tmp_path / "two", [STACK[0], on_slices(STACK[1], np.s_[:5])]))
    assert levels(found)["wall_volume_differs"] == "serious"


@pytest.mark.parametrize(
    ("slices", "label", "becomes", "level"),
    [([5], 1, 2, "warning"), ([5], 2, 0, "warning"), ([4, 5], 1, 2, "serious")],
    ids=["inner", "outer", "two inner"],
)
def test_slice_without_a_contour(tmp_path, clean, slices, label, becomes, level):
    labels = STACK[0].copy()
    labels[(labels == label) & np.isin(np.arange(labels.shape[2]), slices)] = becomes
    found = read_one(tmp_path, image(labels, STACK_AFFINE))
    assert_same(found, clean["stack"], mm=0.6, volume=0.03)
    assert levels(found) == {"missing_contour": level}


def test_missing_contour_does_not_swap_the_phases(tmp_path, clean):
    ed, es = STACK[0].copy(), STACK[0].copy()
    ed[:, :, 6][ed[:, :, 6] == 1] = 2
    es[:, :, 0][es[:, :, 0] == 1], es[:, :, 1][es[:, :, 1] == 1] = 2, 2
    assert "HR_ED" in read(stacks(tmp_path, [ed, es]))[0][0].notes[0]


def test_basal_slice_without_its_inner_contour(tmp_path):
    labels = on_slices(STACK[0], np.s_[:10])
    labels[:, :, 9][labels[:, :, 9] == 1] = 2
    assert levels(read_one(tmp_path, image(labels, STACK_AFFINE)))["missing_contour"] == "serious"


@pytest.mark.parametrize(("pair", "affine"), [(STACK, STACK_AFFINE), (PAIR, AFFINE)])
def test_es_upside_down(tmp_path, pair, affine):
    with pytest.raises(SubjectError, match="upside down"):
        read(stacks(tmp_path, [pair[0], pair[1][:, :, ::-1]], affine))


def test_es_turned_within_its_slices(tmp_path):
    found = read(stacks(tmp_path, [STACK[0], STACK[1][::-1, ::-1]]))
    assert levels(found) == {"phases_turned": "serious"}


def test_es_given_for_ed(tmp_path):
    save(tmp_path, [image(STACK[1], STACK_AFFINE)] * 2, ["p.nii", "p_ES.nii"])
    assert levels(read_path(tmp_path / "p.nii")) == {"mask_looks_systolic": "warning"}
    assert levels(read_path(tmp_path / "p_ES.nii")) == {"mask_looks_systolic": "serious"}


@pytest.mark.parametrize("order", [*permutations([1, 2, 3]), (1, 2, 4), (85, 170, 255)])
def test_linear_resampling_is_named(tmp_path, order):
    table = np.zeros(5)
    table[[1, 2, 4]] = order
    labels = ndimage.zoom(table[FULL[0][:, :, 5::4]], (1.3, 1.3, 1), order=1).round()
    affine = phantom_affine() * [1 / 1.3, 1 / 1.3, 4, 1]
    with pytest.raises(SubjectError, match="linear resampling"):
        read_one(tmp_path, image(labels.astype(np.uint8), affine))


def test_a_thin_septum_is_not_taken_for_resampling(tmp_path):
    labels = FULL[0][:, :, 5::4].copy()
    in_slice = np.ones((3, 3, 1), bool)
    by_cavity = ndimage.binary_dilation(labels == 1, in_slice, iterations=2)
    by_rv = ndimage.binary_dilation(labels == 4, in_slice, iterations=6)
    labels[(labels == 2) & by_rv & ~by_cavity] = 4
    found = read_one(tmp_path, image(labels, phantom_affine() * [1, 1, 4, 1]))
    assert found[0][0].cavity_ml == pytest.approx((labels == 1).sum() * 1.25**2 * 8e-3, rel=0.02)


def test_forms_that_differ(tmp_path, clean):
    tilt = turn("xz", [13, 0], [2, 0, 0])
    made = image(STACK[0], STACK_AFFINE, sform=tilt @ STACK_AFFINE, qform=STACK_AFFINE)
    found = read_one(tmp_path, made)
    assert (found[0][0].form, levels(found)) == ("sform", {"forms_differ": "warning"})
    np.testing.assert_allclose(found[0][0].other_world, np.linalg.inv(tilt), atol=1e-4)
    settled = read_one(tmp_path, made, affine="qform")
    assert (settled[0][0].form, settled[0][0].other_world, levels(settled)) == ("qform", None, {})
    np.testing.assert_allclose(settled[1].heart_from_world, clean["stack"][1].heart_from_world)
    both = image(STACK[0], STACK_AFFINE, sform=tilt @ STACK_AFFINE, qform=tilt @ STACK_AFFINE)
    assert read_one(tmp_path, both)[0][0].other_world is None


def test_placeholder_headers_stay_placeholders_when_cropped_or_flipped(tmp_path):
    made = image(STACK[0], np.diag([2.5, 2.5, 8, 1]))
    for one in (
        made,
        made.slicer[2:, 1:],
        made.slicer[2:].as_reoriented([[1, -1], [0, 1], [2, -1]]),
    ):
        assert levels(read_one(tmp_path, one)) == {"no_orientation": "warning"}


def with_outflow_tract(anatomy):
    """The phantom's RV is symmetric; a real one is drawn out towards the front and the base."""
    labels = STACK[0].copy()
    voxels = np.moveaxis(np.indices(labels.shape), 0, -1)
    x, y, z = np.moveaxis(transform(anatomy.heart_from_world @ STACK_AFFINE, voxels), -1, 0)
    labels[(labels == 4) & (x > 12) & (z < 20)] = 0
    labels[(labels == 0) & (np.hypot(y + 30, z - 30) < 10) & (x > 0) & (x < 58)] = 4
    return labels


def test_the_right_ventricle_tells_a_mirrored_header(tmp_path, clean):
    labels = with_outflow_tract(clean["stack"][1])
    assert levels(read_one(tmp_path, image(labels, STACK_AFFINE))) == {}
    mirrored = np.diag([-1, 1, 1, 1]) @ STACK_AFFINE
    assert levels(read_one(tmp_path, image(labels, mirrored))) == {"looks_mirrored": "warning"}
    placeholder = np.diag([2.5, 2.5, 8, 1])
    assert levels(read_one(tmp_path, image(labels, placeholder)))["looks_mirrored"] == "serious"
    note = row(stacks(tmp_path / "pair", [labels, STACK[1]], placeholder))["note"]
    assert "; warning looks_mirrored: " in note and "serious" not in note


def test_real_masks_get_no_serious_finding(real_data):
    rows = check_cohort(real_data / "acdc", MaskSettings())
    assert [one["status"] for one in rows] == ["ok"] * 80
    assert not [one for one in rows if "serious" in one["note"] or "size" in one["note"]]
    for path in [*real_data.glob("[so]*/*/ed_mask.nii.gz"), *real_data.glob("bai_single/*")]:
        found = read_path(path)
        assert (levels(found), found[1].scale) == ({}, 1)


@pytest.mark.parametrize(
    ("case", "volumes"),
    [
        ("rv_wall_in_wall_stack_check", (161.4, 69.7, 132.6)),
        ("cine_with_part_labelled_frame", (161.4, 69.7, 132.6)),
        ("slice_without_endo_contour", (161.4, 69.7, 132.6)),
        ("rv_wall_in_wall_check", (156.3, 56.1, 100.5)),
        ("file_per_structure", (156.3, 56.1, 100.5)),
    ],
)
def test_real_masks_stored_in_other_ways(real_data, case, volumes):
    found = row(real_data / "cases" / case / "masks")
    assert [found[key] for key in ("edv_ml", "esv_ml", "wall_ml")] == pytest.approx(volumes, 0.02)


def test_a_stack_that_is_widest_where_its_apex_was_cut_keeps_its_base(tmp_path):
    radius = np.hypot(*np.indices((70, 70)) - 35)[..., None] / np.linspace(1.06, 1, 6)
    labels = np.pad(np.select([radius < 16, radius < 22], [1, 2]), [(0, 0), (0, 0), (1, 1)])
    affine = np.eye(4)
    affine[:3, :3] = Rotation.align_vectors(-USUAL_LONG_AXIS_RAS, [0, 0, 1])[0].as_matrix()
    affine = affine * [1.5, 1.5, 9, 1]
    affine[:3, 3] = 30, -20, 11
    anatomy = read_one(tmp_path, image(labels.astype("u1"), affine))[1]
    assert anatomy.heart_from_world[2, :3] @ USUAL_LONG_AXIS_RAS < -0.9
