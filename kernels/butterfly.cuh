// Complex numbers, and the short Fourier transforms from which long ones are made.
#pragma once
#include "lanes.cuh"

struct alignas(2 * sizeof(num)) Complex {
  num re, im;
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE Complex operator*(num a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }

// The transform of a few numbers, in registers. `roots`[`step` j] is exp(-2 pi i j / radix).
template <int radix>
INLINE void butterfly(Complex (&z)[radix], const Complex* roots, int step) {
  if constexpr (radix % 2 == 0) {
    constexpr int half = radix / 2;
    constexpr real ROOT_HALF = 0.70710678118654752440;
    Complex even[half], odd[half];
    EACH(j, half) even[j] = z[2 * j], odd[j] = z[2 * j + 1];
    butterfly(even, roots, 2 * step), butterfly(odd, roots, 2 * step);
    EACH(k, half) {
      const int eighths = 8 / radix * k;  // of a turn, clockwise
      Complex turned = eighths % 2 ? spread(ROOT_HALF) * (odd[k] - times_i(odd[k])) : odd[k];
      if (eighths >= 2) turned = {turned.im, -turned.re};
      z[k] = even[k] + turned, z[k + half] = even[k] - turned;
    }
  } else if constexpr (radix > 1) {
    Complex given[radix];
    EACH(j, radix) given[j] = z[j];
    EACH(j, radix - 1) z[0] = z[0] + given[j + 1];
    UNROLL for (int k = 1; k <= radix / 2; ++k) {
      Complex cosines = given[0], sines = {};
      UNROLL for (int j = 1; j <= radix / 2; ++j) {
        const Complex root = roots[step * (j * k % radix)];
        cosines = cosines + root.re * (given[j] + given[radix - j]);
        sines = sines + root.im * (given[j] - given[radix - j]);
      }
      z[k] = cosines + times_i(sines), z[radix - k] = cosines - times_i(sines);
    }
  }
}
