// Fourier transforms of PAIRS complex lines of LENGTH numbers, in place in a block's shared memory.
//
// SIZE has no prime factor above 7. If LENGTH has none either, they are equal. Otherwise SIZE >= 2 LENGTH - 1, and the
// transform is Bluestein's convolution with a chirp. `roots` holds exp(-2 pi i j / SIZE). `chirp` holds
// exp(-i pi j^2 / LENGTH) for each j, and then the transform of its conjugate, wrapped round, over SIZE.
#pragma once
#include "butterfly.cuh"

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
      if constexpr (scramble) butterfly(z, roots, SIZE / radix);
      if constexpr (stride > 1) {
        const Complex root = roots[SIZE / n * offset];
        Complex twiddle = root;
        EACH(q, radix - 1) z[q + 1] = z[q + 1] * twiddle, twiddle = twiddle * root;
      }
      if constexpr (!scramble) butterfly(z, roots, SIZE / radix);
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
