// Kernels that turn one trace into another. `Backend` in base.py defines what each computes.

#define TINY 1e-30f

__device__ inline float difference(const short* x, i64 i) {
    return i > 0 && x[i] != -32768 && x[i - 1] != -32768 ? (float)x[i] - (float)x[i - 1] : 0.0f;
}

__device__ inline float difference(const float* x, i64 i) {
    float step = i > 0 ? x[i] - x[i - 1] : 0.0f;
    return fabsf(step) <= 3.4028234e38f ? step : 0.0f;
}

// On a live signal this ends at its first look.
template <class T>
__device__ bool flat_beside(const T* x, i64 width, i64 i, i64 direction, i64 flat) {
    for (i64 k = 1; k <= flat; k++) {
        i64 j = i + direction * k;
        if (j < 0 || j >= width || difference(x, j) != 0) return false;
    }
    return true;
}

template <class T>
__device__ void slope(const T* x, i64 rows, i64 width, i64 flat, float* out) {
    i64 n = thread_number(), i = n % width;
    if (n >= rows * width) return;
    const T* row = x + (n - i);
    float d = difference(row, i);
    bool jump = d != 0 && (flat_beside(row, width, i, -1, flat) || flat_beside(row, width, i, 1, flat));
    out[n] = jump ? 0.0f : d;
}

KERNEL slope_int16(const short* x, i64 rows, i64 width, i64 flat, float* out) {
    slope(x, rows, width, flat, out);
}

KERNEL slope_float32(const float* x, i64 rows, i64 width, i64 flat, float* out) {
    slope(x, rows, width, flat, out);
}

KERNEL resample(const float* x, i64 rows, i64 width, const float* table, i64 taps, i64 phase_bits, i64 step,
                i64 lead, i64 square, i64 out_width, float* out) {
    i64 n = thread_number();
    if (n >= rows * out_width) return;
    i64 position = n % out_width * step + (1LL << (31 - phase_bits)), first = (position >> 32) - lead;
    const float* weights = table + (position >> (32 - phase_bits) & ((1LL << phase_bits) - 1)) * taps;
    const float* row = x + n / out_width * width;
    float sum = 0;
    for (i64 k = 0; k < taps; k++) {
        float v = sample(row, first + k, width);
        sum += weights[k] * (square ? v * v : v);
    }
    out[n] = sum;
}

// Squares, smooths and sums a bank's outputs y (rows, filters, size) in one pass, and adds that to `out`.
// A block makes BLOCK outputs of one row, and brings the squares that they share through shared memory.
KERNEL bank_sum(const float* y, i64 filters, i64 size, const i64* widths, i64 width, float* out) {
    __shared__ float squares[BLOCK];
    i64 tiles = (width + BLOCK - 1) / BLOCK, r = blockIdx.x / tiles, first = blockIdx.x % tiles * BLOCK;
    i64 i = first + threadIdx.x;
    float total = 0;
    for (i64 q = 0; q < filters; q++) {
        i64 ahead = widths[q] / 2, behind = widths[q] - 1 - ahead;
        float sum = 0;
        for (i64 start = first - behind; start < first + BLOCK + ahead; start += BLOCK) {
            float v = sample(y + (r * filters + q) * size, start + threadIdx.x, width);
            squares[threadIdx.x] = v * v;
            __syncthreads();
            i64 stop = clamp(i + ahead + 1 - start, 0, BLOCK);
            for (i64 k = clamp(i - behind - start, 0, BLOCK); k < stop; k++) sum += squares[k];
            __syncthreads();
        }
        total += sum / sqrtf((float)widths[q]);
    }
    if (i < width) out[r * width + i] += total;
}

// out[r, b] is the largest magnitude from b * step - before up to, not including, b * step + after.
KERNEL window_peak(const float* x, i64 rows, i64 width, i64 step, i64 before, i64 after, i64 count, float* out) {
    i64 n = thread_number(), centre = n % count * step;
    if (n >= rows * count) return;
    float top = 0;
    for (i64 i = clamp(centre - before, 0, width); i < clamp(centre + after, 0, width); i++)
        top = fmaxf(top, fabsf(x[n / count * width + i]));
    out[n] = top;
}

KERNEL shannon(const float* x, i64 rows, i64 width, const float* scale, i64 blocks, i64 block, float* out) {
    i64 n = thread_number();
    if (n >= rows * width) return;
    float a = x[n] / fmaxf(scale[n / width * blocks + n % width / block], TINY);
    float power = fmaxf(a * a, TINY);
    out[n] = -power * logf(power);
}

// The guided filter's two passes. A thread slides its window over `run` samples, at least a window's worth,
// so the cost per sample does not grow with the radius.
KERNEL guided_fit(const float* x, i64 rows, i64 width, i64 radius, i64 run, const float* scale, i64 blocks,
                  i64 block, double epsilon, float* a, float* b) {
    i64 runs = (width + run - 1) / run, r = thread_number() / runs, first = thread_number() % runs * run;
    if (r >= rows) return;
    double sum = 0, squares = 0, span = 2 * radius + 1;
    for (i64 i = first - 2 * radius; i < first + run && i < width; i++) {
        double in = sample(x + r * width, i + radius, width);
        double gone = i > first ? sample(x + r * width, i - radius - 1, width) : 0;
        sum += in - gone;
        squares += in * in - gone * gone;
        if (i < first) continue;
        double mean = sum / span, variance = fmax(squares / span - mean * mean, 0.0);
        double peak = scale[r * blocks + i / block];
        double gain = variance / (variance + fmax(epsilon * peak * peak, (double)TINY));  // Jain et al., eq. 33
        a[r * width + i] = (float)gain;
        b[r * width + i] = (float)(mean - gain * mean);
    }
}

KERNEL guided_apply(const float* x, i64 rows, i64 width, i64 radius, i64 run, const float* a, const float* b,
                    float* out) {
    i64 runs = (width + run - 1) / run, r = thread_number() / runs, first = thread_number() % runs * run;
    if (r >= rows) return;
    double sum_a = 0, sum_b = 0;
    for (i64 i = first - 2 * radius; i < first + run && i < width; i++) {
        sum_a += sample(a + r * width, i + radius, width);
        sum_b += sample(b + r * width, i + radius, width);
        if (i < first) continue;
        out[r * width + i] = (float)((sum_a * x[r * width + i] + sum_b) / (2 * radius + 1));  // eq. 34
        sum_a -= sample(a + r * width, i - radius, width);
        sum_b -= sample(b + r * width, i - radius, width);
    }
}
