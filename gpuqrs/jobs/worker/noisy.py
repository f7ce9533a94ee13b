"""On a worker: a group of signals under noise, which is made and mixed on the backend."""

from typing import NamedTuple

import numpy as np
import xxhash

from gpuqrs.engine.mixing import Hearing, Noisy, Playing, is_too_short_for_bursts
from gpuqrs.engine.signals import Pieces
from gpuqrs.errors import InputError
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.noises import Noise, tracks_of, two_shares
from gpuqrs.synthetic.mixing import calibrated_power

_SEEDING_SAMPLES = 4096


class Condition(NamedTuple):
    """One noise as signals hear it. Every SNR and detector meets the same."""

    noise: Noise
    seed: int
    schedule: str


class Listeners:
    """What every noise needs to know of a group's leads."""

    def __init__(self, batch: Batch, items: np.ndarray) -> None:
        self.batch, self.items, self.fs = batch, items.tolist(), float(batch.fs[items[0]])
        self.clean, self.leads = batch.signals(items)
        self._powers = [self._lead_powers(item) for item in self.items]
        # Seeded by the samples and not by their name, so that moving a record does not change its noise.
        openings = (batch.millivolts(item)[:_SEEDING_SAMPLES].tobytes() for item in self.items)
        self._digests = list(map(xxhash.xxh3_64_hexdigest, openings))

    def _lead_powers(self, item: int) -> list[float]:
        reference, leads = self.batch.reference(item), range(self.batch.lead_count(item))
        assert reference is not None
        return [calibrated_power(self.batch.stored(item, lead), reference, self.fs) for lead in leads]

    def hear(self, condition: Condition) -> Playing:
        """A recording gives each lead the channel of its rank, and a generated noise any of its own."""
        noise, in_bursts, hearings = condition.noise, condition.schedule == "nst", []
        tracks = tracks_of(noise, self.batch.backend, condition.seed, self.fs)
        for item, powers, digest in zip(self.items, self._powers, self._digests, strict=True):
            row, (any_channel, any_place) = self.batch.row(item), two_shares(condition.seed, digest, noise.name)
            if in_bursts and is_too_short_for_bursts(row["length"], self.fs):
                raise InputError("it ends before 5:00, when the nst schedule begins to add noise")
            first = max(row["ecg"], 0) if noise.path else int(any_channel * tracks.channels)
            skip = 0 if in_bursts else int(any_place * (max(tracks.length - row["length"], 0) + 1))
            for lead, power in enumerate(powers):
                channel = (first + lead) % tracks.channels
                if not tracks.power(channel):
                    raise InputError("no SNR can be set, since the noise is flat")
                hearings.append(Hearing(channel * tracks.length, skip, (power / tracks.power(channel)) ** 0.5))
        return Playing(self.batch.backend, self.clean, tracks.data, tracks.length, hearings, in_bursts)

    def on_host(self, noisy: Noisy, k: int) -> np.ndarray:
        """The k-th item's signal in millivolts, for a detector that is not ours."""
        backend = self.batch.backend
        data, _ = noisy.fetch(backend, Pieces(np.array([k]), np.zeros(1, np.int64), noisy.lengths[k : k + 1]))
        return self.batch.in_millivolts(backend.download([data])[0], self.items[k])
