"""Findings are what stands in place of a wrong number, so each has an input that raises it."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import vndm
from tests.helpers import ROOT
from tests.scan_helpers import changed, encode, zipped
from vndm.paper.networks.checkpoints import write_network
from vndm.paper.networks.inference import build_network
from vndm.simulation.dicom import as_datasets, write_series
from vndm.simulation.example_cine import cine_series
from vndm.simulation.study import Protocol, SimulatedStudy

PROTOCOL = Protocol(4, 1, pixel_mm=1.8, frames=4, first_ms=30, last_ms=300)
XYZ = ["x", "y", "z"]


@pytest.fixture(scope="module")
def study(phantom, params):
    return SimulatedStudy(*phantom, params, 5)


@pytest.fixture(scope="module")
def mask(study, tmp_path_factory):
    study.write_mask(path := tmp_path_factory.mktemp("mask") / "mask.nii.gz", slice_mm=6)
    return path


def found(*inputs, **options):
    """The findings' messages by code."""
    findings = vndm.recover(*inputs, **options).summary["findings"]
    return {one["code"]: one["message"] for one in findings}


def moved(series, axis, mm):
    affine = series.world_from_pixel.copy()
    affine[:3, 3] += mm * affine[:3, axis] / np.linalg.norm(affine[:3, axis])
    return replace(series, world_from_pixel=affine)


def exported(folder, series, more=()):
    images = [image for n, one in enumerate(series, 1) for image in as_datasets(one, n)]
    return zipped(folder, [*images, *more])


def test_every_code_is_raised_in_some_test():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    codes = set(re.findall(r"^\| `(\w+)` \| \w+ \| .+? \| .+ \|$", page, re.MULTILINE))
    tests = " ".join(file.read_text("utf-8") for file in (ROOT / "tests").glob("test_*.py"))
    quoted = {word for text in re.findall(r'"([a-z_ ]+)"', tests) for word in text.split()}
    assert len(codes) > 80 and codes - quoted == set()


def test_each_faulty_series_of_a_scan_is_named(study, mask, tmp_path):
    series = [one for one, _ in study.scan(replace(PROTOCOL, tag_mm=10))]
    series[1] = moved(series[1], 0, 9)
    series[2] = replace(series[2], beat_ms=600)
    at = np.indices(series[3].pixels.shape[1:])
    ripple = 1.3 * np.sin(at[::-1] / 4) * np.sin(np.pi * np.minimum(np.hypot(*at - 42) / 28, 1))
    for frame, image in enumerate(series[3].pixels[1:]):  # too rough for any wall to follow
        image[:] = ndimage.map_coordinates(image, at + (-1) ** frame * ripple, order=1)
    spare = [as_datasets(moved(series[0], 2, 200 + 20 * n), 10 + n) for n in range(5)]
    unusable = [
        *(encode(image)[:-500] for image in spare[1]),
        *changed(spare[2], ImagePositionPatient=None),
        *changed(spare[3], TriggerTime=None),
        *changed(spare[4], SeriesDescription="DENSE"),
    ]
    said = found(mask, exported(tmp_path, series, spare[0] + unusable))
    for code, number in {
        "series_far_shifted": 2,
        "heart_rates_differ": 3,
        "series_fit_poorly": 4,
        "series_miss_wall": 10,
        "series_unreadable": 11,
        "series_without_geometry": 12,
        "series_without_times": 13,
        "method_not_read": 14,
    }.items():
        assert re.search(rf"series {number}\b", said[code]), code
    assert "one_long_axis_plane" in said


def test_a_first_image_with_no_tags_makes_the_start_late(study, mask, tmp_path):
    scan = [one for one, _ in study.scan(replace(PROTOCOL, sax=2, first_ms=0, last_ms=330))]
    for number, series in enumerate(scan, 1):
        series.pixels[0] = ndimage.gaussian_filter(series.pixels[0], 3)
        series.pixels[0] += (
            np.random.default_rng(number).uniform(0, 0.1, series.pixels[0].shape)
            * series.pixels[0].max()
        )
        write_series(series, tmp_path, number)
    assert "110 ms" in found(mask, tmp_path)["late_first_image"]


