"""Check that scoring in segments gives exactly what one pass over each list gives."""

import dataclasses

import numpy as np
import pytest

from gpuqrs.backends.reduction import reduce_segments
from gpuqrs.kernels.segments import segment_count
from gpuqrs.scoring import matching, unlabelled
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CODE_OF_ASCII, NOT_A_BEAT, SYMBOLS, Annotations
from gpuqrs.scoring.matching import CONFUSION_SIZE, NO_PARTNER, UNMATCHED, UNSCORED, GroundTruth
from gpuqrs.scoring.pairing_rule import NEVER
from gpuqrs.scoring.protocols import WHOLE
from gpuqrs.scoring.unlabelled import ListPairs, count_matches, heart_rates

FS, WINDOW = 100.0, 15


@pytest.fixture(params=[None, 1, 2, 7], ids="size {}".format)
def _segment_size(request, monkeypatch):
    """Use the backend's own segment size, and then sizes that put a seam almost everywhere."""
    if request.param:
        for module in (matching, unlabelled):
            monkeypatch.setattr(module, "segment_size", lambda *_: request.param)


def interleaved_lists(rng, list_count):
    """Deal beats to several lists, with ties, duplicates, and the longest chains of possible pairs."""
    count = rng.choice([0, 1, 2, 63, 64, 65, 127, 128, 129, 700])
    ramp = np.r_[0 : WINDOW + 1, WINDOW:0:-1]
    gaps = [
        rng.integers(0, 3, count),
        rng.integers(0, WINDOW + 3, count),
        rng.integers(0, 6 * WINDOW, count),
        np.full(count, rng.integers(WINDOW + 2)),
        np.resize(np.roll(ramp, rng.integers(ramp.size)), count),
    ][rng.integers(5)]
    sample = np.cumsum(gaps) + rng.integers(40)
    is_first = (np.arange(count) % 2 == 0) ^ (rng.random(count) < rng.choice([0, 0, 0.03, 0.5, 1]))
    others = [sample[~is_first & (rng.random(count) >= rng.choice([0, 0, 0.1, 1]))] for _ in range(list_count - 1)]
    return [sample[is_first], *others]


def walk(reference, test, window, start=0, stop=NEVER):
    """Yield bxb's decisions in order, as (reference index, test index) with None for an absent side."""
    reference, test, i, j = [*reference.tolist(), NEVER, NEVER], [*test.tolist(), NEVER, NEVER], 0, 0
    if start > 0:
        i, j = (sum(at < start for at in side) for side in (reference, test))
        distance = abs(reference[i] - test[j])
        if j > 0 and reference[i] - test[j - 1] <= window and reference[i] - test[j - 1] < distance:
            yield i, j - 1
            i += 1
        elif test[j] - start <= window and abs(reference[i] - test[j + 1]) < distance:
            j += 1
    while min(reference[i], test[j]) < stop:
        sides = reference[i : i + 2], test[j : j + 2]
        (early, next_early), (late, next_late) = sides[::-1] if test[j] < reference[i] else sides
        rival = abs(late - next_early)
        if late - early <= window and (late - early < rival or abs(next_late - next_early) < rival):
            yield i, j
            i, j = i + 1, j + 1
        elif test[j] < reference[i]:
            yield None, j
            j += 1
        else:
            yield i, None
            i += 1


