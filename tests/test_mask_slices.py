"""Masks that come slice by slice give the heart of the one NIfTI file that they were made from."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from pydicom import uid
from skimage.measure import find_contours

from tests.mask_files import (
    STACK,
    STACK_AFFINE,
    assert_same,
    image,
    levels,
    read,
    read_one,
    read_path,
    save,
    slice_files,
    turn,
)
from tests.scan_helpers import changed, datasets, encode, item, mutated, zipped
from tests.test_archives import gzipped, tar_of
from vndm.cohort.finding import Patterns, find_inputs
from vndm.cohort.subjects import CohortSubject
from vndm.core.arrays import LPS_FROM_RAS, transform
from vndm.core.errors import SubjectError, VndmError
from vndm.masks.cohorts.finder import find_mask
from vndm.masks.formats.volumes import read_volume
from vndm.masks.settings import MaskSettings

OBLIQUE = turn("xy", [50, 30], [5, -20, 11]) @ STACK_AFFINE
LPS = LPS_FROM_RAS @ OBLIQUE
ED, ES = STACK
NAMES = {1: "LV cavity", 2: "Myocardium", 4: "RV", 9: "Zebedee's liver"}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_one(tmp_path_factory.mktemp("clean"), image(ED, OBLIQUE))


def assert_is_clean(found, clean):
    assert_same(found, clean)
    np.testing.assert_allclose(found[1].heart_from_world, clean[1].heart_from_world, atol=2e-3)
    assert levels(found) == levels(clean) == {}


def decimals(values):
    return [round(float(value), 6) for value in np.ravel(values)]


def dicom_file(kind, **values):
    return changed(
        datasets()[:1], SOPClassUID=kind, PatientName="Zebedee", TriggerTime=None, **values
    )[0]


def segmentation(kind="BINARY", phases=(ED,), timed=True):
    """Without its empty frames, from the last slice to the first, and with a gap between them."""
    spacing, frames, groups = np.linalg.norm(LPS[:3, :3], axis=0), [], []
    for time, labels in enumerate(phases):
        labels = labels[:-1, :-1].copy()  # so that frames do not end on a byte
        labels[:3, :3] = 9
        for number in [0] if kind == "LABELMAP" else NAMES:
            values = labels == number if number else labels
            for k in np.flatnonzero(values.any((0, 1)))[::-1]:
                frames.append(values[..., k].T)
                groups += item(
                    SegmentIdentificationSequence=item(ReferencedSegmentNumber=number),
                    PlanePositionSequence=item(
                        ImagePositionPatient=decimals(LPS[:3] @ [0, 0, k, 1])
                    ),
                    CardiacSynchronizationSequence=item(
                        NominalCardiacTriggerDelayTime=300.0 * time * timed + k
                    ),
                )
    stored, bits = np.array(frames, np.uint8), 1 if kind == "BINARY" else 8
    stored *= 200 if kind == "FRACTIONAL" else 1
    return dicom_file(
        uid.SegmentationStorage,
        SegmentationType=kind,
        MaximumFractionalValue=200,
        SegmentSequence=[item(SegmentNumber=n, SegmentLabel=s)[0] for n, s in NAMES.items()],
        SharedFunctionalGroupsSequence=item(
            PlaneOrientationSequence=item(
                ImageOrientationPatient=decimals((LPS[:3, :2] / spacing[:2]).T)
            ),
            PixelMeasuresSequence=item(PixelSpacing=decimals(spacing[1::-1]), SliceThickness=5),
        ),
        PerFrameFunctionalGroupsSequence=groups,
        PixelData=(np.packbits(stored, bitorder="little") if bits == 1 else stored).tobytes(),
        **dict(zip(("NumberOfFrames", "Rows", "Columns"), stored.shape, strict=True)),
        **{"BitsAllocated": bits, "BitsStored": bits, "HighBit": bits - 1},
    )


def structure_set(regions, level=0.5):
    def contours(inside):
        for k in range(inside.shape[2]):
            for rim in find_contours(inside[..., k] * 1.0, level):
                points = transform(LPS, np.c_[rim, np.full(len(rim), k)])
                yield item(ContourGeometricType="CLOSED_PLANAR", ContourData=decimals(points))[0]

    return dicom_file(
        uid.RTStructureSetStorage,
        PixelData=None,
        StructureSetROISequence=[item(ROINumber=n, ROIName=s)[0] for n, s in enumerate(regions)],
        ROIContourSequence=[
            item(ReferencedROINumber=n, ContourSequence=list(contours(inside)))[0]
            for n, inside in enumerate(regions.values())
        ],
    )


def read_dicom(folder, dataset):
    (folder / "mask.dcm").write_bytes(encode(dataset))
    return read_path(folder / "mask.dcm")


@pytest.mark.parametrize(
    "options", [{}, {"kind": "FRACTIONAL"}, {"kind": "LABELMAP"}, {"phases": (ES, ED)}]
)
def test_dicom_segmentation(tmp_path, clean, options):
    assert_is_clean(read_dicom(tmp_path, segmentation(**options)), clean)


def test_two_phases_without_times_are_refused(tmp_path):
    with pytest.raises(SubjectError, match="a slice twice"):
        read_dicom(tmp_path, segmentation(phases=STACK, timed=False))


@pytest.mark.parametrize(
    "regions",
    [
        {"endo ED": ED == 1, "epi ED": np.isin(ED, (1, 2)), "RV": ED == 4, "endo ES": ES == 1},
        {"blood pool": ED == 1, "myocardium": ED == 2, "RV": ED == 4},
    ],
)
def test_rt_structure_set(tmp_path, clean, regions):
    found = read_dicom(tmp_path, structure_set(regions))
    assert_same(found, clean, mm=0.5, volume=0.02)
    centres = [np.linalg.inv(one[1].heart_from_world)[:3, 3] for one in (found, clean)]
    assert np.linalg.norm(centres[0] - centres[1]) < 0.5 and levels(found) == {}


def test_a_segmentation_within_the_export_is_found_and_not_named(tmp_path, clean):
    (tmp_path / "s").mkdir()
    archive = zipped(tmp_path / "s", [*datasets(), segmentation()])
    inputs = find_inputs(CohortSubject("s", tmp_path), Patterns())
    assert inputs.mask == inputs.tags == tmp_path / "s" and archive in inputs.watched
    assert_is_clean(found := read_path(inputs.mask), clean)
    assert "Zebedee" not in repr(found[0][0].notes)


def test_an_image_given_as_the_mask_is_named(tmp_path):
    with pytest.raises(SubjectError, match="neither a Segmentation"):
        read_dicom(tmp_path, datasets()[0])


@pytest.mark.parametrize("layout", ["flat", "folders", "structures", "tarball", "first axis"])
def test_a_file_per_slice(tmp_path, clean, layout):
    files = {f"sax{-n % 7}_{n}.nii": one for n, one in slice_files(ED, OBLIQUE).items()}
    if layout == "folders":
        files = {f"{name[:-4]}/seg.nii": one for name, one in files.items()}
    if layout == "first axis":
        turned = slice_files(ED.transpose(2, 0, 1), OBLIQUE[:, [2, 0, 1, 3]], 0)
        files = {f"{n}.nii": one for n, one in turned.items()}
    if layout == "structures":
        files = {
            f"{name}_{n}.nii": one
            for name, label in (("lv", 1), ("myo", 2), ("rv", 4))
            for n, one in slice_files((label == ED).astype("u1"), OBLIQUE).items()
        }
    files["4ch.nii"] = image(ED, OBLIQUE).slicer[:, 32:33]
    if layout == "tarball":
        content = gzipped(tar_of({name: one.to_bytes() for name, one in files.items()}))
        (tmp_path / "masks.tgz").write_bytes(content)
    else:
        save(tmp_path, files.values(), files)
    assert_is_clean(read_path(tmp_path), clean)


def test_a_cohort_with_a_file_per_slice(tmp_path, clean):
    for phase, labels in zip(("ED", "ES"), STACK, strict=True):
        files = slice_files(labels, OBLIQUE)
        save(tmp_path, files.values(), [f"p/{phase}_{n}.nii" for n in files])
    ed, es = read(tmp_path)[0]
    assert ed.cavity_ml == pytest.approx(clean[0][0].cavity_ml, rel=1e-3) and es.cavity_ml < 100


def test_slices_that_make_no_stack_are_named(tmp_path):
    files = slice_files(ED, OBLIQUE)
    save(tmp_path, files.values(), [f"{n}.nii" for n in files])
    with pytest.raises(SubjectError, match="file per slice, give their folder"):
        read_path(tmp_path / "6.nii")
    nib.save(files[6], tmp_path / "again.nii")
    with pytest.raises(SubjectError, match="a slice twice"):
        read_path(tmp_path)
    between = files[6].affine + np.outer(0.4 * OBLIQUE[:, 2], [0, 0, 0, 1])
    nib.save(image(np.asarray(files[6].dataobj), between), tmp_path / "again.nii")
    with pytest.raises(SubjectError, match="unevenly spaced"):
        read_path(tmp_path)


def test_a_quaternion_a_rounding_error_too_long(tmp_path):
    affine = turn("z", 180, [3.3, 2, 1]) @ STACK_AFFINE
    made = image(ED, affine, sform=None, qform=affine)
    content = bytearray(made.to_bytes())
    content[256:268] = (np.frombuffer(content[256:268], "<f4") * np.float32(1.00001)).tobytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(content))
    np.testing.assert_allclose(volume_of(tmp_path).world_from_voxel, affine, atol=1e-2)


@pytest.mark.parametrize(
    ("space", "signs"),
    [
        ("right-anterior-superior-time", [1, 1]),
        ("RAST", [1, 1]),
        ("left-anterior-superior-time", [-1, 1]),
        ("LAST", [-1, 1]),
        ("left-posterior-superior-time", [-1, -1]),
    ],
)
def test_nrrd_spaces_with_time(tmp_path, space, signs):
    vectors = ["({},{},{},0)".format(*column) for column in (OBLIQUE[:3].T * [*signs, 1])]
    header = (
        f"NRRD0004\ntype: uint8\ndimension: 4\nspace: {space}\n"
        f"sizes: {' '.join(map(str, ED.shape))} 2\nkinds: domain domain domain time\n"
        f"space directions: {' '.join(vectors[:3])} (0,0,0,1)\nspace origin: {vectors[3]}\n"
        "encoding: raw\n\n"
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + np.stack(STACK, 3).tobytes("F"))
    assert (volume := volume_of(tmp_path)).oriented
    np.testing.assert_allclose(volume.world_from_voxel, OBLIQUE, atol=1e-6)


def volume_of(path):
    return read_volume(find_mask(path, settings := MaskSettings(max_megavoxels=5)), settings)


def fuzz(folder, kind, count):
    small = {"endo": ED[..., 5:8] == 1, "epi": ED[..., 5:8] > 0}
    whole = encode(segmentation() if kind == "SEG" else structure_set(small))
    rng = np.random.default_rng(0)
    for _ in range(count):
        (folder / "mask.dcm").write_bytes(mutated(whole, rng, 4000))
        try:
            yield volume_of(folder / "mask.dcm").form
        except VndmError as error:
            yield str(error)


@pytest.mark.parametrize("kind", ["SEG", "RTSTRUCT"])
def test_damaged_dicom_masks_give_a_result_or_a_clear_error(tmp_path, capfd, kind):
    said = " ".join(fuzz(tmp_path, kind, 20))
    assert "damaged" in said and "Zebedee" not in said + "".join(capfd.readouterr())


def test_contours_through_the_centres_of_border_pixels_give_the_same_mask(tmp_path, clean):
    """As rt-utils writes them."""
    regions = {"blood pool": ED == 1, "myocardium": ED == 2, "RV": ED == 4}
    found = read_dicom(tmp_path, structure_set(regions, level=0.999))
    assert_same(found, clean, mm=0.5, volume=0.04)


@pytest.mark.parametrize("names", ["1;2;3;4", "LV Blutpool;Myokard;RV;Leber"])
def test_segments_are_found_from_the_anatomy_where_their_names_do_not_say(tmp_path, clean, names):
    dataset = segmentation()
    for segment, name in zip(dataset.SegmentSequence, names.split(";"), strict=True):
        segment.SegmentLabel = name
    assert_is_clean(read_dicom(tmp_path, dataset), clean)


def test_scar_within_the_wall_is_wall(tmp_path):
    scar = (ED == 2) & (np.indices(ED.shape)[0] > ED.shape[0] // 2)
    whole = {"LV cavity": ED == 1, "Myocardium": ED == 2}
    scarred = whole | {"Myocardium": (ED == 2) & ~scar, "Scar": scar}
    found, expected = (read_dicom(tmp_path, structure_set(one)) for one in (scarred, whole))
    assert_same(found, expected, mm=0.5, volume=0.02)


@pytest.mark.parametrize("name", ["mask.vtk", "study.cvi42wsx"])
def test_a_format_that_is_not_read_is_not_called_damaged(tmp_path, name):
    (tmp_path / name).write_text("# vtk DataFile Version 3.0\n")
    with pytest.raises(VndmError, match="a format that vndm does not read. Convert"):
        read_path(tmp_path / name)
