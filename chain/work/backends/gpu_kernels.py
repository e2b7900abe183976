"""The CUDA source that updates the residual and packs the message map.

One thread handles one entry, and none waits for another: a prefix sum between the two kernels gives the
order. So the same source also builds as host code, where the tests run its threads one after another.
"""

OPTIONS = ("--fmad=false",)
THREADS_PER_BLOCK = 256

SOURCE = r"""
#ifdef __CUDA_ARCH__
// CuPy always adds -ftz=true, which would flush subnormal numbers even in __fadd_rn. It leaves PTX alone.
static __device__ float multiply(float a, float b) {
    float product;
    asm("mul.rn.f32 %0, %1, %2;" : "=f"(product) : "f"(a), "f"(b));
    return product;
}

static __device__ float add(float a, float b) {
    float sum;
    asm("add.rn.f32 %0, %1, %2;" : "=f"(sum) : "f"(a), "f"(b));
    return sum;
}
#else
static float multiply(float a, float b) { return a * b; }
static float add(float a, float b) { return a + b; }
#endif

extern "C" __global__ void accumulate(
    float* residual, const float* direction, int* crossed, float multiplier, float tau, int count
) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= count) return;
    const float value = add(residual[index], multiply(direction[index], multiplier));
    residual[index] = value;
    crossed[index] = value > tau || value < -tau;
}

// `ranks` is the running sum of `crossed`.
extern "C" __global__ void pack(
    float* residual, const int* crossed, const int* ranks, unsigned int* entries, float tau, int count
) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= count || !crossed[index]) return;
    const bool is_positive = residual[index] > 0.0f;
    residual[index] = add(residual[index], is_positive ? -tau : tau);
    entries[ranks[index] - 1] = (unsigned int)index | (is_positive ? 0x80000000u : 0u);
}
"""
