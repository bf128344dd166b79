// The cosine transform of cosine_lines.cu, or its inverse, within each plane of a stack. For a CPU.
//
// A task takes one of the `parts` of a plane, along its rows, its columns, or (if a plane is one part) both. `out` may
// be `given`. A lane holds two real lines as one complex one, so every step of the Fourier transform is on whole
// vectors. Lengths are not compiled in, so one build serves every image. The tables are those of block_fft.cuh, and
// `order` says where the transform leaves each frequency.
#include "butterfly.cuh"

constexpr int LINES = 2 * WIDTH;

// The next rows, and where they will go. The stages ask for them little by little, while they have sums to do.
struct Coming {
  const real *given, *out;
  i64 asked, count;

  INLINE void ask() {
    constexpr int CACHE_LINE = 64 / sizeof(real), AT_ONCE = 2 * LINES / CACHE_LINE;
    if (asked >= count) return;
    EACH(n, AT_ONCE) {
      __builtin_prefetch(given + asked, 0, 2), __builtin_prefetch(out + asked, 0, 2);
      asked += CACHE_LINE;
    }
  }
};

struct Axis {
  i64 length, size;
  const i64* order;
  const real *roots, *shifts, *chirp;
  mutable Coming coming;
};

INLINE Complex entry_of(const real* table, i64 n) { return {spread(table[2 * n]), spread(table[2 * n + 1])}; }

// One of Cooley and Tukey's stages, on runs of n numbers.
template <int radix, bool scramble>
INLINE void stage(Complex* items, const Axis& axis, int n) {
  const int stride = n / radix, turn = axis.size / n, size = axis.size;
  const real* roots = axis.roots;
  Coming coming = axis.coming;
  Complex own_roots[radix];
  if (radix % 2) EACH(q, radix) own_roots[q] = entry_of(roots, size / radix * q);
  for (int offset = 0; offset < stride; ++offset) for (int first = offset; first < size; first += n) {
    Complex z[radix];
    EACH(q, radix) z[q] = items[first + q * stride];
    coming.ask();
    if (scramble) butterfly(z, own_roots, 1);
    if (offset) EACH(q, radix - 1) z[q + 1] = z[q + 1] * entry_of(roots, turn * offset * (q + 1));
    if (!scramble) butterfly(z, own_roots, 1);
    EACH(q, radix) items[first + q * stride] = z[q];
  }
  axis.coming = coming;
}

// From natural order to scrambled, or the other way.
template <bool scramble>
static void stages(Complex* items, const Axis& axis, int n) {
  if (n == 1) return;
  const int radix = n % 4 == 0 ? 4 : n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : n % 5 == 0 ? 5 : 7;
  if (!scramble) stages<false>(items, axis, n / radix);
  if (radix == 4) stage<4, scramble>(items, axis, n);
  if (radix == 2) stage<2, scramble>(items, axis, n);
  if (radix == 3) stage<3, scramble>(items, axis, n);
  if (radix == 5) stage<5, scramble>(items, axis, n);
  if (radix == 7) stage<7, scramble>(items, axis, n);
  if (scramble) stages<true>(items, axis, n / radix);
}

// The forward transform, from natural order to `order`. `chirp` has its second part in scrambled order.
INLINE void transform(Complex* items, const Axis& axis) {
  if (axis.size == axis.length) return stages<true>(items, axis, axis.size);
  for (int j = 0; j < axis.size; ++j) items[j] = j < axis.length ? entry_of(axis.chirp, j) * items[j] : Complex{};
  stages<true>(items, axis, axis.size);
  for (int k = 0; k < axis.size; ++k) items[k] = conjugate(entry_of(axis.chirp, axis.length + k) * items[k]);
  stages<false>(items, axis, axis.size);
  for (int k = 0; k < axis.length; ++k) items[k] = entry_of(axis.chirp, k) * conjugate(items[k]);
}

// Both take `lines` in natural order and leave them so. `items` is room to work in.
static void forward(Complex* lines, Complex* items, const Axis& axis) {
  const int length = axis.length;
  for (int j = 0; j < length; ++j) items[j % 2 ? length - 1 - j / 2 : j / 2] = lines[j];
  transform(items, axis);
  lines[0] = items[0];
  for (int k = 1; k <= length / 2; ++k) {
    const Complex shift = spread(0.5) * entry_of(axis.shifts, k);
    const Complex a = shift * items[axis.order[k]], b = conjugate(shift) * items[axis.order[length - k]];
    lines[k] = a + b, lines[length - k] = times_i(a - b);
  }
}

