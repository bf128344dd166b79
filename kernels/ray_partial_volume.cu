// The gain on each ray that model/partial_volume.py explains. Rows are those of the detector, `height` to a view.
//
// A first launch fills `logs` with the logarithm of the signal, or zero where it is masked. A second,
// with `applying`, reads the neighbours there: along the row if `across`, and along the column if `up`.
#include "lanes.cuh"

constexpr int B = BINS;

// The product of the steps to either side: zero at a ridge, at the foot of an edge, and beside a masked pixel.
INLINE num squared_slope(num before, num middle, num after) {
  const num least = smaller(smaller(magnitude(before), magnitude(after)), magnitude(middle));
  return pick(least > real(0), at_least((middle - before) * (after - middle), 0), spread(0));
}

KERNEL(i64 applying, i64 height, i64 across, i64 up, double steepest, real* logs, real* signal, real* weights,
       real* scatter) {
  const i64 rays = rows * cols;
  FOR_EACH(at) {
    num value[B], weight[B];
    EACH(b, B) value[b] = at.load(signal + b * rays + at.flat), weight[b] = at.load(weights + b * rays + at.flat);
    if (!applying) {
      EACH(b, B) {
        const num found = logarithm(value[b] + real(0.5) / at_least(weight[b], 1e-20));
        const num never_zero = pick(found != real(0), found, spread(TINY));
        at.store(logs + b * rays + at.flat, pick(weight[b] > real(0), never_zero, spread(0)));
      }
      continue;
    }

    const int row = (unsigned)at.row % (unsigned)height;
    num change[B], counts = spread(0), mean = spread(0);
    EACH(b, B) {
      const real* here = logs + b * rays + at.flat;
      const num middle = at.load(here);
      change[b] = across ? squared_slope(at.beside(here, -1), middle, at.beside(here, 1)) : spread(0);
      if (up && row > 0 && row < height - 1) change[b] += squared_slope(at.load(here - cols), middle, at.load(here + cols));
      counts += weight[b] * value[b], mean += weight[b] * value[b] * change[b];
    }
    const num limited = real(1. / 12) / at_least(mean / (at_least(counts, 1e-20) * real(steepest * steepest)), 1);
    EACH(b, B) {
      const num rise = exponential(at_most(root(limited * change[b]), 40));
      const num gain = real(0.5) * (rise + real(1) / rise);
      const i64 i = b * rays + at.flat;
      at.store(signal + i, value[b] / gain);
      at.store(weights + i, weight[b] * gain);
      if (SCATTER) at.store(scatter + i, at.load(scatter + i) / gain);
    }
  }
}
