// The networks and the filter design cost: small matrix products, each fused with what follows it.

#define ROOM 368         // for a layer's inputs and outputs, which take the two ends of a row in turn
#define NETWORK_ROWS 32  // for each block, whose activations never leave shared memory
#define COLUMN_THREADS 16  // one for each neuron of a group

// Without `chosen`, every row is.
INLINE void network(Table<float> inputs, Span<i64> chosen, Layers layers, Table<float> out) {
    const Span<int> widths = layers.widths;
    __shared__ float active[NETWORK_ROWS][ROOM + 1];
    const i64 first = (i64)blockIdx.x * NETWORK_ROWS;
    const int lane = threadIdx.x % COLUMN_THREADS, upper = threadIdx.x / COLUMN_THREADS, lower = upper + NETWORK_ROWS / 2;
    for (int r = upper; r < NETWORK_ROWS; r += NETWORK_ROWS / 2)
        for (int k = lane; k < widths[0]; k += COLUMN_THREADS)
            active[r][k] = first + r < out.rows ? inputs[chosen.size ? chosen[first + r] : first + r][k] : 0.0f;
    const float* matrix = layers.weights.data;
    int from = 0, group = 0;
    for (int layer = 1; layer < widths.size; layer++) {
        __syncthreads();
        const int depth = widths[layer - 1], width = widths[layer], to = layer % 2 ? ROOM - width : 0;
        const float least = layer + 1 < widths.size ? 0.0f : -(float)INFINITE;
        for (int j = lane; j < width; j += COLUMN_THREADS, group++) {
            float a = matrix[depth * width + j], b = a;
            for (int k = layers.spans[group][0], stop = layers.spans[group][1]; k < stop; k++) {
                const float weight = matrix[k * width + j];
                a += active[upper][from + k] * weight;
                b += active[lower][from + k] * weight;
            }
            active[upper][to + j] = fmaxf(a, least);
            active[lower][to + j] = fmaxf(b, least);
        }
        matrix += (depth + 1) * width;
        from = to;
    }
    for (int r = upper; r < NETWORK_ROWS && first + r < out.rows; r += NETWORK_ROWS / 2)
        for (int j = lane; j < out.columns; j += COLUMN_THREADS) out[first + r][j] = active[r][from + j];
}

#define WARP 32
#define POINTS 8       // of the folded grid, for each thread
#define MOST_TERMS 64  // an order of 126

// A warp for each individual, so that 50 runs of 50 make 313 blocks. Its coefficients lie in shared memory, and
// the sums over even and odd terms in registers.
INLINE void cosine_cost(Table<double> positions, Table<float> basis, Span<float> target, double weight, Span<double> costs) {
    __shared__ float coefficients[BLOCK / WARP][MOST_TERMS];
    const i64 individual = thread_number() / WARP;
    const int lane = threadIdx.x % WARP, terms = (int)basis.rows, half = WARP * POINTS;
    CHECK(basis.columns == half && terms <= MOST_TERMS);
    float* h = coefficients[threadIdx.x / WARP];
#pragma unroll 1
    for (int d = lane; d < terms; d += WARP)
        h[d] = individual < positions.rows && d < positions.columns ? (float)positions[individual][d] : 0.0f;
    __syncthreads();

    float even[POINTS] = {}, odd[POINTS] = {};
#pragma unroll 1
    for (int d = 0; d < terms; d += 2) {
        const float* own = basis.data + d * half + lane;
#pragma unroll
        for (int k = 0; k < POINTS; k++) {
            even[k] += h[d] * own[k * WARP];
            odd[k] += h[d + 1] * own[half + k * WARP];
        }
    }
    float worst = 0, squares = 0, negative = 0;
#pragma unroll
    for (int k = 0; k < POINTS; k++) {
        const float low = even[k] + odd[k], high = even[k] - odd[k];
        const float a = fabsf(low) - target[k * WARP + lane], b = fabsf(high) - target[half + k * WARP + lane];
        worst = fmaxf(worst, fmaxf(fabsf(a), fabsf(b)));
        squares += a * a + b * b;
        negative += (low < 0) + (high < 0);
    }
#pragma unroll
    for (int apart = WARP / 2; apart > 0; apart /= 2) {
        worst = fmaxf(worst, __shfl_xor_sync(~0u, worst, apart));
        squares += __shfl_xor_sync(~0u, squares, apart);
        negative += __shfl_xor_sync(~0u, negative, apart);
    }
    if (lane == 0 && individual < costs.size)
        costs[individual] = weight * worst + (1 - weight) * squares + weight * 3.141592653589793 * negative;
}
