// Adds to the sinogram the rays that follow one axis, or (ADJOINT) back projects them.
// Forwards, a row of work is a view. Backwards, it is a plane, so no two threads write one pixel.
#include "joseph.h"

typedef real Pair __attribute__((vector_size(2 * SLOTS * sizeof(real)), aligned(sizeof(real))));

struct Sweep {
  int count;  // planes that some ray of the bundle crosses inside the image
  num length;  // of a step, and zero for rays that follow another axis
  places place[PLANES];
  num along_a[PLANES], along_b[DIMS == 3 ? PLANES : 1];
};

// Narrows [first, last] to the planes where start + slope k lies within (0, end).
INLINE void clip(num start, num slope, real end, num& first, num& last) {
  const num inverse = real(1) / pick(magnitude(slope) < real(1e-9), spread(1e-9), slope);
  const num one = -start * inverse, other = (end - start) * inverse;
  first = larger(first, smaller(one, other)), last = smaller(last, larger(one, other));
}

// `vectors` are in pixel units along (slice, row, column): see projectors/joseph.py.
INLINE int plan(Sweep& sweep, const real* vectors, num along, num depth, real up, i64 axis, i64 nb,
                i64 na, int begin, int end) {
  num point[3], heading[3], size[3];
  EACH(i, 3) {
    point[i] = (vectors[3 + i] + up * vectors[9 + i]) + along * vectors[6 + i] + depth * vectors[12 + i];
    heading[i] = PARALLEL ? spread(vectors[i]) : point[i] - vectors[i];
    size[i] = magnitude(heading[i]);
  }
  const bits by_row = (size[1] >= size[2]) & (size[1] >= size[0]);
  const bits by_column = ~by_row & (size[2] >= size[0]);
  const bits mine = axis == 1 ? by_row : axis == 2 ? by_column : ~(by_row | by_column);
  const int a = axis == 2 ? 1 : 2, b = axis == 0 ? 1 : 0;
  const num inverse = real(1) / pick(mine, heading[axis], spread(1));
  const num slope_a = pick(mine, heading[a] * inverse, num{}), slope_b = pick(mine, heading[b] * inverse, num{});
  const num start_a = point[a] + real(1) - slope_a * point[axis];
  const num start_b = point[b] + real(1) - slope_b * point[axis];

  num first = spread(begin), last = spread(end - 1);
  clip(start_a, slope_a, na + 1, first, last);
  if (DIMS == 3) clip(start_b, slope_b, nb + 1, first, last);
  const bits hits = mine & (first <= last);
  const places from = to_places(pick(hits, first, spread(end))), to = to_places(pick(hits, last, spread(-1)));
  int low = end, high = -1;
  for (int i = 0; i < WIDTH; ++i) low = from[i] < low ? from[i] : low, high = to[i] > high ? to[i] : high;
  sweep.count = high - low + 1;
  if (sweep.count <= 0) return 0;
  sweep.length = pick(mine, root(real(1) + slope_a * slope_a + slope_b * slope_b), num{});

  const int wide = na + BORDER, area = wide * (DIMS == 3 ? nb + BORDER : 1);
  num plane = spread(low);
  for (int k = 0; k < sweep.count; ++k, plane += real(1)) {
    const num at_a = clamp(start_a + slope_a * plane, 0, na + 1);
    places place = to_places(at_a) + k * area;
    sweep.along_a[k] = at_a - whole_part(at_a);
    if (DIMS == 3) {
      const num at_b = clamp(start_b + slope_b * plane, 0, nb + 1);
      place += to_places(at_b) * wide;
      sweep.along_b[k] = at_b - whole_part(at_b);
    }
    sweep.place[k] = place * SLOTS;
  }
  return low;
}

constexpr int TOGETHER = WIDTH < 4 ? WIDTH : 4;  // rays in flight, to hide the latency of their sums

INLINE void collect(const Sweep& sweep, const real* packed, i64 above, num (&out)[M]) {
  const unsigned* place = (const unsigned*)sweep.place;
  const real *along_a = (const real*)sweep.along_a, *along_b = (const real*)sweep.along_b;
  for (int lane = 0; lane < WIDTH; lane += TOGETHER) {
    Pair plain[TOGETHER] = {}, weighted[TOGETHER] = {};
    for (i64 i = lane; i < sweep.count * WIDTH; i += WIDTH) EACH(j, TOGETHER) {
      const real* pixel = packed + place[i + j];
      Pair value = *(const Pair*)pixel;
      if (DIMS == 3) value += along_b[i + j] * (*(const Pair*)(pixel + above) - value);
      plain[j] += value, weighted[j] += along_a[i + j] * value;
    }
    EACH(j, TOGETHER) EACH(m, M) out[m][lane + j] = plain[j][m] - weighted[j][m] + weighted[j][SLOTS + m];
  }
}

INLINE void deposit(const Sweep& sweep, real* packed, i64 above, const num (&values)[M]) {
  const unsigned* place = (const unsigned*)sweep.place;
  const real *along_a = (const real*)sweep.along_a, *along_b = (const real*)sweep.along_b;
  constexpr int APART = WIDTH / TOGETHER;  // rays in flight lie apart, so their stores do not overlap
  for (int lane = 0; lane < APART; ++lane) {
    Pair left[TOGETHER] = {}, across[TOGETHER] = {};
    EACH(j, TOGETHER) EACH(m, M) {
      const real value = values[m][lane + j * APART];
      left[j][m] = value, across[j][m] = -value, across[j][SLOTS + m] = value;
    }
    for (i64 i = lane; i < sweep.count * WIDTH; i += WIDTH) EACH(j, TOGETHER) {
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

KERNEL(i64 axis, i64 planes, i64 nb, i64 na, i64 block, i64 chosen, const i64* choice, i64 views,
       i64 tall, i64 wide, const real* vectors, const real* along, const real* depth, double pixel,
       real* packed, real* sinogram) {
  const i64 above = (na + BORDER) * SLOTS, area = above * (DIMS == 3 ? nb + BORDER : 1);
  const i64 rays = views * tall * wide, across = (wide + WIDTH - 1) / WIDTH;
  const Task some_views = ADJOINT ? Task{0, chosen} : task, some_planes = ADJOINT ? task : Task{0, planes};
  Sweep sweep;
  for (i64 begin = some_planes.first; begin < some_planes.last; begin += block) {
    const i64 end = begin + block < some_planes.last ? begin + block : some_planes.last;
    for (i64 row = 0; row < tall; ++row) for (i64 n = some_views.first; n < some_views.last; ++n) {
      real* line = sinogram + (choice[n] * tall + row) * wide;
      for (Lanes at(Task{0, across}, wide); at.more(); at.next()) {
        const int low = plan(sweep, vectors + 15 * choice[n], at.load(along + at.col), at.load(depth + at.col),
                             row - real(tall - 1) / 2, axis, nb, na, begin, end);
        if (sweep.count <= 0) continue;
        const num length = pick(lane_numbers() < (real)at.live, sweep.length * (real)pixel, num{});
        num values[M];
        real* first = packed + low * area;
        asm("" : "+r"(first));  // or the compiler adds the offset again at every step
        if (ADJOINT) {
          EACH(m, M) values[m] = length * at.load(line + m * rays + at.col);
          deposit(sweep, first, above, values);
        } else {
          collect(sweep, first, above, values);
          EACH(m, M) at.store(line + m * rays + at.col, at.load(line + m * rays + at.col) + length * values[m]);
        }
      }
    }
  }
}