def match_in_one_pass(references, offsets, sample, label):
    """Return the tallies and both arrays of partners, from references on the host."""
    signals, list_count = references.stop.size, offsets.size - 1
    tallies = np.zeros((list_count, CONFUSION_SIZE**2 + 1), int)
    test_partners = np.full(sample.size, UNSCORED)
    reference_partners = np.full((list_count // signals, references.sample.size), UNSCORED)
    for k in range(list_count):
        variant, signal = divmod(k, signals)
        first, stop = references.offsets[signal : signal + 2]
        excluded = references.excluded[slice(*references.excluded_offsets[signal : signal + 2])].reshape(-1, 2)
        sides = references.sample[first:stop], sample[offsets[k] : offsets[k + 1]]
        for i, j in walk(*sides, references.window, references.start, references.stop[signal]):
            row = NO_PARTNER if i is None else int(references.beat_class[first + i])
            column = NO_PARTNER if j is None else int(CLASS_OF_CODE[CODE_OF_ASCII[label[offsets[k] + j]]])
            if row == NOT_A_BEAT or (i is None and any(low <= sides[1][j] <= high for low, high in excluded)):
                continue
            has_beat, has_detection = row < NO_PARTNER, column < NO_PARTNER
            if has_beat or has_detection:
                tallies[k, min(row, NO_PARTNER) * CONFUSION_SIZE + min(column, NO_PARTNER)] += 1
            if has_beat and has_detection:
                tallies[k, -1] += abs(sides[0][i] - sides[1][j])
            if has_beat:
                reference_partners[variant, first + i] = offsets[k] + j if has_detection else UNMATCHED
            if has_detection:
                test_partners[offsets[k] + j] = first + i if has_beat else UNMATCHED
    return tallies, test_partners, reference_partners.ravel()


def random_annotations(rng, sample):
    """Give beats random classes, and at times flutter, unlabelled stretches or no annotations at all."""
    symbols = rng.choice(list("NNNNNVVSFQ!" * 8 + ("[]]" if rng.random() < 0.3 else "")), sample.size)
    annotations = Annotations(sample, np.array([SYMBOLS.index(symbol) for symbol in symbols], np.uint8), FS)
    if rng.random() < 0.3:
        edges_s = np.sort(rng.uniform(0, sample.max(initial=1) / FS, 6))
        annotations = dataclasses.replace(annotations, scored=edges_s.reshape(-1, 2))
    return None if rng.random() < 0.05 else annotations


@pytest.mark.usefixtures("_segment_size")
def test_matching_equals_one_pass_of_bxb(backend):
    rng = np.random.default_rng(0)
    for _ in range(120):
        signals = [interleaved_lists(rng, 3) for _ in range(rng.integers(1, 5))]
        protocol = WHOLE._replace(
            skip=rng.choice([0, rng.uniform(0, 4)]),
            tail=rng.choice([0, 0.5]),
            window=rng.choice([0.15, 0.15, 0.075, 1]),
            between_labels=rng.random() < 0.3,
        )
        lengths = np.array([lists[0].max(initial=0) + 1 for lists in signals])
        truth = GroundTruth(backend, [random_annotations(rng, lists[0]) for lists in signals], lengths, FS, protocol)
        detections = [lists[variant] for variant in (1, 2) for lists in signals]
        offsets, sample = np.cumsum([0, *map(len, detections)]), np.concatenate(detections)
        label = rng.choice(np.frombuffer(b"NNNSVFQ!", np.uint8), sample.size)
        references = matching.ReferenceArrays(*backend.download(truth.references[:-2]), *truth.references[-2:])
        expected = match_in_one_pass(references, offsets, sample, label)
        arguments = [backend.put(array) for array in (offsets, sample, label)]
        for found, wanted in zip(backend.download(truth.pair(*arguments, partners=True)), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)
        np.testing.assert_array_equal(backend.download([truth.pair(*arguments).tallies])[0], expected[0])


@pytest.mark.usefixtures("_segment_size")
def test_agreement_equals_one_pass_of_bxb_at_any_rates(backend):
    rng = np.random.default_rng(1)
    fs, pairs = np.array([FS, FS, 4 * FS]), ListPairs(np.array([0, 1, 0, 2, 1]), np.array([1, 0, 2, 0, 1]), 0.15)
    for _ in range(100):
        lists = interleaved_lists(rng, 3)
        lists[2] = np.sort(4 * lists[2] + rng.integers(0, 4, lists[2].size))
        expected = [
            sum(None not in step for step in walk(lists[a], (lists[b] * fs[a] / fs[b] + 0.5) // 1, round(0.15 * fs[a])))
            for a, b in zip(pairs.first, pairs.second, strict=True)
        ]
        found = count_matches(backend, np.cumsum([0, *map(len, lists)]), np.concatenate(lists), fs, pairs)
        assert found.tolist() == expected


def rates_by_definition(sample):
    rr_s = np.diff(sample) / FS
    kept = np.flatnonzero(rr_s <= 5)
    windows = [rr_s[kept[k : k + 8]].mean() for k in range(kept.size - 7) if kept[k + 7] - kept[k] < 64]
    differences = np.diff(rr_s[kept])[np.diff(kept) == 1]
    return [
        60 / rr_s[kept].mean() if kept.size else np.nan,
        60 / max(windows, default=np.nan),
        60 / min(windows, default=np.nan),
        1000 * np.sqrt(np.mean(differences**2)) if differences.size else np.nan,
    ]


@pytest.mark.usefixtures("_segment_size")
def test_heart_rates_equal_their_definition(backend):
    rng = np.random.default_rng(2)
    lists = [
        np.cumsum(np.where(rng.random(count) < gap_share, 501, rng.integers(30, 501, count)))
        for count in (0, 1, 2, 8, 9, 63, 64, 65, 128, 1024, 1500, 0)
        for gap_share in (0, 0.1, 0.88, 0.95, 1)
    ]
    offsets, sample = backend.put(np.cumsum([0, *map(len, lists)])), backend.put(np.concatenate(lists))
    (found,) = backend.download([heart_rates(backend, offsets, sample, FS)])
    np.testing.assert_allclose(found, [rates_by_definition(beats) for beats in lists], rtol=1e-12)


def test_segments_reduce_to_sums_and_maxima(backend):
    rng = np.random.default_rng(3)
    counts = np.array([0, 1, 15, 16, 17, 0, 255, 256, 257, 5000, 0])
    lists = [rng.integers(0, 1000, (count, 2)) for count in counts]
    rows = np.concatenate([np.vstack([values, [0, 0]]) for values in lists])  # each list ends with an empty segment
    assert len(rows) == segment_count(counts.sum(), counts.size, 1)
    offsets = backend.put(np.cumsum([0, *counts]))
    (found,) = backend.download([reduce_segments(backend, offsets, int(counts.sum()), 1, backend.put(rows), 1)])
    assert found.tolist() == [[values[:, 0].sum(), values[:, 1].max(initial=0)] for values in lists]
