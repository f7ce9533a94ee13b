// Kernels for the networks and the filter design cost: small matrix products, each fused with what follows it.

#define ACTIVATION_SLOTS 368  // floats for a layer's inputs and outputs, which take the two ends of a row in turn
#define NETWORK_ROWS 32       // rows for each block, whose activations never leave shared memory
#define COLUMN_THREADS 16     // threads that share a row: one for each neuron of a group

// Evaluates a network on the rows `row_indices` of `inputs`, and writes its leading outputs to the rows `targets` of
// `out`. An empty list stands for all rows. A block takes NETWORK_ROWS rows, and each thread computes one neuron of
// every group for two of them, `upper` and `lower`.
INLINE void network(
    Table<float> inputs, Span<i64> row_indices, NetworkLayers layers, Span<int> targets, Table<float> out
) {
    const i64 count = targets.size ? targets.size : out.rows;
    const Span<int> widths = layers.widths;
    __shared__ float activations[NETWORK_ROWS][ACTIVATION_SLOTS + 1];
    const i64 first = (i64)blockIdx.x * NETWORK_ROWS;
    const int lane = threadIdx.x % COLUMN_THREADS;
    const int upper = threadIdx.x / COLUMN_THREADS, lower = upper + NETWORK_ROWS / 2;
    for (int r = upper; r < NETWORK_ROWS; r += NETWORK_ROWS / 2)
        for (int k = lane; k < widths[0]; k += COLUMN_THREADS)
            activations[r][k] =
                first + r < count ? inputs[row_indices.size ? row_indices[first + r] : first + r][k] : 0.0f;
    const float* matrix = layers.weights.data;
    int input_start = 0, group = 0;
    for (int layer = 1; layer < widths.size; layer++) {
        __syncthreads();
        const int depth = widths[layer - 1], width = widths[layer];
        const int output_start = layer % 2 ? ACTIVATION_SLOTS - width : 0;
        const float floor_value = layer + 1 < widths.size ? 0.0f : -(float)INFINITE;
        for (int j = lane; j < width; j += COLUMN_THREADS, group++) {
            float upper_sum = matrix[depth * width + j], lower_sum = upper_sum;
            for (int k = layers.spans[group][0], stop = layers.spans[group][1]; k < stop; k++) {
                const float weight = matrix[k * width + j];
                upper_sum += activations[upper][input_start + k] * weight;
                lower_sum += activations[lower][input_start + k] * weight;
            }
            activations[upper][output_start + j] = fmaxf(upper_sum, floor_value);
            activations[lower][output_start + j] = fmaxf(lower_sum, floor_value);
        }
        matrix += (depth + 1) * width;
        input_start = output_start;
    }
    for (int r = upper; r < NETWORK_ROWS && first + r < count; r += NETWORK_ROWS / 2)
        for (int j = lane; j < out.columns; j += COLUMN_THREADS)
            out[targets.size ? targets[first + r] : first + r][j] = activations[r][input_start + j];
}

#define WARP 32
#define FREQUENCIES_PER_THREAD 8  // of the folded grid
#define MAX_TERMS 64              // enough for a filter of order 126

// Writes the filter design cost of each row of `positions`; see `CosineFit` in base.py. Each individual has a warp, so
// that 50 runs of 50 make 313 blocks. Its coefficients lie in shared memory, and the sums over even and odd terms in
// registers. Their sum is the response at a frequency (`low`), and their difference that at its mirror image (`high`).
INLINE void cosine_cost(
    Table<double> positions, Table<float> basis, Span<float> target, double weight, Span<double> costs
) {
    __shared__ float coefficients[BLOCK / WARP][MAX_TERMS];
    const i64 individual = thread_number() / WARP;
    const int lane = threadIdx.x % WARP, terms = (int)basis.rows, half = WARP * FREQUENCIES_PER_THREAD;
    CHECK(basis.columns == half && terms <= MAX_TERMS);
    float* row_coefficients = coefficients[threadIdx.x / WARP];
#pragma unroll 1
    for (int term = lane; term < terms; term += WARP)
        row_coefficients[term] =
            individual < positions.rows && term < positions.columns ? (float)positions[individual][term] : 0.0f;
    __syncthreads();

    float even[FREQUENCIES_PER_THREAD] = {}, odd[FREQUENCIES_PER_THREAD] = {};
#pragma unroll 1
    for (int term = 0; term < terms; term += 2) {
        const float* column = basis.data + term * half + lane;
#pragma unroll
        for (int k = 0; k < FREQUENCIES_PER_THREAD; k++) {
            even[k] += row_coefficients[term] * column[k * WARP];
            odd[k] += row_coefficients[term + 1] * column[half + k * WARP];
        }
    }
    float max_error = 0, squared_errors = 0, negatives = 0;
#pragma unroll
    for (int k = 0; k < FREQUENCIES_PER_THREAD; k++) {
        const float low = even[k] + odd[k], high = even[k] - odd[k];
        const float low_error = fabsf(low) - target[k * WARP + lane];
        const float high_error = fabsf(high) - target[half + k * WARP + lane];
        max_error = fmaxf(max_error, fmaxf(fabsf(low_error), fabsf(high_error)));
        squared_errors += low_error * low_error + high_error * high_error;
        negatives += (low < 0) + (high < 0);
    }
#pragma unroll
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        max_error = fmaxf(max_error, __shfl_xor_sync(~0u, max_error, distance));
        squared_errors += __shfl_xor_sync(~0u, squared_errors, distance);
        negatives += __shfl_xor_sync(~0u, negatives, distance);
    }
    if (lane == 0 && individual < costs.size)
        costs[individual] = weight * max_error + (1 - weight) * squared_errors + weight * 3.141592653589793 * negatives;
}
