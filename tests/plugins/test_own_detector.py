"""Test a user's detector: its name, parameters, output, batches, files and failures."""

import os
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import gpuqrs
from gpuqrs.plugins.serialization import serialize_function
from helpers import evaluate, query_rows, read_rows, run_command, run_quietly, stress, write_record

PEAKS = """
import numpy as np
import gpuqrs

def peaks(signal, fs, height=0.6):
    middle = signal[1:-1]
    return np.flatnonzero((middle > height) & (middle > signal[:-2]) & (middle >= signal[2:])) + 1
"""


@pytest.fixture
def mine(tmp_path):
    """Return a function that writes `PEAKS` and further code to mine.py, and returns that file's path."""

    def write(code=""):
        (tmp_path / "mine.py").write_text(PEAKS + code)
        return tmp_path / "mine.py"

    return write


def test_a_named_plugin_is_set_swept_tuned_and_timed(short, mine, tmp_path):
    named, out = f"mine={mine()}:peaks", tmp_path / "out"
    run_command(
        "evaluate", short, "--detector", f"{named},riesz", "--set", "height=0.6,9", "--out", out, "--workers", 0
    )
    found = dict(query_rows(out, "SELECT detector, tp > 0 FROM summary WHERE seconds > 0 AND seconds < 5"))
    assert found == {"mine": True, "mine[height=9]": False, "riesz": True}
    with pytest.raises(gpuqrs.InputError, match="height must be a number, got 'tall'"):
        evaluate(short, out, detectors=named, set={"height": "tall"})

    search = {"detector": named, "set": {"height": 5}, "bounds": {"height": (0.1, 1.5)}, "evaluations": 40}
    tuned = run_quietly(gpuqrs.tune, short, tmp_path / "tuned", **search).tuned
    assert tuned["held_out"]["after"]["fn"] < tuned["held_out"]["before"]["fn"]
    run_quietly(gpuqrs.evaluate, short, tmp_path / "again", params=tmp_path / "tuned")
    assert query_rows(tmp_path / "again", "SELECT detector, fitted_records FROM summary") == [(tuned["label"], 2)]


def test_labels_confidences_and_a_rate_of_its_own(short, mine, tmp_path):
    file = mine("""
@gpuqrs.plugin(rate=500)
def full(signal, fs):
    assert (fs, signal.size) == (500, 10_000)
    at = peaks(signal, fs)[::-1]
    return {"sample": at, "label": ["A"] * at.size, "confidence": at / signal.size}
""")
    evaluate(short, tmp_path / "out", detectors={"plain": f"{file}:peaks", "full": f"{file}:full"})
    sql = "SELECT list(sample ORDER BY record, sample) FROM beats WHERE outcome = 'tp' GROUP BY detector"
    (one,), (other,) = query_rows(tmp_path / "out", sql)
    assert np.abs(np.subtract(one, other)).max() <= 1
    sql = "SELECT DISTINCT label, abs(confidence - sample / 2500) < 0.001 FROM beats WHERE outcome = 'tp' ORDER BY 1"
    assert query_rows(tmp_path / "out", sql) == [("S", True), (None, None)]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ("[5, 9], ['N']", "label each of its 2 beats"),
        ("[5, 9], ['N', 'normal']", "WFDB symbol"),
        ("[5, 9], [0.5, 1.5]", "from 0 to 1"),
        ("{'peaks': [5]}", "without the key sample"),
        ("None", "whole sample indices"),
    ],
)
def test_answers_that_make_no_sense(answer, reason):
    from gpuqrs.plugins.outputs import validate_output

    with pytest.raises(gpuqrs.InputError, match=reason):
        validate_output(eval(answer), 100)


