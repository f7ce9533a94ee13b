"""Other packages' detectors, each called as its own documentation suggests."""

import numpy as np

PACKAGES = {"sleepecg": "sleepecg", "neurokit2": "neurokit2", "xqrs": "wfdb", "gqrs": "wfdb"}


def sleepecg(signal: np.ndarray, fs: float) -> np.ndarray:
    from sleepecg import detect_heartbeats

    return detect_heartbeats(signal, fs)


def neurokit2(signal: np.ndarray, fs: float) -> np.ndarray:
    from neurokit2 import ecg_clean, ecg_peaks

    return ecg_peaks(ecg_clean(signal, sampling_rate=fs), sampling_rate=fs)[1]["ECG_R_Peaks"]


def xqrs(signal: np.ndarray, fs: float) -> np.ndarray:
    from wfdb.processing import xqrs_detect

    return xqrs_detect(signal, fs, verbose=False)


def gqrs(signal: np.ndarray, fs: float) -> np.ndarray:
    from wfdb.processing import gqrs_detect

    return gqrs_detect(sig=signal, fs=fs)
