// Forward differences of images [material, slice, row, column], or their adjoint added to x.
// Edges are [material, axis, slice, row, column], and zero where a difference would leave the image.
#include "lanes.cuh"

KERNEL(i64 materials, i64 height, real* x, real* edges) {
  const i64 size = rows * cols;
  FOR_EACH(at) {
    // The axes across the lanes: slices (in a volume), then rows.
    const i64 slice = DIMS == 3 ? at.row / height : 0;
    const i64 place[2] = {slice, at.row - slice * height};
    const i64 last[2] = {DIMS == 3 ? rows / height - 1 : 0, height - 1};
    const i64 stride[2] = {height * cols, cols};
    const auto inside = at.column() < real(cols - 1);
    for (i64 m = 0; m < materials; ++m) {
      real* pixel = x + m * size + at.flat;
      real* edge = edges + m * DIMS * size + at.flat;
      num here = at.load(pixel);
      UNROLL for (int a = 3 - DIMS; a < 2; ++a) {
        if (ADJOINT) {
          if (place[a] < last[a]) here -= at.load(edge);
          if (place[a] > 0) here += at.load(edge - stride[a]);
        } else {
          at.store(edge, place[a] < last[a] ? at.load(pixel + stride[a]) - here : spread(0));
        }
        edge += size;
      }
      if (ADJOINT) at.store(pixel, here + at.beside(edge, -1) - pick(inside, at.load(edge), spread(0)));
      else at.store(edge, pick(inside, at.beside(pixel, 1) - here, spread(0)));
    }
  }
}
