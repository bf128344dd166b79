// What the kernels of aligned total variation share. Edges are whitened.
#pragma once
#include "small_matrix.cuh"

// A pixel's edges, parted into a multiple of its line on each axis and the rest.
struct Parted {
  num on[DIMS], off[DIMS][M], square_on, square_off, length_on, length_off;

  INLINE Parted(const num (&edges)[DIMS][M], const num (&line)[M]) {
    square_on = square_off = spread(0);
    EACH(a, DIMS) {
      on[a] = spread(0);
      EACH(m, M) on[a] += line[m] * edges[a][m];
      EACH(m, M) off[a][m] = edges[a][m] - on[a] * line[m], square_off += off[a][m] * off[a][m];
      square_on += on[a] * on[a];
    }
    length_on = root(square_on), length_off = root(square_off);
  }
};

// The share of a `length` that does not exceed its `weight`.
INLINE num share_within(num weight, num length) { return at_most(weight / at_least(length, TINY), 1); }

// Moves a multiplier to the nearest point at which neither of its parts exceeds its weight.
INLINE void project(num (&dual)[DIMS][M], const num (&line)[M], real along, num across) {
  const Parted wanted(dual, line);
  const num share_on = share_within(spread(along), wanted.length_on), share_off = share_within(across, wanted.length_off);
  EACH(a, DIMS) EACH(m, M) dual[a][m] = share_on * wanted.on[a] * line[m] + share_off * wanted.off[a][m];
}

// For a GPU: one pixel's dual step at the edges `at_x` + `ahead`, as aligned_sweep.cu states it. `dual` is updated.
template <bool stepped>
struct DualStep {
  num reflected[DIMS][M], value, residual;

  INLINE DualStep(const num (&at_x)[DIMS][M], const num (&ahead)[DIMS][M], num (&dual)[DIMS][M], const num (&line)[M],
                  real sigma, real along, num across) {
    num next[DIMS][M], square = spread(0);
    EACH(a, DIMS) EACH(m, M) next[a][m] = dual[a][m] + sigma * (stepped ? at_x[a][m] + ahead[a][m] : at_x[a][m]);
    project(next, line, along, across);
    EACH(a, DIMS) EACH(m, M) {
      const num change = next[a][m] - dual[a][m];
      square += change * change;
      dual[a][m] = next[a][m];
      reflected[a][m] = stepped ? next[a][m] + change - sigma * ahead[a][m] : next[a][m] + change;
    }
    const Parted given(at_x, line);
    value = along * given.length_on + across * given.length_off, residual = square * (1 / sigma);
  }
};
