"""Test each kind of hard ECG, generated here with none of the training's code, and the real cases."""

import numpy as np
import pytest
from scipy.signal import butter, filtfilt

import gpuqrs
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import evaluate, find_errors, query_rows, run_command

FS = 360
TIME = np.arange(60 * FS) / FS
STEADY = np.arange(0.7, 59.5, 0.8)
TUNED = [name for name in DETECTORS if not name.endswith("-paper")]
# Waves, as (lag, standard deviation, height)
P, T = [(-0.16, 0.022, 0.12)], [(0.26, 0.045, 0.3)]
QRS = [(-0.025, 0.008, -0.1), (0, 0.011, 1), (0.027, 0.01, -0.25)]
WIDE = [(0, 0.035, -1.1), (0.07, 0.025, 0.25), (0.28, 0.06, 0.4)]


def draw_waves(times, waves, sizes=1.0):
    """Return a signal with the given Gaussian waves around each of the times."""
    lag = TIME[:, None] - times
    return sum((height * sizes * np.exp(-0.5 * ((lag - at) / sd) ** 2)).sum(axis=1) for at, sd, height in waves)


def spikes(times, kind):
    lag = np.clip(TIME[:, None] - times, -0.1, 0.2)
    after = np.maximum(lag, 0)
    shapes = {
        "narrow": 2 * np.exp(-0.5 * (lag / 0.002) ** 2),
        "ringing": 2 * np.sin(2 * np.pi * 60 * after) * np.exp(-after / 0.015),
        "drawn": 1.2 * (np.abs(lag) < 0.007) - 0.5 * (lag > 0.007) * np.exp(-after / 0.03),
    }
    return shapes[kind].sum(axis=1)


def white_noise(size=0.008, seed=0):
    return size * np.random.default_rng(seed).standard_normal(TIME.size)


def count_errors(times, signal, detector="learned"):
    return sum(map(len, find_errors(np.rint(times * FS).astype(int), gpuqrs.detect(signal, FS, detector), FS)))


@pytest.mark.parametrize("kind", ["narrow", "ringing", "drawn"])
@pytest.mark.parametrize("mode", ["atrial", "ventricular", "dual", "losing capture"])
def test_a_pacing_spike_is_no_beat(mode, kind):
    beats = STEADY[np.arange(STEADY.size) % 4 > 0] if mode == "losing capture" else STEADY
    signal = draw_waves(beats, QRS + T if mode == "atrial" else WIDE) + white_noise()
    if mode != "atrial":
        signal += spikes(STEADY - 0.09, kind)
    if mode in ("atrial", "dual"):
        signal += spikes(STEADY - 0.26, kind) + draw_waves(STEADY - 0.04, P)
    assert count_errors(beats, signal) <= 1


@pytest.mark.parametrize("kind", ["narrow", "ringing", "drawn"])
@pytest.mark.parametrize("p_waves", [0, 1])
def test_a_pacemaker_that_captures_nothing_leaves_a_pause(kind, p_waves):
    is_lost = (STEADY > 20) & (STEADY < 35)
    signal = draw_waves(STEADY[~is_lost], WIDE) + spikes(STEADY - 0.09, kind) + draw_waves(0.87 * STEADY, P, p_waves)
    assert count_errors(STEADY[~is_lost], signal + white_noise()) <= 1


def test_a_late_and_blunt_paced_beat_is_marked_on_itself():
    signal = draw_waves(STEADY, [(-0.1, 0.014, -0.1), (0, 0.036, -0.45), (0.22, 0.07, 0.1)]) + white_noise(0.004)
    assert count_errors(STEADY, signal + spikes(STEADY - 0.36, "drawn") - 0.25 * spikes(STEADY - 0.19, "narrow")) <= 1


NON_ECG = {
    "white noise": lambda: white_noise(1),
    "blood pressure": lambda: (
        80 + draw_waves(STEADY, [(0, 0.05, 30), (0.1, 0.08, 22), (0.33, 0.1, 12)]) + white_noise(0.05)
    ),
    "pulse wave": lambda: draw_waves(STEADY, [(0, 0.08, 1), (0.25, 0.12, 0.5)]) + white_noise(0.002),
    "respiration": lambda: np.sin(2 * np.pi * 0.25 * TIME) + white_noise(0.01),
    "P waves": lambda: draw_waves(STEADY, P) + white_noise(0.005),
}


