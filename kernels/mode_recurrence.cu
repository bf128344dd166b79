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

#ifdef HOST_LANES
constexpr int STRETCH = 4;  // slices that a CPU takes at once, along all of its pixels
#else
constexpr int STRETCH = 1 << 30;
#endif

KERNEL(i64 slices, i64 solve, i64 whole, const real* before, const real* decay, const real* gains, const real* after,
       real* ends, real* powers, real* modes) {
  const i64 plane = rows * cols, size = slices * plane;
  real *upward = ends, *downward = ends + M * plane;
  num r[M], up[M], down[M], given[M];

  if (!solve || whole) for (i64 first = 0; first < slices; first += STRETCH) FOR_EACH(at) {
    num reach[M];
    load_all(at, decay, plane, r);
    if (first) load_all(at, upward, plane, up), load_all(at, downward, plane, down), load_all(at, powers, plane, reach);
    else EACH(m, M) up[m] = down[m] = spread(0), reach[m] = spread(1);
    for (i64 slice = first; slice < slices && slice < first + STRETCH; ++slice) {
      load_all(at, modes + slice * plane, size, given);
      EACH(m, M) {
        const num g = dot(before + m * M, given);
        at.store(modes + m * size + slice * plane + at.flat, g);
        up[m] = g + r[m] * up[m], down[m] += reach[m] * g;
        reach[m] = pick(reach[m] > TINY, reach[m] * r[m], spread(0));  // denormal numbers are slow
      }
    }
    if (whole && first + STRETCH >= slices) EACH(m, M) {
      const num below = (down[m] + reach[m] * up[m]) / ((real(1) - reach[m]) * (real(1) + reach[m]));
      down[m] = up[m] + reach[m] * below, up[m] = below;
    }
    store_all(at, upward, plane, up), store_all(at, downward, plane, down), store_all(at, powers, plane, reach);
  }
  if (!solve) return;

  // The two-sided sum is a recurrence upwards, and then one downwards on its result.
  for (i64 first = 0; first < slices; first += STRETCH) FOR_EACH(at) EACH(m, M) {
    const i64 pixel = m * plane + at.flat;
    const num ratio = at.load(decay + pixel);
    num sum = at.load(upward + pixel);
    for (i64 slice = first; slice < slices && slice < first + STRETCH; ++slice) {
      real* mode = modes + m * size + slice * plane + at.flat;
      at.store(mode, sum = at.load(mode) + ratio * sum);
    }
    at.store(upward + pixel, sum);
  }
  for (i64 last = slices - 1; last >= 0; last -= STRETCH) FOR_EACH(at) {
    num gain[M];
    load_all(at, decay, plane, r), load_all(at, gains, plane, gain), load_all(at, downward, plane, down);
    if (last == slices - 1) {
      load_all(at, upward, plane, up);
      EACH(m, M) down[m] = gain[m] * (real(1) - r[m]) / (real(1) + r[m]) * (down[m] + r[m] * up[m]);
    }
    EACH(m, M) gain[m] *= (real(1) - r[m]) * (real(1) - r[m]);
    for (i64 slice = last; slice >= 0 && slice > last - STRETCH; --slice) {
      load_all(at, modes + slice * plane, size, given);
      EACH(m, M) down[m] = gain[m] * given[m] + r[m] * down[m];
      EACH(m, M) at.store(modes + m * size + slice * plane + at.flat, dot(after + m * M, down));
    }
    store_all(at, downward, plane, down);
  }
}
