// The polychromatic model of one ray, and its Poisson likelihood. Rows are views; columns are
// detector pixels.
//
//   expected_b(y) = scatter_b + sum over energies e of spectra[e, b] qexp(-mu[e] . y)
//   loss(y)       = sum over bins b of weights_b (expected_b - signal_b - signal_b log(expected_b / signal_b))
//
// The signal is a fraction of the open beam, and its weight the open beam's count: their product
// is the Poisson count. qexp is exp below zero and its second-order Taylor series above.
#pragma once
#include "small_matrix.cuh"
#ifdef PENALTY
#include PENALTY
#endif

constexpr int B = BINS;
constexpr real DARKEST = SINGLE ? 1e-12 : 1e-100;

// A law of attenuation is made from t, and the exponential of its `exponent` of t.
struct Qexp {
  num value, slope, curvature;

  static INLINE num exponent(num t) { return clamp(t, EXP_FLOOR, 0); }
  INLINE Qexp(num t, num passed) {
    const num above = at_least(t, 0);
    curvature = passed;
    slope = curvature + above;
    value = slope + real(0.5) * above * above;
  }
};

template <class Law>
INLINE Law attenuated(num t) { return Law(t, exponential(Law::exponent(t))); }

#ifdef HOST_LANES
#include "host_beam.h"
#endif

struct Beam {
  const real *mu, *spectra;  // [energy, material]; [energy, bin] or [energy, bin, pixel]
  i64 energies;
#ifdef HOST_LANES
  ListedShares listed{mu, spectra, energies};
#endif

  INLINE num share(const Lanes& at, i64 e, int b) const {
    return PER_PIXEL ? at.load(spectra + (e * B + b) * at.cols + at.col) : spread(spectra[e * B + b]);
  }
};

struct Ray {
  num signal[B], weight[B], background[B];
  num expected[B], fall[B][M];  // fall is minus the derivative of expected

  INLINE Ray(const Lanes& at, i64 rays, const real* signals, const real* weights, const real* scatter) {
    EACH(b, B) {
      signal[b] = at.load(signals + b * rays + at.flat);
      weight[b] = at.load(weights + b * rays + at.flat);
      background[b] = SCATTER ? at.load(scatter + b * rays + at.flat) : spread(0);
    }
  }

  template <class Law = Qexp>
  INLINE void predict(const Lanes& at, const Beam& beam, const num (&y)[M]) {
    EACH(b, B) expected[b] = background[b];
#ifdef HOST_LANES
    if (!PER_PIXEL && beam.listed.whole) beam.listed.add_energies<Law>(y, expected, fall);
    else
#endif
      add_energies<Law>(at, beam, y);
    EACH(b, B) expected[b] = at_least(expected[b], DARKEST);
  }

  template <class Law>
  INLINE void add_energies(const Lanes& at, const Beam& beam, const num (&y)[M]) {
    EACH(b, B) EACH(m, M) fall[b][m] = spread(0);
    for (i64 e = 0; e < beam.energies; ++e) {
      const real* mu = beam.mu + e * M;
      const Law q = attenuated<Law>(-dot(mu, y));
      num tilted[M];
      EACH(m, M) tilted[m] = q.slope * mu[m];
      EACH(b, B) {
        const num share = beam.share(at, e, b);
        expected[b] += share * q.value;
        EACH(m, M) fall[b][m] += share * tilted[m];
      }
    }
  }

  INLINE num half_deviance(int b) const {
    const num ratio = expected[b] / at_least(signal[b], DARKEST);
    const num lit = signal[b] * (ratio - real(1) - logarithm(ratio));
    return weight[b] * pick(signal[b] > DARKEST, at_least(lit, 0), expected[b]);
  }

  // The loss at the last prediction. A robust loss is a penalty on the deviance residual, whose
  // gradient is the plain one under lower weights: those replace the ray's own.
  INLINE num loss(real width, real shape) {
    num total = spread(0);
    EACH(b, B) {
#ifdef PENALTY
      const Penalty phi{shape};
      const num t = root(real(2) * half_deviance(b)) / width + real(1e-6);
      const num unit = real(1) / phi.curvature(spread(0));
      total += width * width * unit * phi.value(t);
      weight[b] *= unit * phi.slope(t) / t;
#else
      total += half_deviance(b);
#endif
    }
    return total;
  }

  // Adds one bin to the normal equations, in terms of the logarithm of its expected signal.
  INLINE void add_bin(int b, num residual, num information, num (&gradient)[M], num (&matrix)[M][M]) const {
    const num inverse = real(1) / expected[b];
    num slope[M];
    EACH(m, M) slope[m] = fall[b][m] * inverse;
    EACH(m, M) {
      gradient[m] += weight[b] * residual * slope[m];
      EACH(k, m + 1) matrix[m][k] += weight[b] * information * slope[m] * slope[k];
    }
  }

  // Adds the gradient and the Fisher information. Where the model is darker than the signal the
  // information is taken at the signal, which keeps a step under one attenuation length.
  INLINE void add_scoring(num (&gradient)[M], num (&matrix)[M][M]) const {
    EACH(b, B) add_bin(b, signal[b] - expected[b], larger(expected[b], signal[b]), gradient, matrix);
  }
};

// Adds the gradient and Hessian of the sum over bins of factor_b expected_b(y).
INLINE void add_convex_part(const Lanes& at, const Beam& beam, const num (&factor)[B], const num (&y)[M],
                            num (&gradient)[M], num (&matrix)[M][M]) {
  for (i64 e = 0; e < beam.energies; ++e) {
    const real* mu = beam.mu + e * M;
    const Qexp q = attenuated<Qexp>(-dot(mu, y));
    num share = spread(0);
    EACH(b, B) share += factor[b] * beam.share(at, e, b);
    EACH(m, M) {
      gradient[m] -= share * q.slope * mu[m];
      EACH(k, m + 1) matrix[m][k] += share * q.curvature * (mu[m] * mu[k]);
    }
  }
}
