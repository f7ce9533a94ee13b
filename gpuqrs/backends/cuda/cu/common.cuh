// Put in front of every module.
typedef long long i64;
typedef unsigned long long u64;

#define BLOCK 256  // threads in every launch
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)
#define INLINE __device__ __forceinline__
#define INFINITE ((double)__int_as_float(0x7f800000))
#define NOT_A_NUMBER ((double)__int_as_float(0x7fc00000))
#ifndef CHECK
#define CHECK(condition)  // the test double defines it
#endif

INLINE i64 thread_number() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }

#define EACH_THREAD(n, count) for (i64 n = thread_number(); n < count; n += (i64)gridDim.x * BLOCK)
#define EACH_BLOCK(n, count) for (i64 n = blockIdx.x; n < count; n += gridDim.x)

template <class T> INLINE T lesser(T a, T b) { return b < a ? b : a; }
template <class T> INLINE T greater(T a, T b) { return b > a ? b : a; }
template <class T> INLINE T clamp(T value, T low, T high) { return lesser(greater(value, low), high); }
template <class T> INLINE T magnitude(T a) { return a < 0 ? -a : a; }
template <class T> INLINE T squared(T a) { return a * a; }
template <class T> INLINE bool is_nan(T a) { return a != a; }
template <class T> INLINE bool is_finite(T a) { return magnitude(a) < (T)INFINITE; }

// As in Python, for a positive divisor.
INLINE i64 floor_divide(i64 a, i64 b) { return a / b - (a % b < 0); }
INLINE i64 floor_remainder(i64 a, i64 b) { return a % b < 0 ? a % b + b : a % b; }

template <class T>
struct Span {
    T* data;
    i64 size;

    INLINE T& operator[](i64 i) const {
        CHECK(0 <= i && i < size);
        return data[i];
    }

    INLINE Span slice(i64 start, i64 stop) const {
        CHECK(0 <= start && start <= stop && stop <= size);
        return {data + start, stop - start};
    }
};

template <class T>
struct Table {
    T* data;
    i64 rows, columns;

    INLINE Span<T> operator[](i64 row) const {
        CHECK(0 <= row && row < rows);
        return {data + row * columns, columns};
    }
};

template <class Bytes>
INLINE int dot_of_bytes(Bytes a, Bytes b, i64 count) {
    CHECK(count <= 16 && a.size >= 16 && b.size >= 16);
    int total = 0;
    for (int k = 0; k < count; k++) total += a[k] * b[k];
    return total;
}

INLINE float dot_of_bunches(Span<float> a, Span<float> b, int count) {
    float total = 0;
    for (int k = 0; k < count; k++) total += a[k] * b[k];
    return total;
}

INLINE float top_of_bunch(Span<float> values, int count) {
    float top = values[0];
    for (int k = 1; k < count; k++) top = greater(top, values[k]);
    return top;
}

INLINE void add_to_bunch(Span<float> out, Span<float> values, float factor, int count) {
    for (int k = 0; k < count; k++) out[k] += factor * values[k];
}

INLINE i64 list_above(Span<float> values, float least, Span<int> out) {
    CHECK(out.size >= values.size);
    i64 count = 0;
    for (i64 i = 0; i < values.size; i++)
        if (values[i] > least) out[count++] = (int)i;
    return count;
}
