// The voxel-driven back projection of filtered back projection and FDK, added to `image`.
//
// `cameras` holds a 3 by 4 matrix for each view, from (column, row, slice, 1) to w (u, v, 1), where
// u and v are places in `views` [material, view, v, u], whose border is zero. A view counts
// 1 / w^2. In a volume, `seen` gains the `shares` of the views whose rows reach the voxel.
#include "small_matrix.cuh"

KERNEL(i64 height, i64 count, i64 tall, i64 wide, const real* cameras, const real* shares,
       const real* views, real* image, real* seen) {
  const i64 size = rows * cols;
  FOR_EACH(at) {
    const real slice = at.row / height, row = at.row % height;
    const num column = at.column();
    num total[M], covered = spread(0);
    load_all(at, image, size, total);
    for (i64 n = 0; n < count; ++n) {
      const real* c = cameras + 12 * n;
      const num near = real(1) / at_least(c[8] * column + (c[9] * row + c[10] * slice + c[11]), 1e-2);
      const num u = clamp((c[0] * column + (c[1] * row + c[2] * slice + c[3])) * near, 0, wide - 2);
      num place = whole_part(u), weight = near * near, up = spread(0);
      const num right = u - place;
      if (DIMS == 3) {
        const num v = (c[4] * column + (c[5] * row + c[6] * slice + c[7])) * near;
        const num reach = pick(magnitude(v - real(tall - 2) / 2) <= real(tall - 1) / 2, spread(1), spread(0));
        const num inside = clamp(v, 0, tall - 2), below = whole_part(inside);
        up = inside - below, place += below * real(wide);
        weight *= reach, covered += reach * shares[n];
      }
      const Gather read(place, (tall - (DIMS == 3)) * wide);
      EACH(m, M) {
        const real* view = views + (m * count + n) * tall * wide;
        num value = read.between(view, right);
        if (DIMS == 3) value += up * (read.between(view + wide, right) - value);
        total[m] += weight * value;
      }
    }
    store_all(at, image, size, total);
    if (DIMS == 3) at.store(seen + at.flat, at.load(seen + at.flat) + covered);
  }
}
