// phi(t) = t^p
#pragma once
#include "prox.cuh"

struct Penalty {
  real p;
  INLINE real bend() const { return 0; }
  INLINE num value(num t) const { return pick(t > TINY, power(at_least(t, TINY), p), spread(0)); }
  INLINE num slope(num t) const { return p * power(at_least(t, TINY), p - 1); }
  INLINE num curvature(num t) const { return (p - 1) * slope(t) / at_least(t, 1e-12); }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
