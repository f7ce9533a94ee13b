"""What the label network is told of a beat. The order of the fields is that of its inputs."""

from gpuqrs.backends.language import Single


class Waves:
    """Of one beat: the shape network's view of it, and the noise around it."""

    ventricular: Single
    supraventricular: Single
    noise: Single


class Form:
    """Against the dominant beat of its block."""

    unlikeness: Single
    usual_unlikeness: Single
    height: Single
    own: Waves
    dominant: Waves
    qrs_distance: Single
    waves_distance: Single
    odds: Single


class Four:
    """For the two intervals, or beats, on either side."""

    second_before: Single
    before: Single
    after: Single
    second_after: Single


class Two:
    before: Single
    after: Single


class Timing:
    over_usual: Four
    over_mean: Four
    over_slow: Single
    over_previous: Single
    pause: Single  # the next interval over this one
    mean_interval: Single
    interval: Single
    usual_over_mean: Single
    jitter_near: Single  # an irregular rhythm makes earliness mean less
    jitter_far: Single
    spread: Single


class Neighbours:
    unlikeness: Four
    ventricular: Four
    unlike_it: Two
    height_over_it: Two
    supraventricular: Two


class Kin:
    """Beats of one shape share a class, so these are means over the nearby odd beats that look like it."""

    ventricular: Single
    earlier_interval: Single
    pause: Single
    number: Single
    share: Single


class Steadiness:
    """Shares of intervals that are within 3% and 8% of the one before, and within 4% of the one before that."""

    very_steady: Single
    steady: Single
    alternating: Single


class Regularity:
    """An early beat stands out from steady intervals. In atrial fibrillation there are none to stand out from."""

    before: Steadiness
    after: Steadiness
    around: Steadiness
    shorter: Single  # shares of the intervals nearby, against this one
    same: Single
    same_as_next: Single
    a_little_longer: Single
    mean_supraventricular: Single
    mean_waves_distance: Single
    mean_qrs_distance: Single


class Atria:
    """The P wave, and the signs of fibrillation. Means are over the beats nearby."""

    by_shape: Single
    p_size: Single
    p_like_dominant: Single
    p_like_before: Single
    p_like_after: Single
    pair_is_new: Single
    mean_by_shape: Single
    mean_p_size: Single
    mean_p_repeats: Single
    best_p_repeat: Single
    mean_pair_is_new: Single
    beats_seen: Single


class Polarity:
    """Whether its peak points the same way as another beat's, and their likeness if neither is turned over."""

    agreement: Single
    likeness: Single
    p_likeness: Single


class Polarities:
    dominant: Polarity
    before: Polarity
    after: Polarity


class Multiples:
    """Shares of the intervals nearby. After a P wave that is not conducted, a beat on time only seems early."""

    twice_this: Single
    half_of_previous: Single
    much_longer: Single


class Sinus:
    """Of the intervals between two usual beats: how many there are, and how much each differs from the last such."""

    share: Single
    steady: Single
    change: Single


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
