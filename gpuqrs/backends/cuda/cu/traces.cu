// Kernels that turn one trace into another. `Backend` in base.py defines what each computes, and kernels.py
// declares them.

template <class T>
INLINE float centred(T stored, double offset) { return (float)(stored - offset); }

template <>
INLINE float centred(short stored, double offset) {
    return stored == -32768 ? (float)NOT_A_NUMBER : (float)stored - (float)offset;
}

INLINE decltype(StoredRows::data) stored_row(StoredRows cut, int row) {
    return cut.data.slice(cut.starts[row], cut.starts[row] + cut.lengths[row]);
}

// What is taken off floats before they are rounded. The first sample of a gap goes by the one before it.
INLINE double offset_near(decltype(StoredRows::data) row, int i) {
    if (sizeof(*row.data) == 2 || i >= row.size) return 0;
    double near = is_finite((double)row[i]) ? row[i] : row[greater(i - 1, 0)];
    return base_dc_offset(row, NOT_A_NUMBER, is_finite(near) ? near : 0);
}

// One row's samples, and what their differences depend on.
struct Stored {
    decltype(StoredRows::data) row;
    double offset, zero;
    int flat;
};

// Zero beside a missing sample that is not bridged, and beyond the stored ones.
INLINE float difference(Stored s, int i) {
    if (i <= 0 || i >= s.row.size) return 0;
    double bridged = gaps_bridge_slope_at(s.row, i, s.zero, s.flat);
    if (!is_finite(bridged)) bridged = gaps_bridge_slope_at(s.row, i - 1, s.zero, s.flat);
    float step = is_finite(bridged) ? (float)bridged : centred(s.row[i], s.offset) - centred(s.row[i - 1], s.offset);
    return is_finite(step) ? step : 0.0f;
}

// On a live signal this ends at its first look.
INLINE bool flat_beside(Stored s, int width, int i, int direction) {
    if (i + direction * s.flat < 0 || i + direction * s.flat >= width) return false;
    for (int k = 1; k <= s.flat; k++)
        if (difference(s, i + direction * k) != 0) return false;
    return true;
}

INLINE void slope(StoredRows cut, int flat, Trace out) {
    Place at = place_in(out);
    if (!at.inside) return;
    auto row = stored_row(cut, at.row);
    const Stored stored{row, offset_near(row, at.i), cut.zeros[at.row], flat};
    const int width = out.widths[at.row];
    float step = difference(stored, at.i);
    bool jump = step != 0 && (flat_beside(stored, width, at.i, -1) || flat_beside(stored, width, at.i, 1));
    row_of(out, at.row)[at.i] = jump ? 0.0f : step;
}

INLINE void level(StoredRows cut, Trace out) {
    Place at = place_in(out);
    if (!at.inside) return;
    auto row = stored_row(cut, at.row);
    float value = at.i < row.size ? centred(row[at.i], base_dc_offset(row, cut.zeros[at.row], 0)) : 0.0f;
    row_of(out, at.row)[at.i] = is_finite(value) ? value : 0.0f;
}

// The taps that fall within the row are worked out once, so the loop checks nothing.
INLINE float dot(Row x, int first, const float* weights, int taps, bool square) {
    float sum = 0;
    const int stop = lesser(taps, x.width - first);
    for (int k = greater(-first, 0); k < stop; k++) {
        float v = x[first + k];
        sum += weights[k] * (square ? v * v : v);
    }
    return sum;
}

INLINE void resample(Trace x, Table<float> table, i64 step, int lead, int phase_bits, bool square, Trace out) {
    Place at = place_in(out);
    if (!at.inside) return;
    i64 position = at.i * step + (1LL << (31 - phase_bits));  // 32 fractional bits, rounded to the nearest phase
    int phase = (int)((unsigned)position >> (32 - phase_bits)), first = (int)(position >> 32) - lead;
    row_of(out, at.row)[at.i] = dot(row_of(x, at.row), first, table[phase].data, (int)table.columns, square);
}

INLINE void convolve(Trace x, Span<float> reversed, Trace out) {
    Place at = place_in(out);
    int taps = (int)reversed.size;
    if (at.inside) row_of(out, at.row)[at.i] = dot(row_of(x, at.row), at.i - (taps - 1) / 2, reversed.data, taps, false);
}

// Overlap-save: a frame holds its share of a row between two margins, and only that share is kept.
INLINE void cut_frames(Trace x, Frames frames, Table<float> out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    bool used = frame < frames.row.size;
    out[frame][k] = used ? row_of(x, frames.row[frame]).padded(frames.first[frame] - frames.margin + k) : 0.0f;
}

// Sample k of a filtered frame as its row has it, which is zero beyond the row's ends.
INLINE float framed(Span<float> frame, int k, int first, int width) {
    return k >= 0 && k < frame.size && first + k >= 0 && first + k < width ? frame[k] : 0.0f;
}

