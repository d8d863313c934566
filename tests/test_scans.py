import io
import logging
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydicom import dcmread
from pydicom.fileset import FileSet
from pydicom.uid import DeflatedExplicitVRLittleEndian, RLELossless
from typer.testing import CliRunner

from tests.scan_helpers import (
    TRUTH,
    assert_is_truth,
    changed,
    codes,
    compressed,
    datasets,
    encode,
    enhanced,
    mutated,
    names,
    render,
    zipped,
)
from vndm.cli import app
from vndm.core.dicom import files as dicom_files
from vndm.core.dicom.pixels import PixelDecoder
from vndm.core.errors import VndmError
from vndm.scans import pixels, reading, sources
from vndm.scans.reading import read_scan, survey_scan
from vndm.scans.selection import select
from vndm.scans.sources import is_scan
from vndm.simulation.dicom import as_datasets, write_series

PHASE = ["ORIGINAL", "PRIMARY", "P"]


@pytest.fixture
def read(tmp_path):
    return lambda files, series=None: read_scan(zipped(tmp_path, files), series)


def test_a_written_series_is_read_back_and_is_the_same_each_time(tmp_path):
    for folder in "ab":
        write_series(TRUTH, tmp_path / folder, 12)
    first, second = ([file.read_bytes() for file in sorted((tmp_path / f).iterdir())] for f in "ab")
    assert first == second
    scan = read_scan(tmp_path / "a")
    assert_is_truth(scan)
    assert (names(scan), scan.findings) == (["series 12"], [])


