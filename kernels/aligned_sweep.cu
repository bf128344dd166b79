// The update of aligned_split.cu at the target D W (x + step), straight from the images, and its gradient. For a GPU.
//
//   reflected = 2 u - (u before) - sigma D W step
//   out = base + (D W)' reflected
//
// So `out` gains this prior's gradient at x, in ADMM's quadratic. It may be `base`, and a null `base` is zero. Without
// AHEAD there is no step. `reflected` is never stored: a launch without UPDATE finds `out`, each pixel making its own
// step and those of the neighbours before it, and a second launch with UPDATE stores u.
//
// With SUMS = 2, the sums are those of aligned_split.cu, over the rows of work from `first` up to `last`.
#include "aligned.cuh"
#include "neighbours.cuh"

KERNEL(i64 height, i64 first, i64 last, double sigma, double along, const real* whitening, const real* line,
       const real* across, const real* x, const real* step, const real* base, real* u, real* out) {
  const i64 size = rows * cols;
  auto step_at = [&](const Lanes& at, num (&dual)[DIMS][M]) {
    const Neighbours pixel(at, rows, height);
    num direction[M], at_x[DIMS][M], ahead[DIMS][M] = {};
    load_all(at, line, size, direction);
    pixel.edges_of(x, whitening, at_x);
    if (AHEAD) pixel.edges_of(step, whitening, ahead);
    EACH(a, DIMS) load_all(at, u + a * size, DIMS * size, dual[a]);
    return DualStep<AHEAD>(at_x, ahead, dual, direction, real(sigma), real(along), across[at.flat]);
  };

  Sum total, gap;
  FOR_EACH(at) {
    num dual[DIMS][M], net[M] = {};
    const DualStep<AHEAD> own = step_at(at, dual);
    if (UPDATE) {
      EACH(a, DIMS) store_all(at, u + a * size, DIMS * size, dual[a]);
      if (SUMS && at.row >= first && at.row < last) total.add(at, own.value), gap.add(at, own.residual);
      continue;
    }
    const Neighbours pixel(at, rows, height);
    EACH(a, DIMS - 1) EACH(m, M) net[m] -= pixel.last[a] ? 0 : own.reflected[a][m];
    EACH(m, M) net[m] -= pixel.unless_last_column(own.reflected[DIMS - 1][m]);
    _Pragma("unroll 1") for (int a = 0; a < DIMS; ++a) {
      const bool along_row = a == DIMS - 1;
      if (along_row ? at.col == 0 : a == 0 ? pixel.first[0] : pixel.first[DIMS - 2]) continue;
      Lanes before = at;
      before.col -= along_row, before.row -= along_row ? 0 : a == DIMS - 2 ? 1 : height;
      before.flat = before.row * cols + before.col;
      const DualStep<AHEAD> neighbour = step_at(before, dual);
      EACH(b, DIMS) EACH(m, M) net[m] += b == a ? neighbour.reflected[b][m] : 0;
    }
    EACH(k, M) {
      num sum = base ? base[k * size + at.flat] : 0;
      EACH(m, M) sum += whitening[m * M + k] * net[m];
      out[k * size + at.flat] = sum;
    }
  }
  if (SUMS) total.report(sums, 0), gap.report(sums, 1);
}
