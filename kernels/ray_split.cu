// A ray's whole ADMM update: the model, one Gauss-Newton step on y, and the dual step.
//
//   y = argmin  [quadratic model of the loss about `about`] - u . y + |target - y|^2_S / 2
//   u += S (target - y),    reflected = u + S (target - y),    S = scale[ray] matrix
//
// Unless MIRROR is set, the model is taken about the target and y is not stored.
// Sums: the loss at the model's point, and |target - y|^2_S.
#include "spectral.cuh"

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, double width, double shape, const real* matrix,
       const real* scale, const real* target, real* about, real* u, real* reflected) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  Sum total, gap;
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num here[M], offset[M], dual[M], step[M] = {}, system[M][M] = {};
    load_all(at, MIRROR ? about : target, rays, here);
    ray.predict(at, beam, here);
    total.add(at, ray.loss(width, shape));
    ray.add_scoring(step, system);

    const num size = SCALED ? at.load(scale + at.flat) : spread(1);
    load_all(at, target, rays, offset);
    load_all(at, u, rays, dual);
    EACH(m, M) offset[m] -= here[m];
    EACH(m, M) {
      step[m] = dual[m] - step[m] + size * dot(matrix + m * M, offset);
      EACH(k, m + 1) system[m][k] += size * matrix[m * M + k];
    }
    solve(system, step);

    num next[M], square = spread(0);
    EACH(m, M) offset[m] -= step[m], here[m] += step[m];
    EACH(m, M) {
      const num change = size * dot(matrix + m * M, offset);
      square += change * offset[m];
      dual[m] += change;
      next[m] = dual[m] + change;
    }
    gap.add(at, square);
    store_all(at, u, rays, dual);
    store_all(at, reflected, rays, next);
    if (MIRROR) store_all(at, about, rays, here);
  }
  total.report(sums, 0);
  gap.report(sums, 1);
}
