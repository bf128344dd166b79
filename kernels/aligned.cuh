// What the kernels of aligned total variation share. Edges are whitened.
#pragma once
#include "small_matrix.cuh"

// A pixel's edges, parted into a multiple of its line on each axis and the rest.
struct Parted {
  num on[DIMS], off[DIMS][M], length_on, length_off;

  INLINE Parted(const num (&edges)[DIMS][M], const num (&line)[M]) {
    num square_on = spread(0), square_off = spread(0);
    EACH(a, DIMS) {
      on[a] = spread(0);
      EACH(m, M) on[a] += line[m] * edges[a][m];
      EACH(m, M) off[a][m] = edges[a][m] - on[a] * line[m], square_off += off[a][m] * off[a][m];
      square_on += on[a] * on[a];
    }
    length_on = root(square_on), length_off = root(square_off);
  }
};

// Moves a multiplier to the nearest point at which neither of its parts exceeds its weight.
INLINE void project(num (&dual)[DIMS][M], const num (&line)[M], real along, num across) {
  const Parted wanted(dual, line);
  const num share_on = at_most(along / at_least(wanted.length_on, TINY), 1);
  const num share_off = at_most(across / at_least(wanted.length_off, TINY), 1);
  EACH(a, DIMS) EACH(m, M) dual[a][m] = share_on * wanted.on[a] * line[m] + share_off * wanted.off[a][m];
}
