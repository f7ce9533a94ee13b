"""Test that a signal's noise does not depend on the others in its batch."""

import numpy as np

from gpuqrs.engine.mixing import NoiseAssignment, NoiseSetup, NoisySignals
from gpuqrs.engine.signals import HostSignals, Segments

FS = 40


def test_bursts_do_not_depend_on_the_batch(backend):
    noise = np.random.default_rng(0).standard_normal(5000, np.float32)
    lengths = FS * np.array([239, 2000, 421, 719])
    assignments = [NoiseAssignment(0, 100 * k, 1 + k) for k in range(lengths.size)]

    def mix(part):
        silence = HostSignals([np.zeros(length) for length in lengths[part]], FS)
        setup = NoiseSetup(backend, silence, backend.put(noise), noise.size, assignments[part], in_bursts=True)
        indices = np.arange(silence.lengths.size)
        mixed, _ = NoisySignals(setup, 0).fetch(backend, Segments(indices, 0 * indices, silence.lengths))
        return backend.download([mixed])[0]

    np.testing.assert_array_equal(mix(slice(None)), np.concatenate([mix(slice(k, k + 1)) for k in range(lengths.size)]))
