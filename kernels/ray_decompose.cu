// Each ray's line integrals from its own signal, by damped Gauss-Newton steps from zero.
//
// The first `rough` steps fit logarithms, which is nearly a linear problem; the rest maximise the
// likelihood. A ridge holds what the bins cannot tell, and a trust region, measured in attenuation
// lengths through `typical`, keeps starved rays from running away.
#include "spectral.cuh"

constexpr real FIRST_RADIUS = 8, RADIUS = 1.5;

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, i64 rough, i64 steps, const real* typical,
       const real* ridge, real* y) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num here[M] = {};
    for (i64 n = 0; n < steps; ++n) {
      num step[M], system[M][M] = {};
      ray.predict(at, beam, here);
      EACH(m, M) step[m] = ridge[m] * here[m], system[m][m] = spread(ridge[m]);
      if (n < rough) {
        EACH(b, B) {
          const num lit = larger(ray.signal[b], real(0.5) / at_least(ray.weight[b], 1));
          ray.add_bin(b, lit * logarithm(lit / ray.expected[b]), lit, step, system);
        }
      } else {
        ray.add_scoring(step, system);
      }
      solve(system, step);
      num length = spread(TINY);
      EACH(m, M) length += (typical[m] * step[m]) * (typical[m] * step[m]);
      const num shorten = at_most((n ? RADIUS : FIRST_RADIUS) / root(length), 1);
      EACH(m, M) here[m] -= shorten * step[m];
    }
    store_all(at, y, rays, here);
  }
}
