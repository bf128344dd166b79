// phi(t) = log(1 + t^p)
#pragma once
#include "penalties/square_root.cuh"
#include "prox.cuh"

struct Penalty {
  real p;
  INLINE real bend() const { return 0; }
  INLINE num raised(num t) const { return p == real(0.5) ? root(t) : power(at_least(t, TINY), p); }
  INLINE num value(num t) const { return pick(t > TINY, log_one_plus(raised(t)), spread(0)); }
  INLINE num slope(num t) const { return p * raised(t) / ((real(1) + raised(t)) * at_least(t, TINY)); }
  INLINE num curvature(num t) const {
    return slope(t) * (p / (real(1) + raised(t)) - real(1)) / at_least(t, 1e-12);
  }
  INLINE num prox(num t, num tau) const {
    if (p != real(0.5)) return search_prox(*this, t, tau);
    const num root_t = root(t);
    const num ratio = root_ratio(tau / (real(4) * t * (root_t + t)), t / (root_t + t)), s = t * ratio * ratio;
    return pick(tau * log_one_plus(root_t * ratio) < s * (t - real(0.5) * s), s, spread(0));
  }
};
