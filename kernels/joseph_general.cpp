// The sweep for any rays. The image is packed as [plane, b, a, material], so that one load fetches
// all materials of two neighbouring pixels.
#include "joseph_planes.h"

constexpr int TOGETHER = WIDTH < 4 ? WIDTH : 4;  // rays in flight, to hide the latency of their sums
typedef real Pair __attribute__((vector_size(2 * SLOTS * sizeof(real)), aligned(sizeof(real))));

// Where a bundle's rays cross each plane, as [plane, lane].
struct Samples {
  i64 count;
  alignas(num) unsigned place[PLANES * WIDTH];
  alignas(num) real along_a[PLANES * WIDTH], along_b[PLANES * WIDTH];

  INLINE Samples(const Sweep& s, const Bundle& rays, Span planes) : count((planes.last - planes.first) * WIDTH) {
    num plane = spread(planes.first);
    for (int k = 0; k * WIDTH < count; ++k, plane += real(1)) {
      const num a = clamp(rays.start_a + rays.slope_a * plane, 0, s.na + 1);
      places where = to_places(a) * SLOTS + k * (int)s.area;
      store(along_a + k * WIDTH, a - whole_part(a));
      if (DIMS == 3) {
        const num b = clamp(rays.start_b + rays.slope_b * plane, 0, s.nb + 1);
        where += to_places(b) * (int)s.line;
        store(along_b + k * WIDTH, b - whole_part(b));
      }
      __builtin_memcpy(place + k * WIDTH, &where, sizeof where);
    }
  }

  INLINE void collect(const real* packed, i64 above, num (&out)[M]) const {
    for (int lane = 0; lane < WIDTH; lane += TOGETHER) {
      Pair plain[TOGETHER] = {}, weighted[TOGETHER] = {};
      for (i64 i = lane; i < count; i += WIDTH) EACH(j, TOGETHER) {
        const real* pixel = packed + place[i + j];
        Pair value = *(const Pair*)pixel;
        if (DIMS == 3) value += along_b[i + j] * (*(const Pair*)(pixel + above) - value);
        plain[j] += value, weighted[j] += along_a[i + j] * value;
      }
      EACH(j, TOGETHER) EACH(m, M) out[m][lane + j] = plain[j][m] - weighted[j][m] + weighted[j][SLOTS + m];
    }
  }

  INLINE void deposit(real* packed, i64 above, const num (&values)[M]) const {
    constexpr int APART = WIDTH / TOGETHER;  // rays in flight lie apart, so their stores do not overlap
    for (int lane = 0; lane < APART; ++lane) {
      Pair left[TOGETHER] = {}, across[TOGETHER] = {};
      EACH(j, TOGETHER) EACH(m, M) {
        const real value = values[m][lane + j * APART];
        left[j][m] = value, across[j][m] = -value, across[j][SLOTS + m] = value;
      }
      for (i64 i = lane, end = count; i < end; i += WIDTH) EACH(j, TOGETHER) {
        real* pixel = packed + place[i + j * APART];
        Pair value = left[j] + along_a[i + j * APART] * across[j];
        if (DIMS == 3) {
          const Pair upper = along_b[i + j * APART] * value;
          *(Pair*)(pixel + above) += upper, value -= upper;
        }
        *(Pair*)pixel += value;
      }
    }
  }
};

template <class Views>
INLINE void sweep(const Sweep s, Span planes, Span views, Views view) {
  for (i64 row = 0; row < s.tall; ++row) for (i64 n = views.first; n < views.last; ++n) {
    for (Lanes at = one_row(s.wide); at.more(); at.next()) {
      const Bundle rays = s.bundle(view(n).vectors, at.col, row);
      const Span crossed = rays.inside(planes, s.na, DIMS == 3 ? s.nb : 0);
      if (crossed.first >= crossed.last) continue;
      const Samples samples(s, rays, crossed);
      const num length = pick(lane_numbers() < (real)at.live, s.pixel * rays.length(), num{});
      real *data = view(n).values + row * s.wide + at.col, *first = s.packed + crossed.first * s.area;
      asm("" : "+r"(first));  // or the compiler adds the offset again at every step
      num values[M];
      if (ADJOINT) {
        EACH(m, M) values[m] = length * at.load(data + m * s.rays);
        samples.deposit(first, s.line, values);
      } else {
        samples.collect(first, s.line, values);
        EACH(m, M) at.store(data + m * s.rays, at.load(data + m * s.rays) + length * values[m]);
      }
    }
  }
}
