// The ADMM update of aligned total variation. Edges are whitened, and are [material, axis, pixel].
//
//   prior = sum over pixels of along |edges on the line| + across[pixel] |edges off the line|
//   u = the nearest point to u + sigma target at which neither part exceeds its weight
//   reflected = 2 u - (u before)
//
// `line` is a unit vector in material space for each pixel. Without UPDATE, nothing is stored.
// Sums: the prior at the target, and |change of u|^2 / sigma.
#include "aligned.cuh"

KERNEL(double sigma, double along, const real* line, const real* across, const real* target, real* u,
       real* reflected) {
  const i64 size = rows * cols;
  Sum total, gap;
  FOR_EACH(at) {
    num direction[M], edges[DIMS][M], dual[DIMS][M];
    load_all(at, line, size, direction);
    EACH(a, DIMS) load_all(at, target + a * size, DIMS * size, edges[a]);
    const num weight_off = at.load(across + at.flat);
    const Parted given(edges, direction);
    total.add(at, real(along) * given.length_on + weight_off * given.length_off);
    if (!UPDATE) continue;

    EACH(a, DIMS) {
      load_all(at, u + a * size, DIMS * size, dual[a]);
      EACH(m, M) edges[a][m] = dual[a][m] + real(sigma) * edges[a][m];
    }
    project(edges, direction, real(along), weight_off);
    num square = spread(0);
    EACH(a, DIMS) EACH(m, M) {
      const i64 i = (m * DIMS + a) * size + at.flat;
      const num next = edges[a][m], change = next - dual[a][m];
      square += change * change;
      at.store(u + i, next);
      at.store(reflected + i, next + change);
    }
    gap.add(at, square * real(1 / sigma));
  }
  total.report(sums, 0);
  gap.report(sums, 1);
}
