"""Test the WFDB, MAT, NumPy and EDF readers against independent ones, and on damaged files."""

import shutil

import edfio
import numpy as np
import pytest
import scipy.io
import wfdb
import zarr

import gpuqrs
from gpuqrs.ingestion.reading import read_record, read_records
from gpuqrs.readers import wfdb as wfdb_reader
from gpuqrs.readers import wfdb_formats
from gpuqrs.readers.annotations import encode_annotations, read_annotations
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.lead_names import classify_channels_by_name
from gpuqrs.readers.record import Channel, Options
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.store import Store
from helpers import copy_records, run_command

RNG = np.random.default_rng(0)


def physical(record):
    return [
        channel.physical(stored)
        for channel, stored in zip(record.channels, record.read(range(len(record.channels))), strict=True)
    ]


def independent(path):
    if path.suffix == ".csv":
        titled = "214m" in path.name
        return list(np.loadtxt(path, delimiter=",", skiprows=2 * titled, usecols=(1, 2) if titled else None).T)
    if "cinc2017" in str(path):
        return list(scipy.io.loadmat(path.with_suffix(".mat"))["val"] / 1000)
    return wfdb.rdrecord(path.with_suffix(""), smooth_frames=False).e_p_signal


def test_every_sample_record_is_stored_as_an_independent_reader_gives_it(data, tmp_path):
    """Read the store with nothing but Zarr and its index, and compare it with independent readers."""
    run_command(
        "ingest", data / "formats", data / "aftdb", data / "mitdb/100", "--store", tmp_path / "s", "--workers", 0
    )
    root, by_file = zarr.open_group(tmp_path / "s", mode="r"), {}
    for row in Store(tmp_path / "s").index().to_pylist():
        stored = root[f"packs/{row['pack']}/{row['array']}"][row["offset"] : row["offset"] + row["length"]]
        values = np.where(stored == -32768, np.nan, (stored - row["baseline"]) / row["gain"])
        by_file.setdefault(data / row["source"], []).append(values)
    assert len(by_file) == 17 + 80 + 1
    for path, channels in by_file.items():
        for found, expected in zip(channels, independent(path), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=str(path))


