// aligned_line.cu on a CPU. A thread goes up through a tile, and sums the windows along z, then y, then x.
#pragma once
#include "aligned_line.cuh"
#include "host_runs.h"

// A tile's products take about 600 kB of stack, however many materials there are.
constexpr int FITTING_COLUMNS = 6144 / (PRODUCTS * sizeof(real)) / 16 * 16;
constexpr int TILE_ROWS = 16, TILE_COLUMNS = FITTING_COLUMNS < 16 ? 16 : FITTING_COLUMNS > 256 ? 256 : FITTING_COLUMNS;
typedef Tile<32, TILE_ROWS, TILE_COLUMNS> LineTile;
constexpr int DEEP = 2 * SLICES + 1, TALL = 2 * REACH + 1, PADDED = TILE_COLUMNS + 16;
static_assert(2 * REACH <= 16);

// A row of the tile, which begins REACH columns to its left. Rows and slices are counted from the windows' first.
typedef Runs<PRODUCTS, PADDED> Products;

struct TileSums {
  const Volume& volume;
  const LineTile& tile;
  const int span = tile.columns + 2 * REACH;
  Products products[DEEP][TILE_ROWS + 2 * REACH];  // of the last DEEP slices
  Products wide_along_z[TALL], near_along_z[TALL];  // of the last TALL rows
  Products wide_along_y, near_along_y, wide;
  Runs<M * DIMS, PADDED> edges;
  Runs<M, PADDED> line;

  INLINE void find_products(i64 slice, i64 row, Products& found) {
    if (slice < 0 || slice >= volume.slices || row < 0 || row >= volume.height) {
      EACH(p, PRODUCTS) EACH_VECTOR(i, span) store(found.of[p] + i, spread(0));
      return;
    }
    const i64 wanted = tile.left - REACH, from = wanted < 0 ? 0 : wanted;
    const int count = (wanted + span > volume.width ? volume.width : wanted + span) - from, skipped = from - wanted;
    const RunPlace place(volume.slices, volume.height, volume.width, slice, row, from, count, volume.width);
    const i64 size = volume.size();
    const real *x = volume.x, *u = volume.u + place.flat, hidden = volume.hidden;
    place.each_vector([&](auto at) IN_PLACE {
      num plain[DIMS][M];
      place.edges_of(at, x, size, volume.whitening, plain);
      EACH(a, DIMS) EACH(m, M) store(edges.of[m * DIMS + a] + at.i, plain[a][m]);
    });
    place.each_vector([&](auto at) IN_PLACE {
      num shown[DIMS][M], each[PRODUCTS];
      EACH(a, DIMS) EACH(m, M) {
        shown[a][m] = load(edges.of[m * DIMS + a] + at.i) + hidden * at.stream(u + (m * DIMS + a) * size);
      }
      products_of(shown, each);
      found.set(skipped + at.i, each);
    });
    EACH(p, PRODUCTS) store(found.of[p] + skipped + count, spread(0));
    if (skipped + count + WIDTH < span) EACH(p, PRODUCTS) store(found.of[p] + skipped + count + WIDTH, spread(0));
  }

  // `latest` is the number of the window's last slice.
  INLINE void sum_along_z(int latest, int row) {
    const Products* slices[DEEP];
    EACH(n, DEEP) slices[n] = &products[(latest + 1 + n) % DEEP][row];
    for (int p = 0; p < PRODUCTS; ++p) EACH_VECTOR(i, span) {
      num total = load(slices[SLICES]->of[p] + i);
      EACH(n, SLICES + 1) {
        if (n) total += load(slices[SLICES - n]->of[p] + i) + load(slices[SLICES + n]->of[p] + i);
        if (n == NEAR_SLICES) store(near_along_z[row % TALL].of[p] + i, total);
      }
      store(wide_along_z[row % TALL].of[p] + i, total);
    }
  }

  INLINE void sum_along_y(int latest) {
    const Products* nearest[3];
    EACH(n, 3) nearest[n] = &near_along_z[(latest - REACH - 1 + n) % TALL];
    for (int p = 0; p < PRODUCTS; ++p) EACH_VECTOR(i, span) {
      num total = load(wide_along_z[0].of[p] + i);
      EACH(n, TALL - 1) total += load(wide_along_z[n + 1].of[p] + i);
      store(wide_along_y.of[p] + i, total);
      total = load(nearest[0]->of[p] + i) + load(nearest[1]->of[p] + i) + load(nearest[2]->of[p] + i);
      store(near_along_y.of[p] + i, total);
    }
  }

  template <int reach>
  static INLINE void sum_along_x(const Products& row, int i, num (&sums)[PRODUCTS]) {
    EACH(p, PRODUCTS) {
      sums[p] = load(row.of[p] + i + REACH - reach);
      UNROLL for (int right = 1 - reach; right <= reach; ++right) sums[p] += load(row.of[p] + i + REACH + right);
    }
  }

  // Each stage waits long for its roots and quotients, so it has a loop of its own, whose turns can overlap.
  INLINE void learn_row(i64 slice, i64 row, const Learner& learner) {
    const RunPlace place(volume.slices, volume.height, volume.width, slice, row, tile.left, tile.columns, volume.width);
    const i64 size = volume.size();
    real *lines = volume.line + place.flat, *across = volume.across + place.flat;
    num sums[PRODUCTS], moments[M][M], direction[M];
    place.each_vector([&](auto at) IN_PLACE {
      EACH(m, M) direction[m] = at.stream(lines + m * size);
      sum_along_x<REACH>(wide_along_y, at.i, sums);
      wide.set(at.i, sums), line.set(at.i, direction);
    });
    for (int n = 0; n < POWER_STEPS; ++n) EACH_VECTOR(i, tile.columns) {
      wide.get(i, sums), line.get(i, direction);
      learner.moments_of(sums, moments);
      learner.power_step(moments, direction);
      line.set(i, direction);
    }
    EACH_VECTOR(i, tile.columns) {
      wide.get(i, sums), line.get(i, direction);
      learner.moments_of(sums, moments);
      learner.snap_to_materials(moments, direction);
      line.set(i, direction);
    }
    place.each_vector([&](auto at) IN_PLACE {
      sum_along_x<1>(near_along_y, at.i, sums), line.get(at.i, direction);
      EACH(m, M) at.store(lines + m * size, direction[m]);
      at.ask_ahead(across), at.store(across, learner.across(sums, direction));
    });
  }
};

INLINE void learn(const Volume& volume, const LineTile& tile, const Learner& learner) {
  TileSums sums{volume, tile};
  for (int slice = 0; slice < tile.last - tile.first + 2 * SLICES; ++slice) {
    for (int row = 0; row < tile.rows + 2 * REACH; ++row) {
      sums.find_products(tile.first - SLICES + slice, tile.top - REACH + row, sums.products[slice % DEEP][row]);
      if (slice < 2 * SLICES) continue;
      sums.sum_along_z(slice, row);
      if (row < 2 * REACH) continue;
      sums.sum_along_y(row);
      sums.learn_row(tile.first + slice - 2 * SLICES, tile.top + row - 2 * REACH, learner);
    }
  }
}
