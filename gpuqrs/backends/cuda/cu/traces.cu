// Kernels that turn one trace into another. `Backend` in base.py defines what each computes, and kernels.py
// declares them.

#define MAX_BANK_MARGIN 512  // samples on either side of a block's own that bank_energy holds in shared memory

// Returns a stored sample less an offset, as a float. A missing int16 sample becomes NaN.
template <class T>
INLINE float centred(T stored, double offset) { return (float)(stored - offset); }

template <>
INLINE float centred(short stored, double offset) {
    return stored == -32768 ? (float)NOT_A_NUMBER : (float)stored - (float)offset;
}

// Returns the stored samples of one row.
INLINE decltype(StoredRows::data) stored_row(StoredRows stored_rows, int row) {
    return stored_rows.data.slice(stored_rows.starts[row], stored_rows.starts[row] + stored_rows.lengths[row]);
}

// Returns the offset to subtract from floating-point samples around i before they are rounded to float32. Where the
// row's DC offset is unknown, sample i serves instead, or at the start of a gap the sample before it.
INLINE double offset_near(decltype(StoredRows::data) row, int i) {
    if (sizeof(*row.data) == 2 || i >= row.size) return 0;
    double nearby = is_finite((double)row[i]) ? row[i] : row[greater(i - 1, 0)];
    return base_dc_offset(row, NOT_A_NUMBER, is_finite(nearby) ? nearby : 0);
}

// One row's stored samples, and the values that their differences depend on.
struct SlopeSource {
    decltype(StoredRows::data) row;
    double offset, zero;
    int flatline_samples;
};

// Returns the step from sample i - 1 to sample i, or the slope of the line that bridges a gap there. It is zero beside
// a missing sample that is not bridged, and beyond the stored samples.
INLINE float difference(SlopeSource source, int i) {
    if (i <= 0 || i >= source.row.size) return 0;
    double bridged = gaps_bridge_slope_at(source.row, i, source.zero, source.flatline_samples);
    if (!is_finite(bridged)) bridged = gaps_bridge_slope_at(source.row, i - 1, source.zero, source.flatline_samples);
    float step = is_finite(bridged)
        ? (float)bridged
        : centred(source.row[i], source.offset) - centred(source.row[i - 1], source.offset);
    return is_finite(step) ? step : 0.0f;
}

// Returns whether the `flatline_samples` differences next to i in `direction` (1 or -1) are all zero. On a signal that
// is changing, the loop ends at the first of them.
INLINE bool is_flat_beside(SlopeSource source, int width, int i, int direction) {
    if (i + direction * source.flatline_samples < 0 || i + direction * source.flatline_samples >= width) return false;
    for (int k = 1; k <= source.flatline_samples; k++)
        if (difference(source, i + direction * k) != 0) return false;
    return true;
}

// Writes the rows' first differences, with zero for a jump into or out of a flat stretch.
INLINE void slope(StoredRows stored_rows, int flatline_samples, Trace out) {
    ThreadSample here = thread_sample(out);
    if (!here.inside) return;
    auto row = stored_row(stored_rows, here.row);
    const SlopeSource source{row, offset_near(row, here.i), stored_rows.zeros[here.row], flatline_samples};
    const int width = out.widths[here.row];
    float step = difference(source, here.i);
    bool is_jump = step != 0 && (is_flat_beside(source, width, here.i, -1) || is_flat_beside(source, width, here.i, 1));
    row_of(out, here.row)[here.i] = is_jump ? 0.0f : step;
}

// Writes the rows' samples less their offsets, with missing ones as zero.
INLINE void level(StoredRows stored_rows, Trace out) {
    ThreadSample here = thread_sample(out);
    if (!here.inside) return;
    auto row = stored_row(stored_rows, here.row);
    float value = here.i < row.size ? centred(row[here.i], base_dc_offset(row, stored_rows.zeros[here.row], 0)) : 0.0f;
    row_of(out, here.row)[here.i] = is_finite(value) ? value : 0.0f;
}

// Returns the dot product of `weights` with a row's samples, or their squares, from `first` on. The range of taps that
// fall within the row is worked out once, so the loop checks nothing.
INLINE float dot(Row x, int first, const float* weights, int tap_count, bool square) {
    float sum = 0;
    const int stop = lesser(tap_count, x.width - first);
    for (int k = greater(-first, 0); k < stop; k++) {
        float sample = x[first + k];
        sum += weights[k] * (square ? sample * sample : sample);
    }
    return sum;
}

