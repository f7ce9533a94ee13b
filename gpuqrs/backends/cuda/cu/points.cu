// Kernels that find points in a trace or work on each point. `Backend` in base.py defines what each computes, and
// kernels.py declares them.

// Returns the offset from sample i to the vertex of a parabola through it and its neighbours, or 0 if the sample is no
// extremum.
INLINE float vertex_offset(Row row, int i) {
    if (i <= 0 || i >= row.width - 1) return 0;
    float left = row[i - 1], middle = row[i], right = row[i + 1], curvature = left - middle - middle + right;
    if (curvature == 0 || (middle > left) != (middle >= right)) return 0;
    return 0.5f * (left - right) / curvature;
}

// Returns whether the magnitude at i exceeds `threshold` and is the first maximum within `radius`. Most samples fail at
// the threshold or at their nearest neighbours, which ends the loop.
INLINE bool is_peak(Row row, int i, int radius, float threshold) {
    const float height = fabsf(row.padded(i));
    bool peak = height > threshold;
    for (int k = 1; peak && k <= radius; k++)
        peak = height > fabsf(row.padded(i - k)) && height >= fabsf(row.padded(i + k));
    return peak;
}

// Returns whether sample i is a masked peak, as `PeakRule` in base.py defines it.
INLINE bool is_masked_peak(Row row, int i, PeakParameters rule, Row scale, int block_samples) {
    if (!is_peak(row, i, (rule.radius + 1) / 2, rule.floor * scale[i / block_samples])) return false;
    float largest = 0;
    for (int k = -rule.radius; k <= rule.radius; k++) largest = fmaxf(largest, fabsf(row.padded(i + k)));
    bool peak = fabsf(row[i]) > rule.share * (scale[i / block_samples] + largest);
    for (int k = greater(i - rule.gap, 0); peak && k <= lesser(i + rule.gap, row.width - 1); k++)
        peak = !is_peak(row, k, rule.radius, rule.floor * scale[k / block_samples]);
    return peak;
}

// Flags each sample that is a peak or a masked peak.
INLINE void mark_peaks(Trace x, PeakParameters rule, Trace scale, int block_samples, Span<bool> is_marked) {
    ThreadSample here = thread_sample(x);
    Row row = row_of(x, here.row);
    bool peak = here.inside && is_peak(row, here.i, rule.radius, rule.floor * scale_at(scale, here, block_samples));
    if (here.inside && !peak && rule.share < 1)
        peak = is_masked_peak(row, here.i, rule, row_of(scale, here.row), block_samples);
    is_marked[thread_number()] = peak;
}

// Flags each negative sample that is followed by a non-negative one.
INLINE void mark_crossings(Trace x, Span<bool> is_marked) {
    ThreadSample here = thread_sample(x);
    Row row = row_of(x, here.row);
    is_marked[thread_number()] = here.i < row.width - 1 && row[here.i] < 0 && row[here.i + 1] >= 0;
}

// Writes the row, interpolated time and value of the peak or crossing at each flat index in `marked`.
INLINE void locate_marks(Trace x, double rate_hz, Span<i64> marked, bool are_crossings, Points out) {
    i64 n = thread_number();
    if (n >= marked.size) return;
    int row_index = x.row_of_block[marked[n] / BLOCK], i = (int)marked[n] - x.starts[row_index];
    Row row = row_of(x, row_index);
    float value = are_crossings ? row[i + 1] - row[i] : row[i];
    float offset = are_crossings ? -row[i] / value : vertex_offset(row, i);
    out.row[n] = row_index;
    out.time[n] = (float)((i + (double)offset) / rate_hz);
    out.value[n] = value;
}

// Returns the index of the sample nearest to point n.
INLINE int nearest_sample(Points points, i64 n, double rate_hz) { return (int)(points.time[n] * rate_hz + 0.5); }

