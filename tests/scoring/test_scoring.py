import json

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from gpuqrs.backends import get_backend
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs import single_record
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.record import Options
from gpuqrs.scoring import uncertainty
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import compute_ratios, counts_from_match
from gpuqrs.scoring.protocols import get_protocol, window_samples
from gpuqrs.scoring.unlabelled import ListPairs, count_matches, heart_rates
from helpers import run_command

beat_lists = st.lists(st.integers(0, 3000), max_size=40, unique=True).map(sorted)


def parse_annotations(text, fs=360.0):
    """Parse text such as "100N 400V", in which each word is a sample index and a WFDB symbol."""
    words = text.split()
    codes = np.array([SYMBOLS.index(word[-1]) for word in words], np.uint8)
    return Annotations(np.array([int(word[:-1]) for word in words], np.int64), codes, fs)


def test_every_figure_of_the_reference_comparator(data):
    cases = json.loads((data / "scoring/expected.json").read_text())
    assert len(cases) == 16
    for case in cases:
        record, test_file = data / case.pop("database") / case["record"], data / f"scoring/{case.pop('record')}.test"
        found = single_record.score_annotation_file(record, test_file, Options(), get_protocol(case["protocol"]))
        assert {key: found[key] for key in case} == case


def test_score_command(data):
    args = ("score", data / "mitdb/207", data / "scoring/207.test", "--protocol", "ec57")
    found = json.loads(run_command(*args, "--json").stdout)
    assert (found["tp"], found["fp"], found["fn"], found["veb_se"]) == (1394, 407, 198, [89, 109])
    assert "89/109" in run_command(*args).stdout


@pytest.mark.parametrize(("name", "beats"), [("mitdb", 109_494), ("svdb", 184_583), ("aftdb", 7592)])
def test_reference_beats(data, name, beats):
    assert sum(read_record(entry.path, Options()).annotations.beats().size for entry in discover(data / name)) == beats


@pytest.mark.parametrize(
    ("reference", "test", "protocol", "expected"),
    [
        ("1000N", "1054N", "whole", (1, 0, 0)),
        ("1000N", "1055N", "whole", (0, 1, 1)),
        ("1000N 1060N", "1040N", "whole", (1, 0, 1)),
        ("1000N 1500+ 1600~", "", "whole", (0, 0, 1)),
        ("1000! 2000!", "1000N", "whole", (0, 1, 0)),
        ("1000[ 1200! 2000]", "1000N 1200N 2000N 2001N", "whole", (0, 1, 0)),
        ("1000[", "900N 5000N", "whole", (0, 1, 0)),
        ("500N 108010N", "107990N", "ec57", (1, 0, 0)),
        ("108300N", "108020N 108300N", "ec57", (1, 0, 0)),
        ("500N", "500N", "ec57", (0, 0, 0)),
        ("100N 1000N 2000N 3500N", "1027N 2028N", "cpsc2019", (1, 1, 1)),
    ],
)
def test_rules(reference, test, protocol, expected):
    found = counts_from_match(
        match(parse_annotations(reference), parse_annotations(test), 3600, get_protocol(protocol))
    )
    assert (found["tp"], found["fp"], found["fn"]) == expected


def test_window_rounds_half_up_and_rates_are_rescaled():
    assert [window_samples(fs) for fs in (128, 130, 250, 360)] == [19, 20, 38, 54]
    assert (
        counts_from_match(match(parse_annotations("500N", 125.0), parse_annotations("2010N", 500.0), 0))[
            "timing_sum_ms"
        ]
        == 20
    )


def test_ratios_are_undefined_without_a_denominator():
    found = compute_ratios(
        counts_from_match(
            match(parse_annotations("100N 500N 900N 1300N"), parse_annotations("100N 500N 900N 1700N 2100N"), 0)
        )
    )
    assert (found["se"], found["ppv"], found["der"], found["accuracy"], found["veb_se"]) == (75, 60, 75, 50, None)


@given(beat_lists, beat_lists)
def test_pairing_is_one_to_one_within_the_window(reference_beats, test_beats):
    first, second = (Annotations.from_beats(np.array(x, np.int64), 360.0) for x in (reference_beats, test_beats))
    pairs = match(first, second, 0)
    paired = np.flatnonzero(pairs.test_partners >= 0)
    assert (pairs.reference_partners[pairs.test_partners[paired]] == paired).all()
    assert (np.abs(second.sample[paired] - first.sample[pairs.test_partners[paired]]) <= 54).all()
    found = counts_from_match(pairs)
    assert (found["tp"] + found["fn"], found["tp"] + found["fp"]) == (len(reference_beats), len(test_beats))
    lists = (
        np.array([0, len(reference_beats), len(reference_beats) + len(test_beats)]),
        np.array(reference_beats + test_beats, np.int64),
        np.full(2, 360.0),
    )
    assert count_matches(get_backend(), *lists, ListPairs(np.array([0]), np.array([1]), 0.15))[0] == found["tp"]


def test_heart_rates_pass_over_gaps():
    sample = np.cumsum([0] + [100] * 10 + [5000] + [50] * 10)
    rates = heart_rates(get_backend(), np.array([0, sample.size, sample.size]), sample, 100.0)
    np.testing.assert_allclose(rates[0], [80, 60, 120, 0])
    assert np.isnan(rates[1]).all()


def test_holm_and_effect_size():
    assert uncertainty.holm_adjust([0.01, 0.04, 0.03, 0.5]) == pytest.approx([0.04, 0.09, 0.09, 0.5])
    assert uncertainty.rank_sum(np.arange(5.0), np.arange(5.0) + 10) == pytest.approx(
        {"u": 0, "p_value": 2 / 252, "effect": -1}
    )
    assert uncertainty.rank_sum(np.ones(4), np.ones(4))["p_value"] == 1


def test_bootstrap_agrees_with_scipy_and_pairs_records():
    rng = np.random.default_rng(0)
    table = np.stack([rng.integers(900, 1100, 40), rng.poisson(20, 40), rng.geometric(0.03, 40)], axis=1)
    expected = stats.bootstrap(
        (table[:, 0], table[:, 2]),
        lambda tp, fn: 100 * tp.sum() / (tp + fn).sum(),
        paired=True,
        method="percentile",
        rng=1,
    ).confidence_interval
    found = uncertainty.bootstrap_intervals(table)
    assert (found["se_low"], found["se_high"]) == pytest.approx(expected, abs=0.1)
    gain = uncertainty.compare_detectors(table, table + np.array([0, 1, 0]))  # tiny, but on every record
    assert gain["f1_difference_low"] > 0
    assert gain["p_value"] < 1e-6
    assert uncertainty.compare_detectors(table, table)["p_value"] == 1


@given(st.lists(st.integers(-4, 4) | st.integers(-900, 900), min_size=2, max_size=70).filter(any))
def test_the_signed_rank_test_is_scipys(differences):
    assume(not 9 < len(differences) <= 13)  # there SciPy takes seconds
    expected = stats.wilcoxon(differences).pvalue
    assert uncertainty.signed_rank_p_value(np.array(differences)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("count", [13, 14, 50, 51])
@pytest.mark.parametrize("tied", [False, True])
def test_the_signed_rank_test_changes_method_where_scipy_does(count, tied):
    differences = (np.arange(2, count + 2) // (1 + tied)) * np.resize([1, 1, -1], count)
    assert uncertainty.signed_rank_p_value(differences) == pytest.approx(stats.wilcoxon(differences).pvalue, rel=1e-9)