def test_geometry_follows_the_standard(read):
    """PS3.3 C.7.6.2.1.1: the first cosines run along a row, the first spacing is between rows."""
    place = {"ImagePositionPatient": [1, 2, 3], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
    affine = (
        read(changed(datasets(), PixelSpacing=[2, 3], **place)).tagged[0].series.world_from_pixel
    )
    np.testing.assert_allclose(affine @ [10, 100, 0, 1], [-301, -2, -17, 1])


@pytest.mark.parametrize(
    ("clock", "scale"),
    [
        ("NominalCardiacTriggerDelayTime", 1),
        ("ActualCardiacTriggerDelayTime", 1),
        ("NominalPercentageOfCardiacPhase", 1 / 8),
    ],
)
def test_an_enhanced_file_with_phase_beside_magnitude(tmp_path, clock, scale):
    images = changed(datasets(seed=5), ImageType=PHASE) + datasets()[::-1]
    (tmp_path / "one").write_bytes(encode(enhanced(images, clock, scale)))
    assert is_scan(tmp_path / "one")
    assert_is_truth(read_scan(tmp_path / "one"))


@pytest.mark.parametrize("syntax", ["RLELossless", "JPEGLosslessProcess14_1", "JPEG2000Lossless"])
def test_compressed_pixels_and_a_damaged_image_among_them(read, tmp_path, capfd, syntax):
    files = [compressed(image, syntax, tmp_path) for image in datasets()]
    assert dcmread(io.BytesIO(files[0])).file_meta.TransferSyntaxUID.is_compressed
    start = files[2].rindex(b"\xfe\xff\x00\xe0") + 12
    files[2] = files[2][:start] + b"\xff" * 60 + files[2][start + 60 :]
    scan = read(files)
    assert_is_truth(scan, [0, 1, 3, 4, 5])
    assert codes(scan) == ["image_damaged"]
    assert capfd.readouterr() == ("", "")


def test_a_decoder_that_dies_costs_one_image(read, tmp_path, monkeypatch):
    decode = PixelDecoder._decode_apart

    def die_at_the_fifth(self, frame):
        if self._dataset.InstanceNumber == 5:
            self._decoder.kill()
        return decode(self, frame)

    monkeypatch.setattr(PixelDecoder, "_decode_apart", die_at_the_fifth)
    files = [compressed(image, "JPEG2000Lossless", tmp_path) for image in datasets()]
    assert_is_truth(read(files), [0, 1, 2, 3, 5])


def test_a_file_set_with_a_dicomdir(tmp_path):
    files = FileSet()
    for image in changed(datasets(), StudyDate="20000101", StudyTime="1200", StudyID="1"):
        files.add(dcmread(io.BytesIO(encode(image))))
    files.write(tmp_path)
    files._stage["t"].cleanup()
    (tmp_path / "README.txt").write_text("viewer " * 50)
    scan = read_scan(tmp_path)
    assert_is_truth(scan)
    assert scan.findings == []


def test_files_with_no_preamble_and_only_the_required_attributes(read):
    files = []
    for image in datasets():
        for element in list(image):
            needed = element.tag.group in (0x28, 0x7FE0) or element.keyword.startswith("Image")
            if not needed and element.keyword != "TriggerTime":
                del image[element.tag]
        del image.file_meta
        image.save_as(stream := io.BytesIO(), implicit_vr=True, little_endian=True)
        files.append(stream.getvalue())
    scan = read(files)
    assert (names(scan), codes(scan)) == (["series 0"], ["thickness_assumed"])
    np.testing.assert_allclose(scan.tagged[0].series.times_ms, TRUTH.times_ms)


def test_rescaled_and_inverted_pixels(read):
    images = datasets()
    stored = images[2].pixel_array
    changed(images[2:3], PixelData=(2 * stored + 10).tobytes(), BitsStored=16, HighBit=15)
    changed(images[2:3], RescaleSlope=0.5, RescaleIntercept=-5)
    assert_is_truth(read(images))
    inverted = datasets()
    for image in inverted:
        image.PixelData = (4095 - image.pixel_array).tobytes()
    scan = read(changed(inverted, PhotometricInterpretation="MONOCHROME1"))
    np.testing.assert_allclose(scan.tagged[0].pattern.phases, [0.7, -2.1], atol=0.1)


def test_a_series_for_each_frame(read):
    images = datasets()
    for number, image in enumerate(images, 4):
        image.SeriesNumber, image.SeriesInstanceUID = number, f"1.2.{number}"
    assert_is_truth(scan := read(images))
    assert names(scan) == ["series 4"]


@pytest.fixture(scope="module")
def visit():
    repeated = datasets(3, height=30) + datasets(3, height=30, seed=9, times=range(25, 600, 100))
    for instance, image in enumerate(repeated):
        image.InstanceNumber = instance
    images = [
        *datasets(1) * 2,
        *datasets(1, height=-10, seed=7),
        *changed(datasets(1, seed=8), ImageType=PHASE),
        *datasets(2, degrees=(0,), height=20),
        *changed(datasets(2, degrees=(90,), height=20, shape=(56, 56)), SeriesInstanceUID="1.2"),
        *repeated,
        *datasets(4, degrees=()),
        *datasets(5)[:1],
        *datasets(6, seed=1),
    ]
    return [*map(encode, images), b"not DICOM" * 30]


def test_slices_repeats_copies_and_other_series_are_told_apart(visit, tmp_path):
    verdicts = survey_scan(zipped(tmp_path, visit)).verdicts
    assert {one.cine.name: one.plane or one.reason for one in verdicts} == {
        "series 1 slice 1 part 1": "series 1 slice 1 part 1",
        "series 1 slice 1 part 2": "phase images, not magnitude",
        "series 1 slice 2": "series 1 slice 2",
        "series 2 slice 1": "series 2 slice 1",
        "series 2 slice 2": "series 2 slice 1",
        "series 3 part 1": "series 3 part 1",
        "series 3 part 2": "series 3 part 1",
        "series 4": "no tags in its images",
        "series 5": "fewer than 3 frames",
        "series 6": "a copy of series 1 slice 1 part 1",
    }
    assert {len(one.series.pixels) for one in verdicts if one.series} == {6}


def test_the_order_of_files_changes_nothing(visit, read):
    def contents(scan):
        return [
            (one.series.name, one.plane, one.series.pixels.tobytes(), one.pattern.phases.tobytes())
            for one in scan.tagged
        ]

    expected, rng = contents(read(visit)), np.random.default_rng(0)
    for _ in range(3):
        assert contents(read([visit[at] for at in rng.permutation(len(visit))])) == expected


def test_an_untagged_series_costs_two_decoded_frames(read, monkeypatch):
    decoded, decode = [], pixels.PixelReader.read
    monkeypatch.setattr(
        pixels.PixelReader, "read", lambda *call: decoded.append(call[1]) or decode(*call)
    )
    read(datasets() + datasets(2, degrees=()))
    assert sum(image.series_number == 2 for image in decoded) == 2


@pytest.mark.parametrize(
    ("choice", "kept"),
    [
        (None, [0, 1, 2, 3]),
        ("1", [0]),
        ("2-12,-12.2", [1, 2]),
        ("-12", [0, 1]),
        ("!series 12 slice 1, !1", [1, 3]),
    ],
)
def test_picking_and_dropping(choice, kept):
    known = ["series 1", "series 2", "series 12 slice 1", "series 12 slice 2"]
    assert select(known, choice) == {known[index] for index in kept}


def test_an_unknown_series_lists_the_known_ones(read):
    with pytest.raises(VndmError, match="no series '7'. It has series 1"):
        read(datasets(), "-7")


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (lambda file: [], ["image_missing"]),
        (lambda file: [file[:-500]], ["image_damaged"]),
        (lambda file: [file[:400]], ["file_damaged", "image_missing"]),
    ],
)
@pytest.mark.parametrize("frame", [0, 3])
def test_a_damaged_or_missing_image_costs_only_itself(read, damage, expected, frame):
    files = list(map(encode, datasets()))
    files[frame : frame + 1] = damage(files[frame])
    assert_is_truth(scan := read(files), np.delete(np.arange(6), frame))
    assert codes(scan) == expected


