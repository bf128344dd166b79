// The sum over items of a . b, for arrays [material, item]; with METRIC, of a . (matrix b).
#include "small_matrix.cuh"

KERNEL(const real* matrix, const real* a, const real* b) {
  Sum total;
  FOR_EACH(at) {
    num left[M], right[M], product = spread(0);
    load_all(at, a, rows * cols, left);
    load_all(at, b, rows * cols, right);
    EACH(m, M) product += left[m] * (METRIC ? dot(matrix + m * M, right) : right[m]);
    total.add(at, product);
  }
  total.report(sums, 0);
}
