// The CPU side of lanes.cuh: a SIMD lane to an item, and threads that claim tasks in turn.
#pragma once

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#if defined(VECTOR_BYTES)  // the tests try every width on any machine
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

constexpr int WIDTH = VECTOR_BYTES / sizeof(real);
typedef real num __attribute__((vector_size(VECTOR_BYTES)));
typedef decltype(num() < num()) bits;
typedef int places __attribute__((vector_size(4 * WIDTH)));

INLINE num spread(real a) { return a - num{}; }
INLINE num pick(bits test, num yes, num no) { return test ? yes : no; }
INLINE places to_places(num a) { return __builtin_convertvector(a, places); }
INLINE num whole_part(num a) { return __builtin_convertvector(to_places(a), num); }

// Whether any lane is not zero.
template <class Vector>
INLINE bool anywhere(Vector test) {
  i64 any = 0, words[sizeof test / 8];
  __builtin_memcpy(words, &test, sizeof words);
  UNROLL for (unsigned i = 0; i < sizeof test / 8; ++i) any |= words[i];
  return any;
}

#include "host_math.h"

INLINE num load(const real* from) {
  num out;
  __builtin_memcpy(&out, from, sizeof out);
  return out;
}
INLINE void store(real* to, num value) { __builtin_memcpy(to, &value, sizeof value); }

// Whether one instruction shuffles two vectors. If not, it pays to read from one alone.
constexpr bool PAIRED = VECTOR_BYTES == 64;

// For each lane, that one of the vector's numbers, counted modulo their number.
INLINE num shuffle(num only, bits which) {
#ifdef __clang__
  return __builtin_shufflevector(only, which);
#else
  return __builtin_shuffle(only, which);
#endif
}

INLINE num shuffle(num low, num high, bits which) {
#ifdef __clang__
  return pick((which & WIDTH) != 0, shuffle(high, which), shuffle(low, which));
#else
  return __builtin_shuffle(low, high, which);
#endif
}

// Reads each lane's place and the next, from arrays of `size` numbers. Neighbouring items mostly
// read within two vectors of each other, and a shuffle of those is several times faster than a gather.
struct Gather {
  places where;
  int first, vectors = 0;  // how many cover the places, if one or two do

  INLINE Gather(num place, i64 size) : where(to_places(place)) {
    first = where[0] < where[WIDTH - 1] ? where[0] : where[WIDTH - 1];
    if (first + 2 * WIDTH > size) return;
    const places offset = where - first;
    if (!PAIRED && !anywhere(offset & -WIDTH)) vectors = 1;
    else if (!anywhere((offset | (offset + 1)) & -(2 * WIDTH))) vectors = 2;
  }

  // A `share` of the way from each place to the next.
  INLINE num between(const real* values, num share) const {
    const bits which = __builtin_convertvector(where - first, bits);
    num left, right;
    if (vectors == 1) {
      left = shuffle(load(values + first), which), right = shuffle(load(values + first + 1), which);
    } else if (vectors == 2) {
      const num low = load(values + first), high = load(values + first + WIDTH);
      left = shuffle(low, high, which), right = shuffle(low, high, which + 1);
    } else {
      UNROLL for (int i = 0; i < WIDTH; ++i) left[i] = values[where[i]], right[i] = values[where[i] + 1];
    }
    return left + share * (right - left);
  }
};

// Lanes outside [first, last) are left at `rest` and their memory is not touched.
static __attribute__((noinline)) num load_part(const real* from, int first, int last, real rest) {
  num out = spread(rest);
  for (int i = first; i < last; ++i) out[i] = from[i];
  return out;
}

static __attribute__((noinline)) void store_part(real* to, num value, int count) {
  for (int i = 0; i < count; ++i) to[i] = value[i];
}

INLINE num lane_numbers() {
  num out;
  UNROLL for (int i = 0; i < WIDTH; ++i) out[i] = i;
  return out;
}

struct Task {
  i64 first, last;  // counted in vectors
};

struct Lanes {
  i64 flat, row, col, cols, left;
  int live;  // lanes inside the row; the others repeat the first, so they stay finite

  INLINE Lanes(Task task, i64 width) : cols(width), left(task.last - task.first) {
    const i64 across = (cols + WIDTH - 1) / WIDTH;
    row = task.first / across, col = task.first % across * WIDTH;
    settle();
  }
  INLINE void settle() { flat = row * cols + col, live = cols - col < WIDTH ? cols - col : WIDTH; }
  INLINE bool more() const { return left > 0; }
  INLINE void next() {
    --left, col += WIDTH;
    if (col >= cols) col = 0, ++row;
    settle();
  }

  INLINE num column() const { return lane_numbers() + (real)col; }
  INLINE num load(const real* from) const {
    return __builtin_expect(live < WIDTH, 0) ? load_part(from, 0, live, *from) : ::load(from);
  }
  INLINE void store(real* to, num value) const {
    if (__builtin_expect(live < WIDTH, 0)) store_part(to, value, live);
    else ::store(to, value);
  }
  // The item `step` further along the row, or zero past the row's ends.
  INLINE num beside(const real* from, int step) const {
    const int first = col + step < 0 ? -(col + step) : 0;
    const int last = col + live + step > cols ? cols - col - step : live;
    return first || last < WIDTH ? load_part(from + step, first, last, 0) : load(from + step);
  }
};

INLINE Lanes one_row(i64 cols) { return Lanes(Task{0, (cols + WIDTH - 1) / WIDTH}, cols); }

struct Sum {
  typedef double wide __attribute__((vector_size(8 * WIDTH)));
  wide total = {};
  INLINE void add(const Lanes& at, num value) {
    total += __builtin_convertvector(pick(lane_numbers() < (real)at.live, value, num{}), wide);
  }
  INLINE void report(double* sums, int which) const {
    for (int i = 0; i < WIDTH; ++i) sums[which] += total[i];
  }
};

// Arguments arrive as 8-byte words. Braces fix the order in which they are taken.
template <class Argument>
INLINE Argument take(const i64*& words) {
  Argument out;
  __builtin_memcpy(&out, words++, sizeof out);
  return out;
}

struct Call {
  template <class Body, class... Arguments>
  INLINE Call(Body body, Arguments... arguments) { body(arguments...); }
};

// words: the next free task, tasks, rows, cols, sums, sums a task, then the kernel's own.
template <class... Own>
INLINE void work(void (*body)(Task, i64, i64, double*, Own...), i64* words) {
  const i64 tasks = words[1], rows = words[2], cols = words[3];
  const i64 vectors = rows * ((cols + WIDTH - 1) / WIDTH);
  for (i64 k; (k = __atomic_fetch_add(words, 1, __ATOMIC_RELAXED)) < tasks;) {
    const i64* own = words + 6;
    const Task task = {vectors * k / tasks, vectors * (k + 1) / tasks};
    Call{body, task, rows, cols, (double*)words[4] + k * words[5], take<Own>(own)...};
  }
}

#define KERNEL(...)                                                            \
  static void body(Task task, i64 rows, i64 cols, double* sums, __VA_ARGS__);  \
  extern "C" __attribute__((visibility("default"))) void entry(i64* words) {   \
    work(body, words);                                                         \
  }                                                                            \
  static void body(Task task, i64 rows, i64 cols, double* sums, __VA_ARGS__)
#define FOR_EACH(at) for (Lanes at(task, cols); at.more(); at.next())
