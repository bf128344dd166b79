// phi(t) = log(1 + t^2)
#pragma once
#include "prox.cuh"

struct Penalty {
  real unused;
  INLINE real bend() const { return 1.7320508075688772; }
  INLINE num value(num t) const { return log_one_plus(t * t); }
  INLINE num slope(num t) const { return real(2) * t / (real(1) + t * t); }
  INLINE num curvature(num t) const {
    const num r = real(1) / (real(1) + t * t);
    return real(2) * r * (real(2) * r - real(1));
  }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
