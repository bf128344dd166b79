// Learns, for each pixel, the line in material space along which the edges around it run.
//
//   e = D W x + hidden u, the whitened edges with a share of their multiplier
//   C = the mean of e e' over a window, with `lean` added to C[0][0]
//   line = C's leading eigenvector, by POWER_STEPS steps from the line before
//   fit[k] = exp(-(line' C line - a' C a) / snap_width), for the unit vector a of pure material k
//   line += snap a max(fit[k] - RIVALRY (share of C that is edge, not lean) (the other fits), 0)
//   across = weight / (1 + rms of the edges off the line, over the nearest pixels / knee)
//
// So an edge that two materials explain alike is drawn to neither, and the data decide.
// The window reaches REACH pixels each way in a slice, and SLICES slices. Neither e nor C is ever held for more than a
// tile. Only the rows of work from `first` up to `last` are learnt, which are whole slices.
#include "aligned_line.cuh"
#ifdef HOST_LANES
#include "aligned_line_host.h"
#else
#include "aligned_line_device.cuh"
#endif

KERNEL(i64 height, i64 first, i64 last, double hidden, double lean, double snap, double snap_width, double weight,
       double knee, const real* whitening, const real* pure, const real* x, const real* u, real* line, real* across) {
  const Volume volume{rows / height, height, cols, first / height, last / height, real(hidden), whitening, x, u, line, across};
  const Learner learner{real(lean), real(snap), real(1 / snap_width), real(weight), real(1 / knee), pure};
  const i64 tiles = LineTile::count(volume);
#ifdef HOST_LANES
  const i64 vectors = rows * ((cols + WIDTH - 1) / WIDTH);
  for (i64 n = task.first * tiles / vectors; n < task.last * tiles / vectors; ++n) learn(volume, {volume, n}, learner);
#else
  for (i64 n = blockIdx.x; n < tiles; n += gridDim.x) learn(volume, {volume, n}, learner);
#endif
}
