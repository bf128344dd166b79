// phi(t) = (b / alpha) ((1 + t^2 / b)^(alpha / 2) - 1), with b = 2 - alpha
#pragma once
#include "prox.cuh"

struct Penalty {
  real alpha;
  INLINE real bend() const { return alpha < 1 ? scalar_root(3 * (2 - alpha) / (1 - alpha)) : 1e30; }
  INLINE num base(num t) const { return real(1) + t * t * (1 / (2 - alpha)); }
  INLINE num value(num t) const {
    const num level = log_one_plus(t * t * (1 / (2 - alpha))), a = (alpha / 2) * level;
    const num series = real(1) + a * (real(0.5) + a * (real(1.0 / 6) + a * real(1.0 / 24)));
    const auto small = magnitude(a) < real(SINGLE ? 5e-2 : 1e-3);
    const num exact = (exponential(clamp(a, -80, 80)) - real(1)) / pick(small, spread(1), a);
    return (1 - alpha / 2) * level * pick(small, series, exact);
  }
  INLINE num slope(num t) const { return t * power(base(t), alpha / 2 - 1); }
  INLINE num curvature(num t) const {
    return power(base(t), alpha / 2 - 2) * (real(1) + (alpha - 1) * (base(t) - real(1)));
  }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
