// edges = D W x, for images [material, slice, row, column] and the matrix W = `whitening` across materials.
//
// With SUMS = 1 they are not stored, and the sum is `share` |edges|^2 over the rows of work from `first` up to `last`.
#include "neighbours.cuh"

KERNEL(i64 height, i64 first, i64 last, double share, const real* whitening, const real* x, real* edges) {
  Sum total;
  FOR_EACH(at) {
    if (SUMS && (at.row < first || at.row >= last)) continue;
    const Neighbours pixel(at, rows, height);
    num found[DIMS][M], square = spread(0);
    pixel.edges_of(x, whitening, found);
    EACH(a, DIMS) EACH(m, M) {
      const i64 i = (m * DIMS + a) * pixel.size + at.flat;
      if (!SUMS) at.store(edges + i, found[a][m]);
      square += found[a][m] * found[a][m];
    }
    if (SUMS) total.add(at, real(share) * square);
  }
  if (SUMS) total.report(sums, 0);
}
