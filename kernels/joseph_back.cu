// The transpose of joseph_forward.cu, added to the image. A thread takes a stack of voxels along z,
// which share their detector columns, their weights along a and most of their rays. A row of work is a
// row of stacks. Neighbouring threads read neighbouring rays, and all read the same view.
//
// In each view, a stack bounds the detector pixels whose rays can give it any weight, and gathers
// from each of them. The bounds come from three linear functions of its middle's place: on a flat
// detector its ray meets the column sideways / distance from the middle, and the row upwards /
// distance from `level_row`. On a curved one, those ratios are places on the tangent plane.
// The bounds only save work. A view whose functions are all zero has every one of its rays tried.
#include "joseph_ray.cuh"

constexpr real SPARE = 1.01;     // on the size of a shadow, for rounding
constexpr real ROUNDING = 0.01;  // detector pixels, likewise
constexpr real EVERYWHERE = 1e9;
constexpr int STACK = DIMS == 3 ? 4 : 1;  // voxels, as in projectors/joseph_cuda.py
constexpr real HALF = real(STACK - 1) / 2;

// A ray with any weight crosses one of a voxel's planes within a voxel's width along a and b. This is
// the most that a linear function can change from the middle to there. Only STEEP rays follow the slices.
INLINE real greatest_change(real by_slice, real by_row, real by_column) {
  const real z = fabs(by_slice), y = fabs(by_row), x = fabs(by_column);
  const real level = fmax(x, y) + (DIMS == 3 ? z : real(0));
  return SPARE * ((STEEP ? fmax(level, x + y) : level) + (DIMS == 3 ? HALF * z : real(0)));
}

INLINE real greatest_change(const Linear& f) { return greatest_change(f.slope[0], f.slope[1], f.slope[2]); }

// The values that f / distance takes on the rays near a stack. On the detector, its size is below `edge`.
struct Shadow {
  real low, high;

  INLINE Shadow(const Linear& f, const Linear& distance, const real (&place)[3], real edge) {
    const real value = f.at(place), far = PARALLEL ? distance.constant : distance.at(place);
    const real slack = PARALLEL ? real(0) : greatest_change(distance);
    if (fabs(far) > 4 * slack) {
      const real middle = value / far;
      real slope[3];
      EACH(i, 3) slope[i] = PARALLEL ? f.slope[i] : f.slope[i] - middle * distance.slope[i];
      const real reach = greatest_change(slope[0], slope[1], slope[2]) / (fabs(far) - slack) + ROUNDING;
      low = middle - reach, high = middle + reach;
    } else {  // the stack is level with the source, so it is outside the beam or may be on any ray
      const bool outside = fabs(value) - greatest_change(f) > edge * (fabs(far) + slack);
      low = outside ? EVERYWHERE : -EVERYWHERE, high = EVERYWHERE;
    }
  }
};

// The weight that a ray gives to each voxel of the stack from `lowest` up, but for its step's length.
struct Weights {
  real of[STACK], total = 0;

  static INLINE real hat(real apart) { return fmax(real(1) - fabs(apart), real(0)); }

  INLINE Weights(const Ray& ray, real lowest, real row, real column) {
    const real plane = ray.axis == 1 ? row : column, level = hat(ray.a(plane) - (ray.axis == 1 ? column : row));
    EACH(i, STACK) {
      const real slice = lowest + i;
      if (ray.axis != 0) of[i] = DIMS == 3 ? level * hat(ray.b(plane) - slice) : level;
      else of[i] = STEEP ? hat(ray.a(slice) - column) * hat(ray.b(slice) - row) : real(0);
      total += of[i];
    }
  }
};

// `turn` is the angle from one column of a curved detector to the next.
KERNEL(i64 slices, i64 height, i64 count, i64 tall, i64 wide, const real* views, const real* along,
       const real* depth, double turn, double pixel, const real* sinogram, real* image) {
  const real middle_column = real(wide - 1) / 2, middle_row = real(tall - 1) / 2;
  const real rim = real(1) + depth[0];  // the cosine of the outermost column's angle
  const real side = fabs(along[0]) / rim + 1, angle = turn, columns_a_radian = CURVED ? 1 / turn : 0;
  const i64 rays = count * tall * wide;
  FOR_EACH(at) {
    const i64 layer = DIMS == 3 ? at.row / height : 0, lowest_slice = layer * STACK, y = at.row - layer * height;
    const real place[3] = {lowest_slice + HALF, (real)y, (real)at.col};
    real totals[STACK][M] = {};
    for (int n = 0; n < count; ++n) {
      const View view = ((const View*)views)[n];
      const Shadow upright(view.upwards, view.distance, place, (fabs(view.level_row) + tall) / rim);
      // Most views of a helix end here.
      if (DIMS == 3 && (view.level_row + fmin(upright.low, rim * upright.low) > tall - 1 ||
                        view.level_row + fmax(upright.high, rim * upright.high) < 0)) continue;
      Shadow level(view.sideways, view.distance, place, side);
      if (CURVED) {
        level.low = atan(level.low * angle) * columns_a_radian - ROUNDING;
        level.high = atan(level.high * angle) * columns_a_radian + ROUNDING;
      }
      const Range columns(middle_column + level.low, middle_column + level.high, wide);
      for (int column = columns.first; column <= columns.last; ++column) {
        const real sine = CURVED ? __ldg(along + column) : column - middle_column;
        const real sag = CURVED ? __ldg(depth + column) : real(0), cosine = real(1) + sag;
        const real lowest = view.level_row + cosine * upright.low, highest = view.level_row + cosine * upright.high;
        const Range lit = DIMS == 3 ? Range(lowest, highest, tall) : Range(0, 0, 1);
        for (int row = lit.first; row <= lit.last; ++row) {
          const Ray ray(view, sine, sag, row - middle_row);
          const Weights weights(ray, lowest_slice, place[1], place[2]);
          if (weights.total == 0 || !ray.counts()) continue;
          const real length = ray.step_length(), *values = sinogram + (n * tall + row) * wide + column;
          EACH(m, M) {
            const real value = length * __ldg(values + m * rays);
            EACH(i, STACK) totals[i][m] += weights.of[i] * value;
          }
        }
      }
    }
    EACH(i, STACK) EACH(m, M) {
      if (lowest_slice + i < slices) image[((m * slices + lowest_slice + i) * height + y) * cols + at.col] += (real)pixel * totals[i][m];
    }
  }
}
