// Runs CUDA kernel source on the CPU, one block at a time. A block's threads are fibres, or with
// -DREAL_THREADS operating-system threads, which is what the sanitizers understand.
#include <math.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

#define CHECK(condition) \
    if (count_step(), !(condition)) std::fprintf(stderr, "%s failed in %s\n", #condition, launched), std::abort()

struct Index { unsigned x; };
static Index gridDim;
static const char* launched;
inline double sinpi(double x) { return std::sin(M_PI * x); }
inline double cospi(double x) { return std::cos(M_PI * x); }
inline float __int_as_float(int bits) { float value; std::memcpy(&value, &bits, 4); return value; }

#ifdef REAL_THREADS
#include <pthread.h>
#include <thread>

static thread_local Index threadIdx, blockIdx;
static pthread_barrier_t barrier;
inline void __syncthreads() { pthread_barrier_wait(&barrier); }
inline void count_step() {}

inline void run_grid(unsigned blocks, unsigned threads, const std::function<void()>& kernel) {
    pthread_barrier_init(&barrier, nullptr, threads);
#ifdef __SANITIZE_THREAD__
    blocks = blocks < 2 ? blocks : 2;  // blocks run in turn, so more of them would show no other race
#endif
    std::vector<std::thread> block_threads;
    for (unsigned t = 0; t < threads; t++)
        block_threads.emplace_back([&, t] {
            for (threadIdx.x = t, blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) kernel(), __syncthreads();
        });
    for (auto& thread : block_threads) thread.join();
    pthread_barrier_destroy(&barrier);
}
#else
#include <setjmp.h>
#include <ucontext.h>

// Fibres are made once and then switched with _longjmp, which unlike swapcontext needs no system call.
static Index threadIdx, blockIdx;
static jmp_buf scheduler, fibres[1024];
static char stacks[1024][1 << 15];
static bool made[1024], finished[1024], on_fibre;
static const std::function<void()>* running;

// A step is one use of an array. `most_steps` is the count of the longest thread in the last launch.
static long long steps[1024], most_steps;
extern "C" long long longest_thread_steps() { return most_steps; }
inline void count_step() { steps[threadIdx.x]++; }

__attribute__((noinline)) static void __syncthreads() {
    if (!on_fibre) std::abort();  // thread 0 reached no barrier, so not all of the block reaches this one
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static void fibre_main() {
    for (;;) finished[threadIdx.x] = false, (*running)(), finished[threadIdx.x] = true, __syncthreads();
}

__attribute__((noinline)) static void resume(unsigned t) {
    threadIdx.x = t;
    if (_setjmp(scheduler)) return;
    if (made[t]) _longjmp(fibres[t], 1);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[t], context.uc_stack.ss_size = sizeof stacks[t], made[t] = true;
    makecontext(&context, fibre_main, 0);
    setcontext(&context);
}

inline void run_grid(unsigned blocks, unsigned threads, const std::function<void()>& kernel) {
    running = &kernel, most_steps = 0;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        on_fibre = true;
        resume(0);
        on_fibre = !finished[0];  // with no barrier, the other threads can be plain calls
        for (unsigned t = 1; t < threads; t++) on_fibre ? resume(t) : (threadIdx.x = t, kernel());
        while (on_fibre && !finished[0])
            for (unsigned t = 0; t < threads; t++)
                if (!finished[t]) resume(t);
        for (unsigned t = 0; t < threads; t++) most_steps = std::max(most_steps, std::exchange(steps[t], 0));
    }
}
#endif

// Imitates a warp shuffle. It uses barriers, so it serves only kernels whose whole block shuffles together.
inline float __shfl_xor_sync(unsigned, float value, int lane_mask) {
    static float lane_values[1024];
    lane_values[threadIdx.x] = value;
    __syncthreads();
    value = lane_values[threadIdx.x ^ lane_mask];
    __syncthreads();
    return value;
}

// Returns an argument's type as NumPy would write it, with a star for a pointer: "*f4 i8 f8 ".
template <class T>
const char* type_code() {
    using V = std::remove_cv_t<std::remove_pointer_t<T>>;
    char kind = std::is_same_v<V, bool> ? 'b' : std::is_floating_point_v<V> ? 'f' : std::is_signed_v<V> ? 'i' : 'u';
    static const char code[] = {std::is_pointer_v<T> ? '*' : ' ', kind, '0' + sizeof(V), ' ', 0};
    return code;
}

struct Kernel {
    std::string name, signature;
    void (*call)(void**);  // each entry points at one argument
};

template <class... A, size_t... I>
void unpack(void (*function)(A...), void** arguments, std::index_sequence<I...>) {
    function(*static_cast<A*>(arguments[I])...);
}

template <auto function, class... A>
Kernel describe(const char* name, void (*)(A...)) {
    std::string signature;
    for (const char* code : {type_code<A>()...}) signature += code;
    return {name, signature, [](void** arguments) { unpack(function, arguments, std::index_sequence_for<A...>{}); }};
}
