// Access to the rows of a trace. Each row begins at a multiple of BLOCK, so a CUDA block works within one row, and
// looks up which. Indices within a trace fit 32 bits.

#define TINY 1e-30f  // keeps divisors and the arguments of logarithms above zero

// A view of one row of a trace.
struct Row {
    float* data;
    int width;

    INLINE float& operator[](int i) const {
        CHECK(0 <= i && i < width);
        return data[i];
    }

    // Returns sample i, or zero if it is outside the row.
    INLINE float padded(int i) const { return i >= 0 && i < width ? data[i] : 0.0f; }
};

// Returns a view of one of the rows of a trace.
INLINE Row row_of(Trace x, int row) { return {x.data.data + x.starts[row], x.widths[row]}; }

// The row and index of a thread's sample, in a launch with a thread for each sample of a trace. `inside` is false in
// the padding after a row's end.
struct ThreadSample {
    int row, i;
    bool inside;
};

// Returns the sample of a trace that this thread works on.
INLINE ThreadSample thread_sample(Trace x) {
    int row = x.row_of_block[blockIdx.x], i = (int)(blockIdx.x * BLOCK + threadIdx.x) - x.starts[row];
    return {row, i, i < x.widths[row]};
}

// Returns the local scale at a sample, where `scale` has one value for every `block_samples` samples.
INLINE float scale_at(Trace scale, ThreadSample here, int block_samples) {
    return row_of(scale, here.row)[(unsigned)here.i / block_samples];
}
