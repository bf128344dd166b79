// phi(t) = t - t^2 / (2 theta) up to theta, and theta / 2 after it
#pragma once
#include "prox.cuh"

struct Penalty {
  real theta;
  INLINE num value(num t) const {
    const num s = at_most(t, theta);
    return s - s * s * (real(0.5) / theta);
  }
  INLINE num prox(num t, num tau) const {
    const num firm = smaller(at_least(t - tau, 0) * theta / at_least(theta - tau, TINY), t);
    return pick(tau < theta, firm, pick(t * t > tau * theta, t, spread(0)));
  }
};