def test_a_late_start_and_a_far_offset_are_named(study, mask, tmp_path):
    study.write_scan(tmp_path, replace(PROTOCOL, sax=2, first_ms=105, offset_mm=(15, 0, 0)))
    said = found(mask, tmp_path)
    assert "105 ms" in said["late_first_image"]
    assert re.search(r"1[3-7] mm across", said["images_far_offset"])


def test_a_mask_of_another_shape_is_named(study, mask, tmp_path):
    study.write_scan(tmp_path, replace(PROTOCOL, sax=3, frames=3))
    image = nib.load(mask)
    labels = np.asarray(image.dataobj)
    stretch, middle = np.array([0.8, 1.25, 1]), np.argwhere(labels == 1).mean(axis=0)
    oval = ndimage.affine_transform(labels, stretch, middle * (1 - stretch), order=0)
    assert "mask_other_shape" in found(nib.Nifti1Image(oval, image.affine), tmp_path)


def test_a_cine_that_is_blurred_over_the_beat_gives_an_unsure_mask(study, tmp_path):
    times = np.array([0.0, 330])
    cine = cine_series(study.walls(times), times, study.world_from_heart, 0)
    noise = np.random.default_rng(0).normal(0, 0.2, cine[0].pixels.shape[1:])
    blurred = (np.abs(one.pixels.mean(axis=0) + noise) for one in cine)
    cine = [
        replace(one, pixels=np.stack([image] * 2)) for one, image in zip(cine, blurred, strict=True)
    ]
    tagged = study.scan(replace(PROTOCOL, sax=1, lax=0, frames=3))[0][0]
    assert (
        "unsure"
        in found(exported(tmp_path, [tagged, *cine]), cine=f"2-{len(cine) + 1}")["mask_unsure"]
    )


@pytest.fixture(scope="module")
def tags(study, tmp_path_factory):
    study.write_tags(path := tmp_path_factory.mktemp("table") / "tags.csv", sax_planes=3)
    return pd.read_csv(path).query("frame < 8")


def test_strays_in_a_table_and_a_model_of_other_tags_are_named(study, mask, tags, params, tmp_path):
    tags, world = tags.query("frame != 5").copy(), study.world_from_heart[:3, :3]
    own = tags.query("plane == 'sax02' and frame == 0")
    outermost = own["tag"].iloc[(own[XYZ] @ world[:, 0]).argmax()]
    tags.loc[tags["tag"] == outermost, XYZ] += 15 * world[:, 0]
    tags.to_csv(tmp_path / "tags.csv", index=False)
    outside = study.ed[-1, 30, :1] * [1.2, 1.2, 1]
    study.write_table(points := tmp_path / "points.csv", {"point": [0]}, outside)
    settings = params.variants["from_ed"].network()
    write_network(tmp_path / "model.pt", settings, build_network(settings).state_dict(), "mesh")
    said = found(mask, tmp_path / "tags.csv", points=points, model=tmp_path / "model.pt")
    assert said["tags_off_wall"].startswith("1 tags") and "[5]" in said["frames_without_tags"]
    assert {"points_outside_wall", "model_trained_on_mesh"} <= set(said)


def test_tracks_that_no_wall_could_follow_are_named(mask, tags, tmp_path):
    tags, rng = tags.copy(), np.random.default_rng(0)
    for _, plane in tags.groupby("plane"):
        axes = np.linalg.svd(plane[XYZ] - plane[XYZ].mean(), full_matrices=False)[2][:2]
        start = plane.groupby("tag")[XYZ].transform("first").to_numpy() @ axes.T
        jitter = rng.normal(0, 0.5, (tags["tag"].max() + 1, 2))[plane["tag"]]
        drift = (2 * np.sin(start / 7) + jitter) @ axes
        tags.loc[plane.index, XYZ] += plane[["frame"]].to_numpy() * drift
    tags.to_csv(tmp_path / "tags.csv", index=False)
    said = found(mask, tmp_path / "tags.csv")
    assert {"poor_prediction", "motion_uncertain", "wall_folds"} <= set(said)
