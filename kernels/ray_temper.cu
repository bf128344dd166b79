// Lowers the weights of bright rays, so that none counts for more photons than `brightest` in all,
// or than `by_bin` in any bin. `trust` is the factor that each weight was given.
#include "lanes.cuh"

constexpr int B = BINS;

KERNEL(double brightest, const real* by_bin, const real* signal, real* weights, real* trust) {
  const i64 rays = rows * cols;
  FOR_EACH(at) {
    num photons[B], counts[B], total = spread(0);
    EACH(b, B) {
      photons[b] = at.load(weights + b * rays + at.flat);
      counts[b] = photons[b] * at.load(signal + b * rays + at.flat);
      total += counts[b];
    }
    const num in_all = total / real(brightest);
    EACH(b, B) {
      const num excess = at_most(larger(counts[b] / by_bin[b], in_all), 1 / TINY);
      const num factor = real(1) / root(real(1) + excess * excess);
      at.store(trust + b * rays + at.flat, factor);
      at.store(weights + b * rays + at.flat, photons[b] * factor);
    }
  }
}