@pytest.mark.parametrize("name", NON_ECG)
def test_no_ecg_gives_next_to_no_beats_and_a_warning(name):
    with pytest.warns(gpuqrs.SignalWarning, match="may not be an ECG"):
        found = gpuqrs.annotate(NON_ECG[name](), FS)
    assert found["sample"].size <= 3
    assert found["pauses"].size == 0


@pytest.mark.parametrize(("filler", "kind"), [("P waves", "pauses"), ("noise", "unreadable"), ("lost", "unreadable")])
def test_a_pause_is_told_from_an_unreadable_stretch(filler, kind):
    beats, inside = STEADY[(STEADY < 15) | (STEADY > 45)], (TIME > 15) & (TIME < 45)
    signal = draw_waves(beats, QRS + T) + draw_waves(STEADY, P) + white_noise()
    signal[inside] += {"P waves": 0, "noise": white_noise(0.7, 1)[inside], "lost": np.nan}[filler]
    found = gpuqrs.annotate(signal, FS)
    assert count_errors(beats, signal) <= (5 if filler == "noise" else 0)
    assert np.diff(found[kind]).sum() > 28 * FS
    assert found["unreadable" if kind == "pauses" else "pauses"].size == 0


def _lose(signal, beats, how):
    if how == "an R peak":
        signal[beats] = np.nan
    elif how == "one in twenty":
        signal[np.random.default_rng(1).random(signal.size) < 0.05] = np.nan
    elif how == "saturation":
        return np.clip(-50_000 * signal, -32768, 32767).astype(np.int16)
    else:
        signal += 4
        signal[(beats[::3, None] + round(0.42 * FS) + np.arange(16)).ravel()] = 0
    return signal


@pytest.mark.parametrize("how", ["an R peak", "one in twenty", "saturation", "packets of zeros"])
@pytest.mark.parametrize("detector", TUNED)
def test_lost_samples_cost_no_beat_and_make_none(detector, how):
    signal = _lose(draw_waves(STEADY, P + QRS + T) + white_noise(), np.rint(STEADY * FS).astype(int), how)
    assert count_errors(STEADY, signal, detector) == 0


@pytest.mark.parametrize("detector", TUNED)
def test_marks_keep_to_one_lobe(detector):
    breathing = 1 + 0.15 * np.sin(2 * np.pi * 0.23 * STEADY)
    signal = (
        draw_waves(STEADY, [(0, 0.011, 1)], breathing)
        + draw_waves(STEADY, [(0.035, 0.011, -1), *P, *T])
        + white_noise()
    )
    assert np.ptp(gpuqrs.detect(signal, FS, detector) - np.rint(STEADY * FS)) <= 2


def _bigeminy():
    normal = np.arange(0.6, 59, 1.2)
    return np.sort([*normal, *(normal + 0.42)]), draw_waves(normal, P + QRS + T) + draw_waves(normal + 0.42, WIDE, 3)


def _fast_run():
    normal, fast = STEADY[(STEADY < 20) | (STEADY > 27)], np.arange(20.3, 26.8, 0.29)
    return np.sort([*normal, *fast]), draw_waves(normal, P + QRS + T) + draw_waves(
        fast, [(0, 0.035, 1.5), (0.13, 0.05, -0.8)]
    )


def _turning():
    """Return beats and a signal whose complexes are small, and of another shape, for a third of the time."""
    is_turned = (STEADY > 20) & (STEADY < 40)
    return STEADY, draw_waves(STEADY[~is_turned], P + QRS + T) + draw_waves(
        STEADY[is_turned], [(0, 0.012, -0.2), (0.26, 0.05, 0.04)]
    )


HARD = {
    "a turning heart": _turning,
    "tremor": lambda: (STEADY, draw_waves(STEADY, P + QRS + T) + 0.3 * np.sin(2 * np.pi * 5.3 * TIME) ** 3),
    "tall T": lambda: (STEADY, draw_waves(STEADY, QRS, 0.25) + draw_waves(STEADY, T, 2.5)),
    "tall P": lambda: (STEADY, draw_waves(STEADY, QRS + T, 0.3) + draw_waves(STEADY, P, 2.5)),
    "impulses": lambda: (STEADY, draw_waves(STEADY, P + QRS + T) + spikes(STEADY[::5] + 0.45, "narrow")),
    "slow": lambda: (STEADY[::3], draw_waves(STEADY[::3], P + QRS + T) + draw_waves(STEADY + 0.07, P)),
    "bigeminy": _bigeminy,
    "a fast run": _fast_run,
}


