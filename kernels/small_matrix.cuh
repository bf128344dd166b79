// Symmetric M by M matrices, one for each item. Only the lower triangle is kept up.
#pragma once
#include "lanes.cuh"

constexpr int M = MATERIALS;

// Overwrites b with the solution of a x = b, by a = L D L'. A pivot that rounding has eaten is
// raised to a small share of its diagonal entry, so the answer stays finite.
INLINE void solve(num (&a)[M][M], num (&b)[M]) {
  num inverse[M];
  EACH(j, M) {
    const num least = a[j][j] * real(SINGLE ? 1e-7 : 1e-15) + TINY;
    EACH(k, j) {
      const num factor = a[j][k] * inverse[k];
      UNROLL for (int i = j; i < M; ++i) a[i][j] -= a[i][k] * factor;
      b[j] -= factor * b[k];
    }
    inverse[j] = real(1) / larger(a[j][j], least);
  }
  UNROLL for (int j = M - 1; j >= 0; --j) {
    UNROLL for (int i = j + 1; i < M; ++i) b[j] -= a[i][j] * b[i];
    b[j] *= inverse[j];
  }
}

INLINE void load_all(const Lanes& at, const real* from, i64 stride, num (&out)[M]) {
  EACH(m, M) out[m] = at.load(from + m * stride + at.flat);
}

INLINE void store_all(const Lanes& at, real* to, i64 stride, const num (&values)[M]) {
  EACH(m, M) at.store(to + m * stride + at.flat, values[m]);
}

INLINE num dot(const real* a, const num (&b)[M]) {
  num out = a[0] * b[0];
  UNROLL for (int m = 1; m < M; ++m) out += a[m] * b[m];
  return out;
}
