// The global minimiser over s >= 0 of tau phi(s) + (s - t)^2 / 2, for penalties with no closed form.
//
// phi' must be concave up to phi.bend() and convex after it. Then h(s) = s + tau phi'(s) - t has
// at most one rising root on each side. Newton's method reaches the lower from 0 and the upper
// from t without overshooting, and the better of the two is the answer.
#pragma once
#include "lanes.cuh"

template <class Phi>
INLINE num search_prox(const Phi& phi, num t, num tau) {
  const num bend = at_most(t, phi.bend());
  num low = spread(0), high = t;
  for (int n = 0; n < (SINGLE ? 10 : 24); ++n) {
    const num was_low = low, was_high = high;
    if (phi.bend() > 0) {
      const num rise = at_least(real(1) + tau * phi.curvature(low), 1e-9);
      low = smaller(at_least(low - (low + tau * phi.slope(low) - t) / rise, 0), bend);
    }
    const num rise = at_least(real(1) + tau * phi.curvature(high), 1e-9);
    high = smaller(larger(high - (high + tau * phi.slope(high) - t) / rise, bend), t);
    const real rounding = SINGLE ? 5e-7 : 1e-15;
    if (!anywhere(magnitude(low - was_low) + magnitude(high - was_high) > rounding * t)) break;
  }
  const num gain = tau * (phi.value(low) - phi.value(high)) + (low - high) * (real(0.5) * (low + high) - t);
  // A candidate stuck at the bend is no root, however the rounding of `gain` falls.
  const num choice = pick(high > bend, pick(gain > real(0), high, low), low);
  return phi.bend() > 0 ? pick(low < bend, choice, pick(high > bend, high, low)) : choice;
}