def test_a_gap_in_the_times_is_noticed(read):
    images = changed(datasets(), CardiacNumberOfImages=None)
    assert codes(read(images[:2] + images[3:])) == ["image_missing"]


def test_a_first_image_from_before_the_tags_keeps_its_frame(read):
    frames = np.r_[render(degrees=()).pixels[:1], TRUTH.pixels[1:]]
    scan = read(as_datasets(replace(TRUTH, pixels=frames), 1))
    series = scan.tagged[0].series
    assert (series.times_ms[0], series.first_tagged, codes(scan)) == (20, 1, ["image_before_tags"])


def test_a_crop_with_nothing_still_is_flagged(read):
    assert codes(read(datasets(heart=60))) == ["no_still_tissue"]


def test_times_of_day_stand_in_for_trigger_times(read):
    images = changed(datasets(), TriggerTime=None)
    for frame, image in enumerate(images):
        image.AcquisitionTime = f"101530.{frame}00"
    scan = read(images)
    np.testing.assert_allclose(scan.tagged[0].series.times_ms, np.arange(50, 600, 100))
    assert codes(scan) == ["trigger_delay_assumed"]


@pytest.mark.parametrize(
    ("options", "change", "cause"),
    [
        ({"degrees": ()}, {}, "no tagged series.*plain cine"),
        ({}, {"TriggerTime": None}, "no trigger times"),
        ({}, {"TriggerTime": 0}, "no trigger times"),
        ({}, {"ImagePositionPatient": None}, "no valid position"),
        ({}, {"ImageOrientationPatient": [0] * 6}, "no valid position"),
        ({}, {"PixelSpacing": [0, 0]}, "pixel spacing"),
        ({}, {"SeriesDescription": "cine_DENSE_x"}, "DENSE"),
        ({}, {"ProtocolName": "fSENC 4ch"}, "SENC"),
    ],
)
def test_refusals_name_their_cause(read, options, change, cause):
    with pytest.raises(VndmError, match=cause):
        read(changed(datasets(**options), **change))


def test_ordinary_sharp_tags_are_not_refused(read):
    images = changed(datasets(profile="sharp"), ProtocolName="SPAMM condensed, absence of SENSE")
    assert read(images).findings == []


def test_two_patients_are_refused_only_among_the_tagged(read):
    def other(**options):
        return changed(datasets(2, **options), PatientID="other", FrameOfReferenceUID="1.2")

    assert names(read(datasets() + other(degrees=()))) == ["series 1"]
    assert names(read(datasets() + other(), "2")) == ["series 2"]
    with pytest.raises(VndmError, match=r"2 patients \(series 1; series 2\)"):
        read(datasets() + other())


def test_a_scan_is_told_from_a_table(tmp_path):
    archive = zipped(tmp_path, datasets())
    (tmp_path / "cut").write_bytes(archive.read_bytes()[:-200])
    (tmp_path / "tags.csv").write_text("plane,tag,frame,x,y,z\n" * 20)
    pd.DataFrame({"x": [1]}).to_excel(tmp_path / "tags.xlsx")
    (tmp_path / "book").write_bytes((tmp_path / "tags.xlsx").read_bytes())
    assert all(is_scan(tmp_path / name) for name in (".", "scan.zip", "cut"))
    assert not any(is_scan(tmp_path / name) for name in ("tags.csv", "tags.xlsx", "book", "absent"))
    with pytest.raises(VndmError, match="truncated"):
        read_scan(tmp_path / "cut")
    assert_is_truth(read_scan(tmp_path))


@pytest.mark.parametrize("name", ["../up", "/root", "a/../../up", "C:\\drive", "..\\up"])
def test_an_archive_that_names_a_path_outside_itself_is_refused(tmp_path, name):
    with zipfile.ZipFile(zipped(tmp_path, datasets()), "a") as archive:
        archive.writestr(name, "x")
    with pytest.raises(VndmError, match="outside itself"):
        read_scan(tmp_path / "scan.zip")


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (sources, "MAX_FILES", 5),
        (sources, "MAX_SCAN_BYTES", 20_000),
        (dicom_files, "MAX_FILE_BYTES", 5000),
        (reading, "MAX_PIXELS", 10_000),
    ],
)
def test_a_scan_past_a_stated_size_is_refused(read, monkeypatch, module, limit, value):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(VndmError, match="larger than"):
        read(datasets())


