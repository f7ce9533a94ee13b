// Kernels that find points in a trace or work on each point. `Backend` in base.py defines what each computes.

// Offset of the parabola's vertex, or 0 where sample i is no extremum.
__device__ float vertex(const float* row, i64 i, i64 width) {
    if (i <= 0 || i >= width - 1) return 0;
    float left = row[i - 1], middle = row[i], right = row[i + 1], curvature = left - middle - middle + right;
    if (curvature == 0 || (middle > left) != (middle >= right)) return 0;
    return 0.5f * (left - right) / curvature;
}

// The threshold and the test against the neighbours, which most samples fail at the first of them.
KERNEL mark_peaks(const float* x, i64 rows, i64 width, i64 radius, const float* scale, i64 blocks, i64 block,
                  double least, bool* mark) {
    i64 n = thread_number(), i = n % width;
    if (n >= rows * width) return;
    float here = fabsf(x[n]);
    bool peak = here > (float)least * scale[n / width * blocks + i / block];
    for (i64 k = 1; peak && k <= radius; k++)
        peak = here > fabsf(sample(x + (n - i), i - k, width)) && here >= fabsf(sample(x + (n - i), i + k, width));
    mark[n] = peak;
}

KERNEL mark_crossings(const float* x, i64 rows, i64 width, bool* mark) {
    i64 n = thread_number();
    if (n < rows * width) mark[n] = n % width < width - 1 && x[n] < 0 && x[n + 1] >= 0;
}

KERNEL place_marks(const float* x, i64 width, double rate, const i64* index, i64 count, i64 crossing, int* row,
                   float* time, float* value) {
    i64 n = thread_number();
    if (n >= count) return;
    i64 at = index[n], i = at % width;
    row[n] = (int)(at / width);
    value[n] = crossing ? x[at + 1] - x[at] : x[at];
    float offset = crossing ? -x[at] / value[n] : vertex(x + (at - i), i, width);
    time[n] = (float)((i + (double)offset) / rate);
}

KERNEL extremum(const float* x, i64 width, double rate, const int* row, const float* near, const float* polarity,
                i64 count, i64 first, i64 last, i64 opposite, float* time, float* value) {
    i64 n = thread_number();
    if (n >= count) return;
    const float* line = x + row[n] * width;
    i64 centre = (i64)(near[n] * rate + 0.5), best = clamp(centre + first, 0, width - 1);
    float sign = polarity[n] > 0 ? -1.0f : 1.0f;
    for (i64 i = best + 1; i <= clamp(centre + last, 0, width - 1); i++)
        if (opposite ? sign * line[i] > sign * line[best] : fabsf(line[i]) > fabsf(line[best])) best = i;
    time[n] = (float)((best + (double)vertex(line, best, width)) / rate);
    value[n] = line[best];
}

KERNEL gather(const float* x, i64 width, double rate, const int* row, const float* time, i64 count, i64 shift,
              float* value) {
    i64 n = thread_number();
    if (n < count) value[n] = x[row[n] * width + clamp((i64)(time[n] * rate + 0.5) + shift, 0, width - 1)];
}

KERNEL patches(const float* x, i64 width, double rate, const int* row, const float* time, const float* gain,
               i64 count, double first, i64 length, double squash, i64 columns, i64 column, float* out) {
    i64 n = thread_number() / length, k = thread_number() % length;
    if (n >= count) return;
    double position = time[n] * rate + first, start = floor(position);
    const float* line = x + row[n] * width;
    float late = (float)((position - start) * gain[n]);
    float v = (gain[n] - late) * sample(line, (i64)start + k, width) + late * sample(line, (i64)start + k + 1, width);
    out[n * columns + column + k] = v / (1 + (float)squash * fabsf(v));
}
