// smear.cu for a volume on the CPU, with the same numbers. `views` are [view, v, u, material], so that
// one load fetches all materials of two neighbouring pixels, and no lane has to be gathered.
//
// A row of work is a tile of voxels. It takes a few views at a time: first it finds where a strip of
// voxels lies in each, a lane to a voxel, and then each column of voxels sums them in registers.
#include "lanes.cuh"

constexpr int M = MATERIALS, SLOTS = M <= 2 ? M : M <= 4 ? 4 : 8;
constexpr int SIDE = 16, DEPTH = 8;  // of a tile, as in projectors/fbp.py
constexpr int TOGETHER = 8;          // views

typedef real Mixture __attribute__((vector_size(SLOTS * sizeof(real))));
typedef real Pair __attribute__((vector_size(2 * SLOTS * sizeof(real)), aligned(sizeof(real))));

struct Tile {
  Mixture image[SIDE][SIDE][DEPTH];
  num seen[SIDE][SIDE / WIDTH][DEPTH];
};

// Where a strip of voxels lies in one view. With an UPRIGHT detector, u and the weight are the same in every slice.
struct Shadow {
  const real* view;
  places place[DEPTH];
  num up[DEPTH], left[UPRIGHT ? 1 : DEPTH], right[UPRIGHT ? 1 : DEPTH];

  // Whether the view's rows reach any of the voxels. Those that they do gain its `share` in `seen`.
  INLINE bool cast(const real* c, num column, real row, real slice, int tall, int wide, real share, num* seen) {
    num near, across, height;
    const auto locate = [&](int z) __attribute__((always_inline)) {
      near = real(1) / at_least(c[8] * column + (c[9] * row + c[10] * (slice + z) + c[11]), 1e-2);
      const num u = clamp((c[0] * column + (c[1] * row + c[2] * (slice + z) + c[3])) * near, 0, wide - 2);
      across = whole_part(u), right[z] = near * near * (u - across), left[z] = near * near - right[z];
      height = c[4] * column + (c[5] * row + c[6] * slice + c[7]);
    };
    const auto v = [&](int z) __attribute__((always_inline)) { return (height + c[6] * z) * near; };
    const auto note = [&](int z, num v) __attribute__((always_inline)) {
      const places below = to_places(v);
      up[z] = v - __builtin_convertvector(below, num), place[z] = below * (wide * SLOTS) + to_places(across) * SLOTS;
    };
    if (UPRIGHT) {
      locate(0);
      const num lowest = smaller(v(0), v(DEPTH - 1)), highest = larger(v(0), v(DEPTH - 1));
      if (!anywhere((lowest < 0) | (highest > real(tall - 2)))) {
        EACH(z, DEPTH) note(z, v(z)), seen[z] += share;
        return true;
      }
      if (!anywhere((highest >= real(-0.5)) & (lowest <= tall - real(1.5)))) return false;
    }
    bits any = {};
    for (int z = 0; z < DEPTH; ++z) {
      if (!UPRIGHT) locate(z);
      const bits reach = magnitude(v(z) - real(tall - 2) / 2) <= real(tall - 1) / 2;
      note(z, pick(reach, clamp(v(z), 0, tall - 2), spread(tall - 1)));  // the last row and the next are empty
      seen[z] += pick(reach, spread(share), num{}), any |= reach;
    }
    return anywhere(any);
  }

  INLINE Pair weights(int z, int lane) const {
    Pair first;
    EACH(i, 2 * SLOTS) first[i] = i < SLOTS;
    return first * left[UPRIGHT ? 0 : z][lane] + (real(1) - first) * right[UPRIGHT ? 0 : z][lane];
  }
};

INLINE void gather(const Shadow* shadows, int count, i64 above, int lane, Mixture* image) {
  Pair totals[DEPTH] = {};
  for (const Shadow* shadow = shadows; shadow < shadows + count; ++shadow) {
    const real *lower = shadow->view, *upper = lower + above;
    EACH(z, DEPTH) {
      const i64 place = ((const unsigned*)shadow->place)[z * WIDTH + lane];
      const Pair low = *(const Pair*)(lower + place), high = *(const Pair*)(upper + place);
      totals[z] += shadow->weights(z, lane) * (low + shadow->up[z][lane] * (high - low));
    }
  }
  EACH(z, DEPTH) {
    Mixture one, other;
    EACH(m, SLOTS) one[m] = totals[z][m], other[m] = totals[z][SLOTS + m];
    image[z] += one + other;
  }
}

INLINE void add_row(const real* sums, int count, real* row) {
  for (Lanes at = one_row(count); at.more(); at.next()) at.store(row + at.col, at.load(row + at.col) + load(sums + at.col));
}

// Each view has `tall` + 1 rows of `wide` pixels.
KERNEL(i64 slices, i64 height, i64 width, i64 count, i64 tall, i64 wide, const real* cameras, const real* shares,
       const real* views, real* image, real* seen) {
  const i64 down = (height + SIDE - 1) / SIDE, along = (width + SIDE - 1) / SIDE, voxels = slices * height * width;
  const auto part = [](i64 left, int most) { return left < most ? (int)left : most; };
  for (i64 t = task.first; t < task.last; ++t) {
    const i64 slice = t / (down * along) * DEPTH, row = t / along % down * SIDE, column = t % along * SIDE;
    const int nz = part(slices - slice, DEPTH), ny = part(height - row, SIDE), nx = part(width - column, SIDE);
    Tile tile = {};
    bool lit = false;
    for (i64 first = 0; first < count; first += TOGETHER) {
      for (int y = 0; y < ny; ++y) for (int x = 0; x < nx; x += WIDTH) {
        Shadow shadows[TOGETHER];
        int found = 0;
        for (i64 n = first; n < first + part(count - first, TOGETHER); ++n) {
          shadows[found].view = views + n * (tall + 1) * wide * SLOTS;
          found += shadows[found].cast(cameras + 12 * n, lane_numbers() + real(column + x), row + y, slice, tall, wide,
                                       shares[n], tile.seen[y][x / WIDTH]);
        }
        if (!found) continue;
        lit = true;
        for (int lane = 0; lane < part(nx - x, WIDTH); ++lane) gather(shadows, found, wide * SLOTS, lane, tile.image[y][x + lane]);
      }
    }
    if (!lit) continue;
    // Where the sides are powers of two, all of a tile's rows fall in a few sets of the cache. So each is done at once.
    for (int z = 0; z < nz; ++z) for (int y = 0; y < ny; ++y) {
      const i64 start = ((slice + z) * height + row + y) * width + column;
      alignas(num) real sums[M][SIDE];
      EACH(x, SIDE) EACH(m, M) sums[m][x] = tile.image[y][x][z][m];
      EACH(m, M) add_row(sums[m], nx, image + m * voxels + start);
      for (int x = 0; x < SIDE; x += WIDTH) store(sums[0] + x, tile.seen[y][x / WIDTH][z]);
      add_row(sums[0], nx, seen + start);
    }
  }
}