@pytest.mark.parametrize("seconds", [10, 60])
@pytest.mark.parametrize("name", HARD)
def test_hard_shapes_and_rhythms(name, seconds):
    beats, signal = HARD[name]()
    assert count_errors(beats[beats < seconds], (signal + white_noise())[: seconds * FS]) <= 1


@pytest.mark.parametrize(("rhythm", "bpm"), [("fibrillation", 95), ("sinus", 70), ("sinus", 150), ("ectopic", 70)])
def test_fibrillation_is_reported_and_holds_no_early_beats(rhythm, bpm, tmp_path):
    (signal,), marks = generate(Heart(bpm, rhythm), 60, FS, np.random.default_rng(5))
    evaluate((signal + white_noise(), FS, marks.sample), tmp_path, detectors="learned")
    ((share,),) = query_rows(tmp_path, f"SELECT coalesce(sum(stop - start), 0) / {TIME.size} FROM episodes")
    assert share == pytest.approx(float(rhythm == "fibrillation"), abs=0.05)
    assert (query_rows(tmp_path, "SELECT count(*) FROM beats WHERE label = 'S'") > [(1,)]) == (rhythm == "ectopic")


@pytest.mark.parametrize(("species", "speedup"), [("rabbit", 3.2), ("rat", 4.8), ("mouse", 7.5)])
def test_other_hearts(species, speedup):
    signal, beats = draw_waves(STEADY, P + QRS + T) + white_noise(), np.rint(STEADY * FS)
    for detector in TUNED:
        found = gpuqrs.detect(signal, FS * speedup, detector, species=species)
        assert gpuqrs.score(beats, found, FS * speedup, window=0.005)["f1"] == 100
    with pytest.warns(gpuqrs.SignalWarning, match=f"set the species to {species}"):
        gpuqrs.detect(signal, FS * speedup)


@pytest.mark.filterwarnings("error")
def test_a_fast_human_heart_is_taken_for_no_animal():
    beats = np.arange(0.2, 59.9, 60 / 220)
    signal = np.exp(-0.5 * ((TIME[:, None] - beats) / 0.018) ** 2).sum(axis=1) + white_noise()
    assert gpuqrs.score(np.rint(beats * FS), gpuqrs.detect(signal, FS), FS)["f1"] > 99


def test_the_species_scales_the_window_and_is_one_folders_choice(tmp_path):
    signal, fs = draw_waves(STEADY, P + QRS + T) + white_noise(), 7 * FS
    np.savez(tmp_path / "m.npz", ecg=signal, fs=fs)
    np.savetxt(tmp_path / "m.beats.csv", np.rint(STEADY * FS + 0.04 * fs * (STEADY > 30)), "%d")
    args = ("evaluate", tmp_path / "m.npz", "--workers", 0, "--out")
    run_command(*args, tmp_path / "out", "--species", "mouse")
    assert query_rows(tmp_path / "out", "SELECT detector, tp, fp FROM scores") == [("learned", 37, 37)]
    assert "must not be mixed" in run_command(*args, tmp_path / "out", expect=2).stderr
    assert "set the species to mouse" in run_command(*args, tmp_path / "human").stderr
    with pytest.raises(gpuqrs.InputError, match="for a mouse, must be at least 240"):
        gpuqrs.detect(signal, 200, species="mouse")


def test_a_complex_is_found_beside_taller_peaks_that_hide_each_other():
    """Add artefacts so that, within 0.15 s of the complex, no peak is the tallest within 0.1 s of itself."""
    artefact = [(0.085, 0.011, -1.2), (0.17, 0.011, 1.5)]
    signal = draw_waves(STEADY, P + QRS + T) + draw_waves(STEADY[4::6], artefact) + white_noise()
    _, missed = find_errors(np.rint(STEADY * FS).astype(int), gpuqrs.detect(signal, FS), FS)
    assert len(missed) <= 1


def older_weights(path, inputs):
    """Write a weights file with only the networks named in `inputs`, each cut to that number of inputs."""
    arrays = {
        f"{name}.{k}.{part}": array[: inputs[name]] if (k, part) == (0, "weights") else array
        for name in inputs
        for k, layer in enumerate(DETECTORS["learned"].model.networks[name].layers)
        for part, array in zip(("weights", "bias"), layer, strict=True)
    }
    np.savez(path, **arrays)
    return str(path)


