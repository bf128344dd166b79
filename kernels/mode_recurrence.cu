// mode_gains.cu for a slab of a volume, with a smoothing along z. `modes` is [material, slice, pixel], and the work is
// one slice. For each material and pixel, with r its `decay` and g = before modes,
//
//   modes = after (gains (1 - r) / (1 + r) sum over all n of r^|n| g[slice + n])
//
// The sum runs on beyond the slab. `ends` is [2, material, pixel], and holds sums of r^n g away from the slab's faces.
//
// Without `solve`, it stores g in `modes`, r^slices in `powers`, and in `ends` the sum down from the top slice and that
// up from the bottom one. With `solve`, `modes` must hold g, and `ends` the sums over all that lies below the slab and
// all that lies above it, which are spoilt. With `whole` as well, the slab is the volume, which is mirrored in both
// faces, and one launch does it all.
#include "small_matrix.cuh"

// A strip of pixels goes through the slices together, and what it carries along lies side by side: on a CPU, arrays
// that are a power of two apart would compete for the same few lines of cache.
#ifdef HOST_LANES
constexpr int STRIP = 256 / WIDTH;  // vectors
struct InStrip {
  Lanes at;
  int n;
};
#define FOR_STRIPS for (i64 first = task.first; first < task.last; first += STRIP) \
  if (const Lanes start({first, task.last}, cols); true)
#define IN_STRIP(at, n) for (auto [at, n] = InStrip{start, 0}; n < STRIP && at.more(); at.next(), ++n)
INLINE void ask_for(const real* from, i64 stride) { EACH(m, M) __builtin_prefetch(from + m * stride); }
#else
constexpr int STRIP = 1;
#define FOR_STRIPS FOR_EACH(at)
#define IN_STRIP(at, n) EACH(n, 1)
INLINE void ask_for(const real* from, i64 stride) {}
#endif

KERNEL(i64 slices, i64 solve, i64 whole, const real* before, const real* decay, const real* gains, const real* after,
       real* ends, real* powers, real* modes) {
  const i64 plane = rows * cols, size = slices * plane;
  real *upward = ends, *downward = ends + M * plane;
  real into[M * M], back[M * M];
  EACH(n, M * M) into[n] = before[n], back[n] = after[n];
  num r[STRIP][M], up[STRIP][M], down[STRIP][M], reach[STRIP][M], gain[STRIP][M], given[M];

  FOR_STRIPS {
    IN_STRIP(at, n) load_all(at, decay, plane, r[n]);
    if (solve && !whole) {
      IN_STRIP(at, n) load_all(at, upward, plane, up[n]), load_all(at, downward, plane, down[n]);
    } else {
      IN_STRIP(at, n) EACH(m, M) up[n][m] = down[n][m] = spread(0), reach[n][m] = spread(1);
      for (real* slice = modes; slice < modes + size; slice += plane) IN_STRIP(at, n) {
        ask_for(slice + plane + at.flat, size), load_all(at, slice, size, given);
        EACH(m, M) {
          const num g = dot(into + m * M, given), ratio = r[n][m], share = reach[n][m];
          at.store(slice + m * size + at.flat, g);
          up[n][m] = g + ratio * up[n][m], down[n][m] += share * g;
          reach[n][m] = pick(share > TINY, share * ratio, spread(0));  // denormal numbers are slow
        }
      }
      IN_STRIP(at, n) store_all(at, powers, plane, reach[n]);
    }
    if (whole) IN_STRIP(at, n) EACH(m, M) {
      const num power = reach[n][m], below = (down[n][m] + power * up[n][m]) / ((real(1) - power) * (real(1) + power));
      down[n][m] = up[n][m] + power * below, up[n][m] = below;
    }

    // The two-sided sum is a recurrence upwards, and then one downwards on its result.
    if (solve) {
      for (real* slice = modes; slice < modes + size; slice += plane) IN_STRIP(at, n) {
        ask_for(slice + plane + at.flat, size), load_all(at, slice, size, given);
        EACH(m, M) up[n][m] = given[m] += r[n][m] * up[n][m];
        store_all(at, slice, size, given);
      }
      IN_STRIP(at, n) EACH(m, M) {
        const num ratio = r[n][m], scaled = at.load(gains + m * plane + at.flat) * (real(1) - ratio);
        down[n][m] = scaled / (real(1) + ratio) * (down[n][m] + ratio * up[n][m]);
        gain[n][m] = scaled * (real(1) - ratio);
      }
      for (i64 slice = (slices - 1) * plane; slice >= 0; slice -= plane) IN_STRIP(at, n) {
        ask_for(modes + slice - plane + at.flat, size), load_all(at, modes + slice, size, given);
        EACH(m, M) down[n][m] = given[m] = gain[n][m] * given[m] + r[n][m] * down[n][m];
        EACH(m, M) at.store(modes + m * size + slice + at.flat, dot(back + m * M, given));
      }
    }
    IN_STRIP(at, n) store_all(at, upward, plane, up[n]), store_all(at, downward, plane, down[n]);
  }
}