def test_batches_hold_equal_or_padded_rows_and_one_bad_signal_fails_alone(short, mine, tmp_path):
    write_record(short, "d", 7, seconds=15)
    file = mine(f"""
def note(signals):
    with open({str(tmp_path / "calls")!r}, "a") as log:
        print(signals.dtype, *signals.shape, file=log)

@gpuqrs.plugin(batch=2)
def equal(signals, fs):
    note(signals)
    return [peaks(row, fs) for row in signals]

@gpuqrs.plugin(batch=True)
def padded(signals, fs, lengths):
    note(signals)
    return [peaks(row[:length], fs) if length > 2000 else {{}}[length] for row, length in zip(signals, lengths)]
""")
    assert evaluate(short, tmp_path / "out", detectors=f"equal={file}:equal").done == 4
    assert (tmp_path / "calls").read_text().splitlines() == ["float32 2 2500", "float32 1 2500", "float32 1 1875"]
    assert evaluate(short, tmp_path / "out", detectors=f"equal={file}:equal").done == 0, "its log is no input"
    (failure,) = evaluate(short, tmp_path / "out", detectors=f"padded={file}:padded").failures
    assert "float32 4 2500" in (tmp_path / "calls").read_text()
    assert (failure["record"], "(at mine.py, line" in failure["reason"]) == ("d", True)
    ((traceback,),) = read_rows(tmp_path / "out", "failures", "traceback")
    assert "in padded" in traceback and "KeyError" in traceback
    assert query_rows(tmp_path / "out", "SELECT DISTINCT matched = beats FROM agreement") == [(True,)]


def _save_model(path, height):
    """Save an ONNX model that smooths a signal by convolution and subtracts a threshold."""
    weights = {"taps": np.array([[[0.25, 0.5, 0.25]]], np.float32), "height": np.array(height, np.float32)}
    nodes = [
        helper.make_node("Conv", ["ecg", "taps"], ["smooth"], pads=[1, 1]),
        helper.make_node("Sub", ["smooth", "height"], ["excess"]),
    ]
    inputs_and_outputs = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["n", 1, "t"])] for name in ("ecg", "excess")
    ]
    graph = helper.make_graph(
        nodes, "qrs", *inputs_and_outputs, [numpy_helper.from_array(v, k) for k, v in weights.items()]
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)


def test_an_onnx_model_loads_once_and_new_weights_are_noticed(short, mine, tmp_path):
    file = mine("""
import functools, pathlib, onnxruntime

@functools.cache
def session():
    with open(pathlib.Path(__file__).with_name("loads"), "a") as log:
        log.write("x")
    return onnxruntime.InferenceSession(str(pathlib.Path(__file__).parent / ("model." + "onnx".lower())))

@gpuqrs.plugin(batch=2, on_device=True)
def model(signals, fs):
    (excess,) = session().run(None, {"ecg": np.from_dlpack(signals)[:, None]})
    return [peaks(row[0], fs, 0) for row in excess]
""")
    found = []
    for height in (0.5, 0.5, 9):
        _save_model(tmp_path / "model.onnx", height)
        done = evaluate(short, tmp_path / "out", detectors=f"net={file}:model").done
        found.append((done, *query_rows(tmp_path / "out", "SELECT tp > 0 FROM summary")[0]))
    assert found == [(3, True), (0, True), (3, False)]
    assert (tmp_path / "loads").read_text() == "xx"


