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

// Each thread writes its own share and the caller adds them, so totals repeat exactly.
struct Sum {
  double total = 0;
  INLINE void add(const Lanes&, num value) { total += value; }
  INLINE void report(double* sums, int which) const {
    sums[which * thread_count() + thread_number()] = total;
  }
};

#define KERNEL(...) \
  extern "C" __global__ void entry(i64 rows, i64 cols, double* sums, __VA_ARGS__)
#define FOR_EACH(at) for (Lanes at(rows, cols); at.more(); at.next())
