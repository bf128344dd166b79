// exp, log and sqrt on SIMD vectors, to within a few units in the last place, with no libm.
#pragma once

constexpr int MANTISSA = SINGLE ? 23 : 52;
constexpr real LN2_HIGH = 0.693359375;  // few bits, so its product with an exponent is exact
constexpr real LN2_LOW = -2.121944400546905827679e-4;
// Adding this rounds to a whole number, which then sits in the low bits.
constexpr real ROUNDER = SINGLE ? 12582912.0 : 6755399441055744.0;

constexpr real INVERSE_FACTORIALS[] = {
    1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800,
    1. / 39916800, 1. / 479001600};

// In place, for arguments whose result is a normal number. The steps of the N are interleaved.
template <int N>
INLINE void exponentials(num (&a)[N]) {
  constexpr int LAST = SINGLE ? 6 : 12;
  num shifted[N], series[N];
  UNROLL for (int i = 0; i < N; ++i) shifted[i] = a[i] * real(1.4426950408889634) + ROUNDER;
  UNROLL for (int i = 0; i < N; ++i) {
    const num n = shifted[i] - ROUNDER;
    a[i] = a[i] - n * LN2_HIGH - n * LN2_LOW, series[i] = spread(INVERSE_FACTORIALS[LAST]);
  }
  UNROLL for (int k = LAST - 1; k >= 0; --k) {
    UNROLL for (int i = 0; i < N; ++i) series[i] = series[i] * a[i] + INVERSE_FACTORIALS[k];
  }
  UNROLL for (int i = 0; i < N; ++i) a[i] = (num)((bits)series[i] + ((bits)shifted[i] << MANTISSA));
}

INLINE num exponential(num a) {
  num one[1] = {a};
  exponentials(one);
  return one[0];
}

// For positive normal numbers: a = 2^n f with f near 1, and log f = 2 atanh((f - 1) / (f + 1)).
INLINE num logarithm(num a) {
  const bits n = ((bits)a - (bits)spread(0.7071067811865476)) >> MANTISSA;
  const num f = (num)((bits)a - (n << MANTISSA));
  const num s = (f - real(1)) / (f + real(1));
  constexpr int TERMS = SINGLE ? 5 : 11;
  num series = spread(0);
  UNROLL for (int k = TERMS - 1; k >= 0; --k) series = series * (s * s) + real(2.0 / (2 * k + 1));
  const num exponent = (num)(n + (bits)spread(ROUNDER)) - ROUNDER;
  return exponent * LN2_HIGH + (s * series + exponent * LN2_LOW);
}

INLINE num root(num a) {
  num out;
  for (int i = 0; i < WIDTH; ++i) out[i] = SINGLE ? __builtin_sqrtf(a[i]) : __builtin_sqrt(a[i]);
  return out;
}
INLINE real scalar_root(real a) { return __builtin_sqrt(a); }
