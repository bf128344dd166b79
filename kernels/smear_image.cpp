// smear.cu for an image on the CPU, with the same numbers. `views` are [view, u, material, 2]: see pairs.h.
//
// A row of work is a tile of pixels. It takes a few views at a time, whose shadows of it stay in the cache.
#include "pairs.h"

constexpr int SIDE = 16;      // of a tile, as in projectors/fbp.py
constexpr int TOGETHER = 16;  // views

// Where a strip of pixels lies in the view with the camera `c`.
INLINE void cast(const real* c, num column, real row, int wide, Taps& taps) {
  const num near = PARALLEL ? spread(1) : real(1) / at_least(c[8] * column + (c[9] * row + c[11]), 1e-2);
  const num u = clamp((c[0] * column + (c[1] * row + c[3])) * near, 0, wide - 2), right = near * near * (u - whole_part(u));
  taps.set(to_places(u), near * near - right, right);
}

KERNEL(i64 height, i64 width, i64 count, i64 wide, const real* cameras, const real* views, real* image) {
  const i64 along = (width + SIDE - 1) / SIDE;
  const auto part = [](i64 left, int most) { return left < most ? (int)left : most; };
  for (i64 t = task.first; t < task.last; ++t) {
    const i64 row = t / along * SIDE, column = t % along * SIDE;
    const int ny = part(height - row, SIDE), nx = part(width - column, SIDE);
    Pairs tile[SIDE][SIDE] = {};
    for (i64 first = 0; first < count; first += TOGETHER) {
      const int some = part(count - first, TOGETHER);
      for (int y = 0; y < ny; ++y) for (int x = 0; x < nx; x += WIDTH) {
        Taps taps[TOGETHER];
        for (int n = 0; n < some; ++n) cast(cameras + 12 * (first + n), lane_numbers() + real(column + x), row + y, wide, taps[n]);
        Pairs totals[WIDTH] = {};
        const real* view = views + first * wide * 2 * COUPLES;
        for (int n = 0; n < some; ++n, view += wide * 2 * COUPLES) {
          EACH(lane, WIDTH) totals[lane] += taps[n].weight(lane) * *(const Pairs*)(view + taps[n].place[lane]);
        }
        EACH(lane, WIDTH) tile[y][x + lane] += totals[lane];
      }
    }
    EACH(m, MATERIALS) for (int y = 0; y < ny; ++y) for (int x = 0; x < nx; ++x) {
      image[(m * height + row + y) * width + column + x] += tile[y][x][2 * m] + tile[y][x][2 * m + 1];
    }
  }
}
