// The prox of t^p and of log(1 + t^p) at p = 1/2, in a fixed number of steps.
//
// Write a minimiser above zero as sqrt(s) = (1 - d) sqrt(t). The cost is stationary where
//
//   d (1 - d/2) (1 - d) (1 - w d) = h,    h = tau phi'(t) / (2 t),
//
// with w = 0 for the first penalty and w = sqrt(t) / (1 + sqrt(t)) for the second. Such a point beats zero only if
// s > 2t/3, and there d is a simple root: the series for it is good to 0.003, and each of Halley's steps triples the
// digits. Anywhere else zero wins against whatever comes out, so the caller must compare the two.
#pragma once
#include "lanes.cuh"

constexpr real CUBIC_TERM = 3;    // of the series. Taylor's is under 2; this one stands in for the later terms too
constexpr real MOST_DROP = 0.25;  // no d above 1 - sqrt(2/3) beats zero
constexpr int HALLEY_STEPS = SINGLE ? 1 : 2;

// sqrt(s / t), which is 1 - d.
INLINE num root_ratio(num h, num w) {
  // The equation is d - c2 d^2 + c3 d^3 - c4 d^4 = h.
  const num c2 = real(1.5) + w, c3 = real(0.5) + real(1.5) * w, c4 = real(0.5) * w;
  const num z = c2 * h;
  num d = h + h * z * (real(1) + CUBIC_TERM * z);
  EACH(step, HALLEY_STEPS) {
    const num square = d * d;
    const num excess = d - h + square * (c3 * d - c2 - c4 * square);
    const num slope = real(1) - real(2) * c2 * d + square * (real(3) * c3 - real(4) * c4 * d);
    const num half_curvature = real(3) * c3 * d - c2 - real(6) * c4 * square;
    d -= excess * slope / (slope * slope - excess * half_curvature);
  }
  return real(1) - clamp(d, 0, MOST_DROP);  // which also replaces a NaN
}
