// Learns, for each pixel, the line in material space along which the edges around it run.
//
//   C = the mean of e e' over a window, for whitened edges e, with `lean` added to C[0][0]
//   line = C's leading eigenvector, by POWER_STEPS steps from the line before
//   fit[k] = exp(-(line' C line - a' C a) / snap_width), for the unit vector a of pure material k
//   line += snap a max(fit[k] - RIVALRY (share of C that is edge, not lean) (the other fits), 0)
//   across = weight / (1 + rms of the edges off the line, over the nearest pixels / knee)
//
// So an edge that two materials explain alike is drawn to neither, and the data decide.
// C is held in registers only. The window reaches REACH pixels each way in a slice, and SLICES slices.
#include "small_matrix.cuh"

constexpr int POWER_STEPS = 3;
constexpr real RIVALRY = 2, FAINTEST = -25;

struct Neighbourhood {
  const Lanes& at;
  const real* edges;
  i64 rows, height;

  // Adds the mean of e e' over a window, which counts as empty outside the image.
  template <int reach, int slices>
  INLINE void add_moments(num (&moments)[M][M]) const {
    const i64 size = rows * at.cols, slice = at.row / height, row = at.row - slice * height;
    for (int up = -slices; up <= slices; ++up) {
      if (slice + up < 0 || (slice + up) * height >= rows) continue;
      for (int down = -reach; down <= reach; ++down) {
        if (row + down < 0 || row + down >= height) continue;
        const real* middle = edges + at.flat + (up * height + down) * at.cols;
        for (int right = -reach; right <= reach; ++right) EACH(a, DIMS) {
          num edge[M];
          EACH(m, M) edge[m] = at.beside(middle + (m * DIMS + a) * size, right);
          EACH(m, M) EACH(k, m + 1) moments[m][k] += edge[m] * edge[k];
        }
      }
    }
    constexpr real share = real(1) / ((2 * reach + 1) * (2 * reach + 1) * (2 * slices + 1));
    EACH(m, M) EACH(k, m + 1) moments[k][m] = moments[m][k] = share * moments[m][k];
  }
};

INLINE num inner(const num (&a)[M], const num (&b)[M]) {
  num out = spread(0);
  EACH(m, M) out += a[m] * b[m];
  return out;
}

INLINE num quadratic(const num (&matrix)[M][M], const num (&v)[M]) {
  num out = spread(0);
  EACH(m, M) out += v[m] * inner(matrix[m], v);
  return out;
}

INLINE void normalise(const num (&v)[M], num (&unit)[M]) {
  const num inverse = real(1) / at_least(root(inner(v, v)), TINY);
  EACH(m, M) unit[m] = v[m] * inverse;
}

KERNEL(i64 height, double lean, double snap, double snap_width, double weight, double knee,
       const real* pure, const real* edges, real* line, real* across) {
  const i64 size = rows * cols;
  FOR_EACH(at) {
    const Neighbourhood around{at, edges, rows, height};
    num moments[M][M] = {}, direction[M], next[M];
    around.add_moments<REACH, SLICES>(moments);
    moments[0][0] += real(lean);

    load_all(at, line, size, direction);
    EACH(n, POWER_STEPS) {
      // A little of each axis lets the steps leave a line that is an eigenvector, but not the leading one.
      EACH(m, M) direction[m] += real(1e-3);
      EACH(m, M) next[m] = inner(moments[m], direction);
      normalise(next, direction);
    }

    num axes[M][M], fits[M], all = spread(0);
    const num most = quadratic(moments, direction);
    EACH(k, M) {
      EACH(m, M) axes[k][m] = spread(pure[k * M + m]);
      fits[k] = exponential(clamp((quadratic(moments, axes[k]) - most) * real(1 / snap_width), FAINTEST, 0));
      all += fits[k];
    }
    const num edged = at_least(real(1) - real(lean) / at_least(most, TINY), 0);
    EACH(m, M) next[m] = direction[m];
    EACH(k, M) {
      const num share = real(snap) * at_least(fits[k] - RIVALRY * edged * (all - fits[k]), 0);
      const num signed_share = pick(inner(axes[k], direction) < real(0), -share, share);
      EACH(m, M) next[m] += signed_share * axes[k][m];
    }
    normalise(next, direction);
    store_all(at, line, size, direction);

    num nearest[M][M] = {}, off = spread(0);
    around.add_moments<1, (SLICES > 0)>(nearest);
    EACH(m, M) off += nearest[m][m];
    off = root(at_least(off - quadratic(nearest, direction), 0));
    at.store(across + at.flat, real(weight) / (real(1) + off * real(1 / knee)));
  }
}
