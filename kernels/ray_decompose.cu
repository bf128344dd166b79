// Each ray's line integrals from its own signal, by Gauss-Newton steps that cannot run away.
//
// A ray starts as that thickness of the `lightest` material which gives about its total signal.
// It then fits logarithms, which is nearly a linear problem. A step that does not lower that
// objective is taken back and shortened, so no ray ends worse than it began. The last `steps`
// maximise the likelihood. A ridge holds what the bins cannot tell, and a trust region, measured
// in attenuation lengths through `typical`, keeps the steps of starved rays short.
#include "spectral.cuh"

constexpr int MOST_ROUGH_STEPS = 24;
constexpr real RADIUS = 1.5;
constexpr real SETTLED = 10;  // a fall of the objective, in variances, that the last steps can be left with

// Overwrites the gradient with the step against it, and returns their product.
INLINE num damped_step(const real* typical, const real* ridge, const num (&here)[M], num (&system)[M][M],
                       num (&step)[M]) {
  num gradient[M], length = spread(TINY), fall = spread(0);
  EACH(m, M) step[m] += ridge[m] * here[m], system[m][m] += ridge[m], gradient[m] = step[m];
  solve(system, step);
  EACH(m, M) length += (typical[m] * step[m]) * (typical[m] * step[m]);
  const num shorten = at_most(RADIUS / root(length), 1);
  EACH(m, M) step[m] *= shorten, fall += step[m] * gradient[m];
  return fall;
}

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, i64 lightest, i64 steps, const real* typical,
       const real* ridge, real* y) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num lit[B], counted = spread(TINY), open = spread(TINY);
    EACH(b, B) {
      lit[b] = larger(ray.signal[b], real(0.5) / at_least(ray.weight[b], 1));
      counted += ray.weight[b] * lit[b], open += ray.weight[b];
    }
    num best[M], step[M] = {}, here[M], lowest = spread(1 / TINY), fall = lowest;
    EACH(m, M) best[m] = here[m] = m == lightest ? logarithm(open / counted) / typical[m] : spread(0);

    for (int n = 0; n < MOST_ROUGH_STEPS && anywhere(fall > SETTLED); ++n) {
      num next[M] = {}, system[M][M] = {}, value = spread(0);
      ray.predict(at, beam, here);
      EACH(b, B) {
        const num misfit = logarithm(lit[b] / ray.expected[b]);
        ray.add_bin(b, lit[b] * misfit, lit[b], next, system);
        value += ray.weight[b] * lit[b] * misfit * misfit;
      }
      EACH(m, M) value += ridge[m] * here[m] * here[m];
      const num promised = damped_step(typical, ridge, here, system, next);
      const auto working = fall > SETTLED, better = value < lowest;
      EACH(m, M) {
        best[m] = pick(better, here[m], best[m]);
        step[m] = pick(better, next[m], real(0.25) * step[m]);
        here[m] = pick(working, best[m] - step[m], here[m]);
      }
      lowest = smaller(value, lowest);
      fall = pick(working, pick(better, promised, real(0.25) * fall), fall);
    }

    for (i64 n = 0; n < steps; ++n) {
      num next[M] = {}, system[M][M] = {};
      ray.predict(at, beam, here);
      ray.add_scoring(next, system);
      damped_step(typical, ridge, here, system, next);
      EACH(m, M) here[m] -= next[m];
    }
    store_all(at, y, rays, here);
  }
}
