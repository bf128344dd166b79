// The sweep for an image and a flat detector. The image is packed as [plane, material, a].
//
// Neighbouring rays cross neighbouring pixels, so both directions read by shuffles: forwards the
// lanes are rays that read pixels, and backwards they are pixels that read rays.
#include "joseph_planes.h"
#include "window.h"

constexpr real ROUNDING = 0.02;  // in pixels: more than two ways to work out one place can differ by

INLINE real least(real a, real b) { return a < b ? a : b; }
INLINE real most(real a, real b) { return a > b ? a : b; }
INLINE real largest_size(real a, real b) { return most(most(a, -a), most(b, -b)); }

// A whole number for each plane of a block. Addresses are worked out ahead, a vector at a time, or
// the loads would have to wait for them.
struct PerPlane {
  i64 first;
  int numbers[PLANES + WIDTH];

  template <class Rule>
  INLINE PerPlane(Span planes, Rule rule) : first(planes.first) {
    for (i64 k = first; k < planes.last; k += WIDTH) {
      const places some = to_places(rule(lane_numbers() + (real)k));
      __builtin_memcpy(numbers + (k - first), &some, sizeof some);
    }
  }
  INLINE int operator[](i64 k) const { return numbers[k - first]; }
};

INLINE void project(const Sweep& s, Span planes, View view) {
  const real end = s.na + 1;
  for (Lanes at = one_row(s.wide); at.more(); at.next()) {
    const Bundle rays = s.bundle(view.vectors, at.col, 0);
    const Span crossed = rays.inside(planes, s.na);
    if (crossed.first >= crossed.last) continue;
    // The outermost rays are furthest apart in the first plane or the last.
    const real apart = rays.start_a[WIDTH - 1] - rays.start_a[0], parting = rays.slope_a[WIDTH - 1] - rays.slope_a[0];
    const real near = apart + parting * crossed.first, far = apart + parting * crossed.last;
    const int lowest = near + far > 0 ? 0 : WIDTH - 1;
    const real start = rays.start_a[lowest] - ROUNDING, slope = rays.slope_a[lowest];
    const PerPlane first(crossed, [&](num k) { return clamp(start + slope * k, 0, end); });
    const int widest = least(largest_size(near, far), end) + 1 + PAIRED + 2 * ROUNDING;
    num totals[M] = {}, plane = spread(crossed.first);
    WITH_REACH(widest, {
      for (i64 k = crossed.first; k < crossed.last; ++k, plane += real(1)) {
        const num a = clamp(rays.start_a + rays.slope_a * plane, 0, end), right = a - whole_part(a);
        const Window read(a, first[k], reach);
        EACH(m, M) {
          const real* pixels = s.packed + k * s.area + m * s.line;
          totals[m] += (real(1) - right) * read.from(pixels) + right * read.next().from(pixels);
        }
      }
    })
    const num length = s.pixel * rays.length();
    real* data = view.values + at.col;
    EACH(m, M) at.store(data + m * s.rays, at.load(data + m * s.rays) + length * totals[m]);
  }
}

// The detector column whose ray meets the place a of plane k: a ratio of two linear functions.
struct Camera {
  real top[3], bottom[3];  // their values at zero, and slopes along a and k

  INLINE Camera(const Sweep& s, const real* vectors) {
    const int k = s.axis, a = 3 - k;
    const double across[2] = {vectors[6 + a], vectors[6 + k]}, centre[2] = {vectors[3 + a] + 1., vectors[3 + k]};
    const double source[2] = {vectors[a] + 1. * !PARALLEL, vectors[k]};
    const double ray[2] = {PARALLEL ? source[0] : centre[0] - source[0], PARALLEL ? source[1] : centre[1] - source[1]};
    const double unit = 1 / (across[0] * ray[1] - across[1] * ray[0]);
    const double over[3] = {centre[1] * ray[0] - centre[0] * ray[1], ray[1], -ray[0]};
    const double under[3] = {across[1] * source[0] - across[0] * source[1], -across[1], across[0]};
    EACH(i, 3) {
      const double depth = PARALLEL ? i == 0 : unit * under[i];
      bottom[i] = depth, top[i] = unit * over[i] + depth * (s.wide - 1) / 2;
    }
  }

