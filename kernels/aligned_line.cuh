// One pixel's line and weight from the sums over its windows. aligned_line.cu has the formulas.
#pragma once
#include "small_matrix.cuh"

constexpr int POWER_STEPS = 3;
constexpr real RIVALRY = 2, FAINTEST = -25;
constexpr int PRODUCTS = M * (M + 1) / 2;  // the lower triangle of e e', row by row
constexpr int NEAR_SLICES = SLICES > 0;    // the nearest pixels reach one each way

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

INLINE void products_of(const num (&edges)[DIMS][M], num (&products)[PRODUCTS]) {
  EACH(m, M) EACH(k, m + 1) {
    num total = edges[0][m] * edges[0][k];
    EACH(a, DIMS - 1) total += edges[a + 1][m] * edges[a + 1][k];
    products[m * (m + 1) / 2 + k] = total;
  }
}

// The mean of e e' over a window, which counts as empty outside the image.
template <int reach, int slices>
INLINE void mean_of(const num (&sums)[PRODUCTS], num (&moments)[M][M]) {
  constexpr real share = real(1) / ((2 * reach + 1) * (2 * reach + 1) * (2 * slices + 1));
  EACH(m, M) EACH(k, m + 1) moments[k][m] = moments[m][k] = share * sums[m * (m + 1) / 2 + k];
}

struct Learner {
  real lean, snap, inverse_snap_width, weight, inverse_knee;
  const real* pure;

  INLINE void moments_of(const num (&sums)[PRODUCTS], num (&moments)[M][M]) const {
    mean_of<REACH, SLICES>(sums, moments);
    moments[0][0] += lean;
  }

  // A little of each axis lets the steps leave a line that is an eigenvector, but not the leading one.
  INLINE void power_step(const num (&moments)[M][M], num (&line)[M]) const {
    num next[M];
    EACH(m, M) line[m] += real(1e-3);
    EACH(m, M) next[m] = inner(moments[m], line);
    normalise(next, line);
  }

  INLINE void snap_to_materials(const num (&moments)[M][M], num (&line)[M]) const {
    num axes[M][M], fits[M], next[M], all = spread(0);
    const num most = quadratic(moments, line);
    EACH(k, M) {
      EACH(m, M) axes[k][m] = spread(pure[k * M + m]);
      fits[k] = exponential(clamp((quadratic(moments, axes[k]) - most) * inverse_snap_width, FAINTEST, 0));
      all += fits[k];
    }
    const num edged = at_least(real(1) - lean / at_least(most, TINY), 0);
    EACH(m, M) next[m] = line[m];
    EACH(k, M) {
      const num share = snap * at_least(fits[k] - RIVALRY * edged * (all - fits[k]), 0);
      const num signed_share = pick(inner(axes[k], line) < real(0), -share, share);
      EACH(m, M) next[m] += signed_share * axes[k][m];
    }
    normalise(next, line);
  }

  INLINE num across(const num (&nearest_sums)[PRODUCTS], const num (&line)[M]) const {
    num nearest[M][M], off = spread(0);
    mean_of<1, NEAR_SLICES>(nearest_sums, nearest);
    EACH(m, M) off += nearest[m][m];
    return weight / (real(1) + root(at_least(off - quadratic(nearest, line), 0)) * inverse_knee);
  }
};

// Images [material, slice, row, column]. Only the slices from `first` up to `last` are learnt.
struct Volume {
  i64 slices, height, width, first, last;
  real hidden;
  const real *whitening, *x, *u;
  real *line, *across;

  INLINE i64 size() const { return slices * height * width; }
};

// Some rows and columns of a run of slices, whose windows are summed together.
template <int most_slices, int most_rows, int most_columns>
struct Tile {
  i64 first, last, top, left;
  int rows, columns;

  static INLINE i64 parts(i64 length, int most) { return (length + most - 1) / most; }
  static INLINE i64 count(const Volume& volume) {
    return parts(volume.last - volume.first, most_slices) * parts(volume.height, most_rows) *
           parts(volume.width, most_columns);
  }

  INLINE Tile(const Volume& volume, i64 number) {
    const i64 wide = parts(volume.width, most_columns), tall = parts(volume.height, most_rows);
    left = number % wide * most_columns, top = number / wide % tall * most_rows;
    first = volume.first + number / wide / tall * most_slices;
    last = first + most_slices < volume.last ? first + most_slices : volume.last;
    rows = volume.height - top < most_rows ? volume.height - top : most_rows;
    columns = volume.width - left < most_columns ? volume.width - left : most_columns;
  }
};
