// phi(t) = t
#pragma once
#include "prox.cuh"

struct Penalty {
  real unused;
  INLINE num value(num t) const { return t; }
  INLINE num prox(num t, num tau) const { return at_least(t - tau, 0); }
};