@pytest.mark.parametrize("name", ["03700181", "041s", "mixedsignals", "test01_00s_skew"])
def test_pieces_join_up(data, monkeypatch, name):
    whole = physical(read_record(data / "formats/wfdb" / name, Options()))
    monkeypatch.setattr(wfdb_reader, "PIECE_SAMPLES", 500)
    for found, expected in zip(physical(read_record(data / "formats/wfdb" / name, Options())), whole, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
def test_packed_formats_against_wfdb(tmp_path, kind):
    layout = wfdb_formats.FORMATS[kind]
    content = RNG.integers(0, 256, (3 * 102 // layout.group_samples, layout.group_bytes), np.uint8)
    content[:, 3:] &= 63 if kind == 311 else 255  # its top two bits are unused
    (tmp_path / "r.dat").write_bytes(content.tobytes())
    (tmp_path / "r.hea").write_text("r 3 250 101\n" + f"r.dat {kind} 100(3)/mV 12 0 5 0 0 x\n" * 3)
    expected = wfdb.rdrecord(tmp_path / "r").p_signal.T
    np.testing.assert_allclose(physical(read_record(tmp_path / "r", Options())), expected)


def test_segments_with_gaps_and_changing_gain(tmp_path):
    for name, gain, leads in (("a", 100, ["II", "V"]), ("b", 200, ["V"])):
        digital = np.arange(10 * len(leads)).reshape(10, -1)
        count = len(leads)
        wfdb.wrsamp(
            name,
            250,
            ["mV"] * count,
            leads,
            d_signal=digital,
            fmt=["16"] * count,
            adc_gain=[gain] * count,
            baseline=[0] * count,
            write_dir=tmp_path,
        )
    (tmp_path / "lay.hea").write_text("lay 2 250 0\n~ 0 1/mV 16 0 0 0 0 II\n~ 0 1/mV 16 0 0 0 0 V\n")
    (tmp_path / "m.hea").write_text("m/4 2 250 25\nlay 0\na 10\n~ 5\nb 10\n")
    assert [entry.name for entry in discover(tmp_path)] == ["m"]
    np.testing.assert_allclose(
        physical(read_record(tmp_path / "m", Options())), wfdb.rdrecord(tmp_path / "m").p_signal.T
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1"])
def test_microvolts_stay_microvolts(tmp_path, encoding):
    (tmp_path / "r.dat").write_bytes(bytes(20))
    (tmp_path / "r.hea").write_bytes("r 1 250 10\r\nr.dat 16 1/µV 16 0 0 0 0 Dérivation\r\n".encode(encoding))
    (channel,) = read_record(tmp_path / "r.dat", Options()).channels
    assert (channel.unit, channel.name) == ("µV", "Dérivation")


@pytest.mark.parametrize(
    "name", ["mitdb/207.atr", "formats/twadb/twa00.qrs", "formats/wfdb/03700181.gqrsh", "formats/wfdb/03700181.sqrs"]
)
def test_annotations_against_wfdb(data, name):
    path = data / name
    ours = read_record(path.with_suffix(""), Options(annotator=path.suffix[1:])).annotations
    theirs = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
    assert (ours.sample.tolist(), [SYMBOLS[c] for c in ours.code], ours.fs) == (
        theirs.sample.tolist(),
        theirs.symbol,
        theirs.fs,
    )


def test_written_annotations_open_in_wfdb(tmp_path):
    beats = Annotations.from_beats(np.array([0, 5, 1028, 2052, 10**7]), 513.625, np.frombuffer(b"NVSNN", np.uint8))
    (tmp_path / "r.out").write_bytes(encode_annotations(beats))
    found = wfdb.rdann(str(tmp_path / "r"), "out")
    assert (found.sample.tolist(), "".join(found.symbol), found.fs) == (beats.sample.tolist(), "NVSNN", 513.625)
    assert read_annotations(tmp_path / "r.out", 1).sample.tolist() == beats.sample.tolist()


@pytest.mark.parametrize(
    "text",
    ["100\n460\n", "sample,label\n460,N\n100,V\n", "time_s\n0.2778\n1.2778\n", "Time (ms);Type\n277,8;N\n1277,8;N\n"],
)
def test_beats_as_csv(tmp_path, text):
    (tmp_path / "b.csv").write_text(text)
    assert read_annotations(tmp_path / "b.csv", 360).sample.tolist() == [100, 460]


def test_beats_in_an_unknown_unit_are_refused(tmp_path):
    (tmp_path / "b.csv").write_text("0.5\n1.3\n")
    with pytest.raises(gpuqrs.InputError, match="cannot tell the unit"):
        read_annotations(tmp_path / "b.csv", 360)


def test_mat_layouts(tmp_path):
    leads, pair = RNG.normal(size=(12, 900)), RNG.normal(size=(600, 2))
    scipy.io.savemat(tmp_path / "A0001.mat", {"ECG": {"sex": "Male", "age": 60, "data": leads}})
    record = read_record(tmp_path / "A0001.mat", Options())
    assert (record.channels[1].name, record.channels[1].fs) == ("II", 500)
    np.testing.assert_array_equal(physical(record), leads)

    for name, content in (
        ("data/data_00007", {"ecg": np.ones((5000, 1))}),
        ("ref/R_00007", {"R_peak": np.uint16([[9], [70]])}),
    ):
        (tmp_path / "c" / name).parent.mkdir(parents=True)
        scipy.io.savemat(tmp_path / f"c/{name}.mat", content)
    (entry,) = discover(tmp_path / "c")
    assert (read_record(entry.path, Options()).annotations.sample - 10).tolist() == [-1, 60]

    clips, subjects = np.empty((3, 1), object), np.empty((1, 2), object)
    clips[:, 0] = [pair, pair[:500], pair]
    subjects[0] = [{"Age": "22", "ECG": {"baseline": clips, "stimuli": clips}}] * 2
    scipy.io.savemat(tmp_path / "DREAMER.mat", {"DREAMER": {"ECG_SamplingRate": 256, "Data": subjects}})
    records = list(read_records(tmp_path / "DREAMER.mat", Options()))
    assert (len(records), records[-1].part, records[0].channels[0].fs) == (12, "subject02/stimuli03", 256)
    np.testing.assert_array_equal(physical(records[1]), pair[:500].T)


def test_numpy_files(tmp_path):
    values = np.array([[-32768, 5, 7, 9], [1, 2, 3, 4]], np.int16)
    np.save(tmp_path / "a.npy", values.T)
    np.savez(tmp_path / "b.npz", ecg=values, fs=128, other=np.arange(9))
    np.testing.assert_array_equal(physical(read_record(tmp_path / "a.npy", Options(fs=250))), values)
    assert gpuqrs.read_signal(tmp_path / "b.npz")[1] == 128
    np.save(tmp_path / "c.npy", np.array([{}]))
    for name, options, message in (
        ("a.npy", {}, "--fs"),
        ("b.npz", {"fs": 360}, "contradicts"),
        ("c.npy", {"fs": 1}, "of numbers"),
    ):
        with pytest.raises(gpuqrs.InputError, match=message):
            gpuqrs.read_signal(tmp_path / name, **options)


def test_edf_plus(tmp_path):
    signals = [
        edfio.EdfSignal(RNG.normal(size=10 * fs), fs, label=label, physical_dimension=unit)
        for label, fs, unit in (("EEG Fpz-Cz", 100, "uV"), ("Resp", 25, ""), ("ECG II", 250, "mV"))
    ]
    beats = [edfio.EdfAnnotation(k + 0.5, None, "N") for k in range(9)] + [edfio.EdfAnnotation(0, None, "Lights off")]
    edfio.Edf(signals, annotations=beats).write(tmp_path / "r.edf")
    record = read_record(tmp_path / "r.edf", Options())
    assert record.choose_channels("all") == [2]
    assert record.annotations.beats().tolist() == list(range(125, 2250, 250))
    for found, expected in zip(physical(record), edfio.read_edf(tmp_path / "r.edf").signals, strict=True):
        np.testing.assert_allclose(found, expected.data, atol=1e-9)
    (tmp_path / "cut.edf").write_bytes((tmp_path / "r.edf").read_bytes()[:-900])
    with pytest.raises(gpuqrs.InputError, match="truncated: it holds 8 of 10"):
        read_record(tmp_path / "cut.edf", Options())


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("RESP ECG BP", [1]),
        ("ABP PLETH MCL1 aVF V6 D3", [2, 3, 4, 5]),
        ("ch1 ch2", [0, 1]),
        ("Fp1-A2 EMG EKG", [2]),
        ("ART CVP Resp", []),
        ("acc_x HR ecg_mV", [2]),
        ("chart", [0]),
    ],
)
def test_only_ecg_channels_are_picked(names, chosen):
    named, undecided = classify_channels_by_name([Channel(name, 250, 1, "int16", "mV") for name in names.split()])
    assert (named or undecided) == chosen


def damage(path, change):
    path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("100.dat", lambda b: b[:-3000], "100.dat: is truncated"),
        ("100.dat", lambda b: b[:999] + b"\x55" + b[1000:], "100.dat: checksum mismatch"),
        ("100.atr", lambda b: b[:1001], "100.atr: is truncated"),
        ("100.atr", lambda b: b"sample\n100\n200\n", "not a WFDB annotation file"),
        ("100.hea", lambda b: b.replace(b"100.dat", b"../100.dat"), "leaves its folder"),
        ("100.hea", lambda b: b.replace(b"100.dat", b"/data/100.dat"), "leaves its folder"),
        ("100.hea", lambda b: b.replace(b"100.dat", b"C:/100.dat"), "leaves its folder"),
        ("100.hea", lambda b: b.replace(b"650000", b"9" * 18), "the limit is"),
        ("100.hea", lambda b: b.replace(b"100 2", b"100 99999999"), "channels"),
        ("100.hea", lambda b: b.replace(b"212 200", b"212x99999999 200"), "exceeds the limit"),
        ("100.hea", lambda b: b.replace(b" 360 ", b" 0 "), "sampling rate"),
        ("100.hea", lambda b: b.replace(b"212", b"213"), "unknown or mixed"),
        ("100.hea", lambda b: b.replace(b"100.dat", b"gone.dat"), "gone.dat is missing"),
        ("100.hea", lambda b: b[:60], "not a valid WFDB header"),
        ("100.hea", lambda b: b"", "no record line"),
    ],
)
def test_damage_is_refused_by_name(data, tmp_path, file, change, message):
    damage(copy_records(data / "mitdb", tmp_path, "100") / file, change)
    with pytest.raises(gpuqrs.InputError, match=message):
        read_record(tmp_path / "100", Options()).read([0])


def test_a_cut_flac_file(data, tmp_path):
    for file in (data / "formats/wfdb").glob("mixed*"):
        shutil.copyfile(file, tmp_path / file.name)
    damage(tmp_path / "mixedsignals_e.dat", lambda b: b[:30_000])
    with pytest.raises(gpuqrs.InputError, match=r"mixedsignals_e\.dat: is truncated"):
        gpuqrs.read_signal(tmp_path / "mixedsignals")


def test_a_record_list_cannot_leave_its_folder_or_hide_a_loss(data, tmp_path):
    (copy_records(data / "mitdb", tmp_path, "100") / "RECORDS").write_text("100\n101\n../other/102\n")
    problems = {entry.name: entry.problem for entry in discover(tmp_path)}
    assert not problems["100"]
    assert "missing" in problems["101"]
    assert "leaves its folder" in problems["../other/102"]
