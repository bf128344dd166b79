// phi(t) = t^p
#pragma once
#include "penalties/square_root.cuh"
#include "prox.cuh"

struct Penalty {
  real p;
  INLINE real bend() const { return 0; }
  INLINE num value(num t) const {
    return p == real(0.5) ? root(t) : pick(t > TINY, power(at_least(t, TINY), p), spread(0));
  }
  INLINE num slope(num t) const { return p * power(at_least(t, TINY), p - 1); }
  INLINE num curvature(num t) const { return (p - 1) * slope(t) / at_least(t, 1e-12); }
  INLINE num prox(num t, num tau) const {
    if (p != real(0.5)) return search_prox(*this, t, tau);
    const num root_t = root(t);
    const num ratio = root_ratio(tau / (real(4) * t * root_t), spread(0)), s = t * ratio * ratio;
    return pick(tau * root_t * ratio < s * (t - real(0.5) * s), s, spread(0));
  }
};