// Finds the largest magnitude from `first` to `last` samples after each point or, with `opposite`, the largest
// deflection against the point's sign.
INLINE void extremum(Trace x, double rate_hz, Points points, int first, int last, bool opposite, Points out) {
    i64 n = thread_number();
    if (n >= points.row.size) return;
    Row row = row_of(x, points.row[n]);
    const int centre = nearest_sample(points, n, rate_hz), high = clamp(centre + last, 0, row.width - 1);
    const float sign = points.value[n] > 0 ? -1.0f : 1.0f;
    int best = clamp(centre + first, 0, row.width - 1);
    for (int i = best + 1; i <= high; i++)
        if (opposite ? sign * row[i] > sign * row[best] : fabsf(row[i]) > fabsf(row[best])) best = i;
    out.time[n] = (float)((best + (double)vertex_offset(row, best)) / rate_hz);
    out.value[n] = row[best];
}

// Finds the largest other local maximum of the magnitude within `radius` samples of each point.
INLINE void second_lobe(Trace x, double rate_hz, Points points, int radius, Points out) {
    i64 n = thread_number();
    if (n >= points.row.size) return;
    Row row = row_of(x, points.row[n]);
    const int centre = nearest_sample(points, n, rate_hz), high = lesser(centre + radius, row.width - 2);
    int best = -1;
    float best_height = 0;
    for (int i = greater(centre - radius, 1); i <= high; i++) {
        const bool positive = row[i] > 0;
        const bool is_lobe = (row[i] > row[i - 1]) == positive && (row[i] >= row[i + 1]) == positive;
        if (is_lobe && (i < centre - 1 || i > centre + 1) && fabsf(row[i]) > best_height)
            best = i, best_height = fabsf(row[i]);
    }
    out.time[n] = best < 0 ? points.time[n] : (float)((best + (double)vertex_offset(row, best)) / rate_hz);
    out.value[n] = best < 0 ? 0.0f : row[best];
}

// Writes the value `shift` samples after the sample nearest to each point.
INLINE void gather(Trace x, double rate_hz, Points points, int shift, Span<float> out) {
    i64 n = thread_number();
    if (n >= points.row.size) return;
    Row row = row_of(x, points.row[n]);
    out[n] = row[clamp(nearest_sample(points, n, rate_hz) + shift, 0, row.width - 1)];
}

#define ROW_THREADS 8  // threads that share one output row of `patches` or `take`

// Writes this thread's part of a normalised and compressed patch of linearly interpolated samples around point n.
INLINE void write_patch(TracePatch patch, Points points, i64 n, float softsign_coefficient, Table<float> out) {
    if (!patch.size) return;
    Row row = row_of(patch.x, points.row[n]);
    const double position = points.time[n] * patch.rate_hz + patch.first;
    const int start = (int)floor(position);
    const float gain = 1 / (patch.keeps_sign ? points.value[n] : fabsf(points.value[n]));
    const float late_weight = (float)((position - start) * gain);
    for (int k = threadIdx.x % ROW_THREADS; k < patch.size; k += ROW_THREADS) {
        float value = (gain - late_weight) * row.padded(start + k) + late_weight * row.padded(start + k + 1);
        out[n][patch.column + k] = value / (1 + softsign_coefficient * fabsf(value));
    }
}

// Writes each source's patch around each point into the point's row of `out`.
INLINE void patches(TracePatches sources, Points points, float softsign_coefficient, Table<float> out) {
    const i64 n = thread_number() / ROW_THREADS;
    if (n >= points.row.size) return;
    write_patch(sources.first, points, n, softsign_coefficient, out);
    write_patch(sources.second, points, n, softsign_coefficient, out);
    write_patch(sources.third, points, n, softsign_coefficient, out);
    write_patch(sources.fourth, points, n, softsign_coefficient, out);
    write_patch(sources.fifth, points, n, softsign_coefficient, out);
}

// Copies this thread's bytes of one row of the source to row n of the output.
INLINE void copy_row(RowCopy copy, i64 row, i64 n) {
    for (int k = threadIdx.x % ROW_THREADS; k < copy.size; k += ROW_THREADS)
        copy.out[n * copy.size + k] = copy.source[row * copy.size + k];
}

// Copies row rows[n] of each source to row n of its output.
INLINE void take(RowCopies copies, Span<i64> rows) {
    const i64 n = thread_number() / ROW_THREADS;
    if (n >= rows.size) return;
    const i64 row = rows[n];
    copy_row(copies.first, row, n);
    copy_row(copies.second, row, n);
    copy_row(copies.third, row, n);
    copy_row(copies.fourth, row, n);
    copy_row(copies.fifth, row, n);
    copy_row(copies.sixth, row, n);
}
