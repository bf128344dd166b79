// A pixel's edges in images [material, slice, row, column], with the materials mixed by a matrix.
// As in differences.cu, an edge is a forward difference, and zero where it would leave the image.
#pragma once
#include "small_matrix.cuh"

struct Neighbours {
  static constexpr int ALONG_ROW = DIMS - 1;  // the other axes lie across the lanes
  const Lanes& at;
  i64 size, stride[DIMS - 1];
  bool first[DIMS - 1], last[DIMS - 1];

  INLINE Neighbours(const Lanes& at, i64 rows, i64 height) : at(at), size(rows * at.cols) {
    const i64 row = DIMS == 3 ? at.row % height : at.row;
    stride[0] = height * at.cols, first[0] = at.row < height, last[0] = at.row >= rows - height;
    stride[DIMS - 2] = at.cols, first[DIMS - 2] = row == 0, last[DIMS - 2] = row == height - 1;
  }

  INLINE num unless_last_column(num value) const { return pick(at.column() < real(at.cols - 1), value, spread(0)); }

  INLINE void edges_of(const real* image, const real* matrix, num (&edges)[DIMS][M]) const {
    num plain[DIMS][M];
    EACH(m, M) {
      const real* pixel = image + m * size + at.flat;
      const num here = at.load(pixel);
      EACH(a, DIMS - 1) plain[a][m] = last[a] ? spread(0) : at.load(pixel + stride[a]) - here;
      plain[ALONG_ROW][m] = unless_last_column(at.beside(pixel, 1) - here);
    }
    EACH(a, DIMS) EACH(m, M) edges[a][m] = dot(matrix + m * M, plain[a]);
  }

  // Adds the adjoint of `edges_of`, for edges [material, axis, ...].
  INLINE void add_adjoint(const real* edges, const real* matrix, num (&image)[M]) const {
    EACH(m, M) {
      const real* edge = edges + m * DIMS * size + at.flat;
      const real* along_row = edge + ALONG_ROW * size;
      num net = at.beside(along_row, -1) - unless_last_column(at.load(along_row));
      EACH(a, DIMS - 1) {
        if (!last[a]) net -= at.load(edge + a * size);
        if (!first[a]) net += at.load(edge + a * size - stride[a]);
      }
      EACH(k, M) image[k] += matrix[m * M + k] * net;
    }
  }
};