// Applies a polyphase resampler, whose `table` has a row for each phase.
INLINE void resample(
    Trace x, Table<float> table, i64 fixed_step, int lookback, int phase_bits, bool square, Trace out
) {
    ThreadSample here = thread_sample(out);
    if (!here.inside) return;
    // The position has 32 fractional bits, and is rounded to the nearest phase.
    i64 position = here.i * fixed_step + (1LL << (31 - phase_bits));
    int phase = (int)((unsigned)position >> (32 - phase_bits)), first = (int)(position >> 32) - lookback;
    row_of(out, here.row)[here.i] = dot(row_of(x, here.row), first, table[phase].data, (int)table.columns, square);
}

// Convolves each row directly with a centred FIR filter.
INLINE void convolve(Trace x, Span<float> reversed_taps, Trace out) {
    ThreadSample here = thread_sample(out);
    int tap_count = (int)reversed_taps.size;
    if (here.inside)
        row_of(out, here.row)[here.i] =
            dot(row_of(x, here.row), here.i - (tap_count - 1) / 2, reversed_taps.data, tap_count, false);
}

// Copies each overlap-save frame into a row of `out`, and fills any further rows with zeros. A frame holds its part of
// a row between two margins, and only that part is kept after filtering.
INLINE void cut_frames(Trace x, Frames frames, Table<float> out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    bool is_used = frame < frames.row.size;
    out[frame][k] = is_used ? row_of(x, frames.row[frame]).padded(frames.first[frame] - frames.margin + k) : 0.0f;
}

// Returns sample k of a filtered frame that starts at sample `first` of its row, or zero beyond the row's ends.
INLINE float frame_sample(Span<float> frame, int k, int first, int width) {
    return k >= 0 && k < frame.size && first + k >= 0 && first + k < width ? frame[k] : 0.0f;
}

// Copies each filtered frame, without its margins, back into its row.
INLINE void join_frames(Table<float> filtered, Frames frames, Trace out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    Row row = row_of(out, frames.row[frame]);
    int i = frames.first[frame] - frames.margin + k;
    if (k >= frames.margin && k < filtered.columns - frames.margin && i < row.width) row[i] = filtered[frame][k];
}

// Returns the sum of value(j) over the `width` indices from `first` on. All the block's threads must call it, with a
// `first` that rises by one from thread to thread. Sums of 1, 2, 4, ... neighbours are made in turn, and those that the
// width's bits call for are added up. That takes log2(width) steps and, unlike a running sum, subtracts nothing.
template <class Value>
INLINE float box_sum(Value value, int first, int width) {
    __shared__ float sums[2][2 * BLOCK];
    const int thread = threadIdx.x;
    float total = 0;
    for (int done = 0; done < width; done += BLOCK) {
        const int part = lesser(width - done, BLOCK);
        sums[0][thread] = value(first + done);
        sums[0][thread + BLOCK] = thread < part ? value(first + done + BLOCK) : 0.0f;
        __syncthreads();
        for (int span = 1, taken = 0, current = 0; span <= part; span *= 2, current ^= 1) {
            if (part & span) total += sums[current][thread + taken], taken += span;
            sums[current ^ 1][thread] = sums[current][thread] + sums[current][thread + span];
            sums[current ^ 1][thread + BLOCK] =
                sums[current][thread + BLOCK] + (thread + span < BLOCK ? sums[current][thread + BLOCK + span] : 0.0f);
            __syncthreads();
        }
    }
    return total;
}

// Squares, smooths and sums the filter outputs of each frame, and writes the result to `out` or, with `accumulate`,
// adds it. Filter q of frame f is row f * widths.size + q of `filtered`.
INLINE void sum_bank_energy(Table<float> filtered, Frames frames, Span<int> widths, bool accumulate, Trace out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    Row row = row_of(out, frames.row[frame]);
    const int first = frames.first[frame] - frames.margin;
    if (first + k - (int)threadIdx.x >= row.width) return;  // the whole block lies beyond the row
    float total = 0;
    for (int q = 0; q < widths.size; q++) {
        Span<float> output = filtered[frame * widths.size + q];
        auto square = [&](int j) { return squared(frame_sample(output, j, first, row.width)); };
        total += box_sum(square, k - (widths[q] - 1) / 2, widths[q]) / sqrtf((float)widths[q]);
    }
    if (k >= frames.margin && k < filtered.columns - frames.margin && first + k < row.width)
        row[first + k] = accumulate ? row[first + k] + total : total;
}