static void backward(Complex* lines, Complex* items, const Axis& axis) {
  const int length = axis.length;
  const num share = spread(real(1) / length);
  items[0] = share * conjugate(lines[0]);
  for (int k = 1; k <= length / 2; ++k) {
    const Complex shift = share * entry_of(axis.shifts, k), low = lines[k], high = times_i(lines[length - k]);
    items[k] = shift * conjugate(low - high), items[length - k] = conjugate(shift * (low + high));
  }
  transform(items, axis);
  for (int j = 0; j < length; ++j) lines[j] = conjugate(items[axis.order[j % 2 ? length - 1 - j / 2 : j / 2]]);
}

// Swaps the off-diagonal blocks of that side throughout, and then those within each block.
template <int side = WIDTH / 2>
INLINE void transpose(num (&square)[WIDTH]) {
  bits low, high;
  EACH(i, WIDTH) low[i] = i & side ? WIDTH + i - side : i, high[i] = i & side ? WIDTH + i : i + side;
  EACH(i, WIDTH) if (!(i & side)) {
    const num a = square[i], b = square[i + side];
    square[i] = shuffle(a, b, low), square[i + side] = shuffle(a, b, high);
  }
  if constexpr (side > 1) transpose<side / 2>(square);
}

// Moves `count` lines to or from the lanes. Line n's number j is at `plane`[n `apart` + j `along`].
template <bool to_lanes>
static void move(real* plane, i64 apart, i64 along, int count, int length, Complex* lines) {
  int done = 0;
  if (count == LINES && apart == 1) {
    for (; done < length; ++done) {
      real* numbers = plane + done * along;
      if (to_lanes) lines[done] = Complex{load(numbers), load(numbers + WIDTH)};
      else store(numbers, lines[done].re), store(numbers + WIDTH, lines[done].im);
    }
  } else if (count == LINES && length >= WIDTH) {
    for (int half = 0; half < 2; ++half) for (int next = 0; next < length; next += WIDTH) {
      const int j = next + WIDTH > length ? length - WIDTH : next;
      real* corner = plane + half * WIDTH * apart + j;
      num square[WIDTH], *lanes = (num*)(lines + j) + half;
      EACH(n, WIDTH) square[n] = to_lanes ? load(corner + n * apart) : lanes[2 * n];
      transpose(square);
      EACH(n, WIDTH) {
        if (to_lanes) lanes[2 * n] = square[n];
        else store(corner + n * apart, square[n]);
      }
    }
    done = length;
  }
  for (int j = done; j < length; ++j) {
    if (to_lanes) lines[j] = Complex{};
    for (int n = 0; n < count; ++n) {
      real &lane = ((real*)(lines + j))[n], &number = plane[n * apart + j * along];
      to_lanes ? lane = number : number = lane;
    }
  }
}

KERNEL(i64 height, i64 width, i64 parts, i64 along_rows, i64 along_columns, i64 inverse, i64 row_size,
       const i64* row_order, const real* row_tables, i64 column_size, const i64* column_order,
       const real* column_tables, const real* given, real* out) {
  auto axis_of = [](i64 length, i64 size, const i64* order, const real* tables) {
    return Axis{length, size, order, tables, tables + 2 * size, tables + 2 * (size + length)};
  };
  const Axis axes[2] = {axis_of(width, row_size, row_order, row_tables),
                        axis_of(height, column_size, column_order, column_tables)};
  const i64 longest = height > width ? height : width, largest = row_size > column_size ? row_size : column_size;
  Complex* lines = (Complex*)__builtin_alloca_with_align(sizeof(Complex) * (longest + largest), 8 * sizeof(Complex));
  const i64 part = task.first % parts, start = task.first / parts * height * width;
  real *from = (real*)given + start, *to = out + start;
  for (int columns = !along_rows; columns <= along_columns; ++columns, from = to) {
    const Axis& axis = axes[columns];
    const i64 number = columns ? width : height, apart = columns ? 1 : width, along = columns ? width : 1;
    const i64 groups = (number + LINES - 1) / LINES;
    for (i64 first = groups * part / parts * LINES; first < groups * (part + 1) / parts * LINES; first += LINES) {
      const int count = number - first < LINES ? number - first : LINES;
      const i64 next = (first + LINES) * width;
      if (!columns) axis.coming = {from + next, to + next, 0, LINES * width};
      move<true>(from + first * apart, apart, along, count, axis.length, lines);
      (inverse ? backward : forward)(lines, lines + longest, axis);
      move<false>(to + first * apart, apart, along, count, axis.length, lines);
    }
  }
}
