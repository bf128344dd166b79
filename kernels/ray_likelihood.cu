// Each ray's loss, gradient and curvature. ORDER 0: the loss alone. 1: with the gradient.
// 2: with the Fisher information too. 3: with the exact Hessian in its place.
#include "spectral.cuh"

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, double width, double shape, const real* y,
       real* gradient, real* curvature) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  Sum total;
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num here[M], slope[M] = {}, matrix[M][M] = {};
    load_all(at, y, rays, here);
    ray.predict(at, beam, here);
    total.add(at, ray.loss(width, shape));
    if (ORDER == 0) continue;
    EACH(b, B) {
      const num information = ORDER == 3 ? ray.signal[b] : ray.expected[b];
      ray.add_bin(b, ray.signal[b] - ray.expected[b], information, slope, matrix);
    }
    store_all(at, gradient, rays, slope);
    if (ORDER == 1) continue;
    if (ORDER == 3) {
      num factor[B];
      EACH(b, B) factor[b] = ray.weight[b] * (real(1) - ray.signal[b] / ray.expected[b]);
      add_convex_part(at, beam, factor, here, slope, matrix);
    }
    EACH(m, M) EACH(k, M) {
      at.store(curvature + (m * M + k) * rays + at.flat, k <= m ? matrix[m][k] : matrix[k][m]);
    }
  }
  total.report(sums, 0);
}
