#include "prox.cuh"

struct Penalty {
  real shape;
  INLINE num value(num t) const { return at_most(t, 1); }
  INLINE num prox(num t, num tau) const {
    const num s = at_least(t - tau, 0);
    return pick(tau * value(s) + real(0.5) * (s - t) * (s - t) < tau * value(t), s, t);
  }
};
