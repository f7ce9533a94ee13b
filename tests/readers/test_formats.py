"""Test laboratory and hospital formats, on files written by their own libraries or to their specifications."""

import base64
import gzip
import sys
import zipfile

import edfio
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pydicom
import pytest
import wfdb
import xarray
from pydicom.dataset import Dataset, FileMetaDataset
from scipy.io import savemat

import gpuqrs
from gpuqrs.ingestion.reading import read_record
from gpuqrs.readers.catalogue import database_of_folder
from gpuqrs.readers.record import Options
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import read_files, run_command, run_quietly

FS = 250
LEADS = np.rint(1000 * generate(Heart(), 12, FS, np.random.default_rng(0), leads=2)[0])  # µV
ECG, TIME = LEADS[0], np.arange(LEADS.shape[1]) / FS
PATIENT = "Zebedee"


def first_lead(path, **options):
    record = read_record(path, Options(**options))
    (chosen,) = record.choose_channels()
    return record.physical([chosen])[0][:], record.channels[chosen]


def write_csv(path, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.9g", ",", header=",".join(columns), comments="")
    return path


def write_dicom(path):
    def code(**values):
        item = Dataset()
        item.update(values)
        return item

    channels = [
        code(
            ChannelSourceSequence=[code(CodeMeaning=f"Lead {name}")],
            ChannelSensitivity="1",
            ChannelSensitivityUnitsSequence=[code(CodeValue="uV")],
        )
        for name in ("I (Einthoven)", "II")
    ]
    group = code(
        NumberOfWaveformChannels=2,
        NumberOfWaveformSamples=ECG.size,
        SamplingFrequency=str(FS),
        ChannelDefinitionSequence=channels,
        WaveformBitsAllocated=16,
        WaveformSampleInterpretation="SS",
        WaveformData=LEADS.T.astype("<i2").tobytes(),
    )
    content = code(PatientName=PATIENT, PatientID=PATIENT, PatientAge="061Y", PatientSex="F", WaveformSequence=[group])
    content.update({"SOPClassUID": pydicom.uid.TwelveLeadECGWaveformStorage, "SOPInstanceUID": "1.2.3"})
    content.file_meta = FileMetaDataset()
    content.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    content.save_as(path, enforce_file_format=True)


def write_muse(path):
    leads = "".join(
        f"<LeadData><LeadID>{name}</LeadID><LeadAmplitudeUnitsPerBit>1</LeadAmplitudeUnitsPerBit>"
        f"<WaveFormData>{base64.b64encode(lead.astype('<i2').tobytes()).decode()}</WaveFormData></LeadData>"
        for name, lead in zip(("I", "II"), LEADS, strict=True)
    )
    path.write_text(
        f"<RestingECG><PatientDemographics><PatientLastName>{PATIENT}</PatientLastName><PatientAge>61</PatientAge>"
        "<Gender>FEMALE</Gender></PatientDemographics><Waveform><WaveformType>Rhythm</WaveformType>"
        f"<SampleBase>{FS}</SampleBase>{leads}</Waveform></RestingECG>"
    )


def write_hdf5(path):
    with h5py.File(path, "w", userblock_size=512 * (path.suffix == ".mat")) as file:
        file["session/ecg"], file["session/fs"] = ECG[None], float(FS)
    if path.suffix == ".mat":
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_parquet(path):
    pq.write_table(pa.table({"time_s": TIME, "ecg": ECG}), path)


def write_gzip(path):
    path.write_bytes(gzip.compress(write_csv(path.with_name("plain"), time_s=TIME, ecg=ECG).read_bytes()))


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(write_csv(path.with_name("plain"), time_s=TIME, ecg=ECG), "export/ecg.csv")


WRITERS = {
    "a.dcm": write_dicom,
    "a.xml": write_muse,
    "a.h5": write_hdf5,
    "a.mat": write_hdf5,
    "a.parquet": write_parquet,
    "a.csv.gz": write_gzip,
    "a.zip": write_zip,
}


@pytest.mark.parametrize("name", WRITERS)
def test_values_come_back_and_a_cut_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    values, channel = first_lead(path)
    assert channel.fs == FS
    np.testing.assert_allclose(values * (1000 if channel.unit == "mV" else 1), ECG, atol=1e-6)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(gpuqrs.InputError, match=name):
        first_lead(path)


def test_a_store_keeps_age_and_sex_but_no_name_and_opens_in_other_tools(tmp_path):
    (folder := tmp_path / "hospital").mkdir()
    write_dicom(folder / "a.dcm")
    write_muse(folder / "b.xml")
    run_quietly(gpuqrs.ingest, folder, store := tmp_path / "store")
    index = pq.read_table(store / "index").to_pylist()
    assert {(row["age"], row["sex"]) for row in index if row["lead"] == "I"} == {(61, "F")}
    assert PATIENT not in repr(index)
    assert not any(PATIENT.encode() in content for content in read_files(store).values())
    row = next(row for row in index if (row["record"], row["lead"]) == ("a", "I"))
    tree = xarray.open_datatree(store, engine="zarr", mask_and_scale=False)
    stored = tree[f"packs/{row['pack']}/{row['array']}"].values[row["offset"] :][: row["length"]]
    np.testing.assert_array_equal((stored - row["baseline"]) / row["gain"], ECG)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    write_dicom(tmp_path / "a.dcm")
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(gpuqrs.InputError, match=r"a\.dcm.*gpuqrs\[formats\]"):
        first_lead(tmp_path / "a.dcm")


PULSE = 500 * np.sin(2 * np.pi * 1.2 * TIME) ** 3
OTHERS = {"counter": np.arange(ECG.size) % 16, "digital": TIME % 2 < 1, "pulse": PULSE, "clock": TIME}


@pytest.mark.parametrize("other", OTHERS)
def test_the_ecg_is_found_by_content_and_named(tmp_path, other):
    savemat(tmp_path / "a.mat", {"data": np.column_stack([OTHERS[other], ECG]), "fs": FS})
    with pytest.warns(gpuqrs.SignalWarning, match="took ch2"):
        np.testing.assert_array_equal(first_lead(tmp_path / "a.mat")[0], ECG)


def test_it_is_said_when_nothing_looks_like_ecg(tmp_path):
    with pytest.warns(gpuqrs.SignalWarning, match="none looks like"):
        first_lead(write_csv(tmp_path / "a.csv", time_s=TIME, a=PULSE, b=-PULSE))


def test_electrodes_of_a_cap_are_no_limb_leads(tmp_path):
    path = write_csv(tmp_path / "a.csv", time_s=TIME, C32=PULSE, D1=PULSE, D2=PULSE, ECG=ECG)
    record = read_record(path, Options())
    assert [record.channels[k].name for k in record.ecg_channels] == ["ECG"]


@pytest.mark.filterwarnings("ignore::gpuqrs.SignalWarning")
@pytest.mark.parametrize("packet", [1, 10])
@pytest.mark.parametrize("jitter", [0, 0.0005])
def test_lost_packets_and_pauses_keep_true_time(tmp_path, packet, jitter):
    stamps = np.repeat(TIME[::packet] + np.random.default_rng(0).uniform(0, jitter, TIME[::packet].size), packet)
    kept = np.ones(ECG.size, bool)
    kept[500:530] = kept[1500:2000] = False
    values, channel = first_lead(write_csv(tmp_path / "a.csv", time_s=stamps[kept], ecg=ECG[kept]))
    assert channel.fs == pytest.approx(FS, rel=2e-4)
    np.testing.assert_array_equal(values, np.where(kept, ECG, np.nan))


def test_a_gap_beyond_the_limit_is_refused(tmp_path):
    with pytest.raises(gpuqrs.InputError, match=r"a\.csv.*a gap may last a day"):
        first_lead(write_csv(tmp_path / "a.csv", time_s=TIME + 100_000 * (TIME > 6), ecg=ECG))


@pytest.mark.filterwarnings("ignore::gpuqrs.SignalWarning")
def test_labchart_blocks_keep_true_time(tmp_path):
    def block(start, values):
        header = f"Interval=\t0.004 s\nExcelDateTime=\t{45000 + start / 86400:.12f}\nTimeFormat=\tStartOfBlock\n"
        return header + "ChannelTitle=\tECG\n" + "".join(f"{k / FS:g}\t{value:g}\n" for k, value in enumerate(values))

    (tmp_path / "a.txt").write_text(block(0, ECG[:1000]) + block(6, ECG[1500:]))
    np.testing.assert_array_equal(first_lead(tmp_path / "a.txt")[0], np.where((TIME >= 4) & (TIME < 6), np.nan, ECG))


def test_a_folder_run_counts_what_it_passes_over(short, tmp_path):
    for name in ("notes.txt", "photo.jpg", "scan.pdf"):
        (short / name).write_text("no ECG")
    stderr = run_command("ingest", short, "--store", tmp_path / "store", "--workers", "0").stderr
    assert "passed over 3 files: 2 of no known format; 1 text" in stderr


def test_denoise_writes_only_names_that_wfdb_opens(short, tmp_path):
    assert "my clean" in run_command("denoise", short / "a.hea", "--out", tmp_path / "my clean.hea", expect=2).stderr
    run_command("denoise", short / "a.hea", "--out", tmp_path / "clean.hea")
    assert wfdb.rdrecord(str(tmp_path / "clean")).fs == 125


@pytest.mark.parametrize(
    ("path", "name"),
    [("mit-bih-arrhythmia-database-1.0.0", "mitdb"), ("files/cudb/1.0.0", "cudb"), ("mine/1.0.0", None)],
)
def test_the_folders_of_physionets_archives_are_known(path, name):
    assert database_of_folder(path.split("/")) == name


def test_openbci_by_its_header_and_its_counter(tmp_path):
    header = f"%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = {FS} Hz\n"
    titles = "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Timestamp\n"
    kept = (TIME < 5) | (TIME >= 5.04)
    lines = (f"{k % 256}, {PULSE[k]:.2f}, {ECG[k]}, 0.0, {1.7e9 + k // 100:.1f}\n" for k in np.flatnonzero(kept))
    (tmp_path / "a.txt").write_text(header + titles + "".join(lines))
    with pytest.warns(gpuqrs.SignalWarning, match="missing samples|took EXG Channel 1"):
        np.testing.assert_array_equal(first_lead(tmp_path / "a.txt")[0], np.where(kept, ECG, np.nan))


def test_a_watch_export_in_chinese(tmp_path):
    header = f'姓名,{PATIENT}\n设备,"Watch6,2"\n采样率,{FS}赫兹\n\n导联,导联I\n单位,µV\n\n'
    (tmp_path / "a.csv").write_text(header + "".join(f"{value:.3f}\n" for value in ECG), encoding="utf-8")
    values, channel = first_lead(tmp_path / "a.csv")
    assert (channel.fs, channel.unit, values.tolist()) == (FS, "µV", ECG.tolist())


def test_an_edf_of_annotations_alone_says_so(tmp_path):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(1, None, "N")]).write(tmp_path / "a.edf")
    with pytest.raises(gpuqrs.InputError, match=r"a\.edf.*only annotations"):
        first_lead(tmp_path / "a.edf")
