// How far images [material, pixel] have moved from `anchor`, over the pixels whose `mask` is one.
//
// SUMS = 2 MATERIALS + 1: |x - anchor|^2 for each material, |x|^2 for each, and the number of those pixels.
#include "small_matrix.cuh"

KERNEL(const real* mask, const real* x, const real* anchor) {
  Sum totals[SUMS];
  FOR_EACH(at) {
    const num counts = at.load(mask + at.flat);
    num now[M], before[M];
    load_all(at, x, rows * cols, now);
    load_all(at, anchor, rows * cols, before);
    EACH(m, M) {
      totals[m].add(at, counts * (now[m] - before[m]) * (now[m] - before[m]));
      totals[M + m].add(at, counts * now[m] * now[m]);
    }
    totals[2 * M].add(at, counts);
  }
  EACH(n, SUMS) totals[n].report(sums, n);
}
