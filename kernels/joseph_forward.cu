// Line integrals of every material, a thread to a ray. A row of work is a view.
//
// Neighbouring threads have neighbouring rays, which cross a plane at neighbouring places along a.
// So that those are neighbours in memory too, rays that follow the columns read `turned`: the image
// with its rows and columns swapped.
#include "joseph_ray.cuh"

// The two voxels about a place along one axis. One outside the image has no weight.
struct Neighbours {
  int index[2];
  real weight[2];

  INLINE Neighbours(real place, int count) {
    const real below = floor(place), share = place - below;
    EACH(side, 2) {
      const int wanted = (int)below + side;
      index[side] = min(max(wanted, 0), count - 1);
      weight[side] = index[side] != wanted ? real(0) : side ? share : real(1) - share;
    }
  }
};

// Narrows [first, last] to the planes where start + slope k may be within a voxel of the image.
INLINE void narrow(real start, real slope, int count, real& first, real& last) {
  const real inverse = real(1) / (fabs(slope) < real(1e-9) ? real(1e-9) : slope);
  const real one = (real(-1.5) - start) * inverse, other = (count + real(0.5) - start) * inverse;
  first = fmax(first, fmin(one, other)), last = fmin(last, fmax(one, other));
}

KERNEL(i64 slices, i64 height, i64 width, i64 tall, i64 wide, const real* views, const real* along,
       const real* depth, double pixel, const real* image, const real* turned, real* sinogram) {
  const int box[3] = {(int)slices, (int)height, (int)width};
  const i64 area = height * width, voxels = slices * area;
  FOR_EACH(at) {
    const int row = DIMS == 3 ? at.col / wide : 0, column = at.col - row * wide;
    const Ray ray(((const View*)views)[at.row], along[column], depth[column], row - real(tall - 1) / 2);
    const int na = ray.of_a(box), nb = ray.of_b(box);
    real first = 0, last = ray.counts() ? ray.of_plane(box) : -1;
    narrow(ray.start_a, ray.slope_a, na, first, last);
    if (DIMS == 3) narrow(ray.start_b, ray.slope_b, nb, first, last);
    const Range planes(first, last, ray.of_plane(box));

    const i64 plane_stride = ray.axis == 0 ? area : na, b_stride = ray.axis == 0 ? width : area;
    const real* plane = (ray.axis == 2 ? turned : image) + planes.first * plane_stride;
    real totals[M] = {};
    for (int k = planes.first; k <= planes.last; ++k, plane += plane_stride) {
      const Neighbours a(ray.a(k), na), b(DIMS == 3 ? ray.b(k) : real(0), nb);
      EACH(j, DIMS - 1) EACH(i, 2) {
        const real* voxel = plane + (DIMS == 3 ? b.index[j] * b_stride : 0) + a.index[i];
        const real weight = DIMS == 3 ? a.weight[i] * b.weight[j] : a.weight[i];
        EACH(m, M) totals[m] += weight * __ldg(voxel + m * voxels);
      }
    }
    const real length = (real)pixel * ray.step_length();
    EACH(m, M) sinogram[m * rows * cols + at.flat] = length * totals[m];
  }
}