  template <class T> INLINE T depth(T a, T k) const { return bottom[1] * a + (bottom[0] + bottom[2] * k); }
  template <class T> INLINE T column(T a, T k) const {
    const T over = top[1] * a + (top[0] + top[2] * k);
    return PARALLEL ? over : over / depth(a, k);
  }
  // The column's slope along a, times the depth squared.
  INLINE real turn(real k) const { return top[1] * (bottom[0] + bottom[2] * k) - bottom[1] * (top[0] + top[2] * k); }
};

// `table` has a row of `stride` for the rays' starts, one for their slopes, and one for each material.
INLINE void back_project(const Sweep& s, Span planes, View view, real* table, i64 stride) {
  Span lit{s.wide, 0};
  for (Lanes at = one_row(s.wide); at.more(); at.next()) {
    const Bundle rays = s.bundle(view.vectors, at.col, 0);
    const num length = s.pixel * rays.length();
    store(table + at.col, rays.start_a), store(table + stride + at.col, rays.slope_a);
    EACH(m, M) store(table + (2 + m) * stride + at.col, length * at.load(view.values + m * s.rays + at.col));
    if (rays.mine[0] | rays.mine[WIDTH - 1]) lit = {lit.first < at.col ? lit.first : at.col, at.col + WIDTH};
  }
  const Camera camera(s, view.vectors);
  const real near = planes.first, far = planes.last - 1, turns[2] = {camera.turn(near), camera.turn(far)};
  for (i64 strip = 1; strip <= s.na; strip += WIDTH) {
    // The corners of this strip of pixels bound the rays that reach it, and how close those lie.
    real low = 1e30, high = -1e30, depth = 1e30;
    EACH(corner, 4) {
      const real a = strip + (corner & 1 ? WIDTH : -1), k = corner & 2 ? far : near, column = camera.column(a, k);
      low = least(low, column), high = most(high, column), depth = least(depth, camera.depth(a, k));
    }
    if (high < lit.first || low > lit.last) continue;
    const real density = largest_size(turns[0], turns[1]) / (depth * depth);  // rays a pixel
    const int taps = least(2 * density + 1, s.wide);  // the rays that can pass within a pixel of a place
    const int widest = least((WIDTH - 1) * density + 2 * ROUNDING + (PAIRED ? taps : 1), s.wide);
    const num a = lane_numbers() + (real)strip, edge = a + real(turns[0] > 0 ? -1 : 1);
    const auto first_ray = [&](num a, num k) { return clamp(camera.column(a, k) + real(1), 0, s.wide - taps); };
    const num lowest = spread(edge[turns[0] > 0 ? 0 : WIDTH - 1]);
    const PerPlane first(planes, [&](num k) { return at_least(first_ray(lowest, k) - ROUNDING, 0); });
    num plane = spread(planes.first);
    WITH_REACH(widest, {
      for (i64 k = planes.first; k < planes.last; ++k, plane += real(1)) {
        Window read(first_ray(edge, plane), first[k], reach);
        real* pixels = s.packed + k * s.area + strip;
        num totals[M];
        EACH(m, M) totals[m] = load(pixels + m * s.line);
        int tap = 0;
        do {
          const num place = read.of([&](i64 i) { return load(table + i) + load(table + stride + i) * plane; });
          const num weight = at_least(smaller(place - (a - real(1)), (a + real(1)) - place), 0);
          EACH(m, M) totals[m] += weight * read.from(table + (2 + m) * stride);
          read = read.next();
        } while (++tap < taps);
        EACH(m, M) store(pixels + m * s.line, totals[m]);
      }
    })
  }
}

template <class Views>
INLINE void sweep(const Sweep s, Span planes, Span views, Views view) {
  const i64 stride = s.wide + 2 * WIDTH;
  real table[ADJOINT ? (M + 4) * stride : 1];  // the last two rows are for a window to overrun
  __builtin_memset(table, 0, sizeof table);
  for (i64 n = views.first; n < views.last; ++n) {
    if (ADJOINT) back_project(s, planes, view(n), table, stride);
    else project(s, planes, view(n));
  }
}
