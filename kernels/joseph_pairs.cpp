// The sweep for an image and any rays. The image is packed as [plane, a, material, 2]: see pairs.h.
#include "joseph_planes.h"
#include "pairs.h"

constexpr int AHEAD = 4;  // planes whose places are known before they are needed

template <class Views>
INLINE void sweep(const Sweep s, Span planes, Span views, Views view) {
  const real end = s.na + 1;
  const i64 area = s.area;
  // Neighbouring views of the same columns cross nearly the same pixels, which stay in the cache.
  for (Lanes at = one_row(s.wide); at.more(); at.next()) for (i64 n = views.first; n < views.last; ++n) {
    const Bundle rays = s.bundle(view(n).vectors, at.col, 0);
    const Span crossed = rays.inside(planes, s.na);
    const i64 count = crossed.last - crossed.first;
    if (count <= 0) continue;
    Taps taps[2 * AHEAD];
    num plane = spread(crossed.first);
    const auto locate = [&](i64 k) __attribute__((always_inline)) {
      const num a = clamp(rays.start_a + rays.slope_a * plane, 0, end), right = a - whole_part(a);
      taps[k & (2 * AHEAD - 1)].set(to_places(a), real(1) - right, right), plane += real(1);
    };
    EACH(k, AHEAD) locate(k);
    const num length = pick(lane_numbers() < (real)at.live, s.pixel * rays.length(), num{});
    real *data = view(n).values + at.col, *pixels = s.packed + crossed.first * area;
    EACH(m, M) __builtin_prefetch(data + m * s.rays + s.wide), __builtin_prefetch(data + m * s.rays + s.wide + WIDTH - 1);
    Pairs totals[WIDTH] = {};
    if (ADJOINT) {
      num values[M];
      EACH(m, M) values[m] = length * at.load(data + m * s.rays);
      EACH(lane, WIDTH) EACH(m, M) totals[lane][2 * m] = totals[lane][2 * m + 1] = values[m][lane];
    }
    for (i64 k = 0; k < count; ++k, pixels += area) {
      const Taps& tap = taps[k & (2 * AHEAD - 1)];
      locate(k + AHEAD);
      EACH(lane, WIDTH) {
        Pairs& both = *(Pairs*)(pixels + tap.place[lane]);
        if (ADJOINT) both += tap.weight(lane) * totals[lane];
        else totals[lane] += tap.weight(lane) * both;
      }
    }
    if (!ADJOINT) EACH(m, M) {
      num values;
      EACH(lane, WIDTH) values[lane] = totals[lane][2 * m] + totals[lane][2 * m + 1];
      at.store(data + m * s.rays, at.load(data + m * s.rays) + length * values);
    }
  }
}