INLINE void join_frames(Table<float> filtered, Frames frames, Trace out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    Row row = row_of(out, frames.row[frame]);
    int i = frames.first[frame] - frames.margin + k;
    if (k >= frames.margin && k < filtered.columns - frames.margin && i < row.width) row[i] = filtered[frame][k];
}

// The sum of value(j) over the `width` places from each thread's `first` on, where `first` rises by one from
// thread to thread. Sums of 1, 2, 4, ... neighbours are made in turn, and those that the width's bits call for
// are added up. That takes log2(width) steps and, unlike a running sum, subtracts nothing.
template <class Value>
INLINE float box_sum(Value value, int first, int width) {
    __shared__ float sums[2][2 * BLOCK];
    const int t = threadIdx.x;
    float total = 0;
    for (int done = 0; done < width; done += BLOCK) {
        const int part = lesser(width - done, BLOCK);
        sums[0][t] = value(first + done);
        sums[0][t + BLOCK] = t < part ? value(first + done + BLOCK) : 0.0f;
        __syncthreads();
        for (int span = 1, taken = 0, now = 0; span <= part; span *= 2, now ^= 1) {
            if (part & span) total += sums[now][t + taken], taken += span;
            sums[now ^ 1][t] = sums[now][t] + sums[now][t + span];
            sums[now ^ 1][t + BLOCK] = sums[now][t + BLOCK] + (t + span < BLOCK ? sums[now][t + BLOCK + span] : 0.0f);
            __syncthreads();
        }
    }
    return total;
}

// Squares, smooths and sums the filtered frames, whose rows go frame by frame and filter by filter.
INLINE void bank_sum(Table<float> filtered, Frames frames, Span<int> widths, bool adds, Trace out) {
    int frame = (int)(thread_number() >> frames.size_bits), k = (int)thread_number() & ((1 << frames.size_bits) - 1);
    Row row = row_of(out, frames.row[frame]);
    const int first = frames.first[frame] - frames.margin;
    if (first + k - (int)threadIdx.x >= row.width) return;  // the whole block lies beyond the row
    float total = 0;
    for (int q = 0; q < widths.size; q++) {
        Span<float> y = filtered[frame * widths.size + q];
        auto square = [&](int j) { return squared(framed(y, j, first, row.width)); };
        total += box_sum(square, k - (widths[q] - 1) / 2, widths[q]) / sqrtf((float)widths[q]);
    }
    if (k >= frames.margin && k < filtered.columns - frames.margin && first + k < row.width)
        row[first + k] = adds ? row[first + k] + total : total;
}

// out[b] is the largest magnitude from b * step - before up to, not including, b * step + after.
INLINE void window_peak(Trace x, int step, int before, int after, Trace out) {
    Place at = place_in(out);
    if (!at.inside) return;
    Row row = row_of(x, at.row);
    const int stop = lesser(at.i * step + after, row.width);
    float top = 0;
    for (int i = greater(at.i * step - before, 0); i < stop; i++) top = fmaxf(top, fabsf(row[i]));
    row_of(out, at.row)[at.i] = top;
}

INLINE void shannon(Trace x, Trace scale, int block, Trace out) {
    Place at = place_in(out);
    if (!at.inside) return;
    float a = row_of(x, at.row)[at.i] / fmaxf(scale_at(scale, at, block), TINY);
    float power = fmaxf(a * a, TINY);
    row_of(out, at.row)[at.i] = -power * logf(power);
}

template <class Value>
INLINE float mean_around(Value value, int i, int radius) {
    return box_sum(value, i - radius, 2 * radius + 1) / (float)(2 * radius + 1);
}

INLINE void guided_fit(Trace x, int radius, Trace scale, int block, float epsilon, Trace gain, Trace rest) {
    Place at = place_in(x);
    Row row = row_of(x, at.row);
    float mean = mean_around([&](int j) { return row.padded(j); }, at.i, radius);
    float power = mean_around([&](int j) { return squared(row.padded(j)); }, at.i, radius);
    if (!at.inside) return;
    float variance = fmaxf(power - mean * mean, 0.0f);
    float a = variance / (variance + fmaxf(epsilon * squared(scale_at(scale, at, block)), TINY));  // Jain et al., eq. 33
    row_of(gain, at.row)[at.i] = a;
    row_of(rest, at.row)[at.i] = mean - a * mean;
}

INLINE void guided_apply(Trace x, int radius, Trace gain, Trace rest, Trace out) {
    Place at = place_in(x);
    Row gains = row_of(gain, at.row), rests = row_of(rest, at.row);
    float a = mean_around([&](int j) { return gains.padded(j); }, at.i, radius);
    float b = mean_around([&](int j) { return rests.padded(j); }, at.i, radius);
    if (at.inside) row_of(out, at.row)[at.i] = a * row_of(x, at.row)[at.i] + b;  // eq. 34
}
