"""Check the filters against the papers' vectors and closed forms, and against SciPy's designs."""

import numpy as np
import pytest
from scipy import integrate, signal

import gpuqrs
from gpuqrs.detectors import pan_tompkins
from gpuqrs.filters import differentiators, fir
from gpuqrs.filters.denoisers import DENOISERS, Denoiser
from gpuqrs.filters.ramanujan import ramanujan_filter, ramanujan_sum

NOISE = np.random.default_rng(0).standard_normal(20_000)


def test_ramanujan_sums_and_table_1():
    expected = [[1], [1, -1], [2, -1, -1], [2, 0, -2, 0], [4, -1, -1, -1, -1], [2, 1, -1, -2, -1, 1]]
    assert [ramanujan_sum(q).tolist() for q in range(1, 7)] == expected
    np.testing.assert_allclose(ramanujan_filter(1), [0.707] * 2, atol=5e-4)
    np.testing.assert_allclose(ramanujan_filter(3), [0.577, -0.289, -0.289] * 2, atol=5e-4)


@pytest.mark.parametrize(
    ("taps", "sos"),
    [
        (fir.chebyshev(360, 3, 5, 22, 1, 1e-7), signal.cheby1(3, 1, [5, 22], "band", fs=360, output="sos")),
        (fir.butterworth(360, 4, high_hz=20, tolerance=1e-7), signal.butter(4, 20, fs=360, output="sos")),
        (fir.butterworth(128, 4, 5, 100, tolerance=1e-7), signal.butter(4, 5, "high", fs=128, output="sos")),
        (
            fir.butterworth(360, 4, notch_hz=60, tolerance=1e-8),
            signal.butter(2, [59, 61], "stop", fs=360, output="sos"),
        ),
        (Denoiser("bzp").taps(360), signal.butter(12, 40, fs=360, output="sos")),
    ],
)
def test_taps_equal_forward_backward_filtering(taps, sos):
    middle = slice(5000, -5000)
    np.testing.assert_allclose(
        np.convolve(NOISE, taps, "same")[middle], signal.sosfiltfilt(sos, NOISE)[middle], atol=1e-4
    )


def test_a_filter_on_the_slope_equals_the_filter():
    taps = fir.complement(fir.gaussian(3))
    on_slope = np.convolve(np.diff(NOISE + 1000, prepend=0), fir.adapt_to_slope(taps), "same")
    np.testing.assert_allclose(on_slope[50:-50], np.convolve(NOISE, taps, "same")[50:-50], atol=1e-9)


def test_lowpass_differentiators():
    assert differentiators.lowpass_coefficients(1).tolist() == [1]
    assert differentiators.lowpass_coefficients(2).tolist() == [0.5, 0.25]
    for terms in range(2, 9):
        coefficients, n = differentiators.lowpass_coefficients(terms), np.arange(1, terms + 1)
        assert (n @ coefficients, (n * (-1.0) ** n) @ coefficients) == pytest.approx((1, 0))  # eqs. 25 and 28
        assert np.convolve(np.arange(30.0), differentiators.lowpass_differentiator(terms), "valid") == pytest.approx(1)
    assert differentiators.differentiator_error(np.ones(1), 0.16) == pytest.approx(6.3e-5, abs=5e-7)
    assert differentiators.sampling_rate(40, 0.16) == 500


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_fourier_differentiator_is_the_inverse_transform(alpha):
    expected = [-integrate.quad(lambda w, n=n: w * np.sin(w * n), 0, alpha * np.pi)[0] / np.pi for n in range(-6, 7)]
    np.testing.assert_allclose(differentiators.fourier_differentiator(6, alpha, windowed=False), expected, atol=1e-12)
    np.testing.assert_allclose(differentiators.fourier_differentiator(6, alpha), expected * np.hamming(13), atol=1e-12)


