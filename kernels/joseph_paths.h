// Where the rays of joseph_upright.cpp go: their paths in x and y, and the slices that they cross.
#pragma once
#include "joseph.h"
#include "layers.h"

constexpr int GROUP = 16;             // neighbouring columns, which share their list of crossings
constexpr int RAYS = 128;             // the most rows in one list
constexpr int DEEPEST = 128;          // planes in a brick
constexpr int LONGEST = 2 * DEEPEST;  // planes that a run may last

// The planes that each column of a group takes in its turn. Their cells must stay in the first-level cache.
constexpr int STAGE = CELL * sizeof(real) > 288 ? 16 : 24;

template <class T> INLINE T least(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T most(T a, T b) { return a > b ? a : b; }

// One layer's block of planes across an axis.
struct Brick {
  i64 axis, first, planes, na, plane_stride, a_stride;  // strides are in cells
  double bottom;                                        // its lowest slice
  real* cells;
  real low[DEEPEST], high[DEEPEST];  // in each plane, a ray meets an occupied cell only between these places

  // Whether there is any.
  INLINE bool find_cells(const real* occupied) {
    bool any = false;
    for (i64 k = 0; k < planes; ++k) {
      const real* plane = occupied + (first + k + 1) * plane_stride;
      i64 left = 1, right = na;
      while (left <= right && !plane[left * a_stride]) ++left;
      while (left < right && !plane[right * a_stride]) --right;
      low[k] = left - 1, high[k] = left <= right ? right + 1 : 0, any |= left <= right;
    }
    return any;
  }
};

// The paths of a group of columns. `time` runs along a ray towards the source, and is the same for
// all columns where their rays of one row are at the same height. Steps are counted from the brick's far plane.
struct Paths {
  alignas(num) real start[GROUP], slope[GROUP], tick[GROUP];  // a = start + slope × plane; time from plane to plane
  double entry[GROUP], rate[GROUP];                           // the time at the far plane; 1 / tick
  int direction[GROUP];                                       // of the planes with time; zero if it meets nothing
  int first[GROUP], last[GROUP];                              // its first step at an occupied cell, and past its last

  INLINE Paths(const Brick& brick, const real* vectors, const real* along, const real* depth, int count) {
    for (int column = 0; column < GROUP; column += WIDTH) {
      const Bundle rays(vectors, load(along + column), load(depth + column), 0, brick.axis);
      const bits mine = rays.mine & (lane_numbers() < real(count - column));
      const places below = planes_in_air(brick, rays, mine, 0, 1);
      const places above = planes_in_air(brick, rays, mine, brick.planes - 1, -1);
      const num ticks = pick(mine, real(1) / magnitude(rays.advance), num{});
      store(start + column, rays.start_a), store(slope + column, rays.slope_a), store(tick + column, ticks);
      for (int i = 0, c = column; i < WIDTH; ++i, ++c) {
        const bool falls = rays.advance[i] > 0;
        first[c] = falls ? above[i] : below[i], last[c] = brick.planes - (falls ? below[i] : above[i]);
        direction[c] = !mine[i] || first[c] >= last[c] ? 0 : falls ? -1 : 1;
        if (!direction[c]) continue;
        const double origin = PARALLEL ? rays.detector[i] : vectors[brick.axis];
        entry[c] = (far_plane(brick, c) - origin) * direction[c] * ticks[i], rate[c] = 1. / ticks[i];
      }
    }
  }

  INLINE i64 far_plane(const Brick& brick, int c) const { return brick.first + (direction[c] < 0) * (brick.planes - 1); }
  INLINE double time(int c, int step) const { return entry[c] + (double)tick[c] * step; }

  // How many there are from the brick's kth on.
  static INLINE places planes_in_air(const Brick& brick, const Bundle& rays, bits outside, i64 k, int step) {
    bits count = {};
    for (; k >= 0 && k < brick.planes && anywhere(outside); k += step) {
      const num a = rays.start_a + rays.slope_a * real(brick.first + k);
      outside &= (a <= brick.low[k]) | (a >= brick.high[k]), count -= outside;
    }
    return __builtin_convertvector(count, places);
  }
};

// Some of a group's columns that are in the brick at about the same time, which is cut into stages.
struct Run {
  int columns[GROUP], count = 0, stages;
  double begin = 1e300, end = -1e300, stage_time;

  // It takes them from `next` on, and moves that past them.
  INLINE Run(const Paths& paths, int& next) {
    double finest = 1e300;
    for (; next < GROUP; ++next) {
      if (!paths.direction[next]) continue;
      const double earliest = least(begin, paths.time(next, paths.first[next]));
      const double latest = most(end, paths.time(next, paths.last[next] - 1)), tick = least(finest, (double)paths.tick[next]);
      if (count && latest - earliest > tick * LONGEST) break;
      begin = earliest, end = latest, finest = tick, columns[count++] = next;
    }
    stages = count ? (int)((end - begin) / (finest * STAGE)) + 1 : 1;
    stage_time = (end - begin) / stages;
  }
};

// The height of each row's rays above the brick's lowest slice.
struct Heights {
  double level, rise, spacing;  // of row 0 at time zero; its rise towards the detector; the rows' spacing there

  INLINE Heights(const Brick& brick, const real* vectors, i64 tall) : spacing(vectors[9]) {
    const double lowest = vectors[3] - spacing * (tall - 1) / 2;
    level = (PARALLEL ? lowest : vectors[0]) - brick.bottom, rise = PARALLEL ? vectors[0] : lowest - vectors[0];
  }
  INLINE double climb(i64 row) const { return PARALLEL ? -rise : -(rise + row * spacing); }
  INLINE double at(i64 row, double time) const { return level + PARALLEL * row * spacing + climb(row) * time; }

  // The rows that may come within a slice of the layer.
  INLINE Span rows(const Run& run, i64 tall) const {
    if (!PARALLEL && run.begin * run.end <= 0) return {0, tall};  // the source is in the brick
    double low = tall, high = -1;
    EACH(i, 2) {
      const double time = i ? run.end : run.begin, inverse = 1 / (PARALLEL ? spacing : -spacing * time);
      const double one = (-1 - at(0, time)) * inverse, other = (SLICES - at(0, time)) * inverse;
      low = least(low, least(one, other)), high = most(high, most(one, other));
    }
    return {(i64)most(low + 1, 0.), (i64)least(high + 1, (double)tall)};
  }
};

// Where some rows' rays cross the slices in each stage of a run, and where they are at its end.
struct Crossings {
  static constexpr int MOST = RAYS * (SLICES + 2) + WIDTH;
  static constexpr int APART = 4;  // rows that follow each other in a list, lest one wait for what the other writes
  int rays;
  real climb[RAYS], steepness[RAYS], share[RAYS];  // `share` of the way from the slice `below` to the next
  int below[RAYS];
  int starts[LONGEST / STAGE + 3];  // of each stage's crossings
  real time[MOST];                  // since the run began
  int place[MOST];                  // in a table's row, of the slice under the one that is crossed
  int ray[MOST];

  // Slices further out than these are empty, and so are their neighbours.
  static INLINE int slice_under(double height) { return (int)(least(most(height, -2.), (double)SLICES) + 2) - 2; }

  INLINE void list(const Heights& heights, const Run& run, Span rows) {
    const double duration = run.end - run.begin, pace = run.stages / most(duration, 1e-30);
    struct { real time; int place, ray, stage; } found[MOST];
    int count = 0;
    rays = rows.last - rows.first;
    __builtin_memset(starts, 0, sizeof starts);
    for (int lowest = 0; lowest < APART; ++lowest) for (int r = lowest; r < rays; r += APART) {
      const double rate = heights.climb(rows.first + r), from = heights.at(rows.first + r, run.begin);
      const double to = from + rate * duration;
      const int first = slice_under(from), last = slice_under(to);
      climb[r] = rate, steepness[r] = __builtin_fabs(rate), below[r] = last, share[r] = least(most(to - last, 0.), 1.);
      if (first == last) continue;
      const double inverse = 1 / rate;
      for (int z = least(first, last) + 1; z <= most(first, last); ++z) {
        const double when = least(most((z - from) * inverse, 0.), duration);
        const int stage = least((int)(when * pace), run.stages - 1);
        found[count++] = {(real)when, (z - 1) * M, r, stage}, ++starts[stage];
      }
    }
    for (int stage = 0; stage < run.stages; ++stage) starts[stage + 1] += starts[stage];
    store(time + count, num{});
    while (count--) {
      const int n = --starts[found[count].stage];
      time[n] = found[count].time, place[n] = found[count].place, ray[n] = found[count].ray;
    }
  }
};

// Voxels that no ray meets must get exactly nothing. The back projector works away from the source, so
// those beyond an edge that slants outwards do. One that slants inwards would leave rounding behind it.
struct Edges {
  double height[2], climb[2];  // of the first and last rows, at some step and from step to step

  static INLINE bool slant_inwards(const Heights& heights, Span rows, i64 tall) {
    return (rows.first == 0 && heights.climb(0) * heights.spacing < 0) ||
           (rows.last == tall && heights.climb(tall - 1) * heights.spacing > 0);
  }

  INLINE Edges(const Heights& heights, double time, double tick, i64 tall) {
    EACH(i, 2) height[i] = heights.at(i * (tall - 1), time), climb[i] = heights.climb(i * (tall - 1)) * tick;
  }

  // Whether every slice of the layer lies between them, for so many steps.
  INLINE bool enclose(int steps) const {
    const double later[2] = {height[0] + steps * climb[0], height[1] + steps * climb[1]};
    const auto about = [&](int low) { return most(height[low], later[low]) < 1 && least(height[!low], later[!low]) > SLICES - 2; };
    return about(0) || about(1);
  }

  // `values` are those from `place` on in a cell, j steps on.
  INLINE num operator()(num values, i64 j, int place) const {
    const real one = height[0] + j * climb[0], other = height[1] + j * climb[1];
    const num slice = whole_part((lane_numbers() + real(place + 0.5)) / real(M));
    return pick((slice > least(one, other) - 1) & (slice < most(one, other) + 1), values, num{});
  }
};