def test_a_batch_on_the_device(cuda, short, mine, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuqrs.jobs.worker.selfcheck._trials", lambda *_: [])
    file = mine("""
import cupy

@gpuqrs.plugin(on_device=True)
def there(signals, fs):
    assert signals.__dlpack_device__()[0] == 2
    return [cupy.asarray(peaks(row, fs)) for row in np.from_dlpack(signals, device="cpu")]
""")
    assert not evaluate(short, tmp_path / "out", detectors=f"{file}:there", device="cuda").failures
    assert query_rows(tmp_path / "out", "SELECT f1 > 90 FROM summary") == [(True,)]


def test_no_pass_is_stale(short, mine, tmp_path):
    file = mine(f"""
import helper_of_mine

@gpuqrs.plugin(depends="declared.txt")
def late(signal, fs):
    return peaks(signal, fs, helper_of_mine.SCALE * float(open({str(tmp_path)!r} + "/height").read()))
""")
    texts = {"helper_of_mine.py": "SCALE = 1", "height": "0.6", "declared.txt": "a", "extra": "a"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    options = {"detectors": f"{file}:late", "depends": tmp_path / "extra", "records": "a"}
    assert (evaluate(short, tmp_path / "out", **options).done, stress(short, tmp_path / "out", **options).done) == (
        1,
        1,
    )
    assert evaluate(short, tmp_path / "out", **options).done == 0
    for name, text in {"height": "9.0", "helper_of_mine.py": "SCALE = 0", "declared.txt": "b", "extra": "b"}.items():
        (tmp_path / name).write_text(text)
        assert evaluate(short, tmp_path / "out", **options).done == 1, name
        assert query_rows(tmp_path / "out", "SELECT tp = 0 FROM scores") == [(name == "height",)]
        if name == "height":
            assert stress(short, tmp_path / "out", **options).done == 1
    assert evaluate(short, tmp_path / "out", force=True, **options).done == 1


PROGRAM = """
import sys
path, height = sys.argv[1], float(sys.argv[2])
x = [float(line) for line in (sys.stdin if path == "-" else open(path))]
assert height < 50, "too tall"
for i in range(1, len(x) - 1):
    if x[i] > height and x[i - 1] < x[i] >= x[i + 1]:
        print(i, "N", 0.5, sep=",", file=open(sys.argv[3], "a") if sys.argv[3:] else None)
"""


@pytest.mark.parametrize("arguments", ["{csv} {height=0.6}", "- {height=0.6} {out}"])
def test_a_program_is_a_detector_and_never_meets_a_records_name(tmp_path, arguments):
    write_record(tmp_path / "db", "a", 0)
    for file in list((tmp_path / "db").glob("a.[hs]*")):
        file.rename(file.with_stem("$(touch${IFS}pwned);a"))
    (tmp_path / "p.py").write_text(PROGRAM)
    named = f"c=exec:{sys.executable} -S p.py {arguments}"
    args = ("db", "--detector", named, "--out", "out", "--workers", 0)
    done = run_command("evaluate", *args, "--set", "height=0.6,99", cwd=tmp_path, expect=1)
    assert "ended with status 1: AssertionError: too tall" in done.stderr
    assert query_rows(tmp_path / "out", "SELECT detector, f1 > 90 FROM scores") == [("c", True)]
    run_command("stress", *args, "--noise", "mains", "--snr", 40, cwd=tmp_path)
    assert query_rows(tmp_path / "out", "SELECT f1 > 90 FROM stress") == [(True,)]
    (tmp_path / "p.py").write_text(PROGRAM.replace("print(i,", "print(0,"))
    assert "1 run, 0 found done" in run_command("evaluate", *args, cwd=tmp_path).stderr
    assert not os.path.lexists(tmp_path / "pwned")


@pytest.mark.parametrize(
    ("text", "reason"), [("exec:no-such-program {csv}", "there is no program"), ("exec:cat {record}", "placeholder")]
)
def test_a_command_that_cannot_work_is_refused_at_once(short, tmp_path, text, reason):
    with pytest.raises(gpuqrs.InputError, match=reason):
        evaluate(short, tmp_path / "out", detectors=text)


def test_a_batched_detector_gets_the_noise_in_a_stress_test(short, tmp_path, monkeypatch):
    def single(ecg, fs):
        return np.flatnonzero((ecg[1:] > 0.5) & (ecg[:-1] <= 0.5))

    @gpuqrs.plugin(batch=8)
    def batched(signals, fs):
        return [single(row, fs) for row in signals]

    def stress():
        options = {"noise": "muscle", "snr": [24, -6], "workers": 0, "progress": False}
        return gpuqrs.stress(short, tmp_path / "out", detectors={"single": single, "batched": batched}, **options)

    with monkeypatch.context() as patch:  # the fingerprint of rows that were scored on the clean signals
        patch.setattr("gpuqrs.jobs.stress._revision_of", lambda _: "")
        stress()
    results = stress()
    assert (results.done, results.reused) == (6, 6)
    rows = gpuqrs.query(
        results.path, "SELECT detector, snr_db, sum(fp)::INT AS fp FROM stress GROUP BY ALL"
    ).to_pylist()
    false_positives = {(row["detector"], row["snr_db"]): row["fp"] for row in rows}
    assert false_positives["batched", -6] == false_positives["single", -6] > 100 + false_positives["batched", 24]


def test_a_function_s_digest_does_not_cover_the_files_of_gpuqrs(monkeypatch):
    @gpuqrs.plugin(rate=250)
    def detect(ecg, fs):
        return gpuqrs.detect(ecg, fs)

    before, read = serialize_function(detect, "detect")[1], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"edited")
    assert serialize_function(detect, "detect")[1] == before
