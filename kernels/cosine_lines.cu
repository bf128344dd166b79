// The cosine transform along one axis, a gain, and the inverse, each of which may be left out. For a GPU only.
//
//   C[k] = sum over j of x[j] cos(pi k (2 j + 1) / (2 LENGTH))
//
// Arrays are [material, outer, LENGTH, inner]; the work is `rows` materials by `cols` = outer * inner lines. A block
// takes 2 PAIRS neighbouring lines of one material through shared memory, so each number is read once and written
// once. With a `matrix`, the materials are mixed as they are read; without one, `out` may be `given`.
//
// Two real lines make one complex one. Its even entries, followed by the odd ones in reverse, have a Fourier transform
// Z with C[k] = (w[k] Z[k] + conj(w[k]) Z[LENGTH - k]) / 2, where `shifts` holds w[k] = exp(-i pi k / (2 LENGTH)).
// That is Makhoul's algorithm (IEEE Trans. ASSP 28, 1980).
#include "block_fft.cuh"

constexpr int LINES = 2 * PAIRS;

INLINE int reordered(int j) { return j % 2 ? LENGTH - 1 - j / 2 : j / 2; }

// Calls visit(line, j, its place in a material) so that neighbouring threads get neighbouring addresses.
template <class Visit>
INLINE void each_number(const i64* starts, i64 inner, Visit visit) {
  _Pragma("unroll 4") for (unsigned n = threadIdx.x; n < LINES * LENGTH; n += blockDim.x) {
    const int line = inner == 1 ? n / LENGTH : n % LINES, j = inner == 1 ? n % LENGTH : n / LINES;
    visit(line, j, starts[line] < 0 ? -1 : starts[line] + j * inner);
  }
  __syncthreads();
}

INLINE real& number(int line, int place) { return (&item(line / 2, place).re)[line % 2]; }

INLINE void fourier_to_cosine(const Complex* shifts) {
  each_item<LENGTH / 2>([&](int pair, int before) {
    const int k = before + 1;
    Complex &low = item(pair, frequency(k)), &high = item(pair, frequency(LENGTH - k));
    const Complex a = shifts[k] * low, b = conjugate(shifts[k]) * high;
    low = real(0.5) * (a + b);
    high = real(0.5) * times_i(a - b);
  });
}

// It leaves the conjugate of Z, whose forward transform is the conjugate of Z's inverse one.
INLINE void cosine_to_fourier(const Complex* shifts) {
  each_item<LENGTH / 2 + 1>([&](int pair, int k) {
    Complex& low = item(pair, frequency(k));
    if (k == 0) {
      low = conjugate(low);
      return;
    }
    Complex& high = item(pair, frequency(LENGTH - k));
    const Complex a = low - times_i(high), b = low + times_i(high);
    low = shifts[k] * conjugate(a);
    high = conjugate(shifts[k] * b);
  });
}

KERNEL(i64 inner, i64 forward, i64 inverse, const real* roots, const real* chirp, const real* shifts,
       const real* matrix, const real* gains, const real* given, real* out) {
  __shared__ i64 starts[LINES];  // of each line, or -1 beyond the last
  const i64 material = blockIdx.x % rows, size = cols * LENGTH;
  if (threadIdx.x < LINES) {
    const i64 line = blockIdx.x / rows * LINES + threadIdx.x;
    starts[threadIdx.x] = line < cols ? line / inner * inner * LENGTH + line % inner : -1;
  }
  __syncthreads();

  each_number(starts, inner, [&](int line, int j, i64 at) {
    real value = 0;
    if (at >= 0 && !matrix) value = given[material * size + at];
    if (at >= 0 && matrix) {
      for (int m = 0; m < rows; ++m) value += matrix[material * rows + m] * given[m * size + at];
    }
    number(line, forward ? reordered(j) : frequency(j)) = value;
  });
  if (forward) {
    transform<true>((const Complex*)roots, (const Complex*)chirp);
    fourier_to_cosine((const Complex*)shifts);
  }
  if (gains) {
    each_number(starts, inner, [&](int line, int k, i64 at) {
      if (at >= 0) number(line, frequency(k)) *= gains[material * size + at];
    });
  }
  if (inverse) {
    cosine_to_fourier((const Complex*)shifts);
    transform<false>((const Complex*)roots, (const Complex*)chirp);
  }
  each_number(starts, inner, [&](int line, int j, i64 at) {
    const real factor = inverse ? real(line % 2 ? -1 : 1) / LENGTH : real(1);
    if (at >= 0) out[material * size + at] = factor * number(line, inverse ? reordered(j) : frequency(j));
  });
}
