// phi(t) = log(1 + t)
#pragma once
#include "prox.cuh"

struct Penalty {
  real unused;
  INLINE num value(num t) const { return log_one_plus(t); }
  INLINE num prox(num t, num tau) const {
    const num gap = root(at_least((t + real(1)) * (t + real(1)) - real(4) * tau, 0));
    const num below = real(2) * (t - tau) / at_least(gap + real(1) - t, TINY);
    const num s = smaller(at_least(pick(t < real(1), below, real(0.5) * (t - real(1) + gap)), 0), t);
    return pick(tau * value(s) < s * (t - real(0.5) * s), s, spread(0));
  }
};
