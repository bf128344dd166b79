// phi(t) = log(1 + t^p)
#pragma once
#include "prox.cuh"

struct Penalty {
  real p;
  INLINE real bend() const { return 0; }
  INLINE num raised(num t) const { return power(at_least(t, TINY), p); }
  INLINE num value(num t) const { return pick(t > TINY, log_one_plus(raised(t)), spread(0)); }
  INLINE num slope(num t) const { return p * raised(t) / ((real(1) + raised(t)) * at_least(t, TINY)); }
  INLINE num curvature(num t) const {
    return slope(t) * (p / (real(1) + raised(t)) - real(1)) / at_least(t, 1e-12);
  }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
