// What a kernel is written against, so that one source serves a GPU and a CPU.
//
//   real          float or double, from -DREAL
//   num           one real on a GPU; a SIMD vector of them on a CPU (-DHOST_LANES)
//   KERNEL(...)   declares the entry point, whose work is a table of `rows` by `cols` items
//   FOR_EACH(at)  visits this thread's items; `at` loads and stores along a row
//   Sum           a total over all items, returned to the caller
//
// Kernels may branch on scalars and on anywhere(test), but must choose between nums with pick().
#pragma once

typedef REAL real;
typedef long long i64;
constexpr bool SINGLE = sizeof(real) == 4;
constexpr real TINY = SINGLE ? 1e-18 : 1e-150;     // its square is still a normal number
constexpr real EXP_FLOOR = SINGLE ? -50.0 : -300.0;  // keeps products clear of slow denormals

#ifdef HOST_LANES
#include "host_lanes.h"
#else
#include "device_lanes.cuh"
#endif

#define EACH(i, n) UNROLL for (int i = 0; i < (n); ++i)

INLINE num larger(num a, num b) { return pick(a > b, a, b); }
INLINE num smaller(num a, num b) { return pick(a < b, a, b); }
INLINE num at_least(num a, real b) { return larger(a, spread(b)); }
INLINE num at_most(num a, real b) { return smaller(a, spread(b)); }
INLINE num clamp(num a, real low, real high) { return at_most(at_least(a, low), high); }
INLINE num magnitude(num a) { return larger(a, -a); }
INLINE num power(num a, real p) { return exponential(clamp(p * logarithm(a), -80, 80)); }

// log(1 + a), accurate for small a too.
INLINE num log_one_plus(num a) {
  const num sum = a + real(1);
  return logarithm(sum) + (a - (sum - real(1))) / sum;
}
