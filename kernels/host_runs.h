// Runs of a row, copied side by side for a CPU to work on.
//
// A pixel of a volume has some thirty numbers in as many arrays. Their distances are often a power of two, so they
// compete for the same few lines of cache. Copies do not, and they need no care at a row's ragged end.
#pragma once
#include "small_matrix.cuh"

#define EACH_VECTOR(i, count) for (int i = 0; i < (count); i += WIDTH)

INLINE void copy_run(real* to, const real* from, int count) {
  if (count < WIDTH) {
    for (int i = 0; i < count; ++i) to[i] = from[i];
    return;
  }
  for (int i = 0; i < count - WIDTH; i += WIDTH) store(to + i, load(from + i));
  store(to + count - WIDTH, load(from + count - WIDTH));
}

// Asks for a run that will be copied soon.
INLINE void fetch_run(const real* from, int count) {
  for (int i = 0; i < count; i += 64 / sizeof(real)) __builtin_prefetch(from + i, 0, 2);
}

// Up to `most` pixels of each of `number` arrays, with room for a vector that starts at the last.
template <int number, int most>
struct Runs {
  alignas(64) real of[number][most + 16] = {};

  INLINE void read(const real* from, i64 stride, int count) {
    for (int n = 0; n < number; ++n) copy_run(of[n], from + n * stride, count);
  }
  INLINE void write(real* to, i64 stride, int count) const {
    for (int n = 0; n < number; ++n) copy_run(to + n * stride, of[n], count);
  }
  INLINE void get(int i, num (&values)[number]) const { EACH(n, number) values[n] = load(of[n] + i); }
  INLINE void set(int i, const num (&values)[number]) { EACH(n, number) store(of[n] + i, values[n]); }
};

// Where a run lies in images [material, slice, row, column], and how far its next pixel is along each axis.
// At the image's edge that is zero, and so is the difference.
struct RunPlace {
  i64 flat, next[DIMS - 1];
  int count;
  bool ends_row;

  INLINE RunPlace(i64 slices, i64 height, i64 width, i64 slice, i64 row, i64 column, int count)
      : flat((slice * height + row) * width + column), count(count), ends_row(column + count == width) {
    next[0] = slice < slices - 1 ? height * width : 0;
    next[DIMS - 2] = row < height - 1 ? width : 0;
  }
};

// A run of an image with its neighbours, from which its edges are taken as in neighbours.cuh.
template <int most>
struct ImageRun {
  Runs<M, most> here, beyond[DIMS - 1];

  INLINE void read(const real* image, i64 size, const RunPlace& place) {
    here.read(image + place.flat, size, place.count);
    EACH(m, M) here.of[m][place.count] = image[m * size + place.flat + place.count - place.ends_row];
    EACH(a, DIMS - 1) beyond[a].read(image + place.flat + place.next[a], size, place.count);
  }

  INLINE void edges_at(int i, const real* matrix, num (&edges)[DIMS][M]) const {
    num centre[M], plain[M];
    here.get(i, centre);
    EACH(a, DIMS) {
      if (a < DIMS - 1) beyond[a].get(i, plain);
      else here.get(i + 1, plain);
      EACH(m, M) plain[m] -= centre[m];
      EACH(m, M) edges[a][m] = dot(matrix + m * M, plain);
    }
  }
};
