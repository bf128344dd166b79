// Joseph's projector for the CPU. A ray steps through the planes of the axis that it follows most
// closely, and interpolates linearly within each. Both directions use the same weights, so the
// pair is matched.
//
// A plane's axes are (b, a): (slice, column) across rows, (slice, row) across columns, and (row,
// column) across slices. Four sweeps give the same numbers. joseph_general.cpp takes any rays.
// joseph_pairs.cpp or joseph_image.cpp is faster on an image, as the processor and the materials
// decide, and joseph_upright.cpp on a volume with an untilted detector.
#pragma once
#include "lanes.cuh"

constexpr int M = MATERIALS;
constexpr int SLOTS = M <= 2 ? M : M <= 4 ? 4 : 8;  // the lanes that hold one number of each material
constexpr int PLANES = 64;                          // the most in one block

struct Span {
  i64 first, last;  // `last` is excluded
};

// A vector of one view's rays. In plane k they lie at start + slope k, counted from the border.
struct Bundle {
  num start_a, slope_a, start_b, slope_b;
  num detector, advance;  // along the axis: where they end, and how far they have come from the source
  bits mine;              // those that follow this axis

  // `vectors` are in pixel units along (slice, row, column): see projectors/joseph.py.
  INLINE Bundle(const real* vectors, num along, num depth, real up, i64 axis) {
    num point[3], heading[3], size[3];
    EACH(i, 3) {
      point[i] = (vectors[3 + i] + up * vectors[9 + i]) + along * vectors[6 + i] + depth * vectors[12 + i];
      heading[i] = PARALLEL ? spread(vectors[i]) : point[i] - vectors[i];
      size[i] = magnitude(heading[i]);
    }
    const bits by_row = (size[1] >= size[2]) & (size[1] >= size[0]);
    const bits by_column = ~by_row & (size[2] >= size[0]);
    mine = axis == 1 ? by_row : axis == 2 ? by_column : ~(by_row | by_column);
    const int a = axis == 2 ? 1 : 2, b = axis == 0 ? 1 : 0;
    const num inverse = real(1) / pick(size[axis] > real(1e-9), heading[axis], spread(1));
    detector = point[axis], advance = heading[axis];
    slope_a = heading[a] * inverse, slope_b = heading[b] * inverse;
    start_a = point[a] + real(1) - slope_a * point[axis];
    start_b = point[b] + real(1) - slope_b * point[axis];
  }

  // Of a step from plane to plane, and zero for rays that follow another axis.
  INLINE num length() const { return pick(mine, root(real(1) + slope_a * slope_a + slope_b * slope_b), num{}); }

  // Those of the `planes` in which some ray is inside the image. With no `nb`, b is not looked at.
  INLINE Span inside(Span planes, i64 na, i64 nb = 0) const {
    num first = spread(planes.first), last = spread(planes.last - 1);
    narrow(start_a, slope_a, na + 1, first, last);
    if (nb) narrow(start_b, slope_b, nb + 1, first, last);
    const bits hits = mine & (first <= last);
    const places from = to_places(pick(hits, first, spread(planes.last))), to = to_places(pick(hits, last, spread(-1)));
    int low = planes.last, high = -1;
    for (int i = 0; i < WIDTH; ++i) low = from[i] < low ? from[i] : low, high = to[i] > high ? to[i] : high;
    return {low, high + 1};
  }

  // Narrows [first, last] to the planes where start + slope k lies within (0, end).
  static INLINE void narrow(num start, num slope, real end, num& first, num& last) {
    const num inverse = real(1) / pick(magnitude(slope) < real(1e-9), spread(1e-9), slope);
    const num one = -start * inverse, other = (end - start) * inverse;
    first = larger(first, smaller(one, other)), last = smaller(last, larger(one, other));
  }
};
