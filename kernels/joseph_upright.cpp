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
// Neighbouring columns cross nearly the same cells, so they take turns at a few planes, and the cells
// and the table of D stay in the first-level cache.
//
// Forwards, a row of work is a group of columns in one view. Backwards, it is a block of planes in one layer.
#include "joseph_paths.h"

constexpr int VECTORS = CELL / WIDTH;
constexpr int HELD = VECTORS <= 6 ? VECTORS : VECTORS % 6 == 0 ? 6 : VECTORS % 4 == 0 ? 4 : VECTORS % 2 == 0 ? 2 : 1;
constexpr int BORDER = (2 * M + WIDTH - 1) / WIDTH * WIDTH;  // two empty slices between the rows of a table
constexpr int STRIDE = CELL + BORDER;
constexpr int PIECE = 4;                   // numbers
constexpr int LOOSE = 3 * M % PIECE == 1;  // three slices are some pieces, and maybe one number more
constexpr int PIECES = (3 * M + PIECE - 1) / PIECE - LOOSE;
constexpr int LINE = 64 / sizeof(real);  // of the cache

typedef real Mixture __attribute__((vector_size(SLOTS * sizeof(real)), aligned(sizeof(real))));
typedef real Piece __attribute__((vector_size(PIECE * sizeof(real)), aligned(sizeof(real))));

INLINE num& whole(real* aligned) { return *(num*)aligned; }
INLINE const Mixture& mixture(const real* from) { return *(const Mixture*)from; }

// What a column keeps from stage to stage. Backwards, the numbers are the derivatives by those.
struct Column {
  alignas(num) real sums[BORDER + 2 * STRIDE + 8];  // S × tick, and D
  union {
    Mixture bends[RAYS];                  // each ray's sum of the second differences of D
    Piece shapes[RAYS][PIECES + LOOSE];  // backwards: what it adds to three slices of D
  };
  INLINE real* sum() { return sums + BORDER; }
  INLINE real* double_sum() { return sum() + STRIDE; }
};

// The step at which a column stands when a stage begins. The run's last stage takes it past the run's end.
INLINE int step_at(const Paths& paths, int c, const Run& run, int stage) {
  if (stage == 0) return paths.first[c];
  const double time = stage == run.stages ? run.end : run.begin + run.stage_time * stage;
  return most((int)((time - paths.entry[c]) * paths.rate[c] + 1), stage == run.stages ? paths.last[c] : paths.first[c]);
}

// One column's way through one stage. Row i of its table holds D after i - 1 of its steps.
struct Walk {
  static constexpr int MOST = (STAGE + 3 + WIDTH) / WIDTH * WIDTH;
  real* origin;
  alignas(num) int cells[MOST];              // counted in numbers from `origin`
  alignas(num) real weights[2][MOST];        // of a cell and the next along a, times `tick`
  int column, first, steps, filled;          // only the first `filled` steps are at cells
  int crossings;
  const int* ray;                            // of each crossing
  alignas(num) int place[Crossings::MOST];   // and its place in the table
  alignas(num) real share[Crossings::MOST];  // of the way to the table's next row

  INLINE void plan(const Brick& brick, const Paths& paths, int c, const Run& run, int stage, int from, int to, const Crossings& all) {
    column = c, first = from, steps = to - from, filled = most(least(to, paths.last[c]) - from, 0);
    const real tick = paths.tick[c], start = paths.start[c], slope = paths.slope[c], direction = paths.direction[c];
    const int planes = filled, a_stride = brick.a_stride * CELL, stride = paths.direction[c] * brick.plane_stride * CELL;
    const i64 k = paths.far_plane(brick, c) + paths.direction[c] * from;
    const real na = brick.na;
    const int nearby = start + slope * k;
    origin = brick.cells + (k + 1) * brick.plane_stride * CELL + (i64)nearby * a_stride;
    num plane = real(k) + direction * lane_numbers();
    places onwards = to_places(lane_numbers()) * stride;
    for (int j = 0; j < planes; j += WIDTH, plane += direction * WIDTH, onwards += WIDTH * stride) {
      const num a = clamp(start + slope * plane, 0, na + 1);
      const num left = whole_part(at_most(a, na)), right = (a - left) * tick;
      *(places*)(cells + j) = onwards + (to_places(left) - nearby) * a_stride;
      store(weights[0] + j, tick - right), store(weights[1] + j, right);
    }
    const int skipped = all.starts[stage], count = all.starts[stage + 1] - skipped;
    const real lead = (run.begin - paths.entry[c]) * paths.rate[c] - (from - 1), rate = paths.rate[c], rows = steps;
    crossings = count, ray = all.ray + skipped;
    for (int n = 0; n < count; n += WIDTH) {
      const num t = clamp(lead + rate * load(all.time + skipped + n), 0, rows + 1);
      const places row = to_places(at_most(t, rows));
      places across;
      __builtin_memcpy(&across, all.place + skipped + n, sizeof across);
      *(places*)(place + n) = row * STRIDE + across;
      store(share + n, t - __builtin_convertvector(row, num));
    }
  }
};

