// out = base + W' D' edges, the adjoint of whitened_edges.cu. `out` may be `base`.
#include "neighbours.cuh"

KERNEL(i64 height, const real* whitening, const real* edges, const real* base, real* out) {
  FOR_EACH(at) {
    const Neighbours pixel(at, rows, height);
    num back[M] = {}, total[M];
    pixel.add_adjoint(edges, whitening, back);
    load_all(at, base, pixel.size, total);
    EACH(m, M) total[m] += back[m];
    store_all(at, out, pixel.size, total);
  }
}
