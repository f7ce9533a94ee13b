"""Call the detectors of other packages, each as its documentation suggests.

The name of each function is the detector's public name, and is part of its fingerprint.
"""

import importlib

import numpy as np

# The package that provides each detector.
PACKAGES = {"sleepecg": "sleepecg", "neurokit2": "neurokit2", "xqrs": "wfdb", "gqrs": "wfdb"}


def import_package_of(function: object) -> None:
    """Import the package behind a function of this module, so that the import is no part of the detector's timing."""
    for name, package in PACKAGES.items():
        if function is globals()[name]:
            importlib.import_module("wfdb.processing" if package == "wfdb" else package)


def sleepecg(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return the sample indices of the beats that SleepECG's detector finds."""
    from sleepecg import detect_heartbeats

    return detect_heartbeats(signal, fs)


def neurokit2(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return the sample indices of the R peaks that NeuroKit2 finds with its default cleaning and detector."""
    from neurokit2 import ecg_clean, ecg_peaks

    return ecg_peaks(ecg_clean(signal, sampling_rate=fs), sampling_rate=fs)[1]["ECG_R_Peaks"]


def xqrs(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return the sample indices of the beats that the XQRS detector of the wfdb package finds."""
    from wfdb.processing import xqrs_detect

    return xqrs_detect(signal, fs, verbose=False)


def gqrs(signal: np.ndarray, fs: float) -> np.ndarray:
    """Return the sample indices of the beats that the GQRS detector of the wfdb package finds."""
    from wfdb.processing import gqrs_detect

    return gqrs_detect(sig=signal, fs=fs)
