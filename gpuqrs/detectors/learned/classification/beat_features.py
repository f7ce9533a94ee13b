"""What the label network is told of a beat. The order of the fields is that of its inputs."""

from gpuqrs.kernels import Float32


class Waves:
    """Of one beat: the shape network's view of it, and the noise around it."""

    ventricular: Float32
    supraventricular: Float32
    noise: Float32


class Form:
    """Against the dominant beat of its block."""

    unlikeness: Float32
    usual_unlikeness: Float32
    height: Float32
    own: Waves
    dominant: Waves
    qrs_distance: Float32
    waves_distance: Float32
    odds: Float32


class Four:
    """For the two intervals, or beats, on either side."""

    second_before: Float32
    before: Float32
    after: Float32
    second_after: Float32


class Two:
    before: Float32
    after: Float32


class Timing:
    over_usual: Four
    over_mean: Four
    over_slow: Float32
    over_previous: Float32
    pause: Float32  # the next interval over this one
    mean_interval: Float32
    interval: Float32
    usual_over_mean: Float32
    jitter_near: Float32  # an irregular rhythm makes earliness mean less
    jitter_far: Float32
    spread: Float32


class Neighbours:
    unlikeness: Four
    ventricular: Four
    unlike_it: Two
    height_over_it: Two
    supraventricular: Two


class Kin:
    """Beats of one shape share a class, so these are means over the nearby odd beats that look like it."""

    ventricular: Float32
    earlier_interval: Float32
    pause: Float32
    number: Float32
    share: Float32


class Steadiness:
    """Shares of intervals that are within 3% and 8% of the one before, and within 4% of the one before that."""

    very_steady: Float32
    steady: Float32
    alternating: Float32


class Regularity:
    """An early beat stands out from steady intervals. In atrial fibrillation there are none to stand out from."""

    before: Steadiness
    after: Steadiness
    around: Steadiness
    shorter: Float32  # shares of the intervals nearby, against this one
    same: Float32
    same_as_next: Float32
    a_little_longer: Float32
    mean_supraventricular: Float32
    mean_waves_distance: Float32
    mean_qrs_distance: Float32


class Atria:
    """The P wave, and the signs of fibrillation. Means are over the beats nearby."""

    by_shape: Float32
    p_size: Float32
    p_like_dominant: Float32
    p_like_before: Float32
    p_like_after: Float32
    pair_is_new: Float32
    mean_by_shape: Float32
    mean_p_size: Float32
    mean_p_repeats: Float32
    best_p_repeat: Float32
    mean_pair_is_new: Float32
    beats_seen: Float32


class Polarity:
    """Whether its peak points the same way as another beat's, and their likeness if neither is turned over."""

    agreement: Float32
    likeness: Float32
    p_likeness: Float32


class Polarities:
    dominant: Polarity
    before: Polarity
    after: Polarity


class Multiples:
    """Shares of the intervals nearby. After a P wave that is not conducted, a beat on time only seems early."""

    twice_this: Float32
    half_of_previous: Float32
    much_longer: Float32


class Sinus:
    """Of the intervals between two usual beats: how many there are, and how much each differs from the last such."""

    share: Float32
    steady: Float32
    change: Float32


class Features:
    form: Form
    timing: Timing
    neighbours: Neighbours
    kin: Kin
    regularity: Regularity
    atria: Atria
    polarities: Polarities
    multiples: Multiples
    sinus_near: Sinus
    sinus_far: Sinus
