// The signal that line integrals y lead one to expect, by Beer and Lambert's law itself.
// Sums, over the values that are neither masked nor zero: the squares of log(expected / signal), and of log(signal).
#include "spectral.cuh"

constexpr real BRIGHTEST = 4.85165195e8;  // exp(20)

struct Exp {
  num value, slope;

  static INLINE num exponent(num t) { return clamp(t, EXP_FLOOR, 60); }
  INLINE Exp(num, num passed) : value(passed), slope(passed) {}
};

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, const real* y, real* expected) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  Sum misfit, size;
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num here[M], misses = spread(0), logs = spread(0);
    load_all(at, y, rays, here);
    ray.predict<Exp>(at, beam, here);
    EACH(b, B) {
      const num model = at_most(ray.expected[b], BRIGHTEST);
      at.store(expected + b * rays + at.flat, model);
      const auto usable = smaller(ray.weight[b], ray.signal[b]) > real(0);
      const num measured = logarithm(at_least(ray.signal[b], TINY * TINY)), miss = logarithm(model) - measured;
      misses += pick(usable, miss * miss, spread(0));
      logs += pick(usable, measured * measured, spread(0));
    }
    misfit.add(at, misses), size.add(at, logs);
  }
  misfit.report(sums, 0);
  size.report(sums, 1);
}
