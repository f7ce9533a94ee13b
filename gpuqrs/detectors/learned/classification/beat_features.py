"""Define the features that the label network sees of a beat.

The order of the fields is the order of the network's inputs. Values are scaled, and often soft-clipped, as they were in
training. A beat's *interval* is the RR interval that ends at it.
"""

from gpuqrs.kernels import Float32


class BeatShapeFeatures:
    """Hold one beat's class logits from the shape network, and the noise around it."""

    ventricular: Float32
    supraventricular: Float32
    noise: Float32


class MorphologyFeatures:
    """Hold how the beat's waveform differs from that of the dominant beat of its block.

    `typical_dissimilarity` is what the block's other beats show. The two distances are between principal components:
    those of the QRS complex, and those of the P and T waves.
    """

    dissimilarity: Float32
    typical_dissimilarity: Float32
    height: Float32
    beat: BeatShapeFeatures
    dominant: BeatShapeFeatures
    qrs_distance: Float32
    waves_distance: Float32
    logit: Float32


class FourNeighbours:
    """Hold a value for each of the two intervals, or beats, on either side of the beat."""

    second_before: Float32
    before: Float32
    after: Float32
    second_after: Float32


class TwoNeighbours:
    """Hold a value for the previous beat and for the next."""

    before: Float32
    after: Float32


class TimingFeatures:
    """Hold how the RR intervals around the beat compare with each other and with the prevailing rhythm."""

    over_median: FourNeighbours  # the intervals around the beat, relative to the running median
    over_mean: FourNeighbours  # the same, relative to the block's mean
    over_slow: Float32  # the beat's interval, relative to the block's 85th percentile
    over_previous: Float32  # the beat's interval, relative to the one before
    pause: Float32  # the next interval, relative to the beat's
    mean_interval: Float32
    interval: Float32
    median_over_mean: Float32
    jitter_near: Float32  # the mean change between intervals; in an irregular rhythm, earliness means less
    jitter_far: Float32
    spread: Float32  # from the block's 40th percentile to its 60th, relative to its mean


class AdjacentBeatFeatures:
    """Hold features of the beats just before and after the beat.

    `dissimilarity` compares them with the dominant beat, and `dissimilarity_to_beat` with this one. `relative_height`
    is this beat's height above theirs. The other fields are their class logits from the shape network.
    """

    dissimilarity: FourNeighbours
    ventricular: FourNeighbours
    dissimilarity_to_beat: TwoNeighbours
    relative_height: TwoNeighbours
    supraventricular: TwoNeighbours


class SimilarBeatFeatures:
    """Hold means over an atypical beat and the atypical beats nearby that resemble it, with their count and share.

    Beats of one shape share a class. For a beat that is not atypical, the means are its own values and the rest is 0.
    """

    ventricular: Float32
    previous_interval: Float32
    pause: Float32
    count: Float32
    share: Float32


class RrSteadiness:
    """Hold the shares of some RR intervals that repeat an earlier one.

    A very steady interval is within 3% of the one before, and a steady one within 8%. An alternating one is within 4%
    of the one before that.
    """

    very_steady: Float32
    steady: Float32
    alternating: Float32


class RegularityFeatures:
    """Hold how regular the rhythm and the waveforms are around the beat.

    An early beat stands out from steady intervals. In atrial fibrillation there are none to stand out from.
    """

    before: RrSteadiness
    after: RrSteadiness
    around: RrSteadiness
    shorter: Float32  # this and the next three are shares of the intervals nearby, compared with the beat's or the next
    same: Float32
    same_as_next: Float32
    a_little_longer: Float32
    mean_supraventricular: Float32
    mean_waves_distance: Float32
    mean_qrs_distance: Float32


class AtrialFeatures:
    """Hold features of the beat's P wave and the signs of atrial fibrillation, with their means over the beats nearby.

    `by_shape` is the shape network's fibrillation logit, and `beats_seen` is how many beats the means cover.
    `FibrillationSigns` explains the other measures.
    """

    by_shape: Float32
    p_size: Float32
    p_like_dominant: Float32
    p_like_before: Float32
    p_like_after: Float32
    rr_pair_novelty: Float32
    mean_by_shape: Float32
    mean_p_size: Float32
    mean_p_repeats: Float32
    best_p_repeat: Float32
    mean_rr_pair_novelty: Float32
    beats_seen: Float32


class PolarityMatch:
    """Hold whether the beat's peak points the same way as another's, and their similarities with polarity included."""

    polarity_agreement: Float32
    similarity: Float32
    p_wave_similarity: Float32


class PolarityFeatures:
    """Hold the beat's polarity match with the dominant beat, the previous beat and the next."""

    dominant: PolarityMatch
    before: PolarityMatch
    after: PolarityMatch


class RrMultipleFeatures:
    """Hold the shares of the intervals nearby that are twice the beat's, half the previous one, or much longer.

    After a P wave that is not conducted, a beat that is on time only seems early.
    """

    twice_this: Float32
    half_of_previous: Float32
    much_longer: Float32


class SinusFeatures:
    """Hold the rhythm of the intervals nearby that lie between two beats of the dominant shape.

    The fields are their share of all the intervals, the share of them that are close to the last such interval, and
    their mean change from it.
    """

    share: Float32
    steady: Float32
    change: Float32


class BeatFeatures:
    """Hold the label network's whole input for one beat."""

    morphology: MorphologyFeatures
    timing: TimingFeatures
    neighbours: AdjacentBeatFeatures
    similar_beats: SimilarBeatFeatures
    regularity: RegularityFeatures
    atria: AtrialFeatures
    polarities: PolarityFeatures
    multiples: RrMultipleFeatures
    sinus_near: SinusFeatures
    sinus_far: SinusFeatures
