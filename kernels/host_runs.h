// Runs of a row, for a CPU to work on while what it has found of them stays in the first cache.
#pragma once
#include "small_matrix.cuh"

#define EACH_VECTOR(i, count) for (int i = 0; i < (count); i += WIDTH)
#define IN_PLACE __attribute__((always_inline))  // INLINE, for a lambda

// Up to `most` pixels of each of `number` arrays, with room for a vector that starts at the last.
template <int number, int most>
struct Runs {
  alignas(64) real of[number][most + 16] = {};

  INLINE void get(int i, num (&values)[number]) const { EACH(n, number) values[n] = load(of[n] + i); }
  INLINE void set(int i, const num (&values)[number]) { EACH(n, number) store(of[n] + i, values[n]); }
};

// The vector at pixel `i` of a run. Its pointers are those of the run's first pixel. Only the `last` vector can be
// ragged, or end a row.
template <bool last>
struct InRun {
  i64 i, ahead;
  int live, followed;  // the lanes that are in the run, and those that have a pixel after them

  INLINE num load(const real* from) const {
    return last && live < WIDTH ? load_part(from + i, 0, live, 0) : ::load(from + i);
  }
  INLINE void store(real* to, num value) const {
    if (last && live < WIDTH) store_part(to + i, value, live);
    else ::store(to + i, value);
  }
  // A pixel has some thirty numbers in as many arrays, which are more than the processor can foresee.
  INLINE void ask_ahead(const real* from) const { __builtin_prefetch(from + i + ahead); }
  INLINE num stream(const real* from) const { return ask_ahead(from), load(from); }

  INLINE num only_live(num value) const { return last ? pick(lane_numbers() < real(live), value, spread(0)) : value; }
  INLINE num unless_last_column(num value) const {
    return last ? pick(lane_numbers() < real(followed), value, spread(0)) : value;
  }
  // The next pixel less this one, which is `here`.
  INLINE num along_row(const real* from, num here) const {
    if (!last || followed == WIDTH) return ::load(from + i + 1) - here;
    if (followed == live) return unless_last_column(load_part(from + i + 1, 0, live, 0) - here);
    bits next;
    EACH(n, WIDTH) next[n] = n + 1;
    return unless_last_column(shuffle(here, next) - here);
  }
};

// Where a run lies in images [material, slice, row, column], and how far its next pixel is along each axis.
// At the image's edge that is zero, and so is the difference. A run that will soon be wanted lies `ahead` pixels on.
struct RunPlace {
  i64 flat, next[DIMS - 1], ahead;
  int count;
  bool ends_row;

  INLINE RunPlace(i64 slices, i64 height, i64 width, i64 slice, i64 row, i64 column, int count, i64 ahead)
      : flat((slice * height + row) * width + column), ahead(ahead), count(count), ends_row(column + count == width) {
    next[0] = slice < slices - 1 ? height * width : 0;
    next[DIMS - 2] = row < height - 1 ? width : 0;
  }

  template <class Work>
  INLINE void each_vector(Work work) const {
    i64 i = 0;
    for (; i < count - WIDTH; i += WIDTH) work(InRun<false>{i, ahead});
    work(InRun<true>{i, ahead, int(count - i), int(count - i - ends_row)});
  }

  // As in neighbours.cuh.
  template <class At>
  INLINE void edges_of(At at, const real* image, i64 size, const real* matrix, num (&edges)[DIMS][M]) const {
    num plain[DIMS][M];
    EACH(m, M) {
      const real* pixels = image + m * size + flat;
      const num here = at.load(pixels);
      EACH(a, DIMS - 1) plain[a][m] = at.stream(pixels + next[a]) - here;
      plain[DIMS - 1][m] = at.along_row(pixels, here);
    }
    EACH(a, DIMS) EACH(m, M) edges[a][m] = dot(matrix + m * M, plain[a]);
  }
};
