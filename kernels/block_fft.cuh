// Fourier transforms of PAIRS complex lines of LENGTH numbers, in place in a block's shared memory.
//
// SIZE has no prime factor above 7. If LENGTH has none either, they are equal. Otherwise SIZE >= 2 LENGTH - 1, and the
// transform is Bluestein's convolution with a chirp. `roots` holds exp(-2 pi i j / SIZE). `chirp` holds
// exp(-i pi j^2 / LENGTH) for each j, and then the transform of its conjugate, wrapped round, over SIZE.
#pragma once
#include "lanes.cuh"

struct alignas(2 * sizeof(real)) Complex {
  real re, im;
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE Complex operator*(real a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }

// A line takes PITCH items. Its gaps spread strides that are powers of two over the banks.
extern __shared__ Complex shared_lines[];
static_assert(PITCH >= SIZE + SIZE / 16 + SIZE / 256);
INLINE Complex& item(int pair, unsigned place) { return shared_lines[pair * PITCH + place + place / 16 + place / 256]; }

// Calls visit(pair, n) for each n below `count` on each line, and waits for the whole block.
template <int count, class Visit>
INLINE void each_item(Visit visit) {
  if constexpr (count > 0) {
    _Pragma("unroll 1") for (unsigned n = threadIdx.x; n < PAIRS * count; n += blockDim.x) visit(n / count, n % count);
  }
  __syncthreads();
}

template <int n>
constexpr int RADIX = n % 8 == 0 ? 8 : n % 4 == 0 ? 4 : n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : n % 5 == 0 ? 5 : 7;

// Where a transform of n numbers leaves frequency k: its digits are reversed.
template <int n>
INLINE unsigned scrambled(unsigned k) {
  if constexpr (n == 1) return 0;
  else return k % RADIX<n> * (n / RADIX<n>) + scrambled<n / RADIX<n>>(k / RADIX<n>);
}

// The transform of a few numbers, in registers.
template <int radix>
INLINE void butterfly(Complex (&z)[radix], const Complex* roots) {
  if constexpr (radix % 2 == 0) {
    constexpr int half = radix / 2;
    constexpr real ROOT_HALF = 0.70710678118654752440;
    Complex even[half], odd[half];
    EACH(j, half) even[j] = z[2 * j], odd[j] = z[2 * j + 1];
    butterfly(even, roots), butterfly(odd, roots);
    EACH(k, half) {
      const int eighths = 8 / radix * k;  // of a turn, clockwise
      Complex turned = eighths % 2 ? ROOT_HALF * (odd[k] - times_i(odd[k])) : odd[k];
      if (eighths >= 2) turned = {turned.im, -turned.re};
      z[k] = even[k] + turned, z[k + half] = even[k] - turned;
    }
  } else if constexpr (radix > 1) {
    Complex given[radix];
    EACH(j, radix) given[j] = z[j];
    EACH(j, radix - 1) z[0] = z[0] + given[j + 1];
    UNROLL for (int k = 1; k <= radix / 2; ++k) {
      Complex cosines = given[0], sines = {0, 0};
      UNROLL for (int j = 1; j <= radix / 2; ++j) {
        const Complex root = roots[SIZE / radix * (j * k % radix)];
        cosines = cosines + root.re * (given[j] + given[radix - j]);
        sines = sines + root.im * (given[j] - given[radix - j]);
      }
      z[k] = cosines + times_i(sines), z[radix - k] = cosines - times_i(sines);
    }
  }
}

// Cooley and Tukey's stages for runs of n numbers: from natural order to scrambled, or the other way.
template <int n, bool scramble>
INLINE void stages(const Complex* roots) {
  if constexpr (n > 1) {
    constexpr int radix = RADIX<n>, stride = n / radix;
    if constexpr (!scramble) stages<stride, false>(roots);
    each_item<SIZE / radix>([&](int pair, unsigned which) {
      const unsigned offset = which % stride, first = which / stride * n + offset;
      Complex z[radix];
      EACH(q, radix) z[q] = item(pair, first + q * stride);
      if constexpr (scramble) butterfly(z, roots);
      if constexpr (stride > 1) {
        const Complex root = roots[SIZE / n * offset];
        Complex twiddle = root;
        EACH(q, radix - 1) z[q + 1] = z[q + 1] * twiddle, twiddle = twiddle * root;
      }
      if constexpr (!scramble) butterfly(z, roots);
      EACH(q, radix) item(pair, first + q * stride) = z[q];
    });
    if constexpr (scramble) stages<stride, true>(roots);
  }
}

// Where `transform` keeps frequency k.
INLINE int frequency(int k) { return SIZE == LENGTH ? scrambled<SIZE>(k) : k; }

// The forward transform. With `to_frequencies` its result is in the order of `frequency`, and otherwise its input is.
template <bool to_frequencies>
INLINE void transform(const Complex* roots, const Complex* chirp) {
  if constexpr (SIZE == LENGTH) {
    stages<SIZE, to_frequencies>(roots);
  } else {
    each_item<SIZE>([&](int pair, int j) { item(pair, j) = j < LENGTH ? chirp[j] * item(pair, j) : Complex{0, 0}; });
    stages<SIZE, true>(roots);
    each_item<SIZE>([&](int pair, int k) {
      Complex& z = item(pair, scrambled<SIZE>(k));
      z = conjugate(chirp[LENGTH + k] * z);
    });
    stages<SIZE, false>(roots);
    each_item<LENGTH>([&](int pair, int k) { item(pair, k) = chirp[k] * conjugate(item(pair, k)); });
  }
}