def test_a_deflated_file_is_read_unless_it_inflates_too_far(read, monkeypatch):
    images = changed(datasets(), TextValue=" " * 100_000)
    for image in images:
        image.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian
    assert_is_truth(read(images))
    monkeypatch.setattr(dicom_files, "MAX_FILE_BYTES", 50_000)
    with pytest.raises(VndmError, match="larger than"):
        read(images)


@pytest.mark.parametrize("kind", ["classic", "rle", "enhanced", "archive"])
def test_mutated_files_give_a_result_or_a_clear_error(tmp_path, kind):
    images, rng = datasets(), np.random.default_rng(0)
    if kind == "rle":
        images[2].compress(RLELossless, generate_instance_uid=False)
    files = [encode(enhanced(images))] if kind == "enhanced" else list(map(encode, images))
    for _ in range(25):
        if kind == "archive":
            path = zipped(tmp_path, files)
            path.write_bytes(mutated(path.read_bytes()[::-1], rng, 500)[::-1])
        else:
            hit = 2 % len(files)
            path = zipped(
                tmp_path, [*files[:hit], mutated(files[hit], rng, 1500), *files[hit + 1 :]]
            )
        try:
            assert len(read_scan(path).tagged[0].series.pixels) >= 3
        except VndmError as error:
            assert kind in ("enhanced", "archive") and "Zebedee" not in str(error)


def test_check_lists_a_scan_and_tells_nothing_of_the_patient(tmp_path, caplog):
    private = {"PatientName": "Zebedee^Q", "PatientID": "ID4711", "StudyDate": "19870605"}
    images = datasets() + datasets(2) + datasets(3, degrees=()) + datasets(4, degrees=(0,))
    images = changed(
        images, SeriesDescription="Zebedee tags", SeriesInstanceUID="1.19870605", **private
    )
    files = [encode(image).replace(b"1.19870605", b"x.19870605") for image in images]
    path = zipped(tmp_path, [*files, files[0][:400]])
    with caplog.at_level(logging.DEBUG):
        arguments = ["check", str(path), "--csv", str(tmp_path / "out.csv"), "--series", "-4"]
        result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table.status) == ["used", "used", "not used", "not used"]
    # 5.3 pixels of 1.5 by 1.25 mm, at 40 and 130 degrees.
    assert "series 1: used: grid, 7.3" in result.output and table.angle_deg[0] == "45 and 125"
    spacings = [float(text) for text in table.spacing_mm[0].split(" and ")]
    assert spacings == pytest.approx([7.31, 7.08], abs=0.02)
    for text in ("repeats series 1", "no tags", "left out by --series", "1 damaged file"):
        assert text in result.output
    everything = result.output + caplog.text + table.to_csv() + repr(read_scan(path))
    assert not any(secret in everything for secret in ("Zebedee", "ID4711", "19870605"))


def test_check_finds_a_scan_beside_a_lone_mask(tmp_path):
    import nibabel

    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4), "u1"), np.eye(4)), tmp_path / "ed.nii.gz")
    write_series(TRUTH, tmp_path / "dicom", 1)
    result = CliRunner().invoke(app, ["check", str(tmp_path)])
    assert result.exit_code == 0 and "1 of 1 series are used" in result.output


def test_the_real_scans(real_data):
    scan = read_scan(real_data / "scans/auckland/dicom.zip")
    assert len({tagged.plane for tagged in scan.tagged}) == 19 and scan.findings == []
    for tagged in scan.tagged:
        pixel_mm = np.linalg.norm(tagged.series.world_from_pixel[:3, :2], axis=0)
        spacings = 2 * np.pi / np.linalg.norm(tagged.pattern.waves / pixel_mm, axis=1)
        assert list(spacings) == pytest.approx([7, 7], abs=0.05)
    with pytest.raises(VndmError, match="no tagged series"):
        read_scan(real_data / "scans/ge_cine/dicom.zip")


def test_bands_too_wide_for_tags_leave_a_cine_plain(read):
    plain = render(degrees=(), seed=3)
    banded = plain.pixels * (1 + 0.6 * np.cos(2 * np.pi * np.arange(plain.pixels.shape[2]) / 8))
    images = changed(as_datasets(replace(plain, pixels=banded), 2), PixelSpacing=[2.5, 2.5])
    scan = read(datasets() + images)
    assert (scan.findings, [cine.name for cine in scan.cines]) == ([], ["series 2"])


def test_stripes_in_the_first_image_alone_are_looked_into(read):
    plain = render(degrees=(), seed=3)
    frames = np.r_[TRUTH.pixels[:1], plain.pixels[1:]]
    scan = read(datasets() + as_datasets(replace(plain, pixels=frames), 2))
    assert [(one.code, one.level) for one in scan.findings] == [("stripes_not_tags", "warning")]
    assert [cine.name for cine in scan.left_out] == ["series 2"]