def test_continued_fractions():
    for order, top in ((1, [1, 3]), (2, [1, 10, 5])):
        numerator, denominator = differentiators.continued_fraction(0.5, order)
        np.testing.assert_allclose([numerator.coef, denominator.coef] / numerator.coef[0], [top, top[::-1]])
    numerator, denominator = differentiators.continued_fraction(0.3, 5)
    assert numerator(2.0) / denominator(2.0) == pytest.approx(2**0.3, rel=1e-7)
    np.testing.assert_allclose(
        5 * np.array(differentiators.fractional_differentiator(0.5, 1, "bilinear")), [[7, -5], [5, 1]]
    )
    np.testing.assert_allclose(
        29 * np.array(differentiators.fractional_differentiator(0.5, 1, "al-alaoui")), [[31, -23], [29, -5]]
    )


@pytest.mark.parametrize("transform", differentiators.TRANSFORMS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95])
def test_fractional_differentiators_are_stable_and_compensated(transform, order, alpha):
    numerator, denominator = differentiators.fractional_differentiator(alpha, order, transform)
    assert np.abs(np.roots(denominator)).max() < 1
    taps = pan_tompkins.FractionalPanTompkins(alpha=alpha, order=order, transform=transform).derivative()
    gains = [
        np.abs(signal.freqz(*system, worN=[5, 8, 15], fs=200)[1]) for system in ((taps, 1), (numerator, denominator))
    ]
    np.testing.assert_allclose(*gains, rtol=0.02)
    assert abs(signal.group_delay((taps, 1), w=[8], fs=200)[1][0] - taps.size // 2) < 0.55


def test_an_unstable_differentiator_is_refused():
    with pytest.raises(gpuqrs.InputError, match="not stable"):
        differentiators.fractional_differentiator(1.5, 1, "bilinear")


def test_pan_tompkins_band_pass_is_the_published_one():
    w = np.linspace(1, 30, 30)
    low = signal.freqz([1, *[0] * 5, -2, *[0] * 5, 1], [36, -72, 36], worN=w, fs=200)[1]
    high = signal.freqz([-1 / 32, *[0] * 15, 1, -1, *[0] * 14, 1 / 32], [1, -1], worN=w, fs=200)[1]
    actual = signal.freqz(pan_tompkins.BAND_PASS, worN=w, fs=200)[1]
    np.testing.assert_allclose(np.abs(actual), np.abs(low * high), atol=0.01)


@pytest.mark.parametrize("name", ["fzp", "fzp-paper", "bzp", "azp", "fzp:nu=-1"])
def test_masks_are_symmetric_with_zero_phase(name):
    taps = Denoiser.parse(name).taps(360)
    np.testing.assert_allclose(taps, taps[::-1], atol=1e-15)
    assert np.abs(np.fft.rfft(np.roll(np.pad(taps, (0, 2000)), -(taps.size // 2))).imag).max() < 1e-12
    assert taps.sum() == pytest.approx(10.26 if name == "fzp-paper" else 1, abs=0.005)


def test_the_denoising_figures_of_record_115(real):
    clean = real("mitdb/115", 10)[0]
    noisy = clean + 0.075 * np.sin(2 * np.pi * 50 * np.arange(clean.size) / 360)
    outputs = (gpuqrs.denoise(noisy, 360, "fzp-paper"), gpuqrs.denoise(noisy, 360), noisy)
    assert [10 * np.log10(np.mean(clean**2) / np.mean((y - clean) ** 2)) for y in outputs] == pytest.approx(
        [-18.7, 12.5, 20.6], abs=0.1
    )


@pytest.mark.parametrize("name", DENOISERS)
def test_denoising_is_the_plain_convolution(backend, name):
    x, taps = np.tile(NOISE, 7) + 1000, Denoiser(name).taps(500)
    expected = np.convolve(np.pad(x, taps.size // 2, "edge"), taps, "valid")
    x[70_000] = np.nan
    found = gpuqrs.denoise(x, 500, name, device=backend.name)
    assert np.flatnonzero(np.isnan(found)).tolist() == [70_000]
    np.testing.assert_allclose(np.delete(found - expected, slice(69_000, 71_000)), 0, atol=1e-4)


def test_one_sided_integrals_are_causal():
    step = np.repeat([0.0, 1.0], 50)
    for name in ("rl", "gl"):
        out = gpuqrs.denoise(step, 360, name)
        assert np.abs(out[:50]).max() < 1e-6 < out[50] < out[60] < out[64] == pytest.approx(1)
