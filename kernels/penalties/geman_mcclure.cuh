// phi(t) = 2 t^2 / (t^2 + 4)
#pragma once
#include "prox.cuh"

struct Penalty {
  real unused;
  INLINE real bend() const { return 2; }
  INLINE num value(num t) const { return real(2) * t * t / (t * t + real(4)); }
  INLINE num slope(num t) const {
    const num r = real(4) / (t * t + real(4));
    return t * r * r;
  }
  INLINE num curvature(num t) const {
    const num r = real(4) / (t * t + real(4));
    return r * r * (real(4) * r - real(3));
  }
  INLINE num prox(num t, num tau) const { return search_prox(*this, t, tau); }
};
