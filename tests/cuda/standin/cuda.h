// As much of CUDA C++ as the kernels use, for g++. scheduler.cpp runs the threads.

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__
#define __launch_bounds__(...)

struct Dim {
    unsigned x, y;
};
extern Dim threadIdx, blockIdx, blockDim, gridDim;

struct Launch {
    Dim grid, block;
    unsigned long shared_bytes, seed, count;
    char** arguments;
    unsigned long* sizes;
};

// Runs every thread of the grid through `body`. Returns what went wrong, or null.
const char* run_grid(const Launch& launch, void body(const Launch&));

void __syncthreads();
unsigned long exchange(unsigned mask, unsigned long word, unsigned lane);

template <class T>
T __shfl_sync(unsigned mask, T value, unsigned lane) {
    unsigned long word = 0;
    __builtin_memcpy(&word, &value, sizeof value);
    word = exchange(mask, word, lane);
    __builtin_memcpy(&value, &word, sizeof value);
    return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, unsigned distance) {
    return __shfl_sync(mask, value, (threadIdx.y * blockDim.x + threadIdx.x) % 32 ^ distance);
}

inline void __syncwarp() { exchange(0xffffffff, 0, 0); }

// Threads never interrupt each other here, so only the PTX can show that an addition is atomic.
inline double atomicAdd(double* sum, double x) {
    const double before = *sum;
    *sum += x;
    return before;
}

inline float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
inline double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }

inline float sqrt(float x) { return __builtin_sqrtf(x); }
inline double sqrt(double x) { return __builtin_sqrt(x); }

inline double __dadd_rn(double a, double b) { return a + b; }

inline long long llabs(long long x) { return x < 0 ? -x : x; }

template <class... Parameters>
const char* check_arguments(void (*)(Parameters...), const Launch& launch) {
    if (launch.count != sizeof...(Parameters)) return "wrong number of arguments";
    int i = 0;
    return ((launch.sizes[i++] == sizeof(Parameters)) && ...) ? nullptr : "an argument has the wrong size";
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), const Launch& launch) {
    struct InOrder {  // A braced list is evaluated from left to right; a call's arguments need not be.
        InOrder(void (*kernel)(Parameters...), Parameters... arguments) { kernel(arguments...); }
    };
    int i = 0;
    InOrder{kernel, *reinterpret_cast<Parameters*>(launch.arguments[i++])...};
}

template <auto kernel>
const char* emulate(const Launch& launch) {
    if (const char* error = check_arguments(kernel, launch)) return error;
    return run_grid(launch, [](const Launch& launch) { call(kernel, launch); });
}
