// Joseph's projector for the GPU, with the weights of the CPU's (joseph.h): a ray steps through the
// planes of the axis that it follows most closely, and interpolates linearly within each.
//
// joseph_forward.cu has a thread for each ray, and joseph_back.cu one for a few voxels, so neither
// needs atomics. Both place a ray with the code below. Its products and sums are fused by hand, which
// leaves the compiler no choice: the two kernels round alike, and so the pair is matched.
#pragma once
#include "lanes.cuh"

constexpr int M = MATERIALS;

INLINE float fused(float a, float b, float c) { return fmaf(a, b, c); }
INLINE double fused(double a, double b, double c) { return fma(a, b, c); }

// A linear function of a voxel's place (slice, row, column).
struct Linear {
  real slope[3], constant;
  INLINE real at(const real (&place)[3]) const {
    return constant + slope[0] * place[0] + slope[1] * place[1] + slope[2] * place[2];
  }
};

// A row of the table that projectors/joseph_cuda.py makes. Aligned, it is read 16 bytes at a time.
struct alignas(16) View {
  Linear sideways, upwards, distance;                      // see joseph_back.cu
  real source[3], centre[3], across[3], up[3], outward[3];  // in voxels, along (slice, row, column)
  real level_row;                                          // where `upwards` is zero
};

// A plane's axes are (b, a): (slice, column) across rows, (slice, row) across columns, and (row,
// column) across slices. In plane k the ray lies at start + slope k.
struct Ray {
  int axis;
  real start_a, slope_a, start_b, slope_b;

  // To the detector pixel at centre + along × across + depth × outward + height × up.
  INLINE Ray(const View& view, real along, real depth, real height) {
    real point[3], heading[3], size[3];
    EACH(i, 3) {
      point[i] = fused(along, view.across[i], fused(height, view.up[i], view.centre[i]));
      if (CURVED) point[i] = fused(depth, view.outward[i], point[i]);
      heading[i] = PARALLEL ? view.source[i] : point[i] - view.source[i];
      size[i] = fabs(heading[i]);
    }
    axis = size[1] >= size[2] && size[1] >= size[0] ? 1 : size[2] >= size[0] ? 2 : 0;
    const real inverse = real(1) / of_plane(heading);
    slope_a = of_a(heading) * inverse, slope_b = of_b(heading) * inverse;
    start_a = fused(-slope_a, of_plane(point), of_a(point));
    start_b = fused(-slope_b, of_plane(point), of_b(point));
  }

  // Components are picked, as an array with a variable index could not stay in registers.
  template <class T> INLINE T of_plane(const T (&v)[3]) const { return axis == 1 ? v[1] : axis == 2 ? v[2] : v[0]; }
  template <class T> INLINE T of_a(const T (&v)[3]) const { return axis == 2 ? v[1] : v[2]; }
  template <class T> INLINE T of_b(const T (&v)[3]) const { return axis == 0 ? v[1] : v[0]; }

  INLINE bool counts() const { return DIMS == 3 || axis != 0; }  // an image has no planes across z
  INLINE real a(real plane) const { return fused(slope_a, plane, start_a); }
  INLINE real b(real plane) const { return fused(slope_b, plane, start_b); }
  INLINE real step_length() const { return root(real(1) + slope_a * slope_a + slope_b * slope_b); }
};

// The whole numbers from `low` to `high` that are among the first `count`. `last` is included.
struct Range {
  int first, last;
  INLINE Range(real low, real high, int count)
      : first((int)ceil(fmin(fmax(low, real(0)), real(count)))),
        last((int)floor(fmax(fmin(high, real(count - 1)), real(-1)))) {}
  INLINE bool empty() const { return first > last; }
};
