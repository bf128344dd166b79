// K_b(y) = log of the sum over energies of spectra[e, b] exp(-mu[e] . y), and (ORDER 1) its Jacobian.
// Each bin's largest exponent is taken out first, so no y overflows or underflows it.
#include "spectral.cuh"

KERNEL(const real* mu, const real* spectra, i64 energies, const real* y, real* value, real* jacobian) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  FOR_EACH(at) {
    num here[M];
    load_all(at, y, rays, here);
    for (int b = 0; b < B; ++b) {
      num peak = spread(-1e30), total = spread(0), fall[M] = {};
      for (i64 e = 0; e < energies; ++e) {
        peak = pick(beam.share(at, e, b) != real(0), larger(peak, -dot(mu + e * M, here)), peak);
      }
      for (i64 e = 0; e < energies; ++e) {
        const num part = beam.share(at, e, b) * exponential(clamp(-dot(mu + e * M, here) - peak, EXP_FLOOR, 0));
        total += part;
        EACH(m, M) fall[m] += part * mu[e * M + m];
      }
      total = at_least(total, TINY);
      at.store(value + b * rays + at.flat, peak + logarithm(total));
      if (ORDER) EACH(m, M) at.store(jacobian + (b * M + m) * rays + at.flat, -fall[m] / total);
    }
  }
}
