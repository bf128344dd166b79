// modes = after (gains (before modes)), for modes [material, pixel] and two matrices across the materials.
#include "small_matrix.cuh"

KERNEL(const real* before, const real* gains, const real* after, real* modes) {
  const i64 size = rows * cols;
  FOR_EACH(at) {
    num given[M], scaled[M];
    load_all(at, modes, size, given);
    EACH(m, M) scaled[m] = at.load(gains + m * size + at.flat) * dot(before + m * M, given);
    EACH(m, M) at.store(modes + m * size + at.flat, dot(after + m * M, scaled));
  }
}
