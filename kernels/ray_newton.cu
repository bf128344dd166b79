// The y update of Barber and Sidky, "Convergence for nonconvex ADMM, with applications to CT
// imaging": the concave part of the loss is linearised at the y given, and Newton's method
// minimises the rest plus sigma[ray] |y - target|^2 / 2.
#include "spectral.cuh"

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, i64 steps, const real* sigma, const real* target, real* y) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num here[M], goal[M], concave[M] = {}, unused[M][M] = {};
    load_all(at, y, rays, here);
    load_all(at, target, rays, goal);
    ray.predict(at, beam, here);
    EACH(b, B) ray.add_bin(b, ray.signal[b], spread(0), concave, unused);

    const num stiffness = at.load(sigma + at.flat);
    for (i64 n = 0; n < steps; ++n) {
      num step[M], system[M][M] = {};
      EACH(m, M) step[m] = concave[m] + stiffness * (here[m] - goal[m]), system[m][m] = stiffness;
      add_convex_part(at, beam, ray.weight, here, step, system);
      solve(system, step);
      EACH(m, M) here[m] -= step[m];
    }
    store_all(at, y, rays, here);
  }
}
