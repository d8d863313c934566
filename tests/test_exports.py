"""Exports as scanners, anonymisers and converters leave them."""

import gzip
import json
import re
from dataclasses import replace
from functools import cache

import imagecodecs
import nibabel as nib
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from typer.testing import CliRunner

from tests.mask_files import turn
from tests.scan_helpers import (
    TRUTH,
    assert_is_truth,
    changed,
    codes,
    datasets,
    encode,
    enhanced,
    item,
    mutated,
    names,
    render,
    zipped,
)
from vndm.cli import app
from vndm.core.errors import VndmError
from vndm.scans.pixels import read_frames
from vndm.scans.reading import read_scan
from vndm.simulation.dicom import as_datasets

rendered = cache(render)
BLANK = dict.fromkeys(("StudyInstanceUID", "FrameOfReferenceUID", "SeriesInstanceUID"))


@pytest.fixture
def read(tmp_path):
    return lambda files, series=None: read_scan(zipped(tmp_path, files), series)


def visit(first=1, seed=0, pace=1.0, tilt=0, contraction=1.0, **values):
    """Two parallel planes, and one across them."""
    images = []
    for n, (height, angle) in enumerate([(0, 0), (12, 0), (0, 90)]):
        series = rendered(height=height, seed=seed + n, contraction=contraction)
        series = replace(
            series,
            world_from_pixel=turn("x", angle + tilt) @ series.world_from_pixel,
            times_ms=pace * series.times_ms,
            beat_ms=pace * 800,
        )
        images += as_datasets(series, first + n)
    return changed(images, **values)


def drawn_anew(images, *keywords, per="file"):
    for n, image in enumerate(images):
        for keyword in keywords:
            setattr(image, keyword, f"{2000 + (n if per == 'file' else image.SeriesNumber)}0101")
    return images


@pytest.mark.parametrize(
    ("second", "clue"),
    [
        ({"StudyDate": "20010101"}, "study date"),
        ({"StudyInstanceUID": "1.2"}, "Study Instance UID"),
        ({"FrameOfReferenceUID": "1.2"}, "frame of reference"),
        ({"pace": 0.7}, "heart rate.*107 beats"),
        ({"pace": 0.7, "NominalInterval": None}, "heart rate"),
        ({"tilt": 6}, "planning"),
        ({"contraction": 0.5}, "how far"),
    ],
)
def test_two_visits_are_never_fitted_together(read, second, clue):
    images = visit(**BLANK) + visit(11, seed=5, **BLANK | second)
    scan = read(images)
    assert (names(scan), codes(scan)) == (["series 1", "series 2", "series 3"], ["several_visits"])
    message = scan.findings[0].message
    assert re.search(clue, message) and "visit 2 is series 11, 12, 13" in message


def test_a_visit_is_picked_with_its_own_cines(read):
    later = visit(11, seed=5) + datasets(14, degrees=())
    images = visit() + datasets(4, degrees=()) + changed(later, StudyInstanceUID="1.2")
    for choice in ("visit2", "11-13"):
        scan = read(images, choice)
        assert (names(scan), scan.findings) == (["series 11", "series 12", "series 13"], [])
        assert [cine.name for cine in scan.cines] == ["series 14"]
    np.testing.assert_array_equal(read_frames(scan.cines[0], [0])[0], later[-6].pixel_array)
    with pytest.raises(VndmError, match="no visit 3"):
        read(images, "visit 3")


@pytest.mark.parametrize("folders", [("rest/", "stress/"), ("a_", "b_")])
def test_visits_with_the_same_numbers_and_no_identifiers(tmp_path, folders):
    visits = visit(**BLANK), visit(seed=5, pace=1.03, **BLANK)
    for folder, images in zip(folders, visits, strict=True):
        for n, image in enumerate(images):
            (tmp_path / f"{folder}{n}").parent.mkdir(exist_ok=True)
            (tmp_path / f"{folder}{n}").write_bytes(encode(image))
    assert codes(read_scan(tmp_path)) == ["several_visits"]
    for number, images in enumerate(visits, 1):
        found = [one.series.pixels for one in read_scan(tmp_path, f"visit{number}").tagged]
        np.testing.assert_array_equal(np.concatenate(found), [one.pixel_array for one in images])