// Filters, squares, smooths and sums a whole bank. A block copies its samples and their margins into shared memory
// once, and no filter's output leaves the block.
INLINE void bank_energy(Trace x, FilterBank bank, Trace out) {
    __shared__ float samples[BLOCK + 2 * MAX_BANK_MARGIN];
    CHECK(bank.margin <= MAX_BANK_MARGIN);
    const ThreadSample here = thread_sample(x);
    const Row row = row_of(x, here.row), staged{samples, BLOCK + 2 * bank.margin};
    const int first = here.i - (int)threadIdx.x - bank.margin;  // the index in the row of staged[0]
    for (int k = threadIdx.x; k < staged.width; k += BLOCK) staged[k] = row.padded(first + k);
    __syncthreads();  // the samples are staged
    float total = 0;
    for (int q = 0; q < bank.widths.size; q++) {
        const Span<float> taps = bank.reversed_taps.slice(bank.offsets[q], bank.offsets[q + 1]);
        const int tap_count = (int)taps.size, width = bank.widths[q];
        auto square = [&](int j) {
            if (j < 0 || j >= row.width) return 0.0f;
            return squared(dot(staged, j - first - (tap_count - 1) / 2, taps.data, tap_count, false));
        };
        total += box_sum(square, here.i - (width - 1) / 2, width) / sqrtf((float)width);
    }
    if (here.inside) row_of(out, here.row)[here.i] = total;
}

// Writes as sample i the largest magnitude from i * step - before up to, but not including, i * step + after.
INLINE void window_peak(Trace x, int step, int before, int after, Trace out) {
    ThreadSample here = thread_sample(out);
    if (!here.inside) return;
    Row row = row_of(x, here.row);
    const int stop = lesser(here.i * step + after, row.width);
    float largest = 0;
    for (int i = greater(here.i * step - before, 0); i < stop; i++) largest = fmaxf(largest, fabsf(row[i]));
    row_of(out, here.row)[here.i] = largest;
}

// Writes the Shannon energy of each sample, normalised by its block's scale.
INLINE void shannon(Trace x, Trace scale, int block_samples, Trace out) {
    ThreadSample here = thread_sample(out);
    if (!here.inside) return;
    float normalised = row_of(x, here.row)[here.i] / fmaxf(scale_at(scale, here, block_samples), TINY);
    float power = fmaxf(normalised * normalised, TINY);
    row_of(out, here.row)[here.i] = -power * logf(power);
}

// Returns the mean of value(j) within `radius` of i. As with box_sum, all the block's threads must call it.
template <class Value>
INLINE float mean_around(Value value, int i, int radius) {
    return box_sum(value, i - radius, 2 * radius + 1) / (float)(2 * radius + 1);
}

// Writes the guided filter's gain and intercept for the window around each sample.
INLINE void guided_fit(
    Trace x, int radius, Trace scale, int block_samples, float epsilon, Trace gain, Trace intercept
) {
    ThreadSample here = thread_sample(x);
    Row row = row_of(x, here.row);
    float mean = mean_around([&](int j) { return row.padded(j); }, here.i, radius);
    float power = mean_around([&](int j) { return squared(row.padded(j)); }, here.i, radius);
    if (!here.inside) return;
    float variance = fmaxf(power - mean * mean, 0.0f);
    // Jain et al., eq. 33
    float window_gain = variance / (variance + fmaxf(epsilon * squared(scale_at(scale, here, block_samples)), TINY));
    row_of(gain, here.row)[here.i] = window_gain;
    row_of(intercept, here.row)[here.i] = mean - window_gain * mean;
}

// Writes each sample times the mean gain, plus the mean intercept, of the windows that contain it.
INLINE void guided_apply(Trace x, int radius, Trace gain, Trace intercept, Trace out) {
    ThreadSample here = thread_sample(x);
    Row gains = row_of(gain, here.row), intercepts = row_of(intercept, here.row);
    float mean_gain = mean_around([&](int j) { return gains.padded(j); }, here.i, radius);
    float mean_intercept = mean_around([&](int j) { return intercepts.padded(j); }, here.i, radius);
    if (here.inside)
        row_of(out, here.row)[here.i] = mean_gain * row_of(x, here.row)[here.i] + mean_intercept;  // eq. 34
}