// Hides where a pointer came from. Otherwise the compiler spends a register on each vector of a cell.
INLINE real* plain(real* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

INLINE void prefetch(const real* cell) {
  EACH(i, (HELD * WIDTH + LINE - 1) / LINE) __builtin_prefetch(cell + i * LINE);
}

// The next column's cells lie `onward` from this one's.
INLINE void sum_planes(const Brick& brick, const Walk& walk, i64 onward, Column& column, real* table) {
  const i64 beside = brick.a_stride * CELL, filled = walk.filled, steps = walk.steps;
  for (int part = 0; part < CELL; part += HELD * WIDTH) {
    num sum[HELD], double_sum[HELD];
    real *row = table + part, *cells = walk.origin + part;
    EACH(v, HELD) {
      sum[v] = whole(column.sum() + part + v * WIDTH), double_sum[v] = whole(column.double_sum() + part + v * WIDTH);
      whole(row + v * WIDTH) = double_sum[v] - sum[v], whole(row + STRIDE + v * WIDTH) = double_sum[v];
    }
    row += 2 * STRIDE;
    for (i64 j = 0; j < filled; ++j, row += STRIDE) {
      real *left = plain(cells + walk.cells[j]), *right = plain(left + beside);
      prefetch(plain(left + onward));
      const num one = spread(walk.weights[0][j]), other = spread(walk.weights[1][j]);
      EACH(v, HELD) {
        sum[v] += one * whole(left + v * WIDTH), sum[v] += other * whole(right + v * WIDTH);
        whole(row + v * WIDTH) = double_sum[v] += sum[v];
      }
    }
    for (i64 j = filled; j < steps; ++j, row += STRIDE) EACH(v, HELD) whole(row + v * WIDTH) = double_sum[v] += sum[v];
    EACH(v, HELD) whole(column.sum() + part + v * WIDTH) = sum[v], whole(column.double_sum() + part + v * WIDTH) = double_sum[v];
  }
}

// The transpose of sum_planes. It leaves the table empty for the next column.
template <class Trim>
INLINE void spread_planes(const Brick& brick, const Walk& walk, i64 onward, Column& column, real* table, Trim trim) {
  const i64 beside = brick.a_stride * CELL, filled = walk.filled, steps = walk.steps;
  for (int part = 0; part < CELL; part += HELD * WIDTH) {
    num sum[HELD], double_sum[HELD];
    EACH(v, HELD) sum[v] = whole(column.sum() + part + v * WIDTH), double_sum[v] = whole(column.double_sum() + part + v * WIDTH);
    real *row = table + (steps + 1) * STRIDE + part, *cells = walk.origin + part;
    const auto taken = [](real* from) __attribute__((always_inline)) {
      const num value = whole(from);
      whole(from) = num{};
      return value;
    };
    for (i64 j = steps - 1; j >= filled; --j, row -= STRIDE) EACH(v, HELD) sum[v] += double_sum[v] += taken(row + v * WIDTH);
    for (i64 j = filled - 1; j >= 0; --j, row -= STRIDE) {
      real *left = plain(cells + walk.cells[j]), *right = plain(left + beside);
      prefetch(plain(left + onward));
      EACH(v, HELD) sum[v] += double_sum[v] += taken(row + v * WIDTH);
      const num one = spread(walk.weights[0][j]), other = spread(walk.weights[1][j]);
      EACH(v, HELD) whole(left + v * WIDTH) += one * trim(sum[v], j, part + v * WIDTH);
      EACH(v, HELD) whole(right + v * WIDTH) += other * trim(sum[v], j, part + v * WIDTH);
    }
    EACH(v, HELD) {
      const num before = taken(row - STRIDE + v * WIDTH);
      whole(column.sum() + part + v * WIDTH) = sum[v] - before;
      whole(column.double_sum() + part + v * WIDTH) = double_sum[v] + (before + taken(row + v * WIDTH));
    }
  }
}

INLINE void read_crossings(const Walk& walk, const real* table, Column& column) {
  const auto bend = [](const real* d) { return (mixture(d) + mixture(d + 2 * M)) - real(2) * mixture(d + M); };
  const int* ray = walk.ray;
  Mixture* bends = (Mixture*)plain((real*)column.bends);
  for (i64 n = 0, count = walk.crossings; n < count; ++n) {
    const real* d = table + walk.place[n];
    const Mixture before = bend(d);
    bends[ray[n]] += before + walk.share[n] * (bend(d + STRIDE) - before);
  }
}

// The transpose of read_crossings.
INLINE void write_crossings(const Walk& walk, real* table, const Column& column) {
  const int* ray = walk.ray;
  for (i64 n = 0, count = walk.crossings; n < count; ++n) {
    real* d = table + walk.place[n];
    const Piece* shape = column.shapes[ray[n]];
    const real share = walk.share[n];
    EACH(p, PIECES) {
      const Piece all = shape[p], later = share * all;
      *(Piece*)(d + PIECE * p) += all - later, *(Piece*)(d + STRIDE + PIECE * p) += later;
    }
    if (LOOSE) {
      const real all = shape[PIECES][0], later = share * all;
      d[PIECE * PIECES] += all - later, d[STRIDE + PIECE * PIECES] += later;
    }
  }
}

typedef real Lines[RAYS][M][GROUP];

// The column has walked `overshoot` steps past the run's end.
INLINE void read_rays(const Crossings& crossings, Column& column, real rate, real overshoot, Lines& lines, int c) {
  EACH(v, VECTORS) {
    whole(column.double_sum() + v * WIDTH) -= overshoot * whole(column.sum() + v * WIDTH);
    whole(column.sum() + v * WIDTH) *= rate;
  }
  for (int r = 0, rays = crossings.rays; r < rays; ++r) {
    const real *s = column.sum() + crossings.below[r] * M, *d = s + STRIDE;
    const Mixture total = mixture(s) + crossings.share[r] * (mixture(s + M) - mixture(s)) -
                          crossings.climb[r] * (mixture(d + M) - mixture(d)) + crossings.steepness[r] * column.bends[r];
    EACH(m, M) lines[r][m][c] = total[m];
  }
}

// The transpose of read_rays.
INLINE void write_rays(const Crossings& crossings, Column& column, real rate, real overshoot, const Lines& lines, int c) {
  Mixture ends[SLICES + 4][2];
  EACH(z, SLICES + 4) ends[z][0] = ends[z][1] = Mixture{};
  for (int r = 0, rays = crossings.rays; r < rays; ++r) {
    Mixture value = {};
    EACH(m, M) value[m] = lines[r][m][c];
    const Mixture upper = crossings.share[r] * value, tilt = crossings.climb[r] * value;
    Mixture(*end)[2] = ends + 2 + crossings.below[r];
    end[0][0] += value - upper, end[1][0] += upper, end[0][1] += tilt, end[1][1] -= tilt;
    const Mixture steep = crossings.steepness[r] * value;
    EACH(p, PIECES + LOOSE) {
      Piece repeated, factor;
      EACH(i, PIECE) {
        const int slice = (PIECE * p + i) / M;
        repeated[i] = steep[(PIECE * p + i) % M], factor[i] = slice == 1 ? -2 : slice < 3;
      }
      column.shapes[r][p] = repeated * factor;
    }
  }
  EACH(z, SLICES) {
    *(Mixture*)(column.sum() + z * M) = rate * ends[z + 2][0] - overshoot * ends[z + 2][1];
    *(Mixture*)(column.double_sum() + z * M) = ends[z + 2][1];
  }
}

struct Sweep {
  i64 tall, wide, rays;
  const real *vectors, *along, *depth;
  real pixel, *sinogram;
  Crossings crossings;
  Column columns[GROUP];
  Walk walks[2];
  alignas(num) real numbers[BORDER + (STAGE + 6) * STRIDE + 8];  // the table, in its borders
  alignas(num) Lines lines;

  INLINE Sweep() {
    __builtin_memset(numbers, 0, sizeof numbers);
    for (Column& column : columns) __builtin_memset(column.sums, 0, sizeof column.sums);
  }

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

  // Every column's walk through one stage. Each is planned while the one before is still to be taken.
  INLINE void take_stage(const Brick& brick, const Paths& paths, const Run& run, int stage, int* steps, const Heights& heights,
                         bool slanted) {
    real* table = numbers + BORDER;
    const real middle = brick.first + brick.planes / 2;
    const int one = run.columns[0], other = run.columns[run.count - 1];
    const bool rising = paths.start[other] - paths.start[one] + (paths.slope[other] - paths.slope[one]) * middle > 0;
    const i64 onward = (rising ? 2 : -1) * brick.a_stride * CELL;
    const Walk* ready = nullptr;
    for (int i = 0; i <= run.count; ++i) {
      const Walk* walk = ready;
      ready = nullptr;
      if (i < run.count) {
        const int c = run.columns[i], reached = step_at(paths, c, run, stage + !ADJOINT);
        const int from = ADJOINT ? reached : steps[c], to = ADJOINT ? steps[c] : reached;
        steps[c] = reached;
        if (to > paths.first[c]) walks[i & 1].plan(brick, paths, c, run, stage, from, to, crossings), ready = walks + (i & 1);
      }
      if (!walk) continue;
      const int c = walk->column;
      if (!ADJOINT) {
        sum_planes(brick, *walk, onward, columns[c], table), read_crossings(*walk, table, columns[c]);
        continue;
      }
      write_crossings(*walk, table, columns[c]);
      if (slanted) {
        const Edges edges(heights, paths.time(c, walk->first), paths.tick[c], tall);
        if (!edges.enclose(walk->filled)) {
          spread_planes(brick, *walk, onward, columns[c], table, edges);
          continue;
        }
      }
      spread_planes(brick, *walk, onward, columns[c], table, [](num values, i64, int) { return values; });
    }
  }

  // Between the columns' sums at the run's end and `lines`. Meanwhile it fetches the rays at `soon`.
  INLINE void take_ends(const Paths& paths, const Run& run, const int* steps, const real* soon) {
    for (int i = 0; i < run.count; ++i) {
      for (int r = i; r < crossings.rays; r += run.count) EACH(m, M) {
        __builtin_prefetch(soon + m * rays + r * wide, 0, 2), __builtin_prefetch(soon + m * rays + r * wide + GROUP - 1, 0, 2);
      }
      const int c = run.columns[i];
      const real overshoot = steps[c] - (run.end - paths.entry[c]) * paths.rate[c];
      if (ADJOINT) write_rays(crossings, columns[c], paths.rate[c], overshoot, lines, c);
      else read_rays(crossings, columns[c], paths.rate[c], overshoot, lines, c);
    }
  }

  INLINE void take(const Brick& brick, i64 view, i64 column) {
    const int count = least(wide - column, (i64)GROUP);
    const Paths paths(brick, vectors + 15 * view, along + column, depth + column, count);
    const Heights heights(brick, vectors + 15 * view, tall);
    for (int next = 0; next < GROUP;) {
      const Run run(paths, next);
      if (!run.count) break;
      for (Span rows = heights.rows(run, tall); rows.first < rows.last; rows.first += RAYS) {
        crossings.list(heights, run, {rows.first, least(rows.first + RAYS, rows.last)});
        real* data = sinogram + (view * tall + rows.first) * wide + column;
        int steps[GROUP];
        for (int i = 0; i < run.count; ++i) {
          const int c = run.columns[i];
          steps[c] = step_at(paths, c, run, ADJOINT ? run.stages : 0);
          if (ADJOINT) continue;
          EACH(v, VECTORS) whole(columns[c].sum() + v * WIDTH) = whole(columns[c].double_sum() + v * WIDTH) = num{};
          __builtin_memset(columns[c].bends, 0, crossings.rays * sizeof(Mixture));
        }
        if (ADJOINT) exchange(paths, data, count), take_ends(paths, run, steps, data + tall * wide);
        const bool slanted = ADJOINT && Edges::slant_inwards(heights, rows, tall);
        for (int n = 0; n < run.stages; ++n) take_stage(brick, paths, run, ADJOINT ? run.stages - 1 - n : n, steps, heights, slanted);
        if (ADJOINT) continue;
        __builtin_memset(lines, 0, crossings.rays * sizeof lines[0]);
        take_ends(paths, run, steps, data + tall * wide), exchange(paths, data, count);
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
    Brick brick{axis, first, last - first, axis == 1 ? width : height, axis == 1 ? line : 1, axis == 1 ? 1 : line,
                      (double)lowest, packed + corner * CELL};
    if (!brick.find_cells(occupied + corner)) continue;
    // Neighbouring views of one group cross nearly the same cells, which stay in the cache.
    for (i64 n = work.first; n < work.last; ++n) {
      const i64 view = choice[n % chosen];
      if (reach[2 * view] < lowest + SLICES && reach[2 * view + 1] >= lowest) sweep.take(brick, view, n / chosen * GROUP);
    }
  }
}