@pytest.mark.parametrize("per", ["file", "series"])
def test_scrambled_identifiers_and_repeated_breath_holds_are_one_visit(read, per):
    images = visit() + visit(11, seed=5, pace=0.9)[:12] + datasets(20, degrees=())
    drawn_anew(
        images, "PatientID", "StudyDate", "SeriesInstanceUID", "FrameOfReferenceUID", per=per
    )
    scan = read(images)
    assert (len(scan.tagged), len(scan.cines), scan.findings) == (5, 1, [])


@pytest.mark.parametrize("change", [{"pace": 0.78}, {"pace": 1.25, "tilt": 4}])
def test_a_breath_hold_that_is_repeated_at_another_heart_rate_is_no_second_visit(read, change):
    scan = read(visit() + visit(11, seed=5, **change)[:6])
    assert (len(scan.tagged), scan.findings) == (4, [])


def test_a_scan_may_come_in_several_archives(tmp_path):
    images = visit() + datasets(4, degrees=())
    parts = [zipped(tmp_path, images[:12], "a.zip"), zipped(tmp_path, images[12:], "b.zip")]
    scan = read_scan(parts)
    assert (len(scan.tagged), len(scan.cines), scan.findings) == (3, 1, [])
    (tmp_path / "tags.csv").write_text("plane,tag")
    with pytest.raises(VndmError, match="tags.csv is no part of a scan"):
        read_scan([*parts, tmp_path / "tags.csv"])


def test_crossing_lines_in_two_folders_are_one_visit(tmp_path):
    for degrees in (0, 90):
        for number in (1, 2):
            images = datasets(number + degrees, degrees=(degrees,), height=12 * number)
            zipped(tmp_path, images, f"{degrees}_{number}.zip")
    assert (len((scan := read_scan(tmp_path)).tagged), scan.findings) == (4, [])


@pytest.mark.parametrize("numbered", ["series", "frame"])
def test_two_series_of_a_plane_keep_their_own_images_when_uids_are_per_file(read, numbered):
    pair = [datasets(number, degrees=(degrees,)) for number, degrees in ((1, 0), (2, 90))]
    images = drawn_anew(pair[0] + pair[1], "SeriesInstanceUID", "StudyInstanceUID")
    for image in images if numbered == "frame" else []:
        image.SeriesNumber, image.InstanceNumber = (
            100 * image.SeriesNumber + image.InstanceNumber,
            1,
        )
    for found, written in zip(read(images).tagged, pair, strict=True):
        np.testing.assert_array_equal(found.series.pixels, [one.pixel_array for one in written])


def test_an_acquisition_that_was_reconstructed_twice_counts_once(read):
    plain = changed(datasets(1, seed=7), ImageType=["ORIGINAL", "PRIMARY", "M", "ND"])
    corrected = changed(datasets(2, seed=1), ImageType=["ORIGINAL", "PRIMARY", "M", "DIS2D"])
    assert_is_truth(read(plain + corrected))


def test_of_enhanced_files_the_one_corrected_for_distortion_is_kept(read):
    files = [enhanced(datasets(1, seed=7)), enhanced(datasets(2, seed=1))]
    for file, kind in zip(files, ("ND", "DIS2D"), strict=True):
        for frame in file.PerFrameFunctionalGroupsSequence:
            private = type(frame)()
            for parent, element in (
                (private, (0x75, "CS", ["M", kind])),
                (frame, (0xFE, "SQ", [private])),
            ):
                parent.private_block(0x21, "SIEMENS MR SDI 01", create=True)
                parent.private_block(0x21, "SIEMENS MR SDI 02", create=True).add_new(*element)
    assert [one.series.name for one in read(files).tagged] == ["series 2"]


def test_a_series_that_starts_late_is_named(read):
    images = visit(CardiacNumberOfImages=None)
    (finding,) = read(images[:12] + images[14:]).findings
    assert finding.code == "image_missing"
    assert "series 3: its first image is at 220 ms" in finding.message


