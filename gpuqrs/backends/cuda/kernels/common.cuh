// Put in front of every kernel file. Scalars arrive as 64-bit integers or doubles, and indices are 64-bit.
typedef long long i64;
typedef unsigned long long u64;

#define BLOCK 256  // threads in every launch
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)

__device__ inline i64 thread_number() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }

__device__ inline i64 clamp(i64 value, i64 low, i64 high) {
    return value < low ? low : value > high ? high : value;
}

// Samples outside a row are zero.
__device__ inline float sample(const float* row, i64 i, i64 width) {
    return i >= 0 && i < width ? row[i] : 0.0f;
}
