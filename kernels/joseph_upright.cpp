// The sweep for a volume and an untilted detector, whose rays of one column share their path in x and y.
//
// Along that path, let B(j, z) be slice z interpolated in the jth plane, S its running sum over the
// planes, and D the running sum of S. Those take only whole vectors along z. A ray climbs slowly, and
// between two slices its weights are linear in j. Summing by parts twice, its sum over the planes is
//
//     S(end, z) - climb dD/dz(end, z) + |climb| sum of (D(t, z - 1) - 2 D(t, z) + D(t, z + 1)),
//
// with a term for each place t at which it crosses a slice z. So a ray costs one step for each slice
// that it crosses, and not one for each plane. The sums start afresh in each block of planes and each
// layer, which keeps their rounding small. Backwards, the same steps are transposed.
//
// Forwards, a row of work is a group of columns in one view. Backwards, it is a block of planes in one layer.
#include "joseph.h"
#include "layers.h"

constexpr int GROUP = 16;   // neighbouring columns, which share their list of crossings
constexpr int MARGIN = 24;  // planes by which that list may outrun a block
constexpr int RAYS = 128;   // the most rows in one list
constexpr int AHEAD = 4;    // planes that are fetched before they are needed
constexpr int VECTORS = CELL / WIDTH;
constexpr int HELD = VECTORS <= 6 ? VECTORS : VECTORS % 6 == 0 ? 6 : VECTORS % 4 == 0 ? 4 : VECTORS % 2 == 0 ? 2 : 1;
constexpr int BORDER = (2 * M + WIDTH - 1) / WIDTH * WIDTH;  // two empty slices between the rows of a table
constexpr int STRIDE = CELL + BORDER;
constexpr int PIECES = (3 * M + 3) / 4;  // that cover three slices

typedef real Mixture __attribute__((vector_size(SLOTS * sizeof(real)), aligned(sizeof(real))));
typedef real Piece __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));