def test_times_from_zero_gain_half_a_frame_unless_the_first_tags_are_weak(read):
    series = replace(TRUTH, times_ms=TRUTH.times_ms - 20)
    scan = read(as_datasets(series, 1))
    assert (scan.tagged[0].series.times_ms[0], codes(scan)) == (50, ["trigger_delay_assumed"])
    mixed = np.r_[[(series.pixels[0] + series.pixels[-1]) / 2], series.pixels[1:]]
    scan = read(as_datasets(replace(series, pixels=mixed), 1))
    np.testing.assert_allclose(scan.tagged[0].series.times_ms, series.times_ms)


def test_a_first_stamp_of_zero_among_true_times(read):
    images = datasets(times=range(60, 600, 100))
    scan = read(changed(images[:1], TriggerTime=0) + images[1:])
    assert (scan.tagged[0].series.times_ms[0], scan.findings) == (60, [])


def test_a_legacy_converted_file_beside_raw_data(read):
    whole = enhanced(images := datasets())
    whole.SOPClassUID = uid.LegacyConvertedEnhancedMRImageStorage
    shared = whole.SharedFunctionalGroupsSequence[0]
    shared.UnassignedSharedConvertedAttributesSequence = item(NominalInterval=800)
    for group, image in zip(whole.PerFrameFunctionalGroupsSequence, images, strict=True):
        del group.CardiacSynchronizationSequence
        group.UnassignedPerFrameConvertedAttributesSequence = item(TriggerTime=image.TriggerTime)
    raw = changed(datasets()[:1], SOPClassUID=uid.RawDataStorage, PixelData=None, TriggerTime=5)
    assert_is_truth(scan := read([whole, *raw]))
    assert scan.findings == []


def test_decimal_commas(read):
    files = list(map(encode, images := datasets()))
    for keyword in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
        text = "\\".join(map(str, images[0][keyword].value)).encode()
        assert text in files[0]
        files = [file.replace(text, text.replace(b".", b",")) for file in files]
    assert_is_truth(read(files))


def test_on_ge_the_protocol_name_is_the_whole_examinations(read):
    images = changed(datasets(), Manufacturer="GE MEDICAL SYSTEMS", ProtocolName="tags and DENSE")
    assert_is_truth(read(images))
    with pytest.raises(VndmError, match="DENSE"):
        read(changed(images, SeriesDescription="DENSE"))


def encapsulated(syntax, compress):
    for image in (images := datasets()):
        image.PixelData = encapsulate([bytes(compress(image.pixel_array))])
        image.file_meta.TransferSyntaxUID = syntax
        image["PixelData"].VR, image["PixelData"].is_undefined_length = "OB", True
    return images


def test_htj2k_and_12_bit_jpeg(read):
    lossless = encapsulated(
        uid.HTJ2KLossless, lambda p: imagecodecs.htj2k_encode(p, reversible=True)
    )
    assert_is_truth(scan := read(lossless))
    assert scan.findings == []
    lossy = encapsulated(
        uid.JPEGExtended12Bit, lambda p: imagecodecs.jpeg8_encode(p, level=95, bitspersample=12)
    )
    assert_is_truth(scan := read(lossy), grey_levels=20)
    assert codes(scan) == ["lossy_compression"]


def test_a_codec_that_is_not_read_is_named(read):
    with pytest.raises(VndmError, match="MPEG2.*gdcmconv"):
        read(encapsulated(uid.MPEG2MPML, lambda pixels: pixels.tobytes()))


def nifti(step=0.1, first=0.02, unit="sec", slices=1):
    """As dcm2niix lays it out: columns first, and the rows from the bottom up."""
    values = np.array([image.pixel_array for image in datasets()]).T[:, ::-1, None]
    affine = TRUTH.world_from_pixel[:, [1, 0, 2, 3]] * [1, -1, 6, 1]
    affine[:3, 3] -= (values.shape[1] - 1) * affine[:3, 1]
    made = nib.Nifti1Image(np.tile(values, (1, 1, slices, 1)), affine)
    made.header.set_xyzt_units("mm", unit)
    made.header["toffset"], made.header["pixdim"][4] = first, step
    return made