def test_weights_from_before_the_rescoring_network_still_run(tmp_path):
    inputs = {"sieve": 120, "shape": 120, "summary": 120, "context": 117, "review": 117, "label": 76}
    weights = older_weights(tmp_path / "old.npz", inputs)
    assert gpuqrs.detect(draw_waves(STEADY, P + QRS + T) + white_noise(), FS, weights=weights).size == STEADY.size


def test_weights_from_before_the_prefilter_still_run(tmp_path):
    older_weights(tmp_path / "old.npz", {"shape": 104, "summary": 104, "context": 56, "review": 56, "label": 64})
    networks = DETECTORS["learned"].replace(weights=str(tmp_path / "old.npz")).model.networks
    assert not networks["shape"].layers[0][0][104:].any()
    (signal,), _ = generate(Heart(95, "fibrillation"), 60, FS, np.random.default_rng(5))
    assert gpuqrs.annotate(signal, FS, weights=str(tmp_path / "old.npz"))["fibrillation"].size == 0


def test_the_real_cases(data, tmp_path):
    evaluate(data / "cases/signals", tmp_path, detectors="learned")
    found = query_rows(tmp_path, "SELECT record, fp + fn <= if(tp + fn = 0, 10, 2) FROM scores")
    assert [is_right for _, is_right in found] == [True] * 6, found


@pytest.mark.parametrize("detector", TUNED)
def test_the_marks_on_mitdb_117_add_no_jitter(real, detector):
    signal, beats, fs = real("mitdb/117", 300)
    on_r_peaks = beats - 20 + signal[beats[:, None] + np.arange(-20, 20)].argmax(axis=1)
    found, steady, reference = (
        np.diff(marks, 2).std() for marks in (gpuqrs.detect(signal, fs, detector), on_r_peaks, beats)
    )
    assert found == pytest.approx(steady, rel=0.03)
    assert found < reference


def test_real_animals(data, real):
    for name in ("Dog_01", "Mouse_24", "Rabbit_02_part_2"):
        signal, beats, fs = real(f"fit/animals/{name}", 60)
        found = gpuqrs.detect(signal, fs, species=name.partition("_")[0].lower())
        assert gpuqrs.score(beats, found[found > beats[0] - 10], fs, window=0.02)["f1"] >= 99


def replace_context_passes(monkeypatch, logits_of):
    """Make each context pass set the logits to `logits_of(time, logits)`, to test the postprocess rules."""

    def run_pass(context_passes: passes.ContextPasses, _network, _settled_logit):
        evidence = context_passes.evidence
        evidence.logit[:] = logits_of(evidence.time, evidence.logit)

    monkeypatch.setattr(passes.ContextPasses, passes.ContextPasses.run_pass.__name__, run_pass)


def test_the_context_cannot_drop_a_long_run_of_narrow_beats(monkeypatch):
    replace_context_passes(monkeypatch, lambda time, logits: np.where((time > 20) & (time < 40), -9, logits))
    narrow = [(0, 0.009, 1), (0.022, 0.009, -0.7)]
    assert count_errors(STEADY, draw_waves(STEADY, P + narrow + T) + white_noise()) == 0


def test_the_context_cannot_make_beats_of_a_whole_signal_that_has_none(monkeypatch):
    replace_context_passes(monkeypatch, lambda _time, logits: np.full_like(logits, 9))
    with pytest.warns(gpuqrs.SignalWarning, match="may not be an ECG"):
        assert gpuqrs.detect(NON_ECG["pulse wave"](), FS).size == 0


def test_ten_seconds_of_blunt_beats_with_no_t_wave(real):
    signal, beats, fs = real("mitdb/121", 440)
    assert gpuqrs.detect(signal[round(430 * fs) :], fs).size >= np.count_nonzero(beats >= 430 * fs) - 2


def test_slowed_and_filtered_beats_are_not_taken_for_p_waves(real):
    signal, beats, fs = real("mitdb/121", 60)
    fs /= 1.3
    blurred = filtfilt(*butter(2, 15, fs=fs), signal)
    assert sum(map(len, find_errors(beats, gpuqrs.detect(blurred, fs), fs))) <= 1
