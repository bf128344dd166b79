// Copies an image into the projector's layout, or (ADJOINT) adds that layout to the image.
// Each row of work is one plane. The strides are those of the image along plane, b and a.
#include "joseph.h"

KERNEL(i64 nb, i64 na, i64 plane_stride, i64 b_stride, i64 a_stride, real* image, real* packed) {
  const i64 size = rows * nb * na, wide = na + BORDER, tall = DIMS == 3 ? nb + BORDER : 1;
  real* mine = packed + task.first * tall * wide * SLOTS;
  if (!ADJOINT) __builtin_memset(mine, 0, (task.last - task.first) * tall * wide * SLOTS * sizeof(real));
  for (i64 b = 0; b < nb; ++b) for (i64 k = task.first; k < task.last; ++k) {
    real* line = packed + ((k * tall + b + (DIMS == 3)) * wide + 1) * SLOTS;
    real* pixel = image + k * plane_stride + b * b_stride;
    for (i64 a = 0; a < na; ++a) EACH(m, M) {
      if (ADJOINT) pixel[m * size + a * a_stride] += line[a * SLOTS + m];
      else line[a * SLOTS + m] = pixel[m * size + a * a_stride];
    }
  }
}
