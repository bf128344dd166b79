// Copies the slices from `bottom` on into layers, or (ADJOINT) moves the layers' sums into them and
// leaves zeros. A row of work is a row of a layer. `line` is the cells from one row to the next.
// Packing also notes in `occupied` which cells hold anything but zeros.
#include "layers.h"

typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));

INLINE void transpose(Four (&v)[4]) {
  const Four low = {v[0][0], v[1][0], v[0][1], v[1][1]}, high = {v[0][2], v[1][2], v[0][3], v[1][3]};
  const Four next_low = {v[2][0], v[3][0], v[2][1], v[3][1]}, next_high = {v[2][2], v[3][2], v[2][3], v[3][3]};
  v[0] = Four{low[0], low[1], next_low[0], next_low[1]}, v[1] = Four{low[2], low[3], next_low[2], next_low[3]};
  v[2] = Four{high[0], high[1], next_high[0], next_high[1]}, v[3] = Four{high[2], high[3], next_high[2], next_high[3]};
}

// Four rows of the image and four neighbouring places in each cell, for as many columns as go in fours.
INLINE i64 move_in_fours(real* const* from, real* cells, i64 width) {
  real* const lines[4] = {from[0], from[1], from[2], from[3]};
  i64 x = 0;
  for (; x + 4 <= width; x += 4) {
    Four v[4];
    EACH(i, 4) v[i] = *(Four*)(ADJOINT ? cells + (x + i) * CELL : lines[i] + x);
    transpose(v);
    EACH(i, 4) {
      if (ADJOINT) *(Four*)(lines[i] + x) += v[i];
      else *(Four*)(cells + (x + i) * CELL) = v[i];
    }
  }
  return x;
}

KERNEL(i64 slices, i64 height, i64 width, i64 bottom, i64 line, real* image, real* packed, real* occupied) {
  for (i64 n = task.first; n < task.last; ++n) {
    const i64 layer = n / height, row = n % height, lowest = bottom + layer * SLICES;
    const i64 first = (layer * (height + 2) + row + 1) * line + 1;
    const int filled = slices - lowest < SLICES ? (slices - lowest) * MATERIALS : CELL;
    real *cells = packed + first * CELL, *lines[CELL];
    for (int i = 0; i < filled; ++i) {
      lines[i] = image + ((i % MATERIALS * slices + lowest + i / MATERIALS) * height + row) * width;
    }
    if (!ADJOINT && filled < CELL) __builtin_memset(cells, 0, width * CELL * sizeof(real));
    for (int i = 0; i < filled; i += 4) {
      const i64 done = i + 4 <= filled ? move_in_fours(lines + i, cells + i, width) : 0;
      for (int j = i; j < i + 4 && j < filled; ++j) for (i64 x = done; x < width; ++x) {
        if (ADJOINT) lines[j][x] += cells[x * CELL + j];
        else cells[x * CELL + j] = lines[j][x];
      }
    }
    if (ADJOINT) __builtin_memset(cells, 0, width * CELL * sizeof(real));
    else for (i64 x = 0; x < width; ++x) {
      bits any = {};
      EACH(v, CELL / WIDTH) any |= load(cells + x * CELL + v * WIDTH) != 0;
      occupied[first + x] = anywhere(any);
    }
  }
}
