// The GPU side of lanes.cuh: a thread to an item. NVRTC has no standard headers, so none is used.
#pragma once

#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")

typedef real num;

INLINE num spread(real a) { return a; }
INLINE num pick(bool test, num yes, num no) { return test ? yes : no; }
INLINE bool anywhere(bool test) { return test; }
INLINE num root(num a) { return SINGLE ? sqrtf(a) : sqrt((double)a); }
INLINE real scalar_root(real a) { return root(a); }
INLINE num exponential(num a) { return SINGLE ? expf(a) : exp((double)a); }
INLINE num logarithm(num a) { return SINGLE ? logf(a) : log((double)a); }
INLINE num whole_part(num a) { return (real)(int)a; }

struct Gather {
  int where;
  INLINE Gather(num place, i64) : where((int)place) {}
  INLINE num between(const real* values, num share) const {
    return values[where] + share * (values[where + 1] - values[where]);
  }
};

INLINE i64 thread_number() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 thread_count() { return (i64)gridDim.x * blockDim.x; }

struct Lanes {
  i64 flat, row, col, cols, end;

  INLINE Lanes(i64 rows, i64 width) : cols(width), end(rows * width) { go(thread_number()); }
  INLINE void go(i64 item) { flat = item, row = item / cols, col = item - row * cols; }
  INLINE bool more() const { return flat < end; }
  INLINE void next() { go(flat + thread_count()); }

  INLINE num column() const { return (real)col; }
  INLINE num load(const real* from) const { return *from; }
  INLINE void store(real* to, num value) const { *to = value; }
  // The item `step` further along the row, or zero past the row's ends.
  INLINE num beside(const real* from, int step) const {
    return col + step >= 0 && col + step < cols ? from[step] : real(0);
  }
};

// Where a launch's sums go. `arrived` is zero between launches.
struct Sums {
  double* totals;     // [sum]
  double* shares;     // [sum, block]
  unsigned* arrived;  // [sum], the blocks that have left their share
};

// The total over a block of whole warps, in its first thread.
INLINE double block_total(double value) {
  __shared__ double of_warp[32];
  UNROLL for (int step = 16; step > 0; step /= 2) value += __shfl_down_sync(~0u, value, step);
  if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
  __syncthreads();
  if (threadIdx.x == 0) {
    for (unsigned warp = 1; warp < blockDim.x / 32; ++warp) value += of_warp[warp];
  }
  __syncthreads();
  return value;
}

// The last block to finish adds up every block's share. The order is fixed, so totals repeat exactly.
struct Sum {
  double total = 0;
  INLINE void add(const Lanes&, num value) { total += value; }

  // Every thread must call it.
  INLINE void report(const Sums& sums, int which) const {
    volatile double* shares = sums.shares + which * gridDim.x;
    const double share = block_total(total);
    bool last = false;
    if (threadIdx.x == 0) {
      shares[blockIdx.x] = share;
      __threadfence();  // the share must be seen before the arrival
      last = atomicInc(sums.arrived + which, gridDim.x - 1) == gridDim.x - 1;
      __threadfence();
    }
    if (!__syncthreads_or(last)) return;
    double all = 0;
    for (unsigned block = threadIdx.x; block < gridDim.x; block += blockDim.x) all += shares[block];
    all = block_total(all);
    if (threadIdx.x == 0) sums.totals[which] = all;
  }
};

#define KERNEL(...) \
  extern "C" __global__ void entry(i64 rows, i64 cols, Sums sums, __VA_ARGS__)
#define FOR_EACH(at) for (Lanes at(rows, cols); at.more(); at.next())
