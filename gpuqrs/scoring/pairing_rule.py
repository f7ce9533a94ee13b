"""Define the rule by which the WFDB comparator bxb pairs two sorted lists of beats, and start it at any position.

bxb walks both lists in time order. At each step it pairs the next beat of each list, or else leaves the earlier of the
two unmatched. A *position* counts the beats that it has passed in both lists together. At equal times, the first list's
beat comes first.

Two facts let a thread start anywhere and still give exactly bxb's pairs:

- Only neighbours in time order can pair. So the walk reaches a position unless a pair straddles it, which happens if an
  odd number of consecutive positions just before it satisfy `forms_pair`.
- Such a run is short. The rule fails wherever the next gap between beats is no longer than those on either side, so
  within a run the gaps grow and then shrink. They are whole samples within the matching window, so a run is at most
  about twice as many positions as the window has samples, however long and dense the lists are.
"""

from typing import NamedTuple

from gpuqrs.kernels import Int64Array, device_function

NEVER = 1 << 60  # a sample index beyond the end of any signal


class ComparedLists(NamedTuple):
    """Hold two sorted lists of sample indices, and the matching window in samples of the first.

    `scale` is the first list's sampling rate divided by the second's.
    """

    first: Int64Array
    second: Int64Array
    scale: float
    window: int


class NextBeats(NamedTuple):
    """Hold the index of the next beat in each of two lists, and whether the two before them pair across a boundary."""

    first: int
    second: int
    is_straddled: bool


@device_function
def sample_at(sample: Int64Array, k: int) -> int:
    """Return the sample index of beat k, or `NEVER` if the list has ended."""
    return sample[k] if k < sample.size else NEVER


@device_function
def second_sample_at(lists: ComparedLists, k: int) -> int:
    """Return the sample index of the second list's beat k at the first list's rate, or `NEVER` if it has ended."""
    if lists.scale == 1.0 or k >= lists.second.size:
        return sample_at(lists.second, k)
    return int(lists.second[k] * lists.scale + 0.5)


@device_function
def _accepts(early: int, late: int, next_early: int, next_late: int, window: int) -> bool:
    """Return whether two beats from opposite lists, at the samples `early` and `late`, form a pair by bxb's rule.

    `next_early` and `next_late` are the beats that follow each in its list. The two pair if they are within `window`,
    unless `next_early` is at least as close to `late` as `early` is, and no closer to `next_late` than to `late`.
    """
    rival_distance = abs(late - next_early)
    return late - early <= window and (late - early < rival_distance or abs(next_late - next_early) < rival_distance)


@device_function
def forms_pair(first_at: int, second_at: int, next_first: int, next_second: int, window: int) -> bool:
    """Return whether the next beats of two lists form a pair, given their samples and those of the beats after them."""
    if second_at < first_at:
        return _accepts(second_at, first_at, next_second, next_first, window)
    return _accepts(first_at, second_at, next_first, next_second, window)


@device_function
def next_beats_at(lists: ComparedLists, position: int) -> NextBeats:
    """Return where bxb's walk stands when it first reaches or passes a position, or else the lists' ends."""
    if position >= lists.first.size + lists.second.size:
        return NextBeats(lists.first.size, lists.second.size, False)
    low, high = max(position - lists.second.size, 0), min(position, lists.first.size)
    while low < high:  # find how many of the earliest `position` beats are in the first list
        middle = (low + high) >> 1
        if lists.first[middle] <= second_sample_at(lists, position - middle - 1):
            low = middle + 1
        else:
            high = middle
    i, j, is_straddled = low, position - low, False
    while i + j > 0:
        if i == 0 or (j > 0 and lists.first[i - 1] <= second_sample_at(lists, j - 1)):
            j -= 1
        else:
            i -= 1
        first_at, second_at = sample_at(lists.first, i), second_sample_at(lists, j)
        next_first, next_second = sample_at(lists.first, i + 1), second_sample_at(lists, j + 1)
        if not forms_pair(first_at, second_at, next_first, next_second, lists.window):
            break
        is_straddled = not is_straddled
    i, j = low, position - low
    if is_straddled and second_sample_at(lists, j) < sample_at(lists.first, i):
        return NextBeats(i, j + 1, True)
    return NextBeats(i + is_straddled, j, is_straddled)