template <class T> INLINE T least(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T most(T a, T b) { return a > b ? a : b; }
INLINE num& whole(real* aligned) { return *(num*)aligned; }
INLINE const Mixture& mixture(const real* from) { return *(const Mixture*)from; }

// One layer's block of planes across an axis.
struct Brick {
  i64 axis, first, planes, na, plane_stride, a_stride;  // strides are in cells
  double bottom;                                        // its lowest slice
  real* cells;
  const real* occupied;
};

// The paths of a group of columns. `time` runs along a ray towards the source, and is the same for
// all columns where their rays of one row are at the same height.
struct Paths {
  alignas(num) real start[GROUP], slope[GROUP], tick[GROUP];  // a = start + slope × plane; time from plane to plane
  double entry[GROUP];                                        // the time at the brick's far plane
  int direction[GROUP];                                       // of the planes with time; zero if it misses the brick

  INLINE Paths(const Brick& brick, const real* vectors, const real* along, const real* depth, int count) {
    for (int first = 0; first < GROUP; first += WIDTH) {
      const Bundle rays(vectors, load(along + first), load(depth + first), 0, brick.axis);
      const num near = rays.start_a + rays.slope_a * real(brick.first), far = near + rays.slope_a * real(brick.planes);
      const bits hits = rays.mine & (larger(near, far) > 0) & (smaller(near, far) < real(brick.na + 1));
      const num ticks = pick(hits, real(1) / magnitude(rays.advance), num{});
      store(start + first, rays.start_a), store(slope + first, rays.slope_a), store(tick + first, ticks);
      for (int i = 0, c = first; i < WIDTH; ++i, ++c) {
        direction[c] = !hits[i] || c >= count ? 0 : rays.advance[i] > 0 ? -1 : 1;
        const double origin = PARALLEL ? rays.detector[i] : vectors[brick.axis];
        entry[c] = (far_plane(brick, c) - origin) * direction[c] * ticks[i];
      }
    }
  }

  INLINE i64 far_plane(const Brick& brick, int c) const { return brick.first + (direction[c] < 0) * (brick.planes - 1); }
};

// Columns from `first` on that are in the brick at nearly the same time.
struct Run {
  int first, last;
  double begin, end;

  INLINE Run(const Brick& brick, const Paths& paths, int first) : first(first), last(first), begin(1e300), end(-1e300) {
    for (double finest = 1e300; last < GROUP && paths.direction[last]; ++last) {
      const double tick = paths.tick[last], entry = paths.entry[last];
      const double earliest = least(begin, entry), latest = most(end, entry + tick * (brick.planes - 1));
      finest = least(finest, tick);
      if (last > first && latest - earliest > finest * (brick.planes - 1 + MARGIN)) break;
      begin = earliest, end = latest;
    }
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

// Where some rows' rays cross the slices during a run, and where they are at its end.
struct Crossings {
  static constexpr int MOST = RAYS * (SLICES + 2) + WIDTH;
  int rays, count;
  real climb[RAYS], share[RAYS];  // `share` of the way from the slice `below` to the next
  int below[RAYS];
  alignas(num) real time[MOST];   // since the run began
  alignas(num) int place[MOST];   // in a table's row, of the slice under the one that is crossed
  int ray[MOST];

  // Slices further out than these are empty, and so are their neighbours.
  static INLINE int slice_under(double height) { return (int)(least(most(height, -2.), (double)SLICES) + 2) - 2; }

  INLINE void list(const Heights& heights, const Run& run, Span rows) {
    const double duration = run.end - run.begin;
    int n = 0;
    rays = rows.last - rows.first;
    for (int r = 0; r < rays; ++r) {
      const double rate = heights.climb(rows.first + r), from = heights.at(rows.first + r, run.begin);
      const double to = from + rate * duration;
      const int first = slice_under(from), last = slice_under(to);
      climb[r] = rate, below[r] = last, share[r] = least(most(to - last, 0.), 1.);
      if (first == last) continue;
      const double inverse = 1 / rate;
      for (int z = least(first, last) + 1; z <= most(first, last); ++z, ++n) {
        time[n] = (z - from) * inverse, place[n] = (z - 1) * M, ray[n] = r;
      }
    }
    count = n, store(time + n, num{});
  }
};

// One column's way through the brick, from its first occupied cell on.
struct Walk {
  alignas(num) int cells[PLANES + WIDTH];
  alignas(num) real weights[2][PLANES + WIDTH];  // of a cell and the next along a, times `tick`
  int first, last, end;                          // `last` is past its last occupied cell, and `end` past the run's end
  real tick, overshoot;                          // by which `end` is past that
  alignas(num) int place[Crossings::MOST];       // of each crossing in the table of D
  alignas(num) real share[Crossings::MOST];      // of the way to the table's next row

  // Whether there is anything on the way.
  INLINE bool plan(const Brick& brick, const Paths& paths, int c, const Run& run, const Crossings& crossings) {
    tick = paths.tick[c];
    for (int j = 0; j < brick.planes; j += WIDTH) {
      const num plane = real(paths.far_plane(brick, c)) + real(paths.direction[c]) * (lane_numbers() + real(j));
      const num a = clamp(paths.start[c] + paths.slope[c] * plane, 0, brick.na + 1);
      const num left = whole_part(at_most(a, brick.na)), right = (a - left) * tick;
      *(places*)(cells + j) = (to_places(plane) + 1) * (int)brick.plane_stride + to_places(left) * (int)brick.a_stride;
      store(weights[0] + j, tick - right), store(weights[1] + j, right);
    }
    const auto empty = [&](int j) {
      const real* occupied = brick.occupied + cells[j];
      return weights[0][j] * occupied[0] + weights[1][j] * occupied[brick.a_stride] == 0;
    };
    int low = 0, high = brick.planes;
    while (low < high && empty(low)) ++low;
    if (low == high) return false;
    while (empty(high - 1)) --high;
    const double rate = 1. / tick, finish = (run.end - paths.entry[c]) * rate;
    first = low, last = high, end = most(high, (int)finish + 1), overshoot = end - finish;
    const real lead = (run.begin - paths.entry[c]) * rate - low, steps = end - low;
    for (int n = 0; n < crossings.count; n += WIDTH) {
      const num t = clamp(lead + real(rate) * load(crossings.time + n), 0, steps);
      const places row = to_places(at_most(t, steps - 1));
      *(places*)(place + n) = row * STRIDE + *(const places*)(crossings.place + n);
      store(share + n, t - __builtin_convertvector(row, num));
    }
    return true;
  }
};

// D for each plane of a walk, and S and D at the end. Backwards, the derivatives by those.
struct Tables {
  alignas(num) real numbers[BORDER + (PLANES + MARGIN + 5) * STRIDE + 2 * WIDTH + 8] = {};
  INLINE real* last_sum() { return numbers + BORDER; }
  INLINE real* last_double_sum() { return last_sum() + STRIDE; }
  INLINE real* double_sums() { return last_sum() + 2 * STRIDE; }
};

typedef real Lines[RAYS][M][GROUP];

INLINE void prefetch(const real* left, i64 beside) {
  constexpr int LINE = 64 / sizeof(real);
  EACH(i, (HELD * WIDTH + LINE - 1) / LINE) __builtin_prefetch(left + i * LINE), __builtin_prefetch(left + beside + i * LINE);
}

INLINE void sum_planes(const Brick& brick, const Walk& walk, Tables& tables) {
  const i64 beside = brick.a_stride * CELL, first = walk.first, last = walk.last, end = walk.end;
  for (int part = 0; part < CELL; part += HELD * WIDTH) {
    num sum[HELD] = {}, double_sum[HELD] = {};
    real* row = tables.double_sums() + STRIDE + part;
    real* cells = brick.cells + part;
    for (i64 j = first; j < last; ++j, row += STRIDE) {
      real *left = cells + (i64)walk.cells[j] * CELL, *right = left + beside;
      prefetch(cells + (i64)walk.cells[least(j + AHEAD, last - 1)] * CELL, beside);
      const num one = spread(walk.weights[0][j]), other = spread(walk.weights[1][j]);
      EACH(v, HELD) {
        sum[v] += one * whole(left + v * WIDTH), sum[v] += other * whole(right + v * WIDTH);
        whole(row + v * WIDTH) = double_sum[v] += sum[v];
      }
    }
    for (i64 j = last; j < end; ++j, row += STRIDE) EACH(v, HELD) whole(row + v * WIDTH) = double_sum[v] += sum[v];
    EACH(v, HELD) {
      store(tables.last_sum() + part + v * WIDTH, sum[v] * (1 / walk.tick));
      store(tables.last_double_sum() + part + v * WIDTH, double_sum[v] - walk.overshoot * sum[v]);
    }
  }
}

INLINE void read_rays(const Crossings& crossings, const Walk& walk, Tables& tables, Lines& lines, int c) {
  const int rays = crossings.rays, count = crossings.count;
  Mixture bends[RAYS];
  __builtin_memset(bends, 0, rays * sizeof(Mixture));
  const auto bend = [](const real* d) { return (mixture(d) + mixture(d + 2 * M)) - real(2) * mixture(d + M); };
  for (int n = 0; n < count; ++n) {
    const real* d = tables.double_sums() + walk.place[n];
    const Mixture before = bend(d);
    bends[crossings.ray[n]] += before + walk.share[n] * (bend(d + STRIDE) - before);
  }
  for (int r = 0; r < rays; ++r) {
    const real *s = tables.last_sum() + crossings.below[r] * M, *d = s + STRIDE, climb = crossings.climb[r];
    const Mixture total = mixture(s) + crossings.share[r] * (mixture(s + M) - mixture(s)) -
                          climb * (mixture(d + M) - mixture(d)) + most(climb, -climb) * bends[r];
    EACH(m, M) lines[r][m][c] = total[m];
  }
}

// The transpose of read_rays.
INLINE void write_rays(const Crossings& crossings, const Walk& walk, Tables& tables, const Lines& lines, int c) {
  const int rays = crossings.rays, count = crossings.count;
  Piece bends[RAYS][PIECES];
  Mixture ends[SLICES + 4][2] = {};
  for (int r = 0; r < rays; ++r) {
    Mixture value = {};
    EACH(m, M) value[m] = lines[r][m][c];
    const Mixture upper = crossings.share[r] * value, tilt = crossings.climb[r] * value;
    Mixture(*end)[2] = ends + 2 + crossings.below[r];
    end[0][0] += value - upper, end[1][0] += upper, end[0][1] += tilt, end[1][1] -= tilt;
    const Mixture steep = most(crossings.climb[r], -crossings.climb[r]) * value;
    EACH(p, PIECES) {
      Piece repeated, factor;
      EACH(i, 4) {
        const int slice = (4 * p + i) / M;
        repeated[i] = steep[(4 * p + i) % M], factor[i] = slice == 1 ? -2 : slice < 3;
      }
      bends[r][p] = repeated * factor;
    }
  }
  EACH(z, SLICES) EACH(i, 2) *(Mixture*)(tables.last_sum() + i * STRIDE + z * M) = ends[z + 2][i];
  for (int n = 0; n < count; ++n) {
    real* d = tables.double_sums() + walk.place[n];
    const Piece* bend = bends[crossings.ray[n]];
    const real share = walk.share[n];
    EACH(p, PIECES) {
      const Piece all = bend[p], later = share * all;
      *(Piece*)(d + 4 * p) += all - later, *(Piece*)(d + STRIDE + 4 * p) += later;
    }
  }
}

// The transpose of sum_planes. It leaves the table empty for the next column.
template <class Trim>
INLINE void spread_planes(const Brick& brick, const Walk& walk, Tables& tables, Trim trim) {
  const i64 beside = brick.a_stride * CELL, first = walk.first, last = walk.last, end = walk.end;
  for (int part = 0; part < CELL; part += HELD * WIDTH) {
    num sum[HELD], double_sum[HELD];
    EACH(v, HELD) {
      double_sum[v] = load(tables.last_double_sum() + part + v * WIDTH);
      sum[v] = load(tables.last_sum() + part + v * WIDTH) * (1 / walk.tick) - walk.overshoot * double_sum[v];
    }
    real *row = tables.double_sums() + (end - first) * STRIDE + part, *cells = brick.cells + part;
    const auto gain = [&](int v) __attribute__((always_inline)) {
      sum[v] += double_sum[v] += whole(row + v * WIDTH);
      whole(row + v * WIDTH) = num{};
    };
    for (i64 j = end - 1; j >= last; --j, row -= STRIDE) EACH(v, HELD) gain(v);
    for (i64 j = last - 1; j >= first; --j, row -= STRIDE) {
      real *left = cells + (i64)walk.cells[j] * CELL, *right = left + beside;
      prefetch(cells + (i64)walk.cells[most(j - AHEAD, first)] * CELL, beside);
      const num one = spread(walk.weights[0][j]), other = spread(walk.weights[1][j]);
      EACH(v, HELD) gain(v);
      EACH(v, HELD) whole(left + v * WIDTH) += one * trim(sum[v], j, part + v * WIDTH);
      EACH(v, HELD) whole(right + v * WIDTH) += other * trim(sum[v], j, part + v * WIDTH);
    }
  }
}

// Voxels that no ray meets must get exactly nothing. spread_planes works away from the source, so
// those beyond an edge that slants outwards do. One that slants inwards would leave rounding behind it.
struct Edges {
  double height[2], climb[2];  // of the first and last rows, at the far plane and from plane to plane

  static INLINE bool slant_inwards(const Heights& heights, Span rows, i64 tall) {
    return (rows.first == 0 && heights.climb(0) * heights.spacing < 0) ||
           (rows.last == tall && heights.climb(tall - 1) * heights.spacing > 0);
  }

  INLINE Edges(const Heights& heights, const Paths& paths, int c, i64 tall) {
    EACH(i, 2) height[i] = heights.at(i * (tall - 1), paths.entry[c]), climb[i] = heights.climb(i * (tall - 1)) * paths.tick[c];
  }

  // `values` are those from `place` on in a cell of the jth plane.
  INLINE num operator()(num values, i64 j, int place) const {
    const real one = height[0] + j * climb[0], other = height[1] + j * climb[1];
    const num slice = whole_part((lane_numbers() + real(place + 0.5)) / real(M));
    return pick((slice > least(one, other) - 1) & (slice < most(one, other) + 1), values, num{});
  }
};

struct Sweep {
  i64 tall, wide, rays;
  const real *vectors, *along, *depth;
  real pixel, *sinogram;
  Crossings crossings;
  Walk walk;
  Tables tables;
  alignas(num) Lines lines;

  // Between `lines` and the sinogram at `data`, with the length of each ray's step.
  INLINE void exchange(const Paths& paths, real* data, int count) {
    for (Lanes at = one_row(count); at.more(); at.next()) {
      const num slope = load(paths.slope + at.col), tick = load(paths.tick + at.col);
      for (int r = 0; r < crossings.rays; ++r) {
        const num climb = tick * crossings.climb[r], length = pixel * root(real(1) + slope * slope + climb * climb);
        EACH(m, M) {
          real *ray = data + m * rays + r * wide + at.col, *line = lines[r][m] + at.col;
          if (ADJOINT) store(line, length * at.load(ray));
          else at.store(ray, at.load(ray) + length * load(line));
        }
      }
    }
  }

  INLINE void take(const Brick& brick, i64 view, i64 column) {
    const int count = least(wide - column, (i64)GROUP);
    const Paths paths(brick, vectors + 15 * view, along + column, depth + column, count);
    const Heights heights(brick, vectors + 15 * view, tall);
    for (int next = 0; next < count;) {
      const Run run(brick, paths, next);
      next = most(run.last, next + 1);
      if (run.first == run.last) continue;
      for (Span rows = heights.rows(run, tall); rows.first < rows.last; rows.first += RAYS) {
        crossings.list(heights, run, {rows.first, least(rows.first + RAYS, rows.last)});
        real* data = sinogram + (view * tall + rows.first) * wide + column;
        if (ADJOINT) exchange(paths, data, count);
        else __builtin_memset(lines, 0, crossings.rays * sizeof lines[0]);
        for (int c = run.first; c < run.last; ++c) {
          if (!walk.plan(brick, paths, c, run, crossings)) continue;
          if (!ADJOINT) {
            sum_planes(brick, walk, tables), read_rays(crossings, walk, tables, lines, c);
            continue;
          }
          write_rays(crossings, walk, tables, lines, c);
          if (Edges::slant_inwards(heights, rows, tall)) spread_planes(brick, walk, tables, Edges(heights, paths, c, tall));
          else spread_planes(brick, walk, tables, [](num values, i64, int) { return values; });
        }
        if (!ADJOINT) exchange(paths, data, count);
      }
    }
  }
};

// `reach` has the lowest and highest slice that each chosen view can touch. Rays pass over cells that are not `occupied`.
KERNEL(i64 axis, i64 height, i64 width, i64 line, i64 bottom, i64 layers, i64 blocks, i64 chosen, const i64* choice,
       const i64* reach, i64 views, i64 tall, i64 wide, const real* vectors, const real* along, const real* depth,
       double pixel, real* packed, const real* occupied, real* sinogram) {
  Sweep sweep;
  sweep.tall = tall, sweep.wide = wide, sweep.rays = views * tall * wide, sweep.pixel = pixel;
  sweep.vectors = vectors, sweep.along = along, sweep.depth = depth, sweep.sinogram = sinogram;
  const i64 planes = axis == 1 ? height : width, groups = (wide + GROUP - 1) / GROUP;
  const Span mine{task.first, task.last};
  const Span bricks = ADJOINT ? mine : Span{0, layers * blocks}, work = ADJOINT ? Span{0, groups * chosen} : mine;
  for (i64 b = bricks.first; b < bricks.last; ++b) {
    const i64 layer = b / blocks, first = b % blocks * planes / blocks, last = (b % blocks + 1) * planes / blocks;
    const i64 lowest = bottom + layer * SLICES, corner = layer * (height + 2) * line;
    const Brick brick{axis, first, last - first, axis == 1 ? width : height, axis == 1 ? line : 1, axis == 1 ? 1 : line,
                      (double)lowest, packed + corner * CELL, occupied + corner};
    // Neighbouring views of one group cross nearly the same cells, which stay in the cache.
    for (i64 n = work.first; n < work.last; ++n) {
      const i64 view = choice[n % chosen];
      if (reach[2 * view] < lowest + SLICES && reach[2 * view + 1] >= lowest) sweep.take(brick, view, n / chosen * GROUP);
    }
  }
}
