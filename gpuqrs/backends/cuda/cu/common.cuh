// The types, macros and functions that precede every module, whether hand-written or translated from Python.
typedef long long i64;
typedef unsigned long long u64;

#define BLOCK 256  // threads in each block of every launch
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)
#define INLINE __device__ __forceinline__
#define INFINITE ((double)__int_as_float(0x7f800000))
#define NOT_A_NUMBER ((double)__int_as_float(0x7fc00000))
#ifndef CHECK
#define CHECK(condition)  // an assertion, which only the tests' CUDA double defines
#endif

// Returns this thread's index in the whole launch.
INLINE i64 thread_number() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }

// Grid-stride loops over `count` items, with an item for each thread or for each block.
#define EACH_THREAD(n, count) for (i64 n = thread_number(); n < count; n += (i64)gridDim.x * BLOCK)
#define EACH_BLOCK(n, count) for (i64 n = blockIdx.x; n < count; n += gridDim.x)

// Python's min, max and abs, and the like, for any number type.
template <class T> INLINE T lesser(T a, T b) { return b < a ? b : a; }
template <class T> INLINE T greater(T a, T b) { return b > a ? b : a; }
template <class T> INLINE T clamp(T value, T low, T high) { return lesser(greater(value, low), high); }
template <class T> INLINE T magnitude(T a) { return a < 0 ? -a : a; }
INLINE float magnitude(float a) { return fabsf(a); }
INLINE double magnitude(double a) { return fabs(a); }
template <class T> INLINE T squared(T a) { return a * a; }
template <class T> INLINE bool is_nan(T a) { return a != a; }
template <class T> INLINE bool is_finite(T a) { return magnitude(a) < (T)INFINITE; }

// Python's % and //: the remainder has the divisor's sign. As in NumPy, an integer divided by zero gives zero.
INLINE i64 floor_remainder(i64 a, i64 b) {
    const i64 remainder = b ? a % b : 0;
    return remainder && (remainder < 0) != (b < 0) ? remainder + b : remainder;
}

INLINE i64 floor_divide(i64 a, i64 b) { return b ? a / b - (a % b && (a < 0) != (b < 0)) : 0; }

// The same two operators for floating-point numbers.
template <class Real>
INLINE Real floor_remainder(Real a, Real b) {
    const Real remainder = fmod(a, b);
    if (remainder == 0) return copysign(remainder, b);
    return (remainder < 0) != (b < 0) ? remainder + b : remainder;
}

template <class Real>
INLINE Real floor_divide(Real a, Real b) {
    if (b == 0) return a / b;
    const Real remainder = fmod(a, b);
    const Real quotient = (a - remainder) / b - (remainder != 0 && (remainder < 0) != (b < 0));  // nearly whole
    if (quotient == 0) return copysign(quotient, a / b);
    const Real whole = floor(quotient);
    return quotient - whole > (Real)0.5 ? whole + 1 : whole;
}

// A view of a one-dimensional array.
template <class T>
struct Span {
    T* data;
    i64 size;

    INLINE T& operator[](i64 i) const {
        CHECK(0 <= i && i < size);
        return data[i];
    }

    // As in Python, a slice ends at the span's end at the latest.
    INLINE Span slice(i64 start, i64 stop) const {
        CHECK(0 <= start && start <= lesser(stop, size));
        return {data + start, lesser(stop, size) - start};
    }

    INLINE Span slice(i64 start) const { return slice(start, size); }
};

// A view of a C-contiguous two-dimensional array.
template <class T>
struct Table {
    T* data;
    i64 rows, columns;

    INLINE Span<T> operator[](i64 row) const {
        CHECK(0 <= row && row < rows);
        return {data + row * columns, columns};
    }
};

// The rest of this file is the CUDA side of the functions in gpuqrs/kernels/library.py. This one returns the dot
// product of the first `count` items of two int8 arrays.
template <class Bytes>
INLINE int dot_int8(Bytes left, Bytes right, i64 count) {
    CHECK(count <= 16 && left.size >= 16 && right.size >= 16);
    int total = 0;
    for (int k = 0; k < count; k++) total += left[k] * right[k];
    return total;
}

// Returns the dot product of the first `count` items.
INLINE float simd_dot(Span<float> left, Span<float> right, int count) {
    float total = 0;
    for (int k = 0; k < count; k++) total += left[k] * right[k];
    return total;
}

// Returns the largest of the first `count` items.
INLINE float simd_max(Span<float> values, int count) {
    float largest = values[0];
    for (int k = 1; k < count; k++) largest = greater(largest, values[k]);
    return largest;
}

// Adds `factor` times each of the first `count` values to `out`.
INLINE void simd_add_scaled(Span<float> out, Span<float> values, float factor, int count) {
    for (int k = 0; k < count; k++) out[k] += factor * values[k];
}

// Writes the indices of the values that exceed `threshold` into `out`, and returns their number.
INLINE i64 indices_above(Span<float> values, float threshold, Span<int> out) {
    CHECK(out.size >= values.size);
    i64 count = 0;
    for (i64 i = 0; i < values.size; i++)
        if (values[i] > threshold) out[count++] = (int)i;
    return count;
}
