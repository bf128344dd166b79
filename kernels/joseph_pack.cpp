// Copies an image into a sweep's layout, or (ADJOINT) adds that layout to the image. A row of work
// is a plane. `from` and `to` are the strides of the two along plane, b, a and material.
#include "lanes.cuh"

KERNEL(i64 nb, i64 na, const i64* from, const i64* to, real* image, real* packed) {
  const i64 along = from[2], apart = from[3], packed_along = to[2], packed_apart = to[3];
  for (i64 b = 0; b < nb; ++b) for (i64 k = task.first; k < task.last; ++k) {
    real *pixel = image + k * from[0] + b * from[1], *copy = packed + k * to[0] + b * to[1];
    for (i64 a = 0; a < na; ++a) EACH(m, MATERIALS) {
      if (ADJOINT) pixel[a * along + m * apart] += copy[a * packed_along + m * packed_apart];
      else copy[a * packed_along + m * packed_apart] = pixel[a * along + m * apart];
    }
  }
}
