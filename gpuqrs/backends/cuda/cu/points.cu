// Kernels that find points in a trace or work on each point. `Backend` in base.py defines what each computes, and
// kernels.py declares them.

// Offset of the parabola's vertex, or 0 where sample i is no extremum.
INLINE float vertex(Row row, int i) {
    if (i <= 0 || i >= row.width - 1) return 0;
    float left = row[i - 1], middle = row[i], right = row[i + 1], curvature = left - middle - middle + right;
    if (curvature == 0 || (middle > left) != (middle >= right)) return 0;
    return 0.5f * (left - right) / curvature;
}

// The threshold and the test against the neighbours, which most samples fail at the first of them.
INLINE bool is_peak(Row row, int i, int radius, float least) {
    const float here = fabsf(row.padded(i));
    bool peak = here > least;
    for (int k = 1; peak && k <= radius; k++) peak = here > fabsf(row.padded(i - k)) && here >= fabsf(row.padded(i + k));
    return peak;
}

INLINE bool is_hidden_peak(Row row, int i, Picking rule, Row scale, int block) {
    if (!is_peak(row, i, (rule.radius + 1) / 2, rule.least * scale[i / block])) return false;
    float around = 0;
    for (int k = -rule.radius; k <= rule.radius; k++) around = fmaxf(around, fabsf(row.padded(i + k)));
    bool peak = fabsf(row[i]) > rule.share * (scale[i / block] + around);
    for (int k = greater(i - rule.gap, 0); peak && k <= lesser(i + rule.gap, row.width - 1); k++)
        peak = !is_peak(row, k, rule.radius, rule.least * scale[k / block]);
    return peak;
}

INLINE void mark_peaks(Trace x, Picking rule, Trace scale, int block, Span<bool> mark) {
    Place at = place_in(x);
    Row row = row_of(x, at.row);
    bool peak = at.inside && is_peak(row, at.i, rule.radius, rule.least * scale_at(scale, at, block));
    if (at.inside && !peak && rule.share < 1) peak = is_hidden_peak(row, at.i, rule, row_of(scale, at.row), block);
    mark[thread_number()] = peak;
}

INLINE void mark_crossings(Trace x, Span<bool> mark) {
    Place at = place_in(x);
    Row row = row_of(x, at.row);
    mark[thread_number()] = at.i < row.width - 1 && row[at.i] < 0 && row[at.i + 1] >= 0;
}

INLINE void place_marks(Trace x, double rate, Span<i64> marked, bool are_crossings, Points out) {
    i64 n = thread_number();
    if (n >= marked.size) return;
    int r = x.row_of_block[marked[n] / BLOCK], i = (int)marked[n] - x.starts[r];
    Row row = row_of(x, r);
    float value = are_crossings ? row[i + 1] - row[i] : row[i];
    float offset = are_crossings ? -row[i] / value : vertex(row, i);
    out.row[n] = r;
    out.time[n] = (float)((i + (double)offset) / rate);
    out.value[n] = value;
}

INLINE int nearest(Points at, i64 n, double rate) { return (int)(at.time[n] * rate + 0.5); }

INLINE void extremum(Trace x, double rate, Points at, int first, int last, bool opposite, Points out) {
    i64 n = thread_number();
    if (n >= at.row.size) return;
    Row row = row_of(x, at.row[n]);
    const int centre = nearest(at, n, rate), high = clamp(centre + last, 0, row.width - 1);
    const float sign = at.value[n] > 0 ? -1.0f : 1.0f;
    int best = clamp(centre + first, 0, row.width - 1);
    for (int i = best + 1; i <= high; i++)
        if (opposite ? sign * row[i] > sign * row[best] : fabsf(row[i]) > fabsf(row[best])) best = i;
    out.time[n] = (float)((best + (double)vertex(row, best)) / rate);
    out.value[n] = row[best];
}

INLINE void second_lobe(Trace x, double rate, Points at, int radius, Points out) {
    i64 n = thread_number();
    if (n >= at.row.size) return;
    Row row = row_of(x, at.row[n]);
    const int centre = nearest(at, n, rate), high = lesser(centre + radius, row.width - 2);
    int best = -1;
    float top = 0;
    for (int i = greater(centre - radius, 1); i <= high; i++) {
        const bool up = row[i] > 0, is_lobe = (row[i] > row[i - 1]) == up && (row[i] >= row[i + 1]) == up;
        if (is_lobe && (i < centre - 1 || i > centre + 1) && fabsf(row[i]) > top) best = i, top = fabsf(row[i]);
    }
    out.time[n] = best < 0 ? at.time[n] : (float)((best + (double)vertex(row, best)) / rate);
    out.value[n] = best < 0 ? 0.0f : row[best];
}

INLINE void gather(Trace x, double rate, Points at, int shift, Span<float> out) {
    i64 n = thread_number();
    if (n >= at.row.size) return;
    Row row = row_of(x, at.row[n]);
    out[n] = row[clamp(nearest(at, n, rate) + shift, 0, row.width - 1)];
}

#define PATCH_THREADS 8  // for each point

INLINE void patches(Trace x, double rate, Points at, Patching patch, Table<float> out) {
    i64 n = thread_number() / PATCH_THREADS;
    if (n >= at.row.size) return;
    Row row = row_of(x, at.row[n]);
    const double position = at.time[n] * rate + patch.first;
    const int start = (int)floor(position);
    const float gain = 1 / (patch.keeps_sign ? at.value[n] : fabsf(at.value[n]));
    const float late = (float)((position - start) * gain);
    for (int k = threadIdx.x % PATCH_THREADS; k < patch.size; k += PATCH_THREADS) {
        float v = (gain - late) * row.padded(start + k) + late * row.padded(start + k + 1);
        out[n][patch.column + k] = v / (1 + patch.squash * fabsf(v));
    }
}
