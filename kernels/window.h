// Reads neighbouring places by shuffling the vectors that cover them, on the CPU.
#pragma once
#include "lanes.cuh"

// A place for each lane, all from `first` to `first + reach`. It may read two vectors beyond them.
struct Window {
  bits which;
  int first, reach;

  INLINE Window(num place, int first, int reach)
      : which(__builtin_convertvector(to_places(place) - first, bits)), first(first), reach(reach) {}

  // `vector(i)` gives the numbers from the ith on.
  template <class Source>
  INLINE num of(Source vector) const {
    if (reach < WIDTH) return shuffle(vector(first), which);
    num out = shuffle(vector(first), vector(first + WIDTH), which);
    for (int done = 2 * WIDTH; done <= reach; done += 2 * WIDTH) {
      out = pick(which >= done, shuffle(vector(first + done), vector(first + done + WIDTH), which), out);
    }
    return out;
  }
  INLINE num from(const real* values) const { return of([&](i64 i) { return load(values + i); }); }

  // One place further on. With PAIRED that takes up one of the reach, and spares the loads.
  INLINE Window next() const {
    Window moved = *this;
    if (PAIRED) moved.which += 1;
    else moved.first += 1;
    return moved;
  }
};

// Runs the block with `reach` set. It is compiled again for the usual windows, which need no loop.
#define WITH_REACH(widest, ...)                                                  \
  {                                                                              \
    const auto body = [&](int reach) __attribute__((always_inline)) __VA_ARGS__; \
    if (!PAIRED && (widest) < WIDTH) body(WIDTH - 1);                            \
    else if ((widest) < 2 * WIDTH) body(2 * WIDTH - 1);                          \
    else body(widest);                                                           \
  }