@pytest.mark.parametrize(
    ("header", "facts"),
    [
        ({}, {}),
        ({"step": 100, "first": 20, "unit": "msec"}, {}),
        ({"unit": "unknown"}, {}),
        ({"step": 1, "first": 0}, {"TriggerTime": list(TRUTH.times_ms)}),
        ({"step": 0.004, "first": 0}, {"VolumeTiming": list(TRUTH.times_ms / 1000)}),
        ({"step": 1, "first": 0}, {"TriggerDelayTime": 20, "RepetitionTime": 0.1}),
    ],
)
def test_a_nifti_file_gives_the_series_of_its_dicom(tmp_path, header, facts):
    nib.save(nifti(**header), tmp_path / "Zebedee.nii.gz")
    (tmp_path / "Zebedee.json").write_text(json.dumps(facts | {"HeartRate": 75}))
    nib.save(nib.Nifti1Image(np.ones((20, 20, 9), "u1"), np.eye(4)), tmp_path / "mask.nii")
    for path in (tmp_path, tmp_path / "Zebedee.nii.gz"):
        (tagged,) = (scan := read_scan(path)).tagged
        flip = np.diag([-1, 1, -1, 1]) + np.outer([len(TRUTH.pixels[0]) - 1, 0, 0, 0], [0, 0, 0, 1])
        upright = replace(
            tagged.series,
            pixels=tagged.series.pixels[:, ::-1],
            world_from_pixel=tagged.series.world_from_pixel @ flip,
        )
        assert_is_truth(replace(scan, tagged=[replace(tagged, series=upright)]))
        assumed = ["frame_interval_assumed"] * ("RepetitionTime" in facts)
        assert [one.code for one in scan.findings] == assumed


def test_for_ge_dcm2niix_gives_the_span_of_the_frames(tmp_path):
    nib.save(nifti(step=0.0065, first=0), tmp_path / "a.nii")
    span = {"TriggerDelayTime": np.ptp(TRUTH.times_ms).item(), "RepetitionTime": 0.0065}
    facts = span | {"Manufacturer": "GE", "ConversionSoftware": "dcm2niix"}
    (tmp_path / "a.json").write_text(json.dumps(facts))
    (tagged,) = read_scan(tmp_path).tagged
    assert np.diff(tagged.series.times_ms) == pytest.approx(np.diff(TRUTH.times_ms))


@pytest.mark.parametrize("step", [1, 0, 0.004])
def test_a_nifti_step_that_is_no_frame_interval_is_refused(tmp_path, step):
    nib.save(nifti(step), tmp_path / "a.nii")
    with pytest.raises(VndmError, match="NIfTI.*trigger times"):
        read_scan(tmp_path)


def test_check_lists_a_nifti_stack_and_dicom_beside_it_comes_first(tmp_path):
    nib.save(nifti(slices=3), tmp_path / "Zebedee.nii")
    result = CliRunner().invoke(app, ["check", str(tmp_path)])
    assert "3 of 3 series are used, in 3 plane" in result.output and "Zebedee" not in result.output
    zipped(tmp_path, datasets())
    assert_is_truth(read_scan(tmp_path))


def fuzz_nifti(folder, count):
    whole, rng = nifti().to_bytes(), np.random.default_rng(0)
    facts = json.dumps({"TriggerTime": [20, 120, 220, 320, 420, 520], "HeartRate": 75}).encode()
    for n in range(count):
        content = mutated(whole, rng, 330) if n % 3 else whole
        (folder / "Zebedee.nii.gz").write_bytes(gzip.compress(content, 1))
        (folder / "Zebedee.json").write_bytes(b"{}" if n % 3 else mutated(facts, rng, 99))
        try:
            yield repr(read_scan(folder))
        except VndmError as error:
            yield str(error)


def test_damaged_nifti_gives_a_result_or_a_clear_error(tmp_path):
    said = " ".join(fuzz_nifti(tmp_path, 40))
    assert "damaged" in said and "TaggedSeries" in said and "Zebedee" not in said
