// Rows of a trace. Each begins at a multiple of BLOCK, so a block works within one row and finds it by look-up.
// Indices within a trace fit 32 bits.

#define TINY 1e-30f

struct Row {
    float* data;
    int width;

    INLINE float& operator[](int i) const {
        CHECK(0 <= i && i < width);
        return data[i];
    }

    // Samples outside a row are zero.
    INLINE float padded(int i) const { return i >= 0 && i < width ? data[i] : 0.0f; }
};

INLINE Row row_of(Trace x, int row) { return {x.data.data + x.starts[row], x.widths[row]}; }

// This thread's sample, in a launch with a thread for each of a trace's.
struct Place {
    int row, i;
    bool inside;
};

INLINE Place place_in(Trace x) {
    int row = x.row_of_block[blockIdx.x], i = (int)(blockIdx.x * BLOCK + threadIdx.x) - x.starts[row];
    return {row, i, i < x.widths[row]};
}

INLINE float scale_at(Trace scale, Place at, int block) { return row_of(scale, at.row)[(unsigned)at.i / block]; }
