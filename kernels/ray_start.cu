// Each ray's line integrals from its own signal, by Gauss-Newton steps that cannot run away.
//
// A ray starts as that thickness of the `lightest` material which gives about its total signal.
// It then fits logarithms, which is nearly a linear problem, and for the last `steps` maximises
// the likelihood. A step that does not lower the objective is taken back and shortened. A ridge
// holds what the bins cannot tell, and a trust region, measured in attenuation lengths through
// `typical`, keeps the steps of starved rays short.
//
// SUMS = 2 (M (M + 1) / 2 + 1): the lower triangle of the Fisher matrix at the answer, and then 1.
// Each is summed first with the weight of the ray's depth, `overall` . y, and then with the eighth
// power of that, which picks the rays through the thick of the object.
#include "spectral.cuh"

constexpr int MOST_ROUGH_STEPS = 24;
constexpr real RADIUS = 1.5;
constexpr real SETTLED = 30;  // a fall of the objective, in variances, that the last steps can be left with
constexpr real SHALLOWEST = 1e-3, DEEPEST = 9;
constexpr int PAIRS = M * (M + 1) / 2;

// The lowest point so far, and the step from it that is being tried.
struct Descent {
  const real *typical, *ridge;
  num best[M], step[M], lowest, fall;

  INLINE num ridged(const num (&here)[M], num misfit) const {
    EACH(m, M) misfit += ridge[m] * here[m] * here[m];
    return misfit;
  }

  // Judges the point just tried, from twice its objective and its normal equations, and gives the next.
  // Returns where it was the lowest so far.
  template <class Mask>
  INLINE Mask judge(Mask working, num (&here)[M], num value, num (&gradient)[M], num (&system)[M][M]) {
    num wanted[M], length = spread(TINY), promised = spread(0);
    EACH(m, M) wanted[m] = gradient[m] += ridge[m] * here[m], system[m][m] += ridge[m];
    solve(system, wanted);
    EACH(m, M) length += (typical[m] * wanted[m]) * (typical[m] * wanted[m]);
    const num shorten = at_most(RADIUS / root(length), 1);
    EACH(m, M) promised += shorten * wanted[m] * gradient[m];

    const auto better = pick(working, value, spread(1 / TINY)) < lowest;
    EACH(m, M) {
      best[m] = pick(better, here[m], best[m]);
      step[m] = pick(better, shorten * wanted[m], pick(working, real(0.25) * step[m], step[m]));
      here[m] = best[m] - step[m];
    }
    lowest = pick(better, value, lowest);
    fall = pick(better, promised, pick(working, real(0.25) * fall, fall));
    return better;
  }
};

KERNEL(const real* signal, const real* weights, const real* scatter, const real* mu,
       const real* spectra, i64 energies, i64 lightest, i64 steps, const real* typical,
       const real* ridge, const real* overall, real* y) {
  const i64 rays = rows * cols;
  const Beam beam{mu, spectra, energies};
  Sum totals[SUMS];
  FOR_EACH(at) {
    Ray ray(at, rays, signal, weights, scatter);
    num lit[B], counted = spread(TINY), open = spread(TINY);
    EACH(b, B) {
      lit[b] = larger(ray.signal[b], real(0.5) / at_least(ray.weight[b], 1));
      counted += ray.weight[b] * lit[b], open += ray.weight[b];
    }
    Descent descent{typical, ridge, {}, {}, spread(1 / TINY), spread(1 / TINY)};
    num here[M];
    EACH(m, M) here[m] = m == lightest ? logarithm(open / counted) / typical[m] : spread(0);

    num moved = spread(1);  // above zero where the last prediction was not made at the best point
    for (int n = 0; n < MOST_ROUGH_STEPS && anywhere(descent.fall > SETTLED); ++n) {
      num gradient[M] = {}, system[M][M] = {}, squares = spread(0);
      const auto working = descent.fall > SETTLED;
      EACH(m, M) here[m] = pick(working, here[m], descent.best[m]);
      ray.predict(at, beam, here);
      EACH(b, B) {
        const num misfit = logarithm(lit[b] / ray.expected[b]);
        ray.add_bin(b, lit[b] * misfit, lit[b], gradient, system);
        squares += ray.weight[b] * lit[b] * misfit * misfit;
      }
      const auto better = descent.judge(working, here, descent.ridged(here, squares), gradient, system);
      moved = pick(better, spread(0), pick(working, spread(1), spread(0)));
    }

    EACH(m, M) here[m] = descent.best[m];
    descent.lowest = spread(1 / TINY);
    num fisher[M][M] = {};
    for (i64 n = 0; n <= steps; ++n) {
      num gradient[M] = {}, system[M][M] = {}, unused[M] = {}, information[M][M] = {}, deviance = spread(0);
      if (n > 0 || anywhere(moved > real(0))) ray.predict(at, beam, here);
      ray.add_scoring(gradient, system);
      EACH(b, B) ray.add_bin(b, spread(0), ray.expected[b], unused, information);
      EACH(b, B) deviance += real(2) * ray.half_deviance(b);
      const auto better = descent.judge(open > real(0), here, descent.ridged(here, deviance), gradient, system);
      EACH(m, M) EACH(k, m + 1) fisher[m][k] = pick(better, information[m][k], fisher[m][k]);
    }
    store_all(at, y, rays, descent.best);

    const num depth = at_least(dot(overall, descent.best), SHALLOWEST);
    num thick = at_most(depth, DEEPEST);
    EACH(n, 3) thick *= thick;
    EACH(which, 2) {
      const num share = which ? thick : depth;
      Sum* into = totals + which * (PAIRS + 1);
      EACH(m, M) EACH(k, m + 1) into[m * (m + 1) / 2 + k].add(at, share * fisher[m][k]);
      into[PAIRS].add(at, share);
    }
  }
  EACH(n, SUMS) totals[n].report(sums, n);
}
