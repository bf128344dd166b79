// The update of aligned_split.cu at the target D W (x + step), straight from the two images.
//
//   out = 2 u - (u before) - sigma D W step
//
// The adjoint of `out` is this prior's gradient at x, in ADMM's quadratic.
#include "aligned.cuh"
#include "neighbours.cuh"

KERNEL(i64 height, double sigma, double along, const real* whitening, const real* line, const real* across,
       const real* x, const real* step, real* u, real* out) {
  FOR_EACH(at) {
    const Neighbours pixel(at, rows, height);
    num direction[M], next[DIMS][M], ahead[DIMS][M], dual[DIMS][M];
    load_all(at, line, pixel.size, direction);
    pixel.edges_of(x, whitening, next);
    pixel.edges_of(step, whitening, ahead);
    EACH(a, DIMS) {
      load_all(at, u + a * pixel.size, DIMS * pixel.size, dual[a]);
      EACH(m, M) next[a][m] = dual[a][m] + real(sigma) * (next[a][m] + ahead[a][m]);
    }
    project(next, direction, real(along), at.load(across + at.flat));
    EACH(a, DIMS) EACH(m, M) {
      const i64 i = (m * DIMS + a) * pixel.size + at.flat;
      at.store(u + i, next[a][m]);
      at.store(out + i, next[a][m] + (next[a][m] - dual[a][m]) - real(sigma) * ahead[a][m]);
    }
  }
}
