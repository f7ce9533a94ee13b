"""Choose the noise that each lead of a stress test gets; the noise is made and mixed in on the backend."""

from typing import NamedTuple

import numpy as np
import xxhash

from gpuqrs.engine.mixing import NoiseAssignment, NoiseSetup, NoisySignals, is_too_short_for_bursts
from gpuqrs.engine.signals import Segments
from gpuqrs.errors import InputError
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.noise_sources import NoiseSource, keyed_uniform_pair, load_noise_tracks
from gpuqrs.synthetic.mixing import calibrated_power

_SEEDING_SAMPLES = 4096  # this many of a signal's first samples are hashed to choose its stretch of noise


class NoiseCondition(NamedTuple):
    """Hold what decides the noise that a signal gets, which is the same for every SNR and detector.

    With the `schedule` "nst" the noise comes in bursts, as in the MIT-BIH Noise Stress Test Database.
    """

    noise: NoiseSource
    seed: int
    schedule: str


class CleanGroup:
    """Hold a group of labelled items, with the lead powers and seeds that adding any noise to them needs."""

    def __init__(self, batch: Batch, items: np.ndarray) -> None:
        self.batch, self.items, self.fs = batch, items.tolist(), float(batch.fs[items[0]])
        self.signals, self.lead_offsets = batch.signals(items)
        self._powers = [self._lead_powers(item) for item in self.items]
        # The seed comes from the samples and not from their name, so that moving a record does not change its noise.
        first_samples = (batch.millivolts(item)[:_SEEDING_SAMPLES].tobytes() for item in self.items)
        self._digests = list(map(xxhash.xxh3_64_hexdigest, first_samples))

    def _lead_powers(self, item: int) -> list[float]:
        """Return the signal power against which the SNR is set, for each lead of an item, in the stored units."""
        reference, leads = self.batch.reference(item), range(self.batch.lead_count(item))
        assert reference is not None
        return [calibrated_power(self.batch.stored_samples(item, lead), reference, self.fs) for lead in leads]

    def assign_noise(self, condition: NoiseCondition) -> NoiseSetup:
        """Choose a noise channel, a starting sample and the gain for an SNR of 0 dB, for each lead of the group.

        A lead gets the channel of a noise recording that matches its rank among its record's ECG leads, and a
        pseudo-random channel of a generated noise. The leads of a fused item get consecutive channels.
        """
        noise, in_bursts, assignments = condition.noise, condition.schedule == "nst", []
        tracks = load_noise_tracks(noise, self.batch.backend, condition.seed, self.fs)
        for item, powers, digest in zip(self.items, self._powers, self._digests, strict=True):
            row = self.batch.row(item)
            channel_draw, start_draw = keyed_uniform_pair(condition.seed, digest, noise.name)
            if in_bursts and is_too_short_for_bursts(row["length"], self.fs):
                raise InputError("it ends before 5:00, when the nst schedule begins to add noise")
            first_channel = max(row["ecg"], 0) if noise.path else int(channel_draw * tracks.channels)
            start = 0 if in_bursts else int(start_draw * (max(tracks.length - row["length"], 0) + 1))
            for lead, power in enumerate(powers):
                channel = (first_channel + lead) % tracks.channels
                if not tracks.power(channel):
                    raise InputError("no SNR can be set, since the noise is flat")
                assignments.append(
                    NoiseAssignment(channel * tracks.length, start, (power / tracks.power(channel)) ** 0.5)
                )
        return NoiseSetup(self.batch.backend, self.signals, tracks.data, tracks.length, assignments, in_bursts)

    def download_millivolts(self, noisy: NoisySignals, k: int) -> np.ndarray:
        """Return the noisy signal of the group's k-th item on the host, in millivolts, for an external detector."""
        backend = self.batch.backend
        data, _ = noisy.fetch(backend, Segments(np.array([k]), np.zeros(1, np.int64), noisy.lengths[k : k + 1]))
        return self.batch.convert_to_millivolts(backend.download([data])[0], self.items[k])
