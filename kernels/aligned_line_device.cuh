// aligned_line.cu on a GPU. A block goes up through a tile, a thread to a pixel of its slices. One slice's products
// pass through shared memory, and each thread keeps the sums of the windows that are still open in registers.
#pragma once
#include "aligned_line.cuh"
#include "neighbours.cuh"

constexpr int TILE_ROWS = 8, TILE_COLUMNS = 16;  // a block has as many threads
typedef Tile<32, TILE_ROWS, TILE_COLUMNS> LineTile;
constexpr int PITCH = TILE_COLUMNS + 2 * REACH, PATCH = (TILE_ROWS + 2 * REACH) * PITCH;
constexpr int SHARED_PRODUCTS = PRODUCTS < 15 ? PRODUCTS : 15;  // at a time, so that they fit in 48 KiB

INLINE void products_at(const Volume& volume, i64 slice, i64 row, i64 column, num (&products)[PRODUCTS]) {
  EACH(p, PRODUCTS) products[p] = 0;
  if (row < 0 || row >= volume.height || column < 0 || column >= volume.width) return;
  Lanes at(volume.slices * volume.height, volume.width);
  at.row = slice * volume.height + row, at.col = column, at.flat = at.row * at.cols + column;
  const Neighbours pixel(at, volume.slices * volume.height, volume.height);
  num edges[DIMS][M];
  pixel.edges_of(volume.x, volume.whitening, edges);
  EACH(a, DIMS) EACH(m, M) edges[a][m] += volume.hidden * volume.u[(m * DIMS + a) * pixel.size + at.flat];
  products_of(edges, products);
}

// Over this thread's two windows within one slice. Every thread must call it.
INLINE void sum_slice(const Volume& volume, const LineTile& tile, i64 slice, num (&wide)[PRODUCTS], num (&near)[PRODUCTS]) {
  __shared__ num patch[SHARED_PRODUCTS][PATCH];
  const int middle = (threadIdx.x / TILE_COLUMNS + REACH) * PITCH + threadIdx.x % TILE_COLUMNS + REACH;
  UNROLL for (int first = 0; first < PRODUCTS; first += SHARED_PRODUCTS) {
    _Pragma("unroll 1") for (int n = threadIdx.x; n < PATCH; n += blockDim.x) {
      num products[PRODUCTS];
      products_at(volume, slice, tile.top - REACH + n / PITCH, tile.left - REACH + n % PITCH, products);
      EACH(p, SHARED_PRODUCTS) if (first + p < PRODUCTS) patch[p][n] = products[first + p];
    }
    __syncthreads();
    _Pragma("unroll 1") for (int down = -REACH; down <= REACH; ++down) EACH(p, SHARED_PRODUCTS) {
      if (first + p >= PRODUCTS) continue;
      const num* centre = patch[p] + middle + down * PITCH;
      num total = centre[-1] + centre[0] + centre[1];
      if (down >= -1 && down <= 1) near[first + p] += total;
      UNROLL for (int right = 2; right <= REACH; ++right) total += centre[-right] + centre[right];
      wide[first + p] += total;
    }
    __syncthreads();
  }
}

INLINE void learn(const Volume& volume, const LineTile& tile, const Learner& learner) {
  const int row = threadIdx.x / TILE_COLUMNS, column = threadIdx.x % TILE_COLUMNS;
  // Entry n is for the window about the slice that lies SLICES - n below the one just read.
  num wide[2 * SLICES + 1][PRODUCTS] = {}, near[SLICES + NEAR_SLICES + 1][PRODUCTS] = {};
  for (i64 slice = tile.first - SLICES; slice < tile.last + SLICES; ++slice) {
    num new_wide[PRODUCTS] = {}, new_near[PRODUCTS] = {};
    if (slice >= 0 && slice < volume.slices) sum_slice(volume, tile, slice, new_wide, new_near);
    EACH(p, PRODUCTS) {
      EACH(n, 2 * SLICES) wide[n][p] = wide[n + 1][p] + new_wide[p];
      EACH(n, SLICES + NEAR_SLICES) near[n][p] = near[n + 1][p] + (n >= SLICES - NEAR_SLICES ? new_near[p] : 0);
      wide[2 * SLICES][p] = new_wide[p], near[SLICES + NEAR_SLICES][p] = new_near[p];
    }
    if (slice - SLICES < tile.first || row >= tile.rows || column >= tile.columns) continue;

    const i64 pixel = ((slice - SLICES) * volume.height + tile.top + row) * volume.width + tile.left + column;
    num moments[M][M], line[M];
    EACH(m, M) line[m] = volume.line[m * volume.size() + pixel];
    learner.moments_of(wide[0], moments);
    EACH(n, POWER_STEPS) learner.power_step(moments, line);
    learner.snap_to_materials(moments, line);
    EACH(m, M) volume.line[m * volume.size() + pixel] = line[m];
    volume.across[pixel] = learner.across(near[0], line);
  }
}
