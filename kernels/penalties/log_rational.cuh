// phi(t) = log(1 + t^2) - t^2 / (2 t^2 + 2)
#pragma once
#include "prox.cuh"

struct Penalty {
  real unused;
  INLINE real bend() const { return 2.23606797749979; }
  INLINE num value(num t) const { return log_one_plus(t * t) - real(0.5) * t * t / (t * t + real(1)); }
  INLINE num slope(num t) const {
    const num r = real(1) / (real(1) + t * t);
    return t * r * (real(2) - r);
  }
  INLINE num curvature(num t) const {
    const num r = real(1) / (real(1) + t * t);
    return r * (r * (real(7) - real(4) * r) - real(2));
  }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
