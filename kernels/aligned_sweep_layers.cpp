// aligned_sweep.cu for a CPU, in one pass.
//
// A layer is a slice of a volume, or a row of an image. A task goes up through `thickness` layers, and carries each
// pixel's `reflected` on to the neighbours after it. `carried` is [task, material, pixel of a layer]. It ends with what
// the task's last layer adds to the next task's first, which the caller must add to `out`.
#include "aligned.cuh"
#include "host_runs.h"

constexpr int RUN = 128;  // pixels, so that all their copies stay in the first cache

struct Copies {
  ImageRun<RUN> x, step;
  Runs<M * DIMS, RUN> u;
  Runs<M, RUN> line, out;
  Runs<M, RUN> carried[DIMS];  // along each axis, from the pixels before and then to those after
  Runs<M, RUN> net;
  Runs<1, RUN> across;
};

INLINE void unwhiten(const real* whitening, const num (&net)[M], num (&image)[M]) {
  EACH(m, M) EACH(k, M) image[k] += whitening[m * M + k] * net[m];
}

KERNEL(i64 height, i64 width, i64 slices, i64 thickness, i64 first, i64 last, double sigma, double along,
       const real* whitening, const real* line, const real* across, const real* x, const real* step, const real* base,
       real* u, real* out, real* carried) {
  const i64 size = slices * height * width, layer_rows = DIMS == 3 ? height : 1, layer_size = layer_rows * width;
  const i64 begin = task.first * thickness * layer_rows, most = begin + thickness * layer_rows;
  const i64 end = most < slices * height ? most : slices * height;
  real* from_layer = carried + task.first * M * layer_size;
  real* from_row = (real*)__builtin_alloca(sizeof(real) * M * width);
  Copies run;
  Sum total, gap;
  for (i64 row = begin; row < end; ++row) for (i64 column = 0; column < width; column += RUN) {
    const int count = width - column < RUN ? width - column : RUN;
    const RunPlace place(slices, height, width, row / height, row % height, column, count);
    real* carries[2] = {from_layer + row % layer_rows * width + column, from_row + column};
    const i64 apart[2] = {layer_size, width};
    const bool follows[2] = {row >= begin + layer_rows, row % height > 0};

    run.x.read(x, size, place);
    if (AHEAD) run.step.read(step, size, place);
    run.u.read(u + place.flat, size, count), run.line.read(line + place.flat, size, count);
    run.across.read(across + place.flat, 0, count);
    if (base) run.out.read(base + place.flat, size, count);
    EACH(a, DIMS - 1) if (follows[a]) run.carried[a].read(carries[a], apart[a], count);
    Runs<M, RUN>& along_row = run.carried[DIMS - 1];  // entry i is from the pixel before pixel i
    EACH(m, M) along_row.of[m][0] = column ? along_row.of[m][RUN] : 0;

    num value = spread(0), residual = spread(0);
    EACH_VECTOR(i, count) {
      num direction[M], at_x[DIMS][M], ahead[DIMS][M] = {}, dual[DIMS][M], net[M];
      run.line.get(i, direction);
      run.x.edges_at(i, whitening, at_x);
      if (AHEAD) run.step.edges_at(i, whitening, ahead);
      EACH(a, DIMS) EACH(m, M) dual[a][m] = load(run.u.of[m * DIMS + a] + i);
      const DualStep<AHEAD> found(at_x, ahead, dual, direction, real(sigma), real(along), load(run.across.of[0] + i));
      EACH(a, DIMS) EACH(m, M) store(run.u.of[m * DIMS + a] + i, dual[a][m]);

      const num lane = lane_numbers() + real(i);
      EACH(m, M) net[m] = -pick(lane < real(count - place.ends_row), found.reflected[DIMS - 1][m], spread(0));
      along_row.set(i + 1, found.reflected[DIMS - 1]);
      EACH(a, DIMS - 1) {
        if (follows[a]) EACH(m, M) net[m] += load(run.carried[a].of[m] + i);
        if (place.next[a]) EACH(m, M) net[m] -= found.reflected[a][m];
        run.carried[a].set(i, found.reflected[a]);
      }
      run.net.set(i, net);
      if (SUMS) {
        value += pick(lane < real(count), found.value, spread(0));
        residual += pick(lane < real(count), found.residual, spread(0));
      }
    }
    if (SUMS && row >= first && row < last) total.add(one_row(WIDTH), value), gap.add(one_row(WIDTH), residual);

    EACH_VECTOR(i, count) {
      num net[M], image[M] = {};
      if (base) run.out.get(i, image);
      EACH(m, M) net[m] = load(run.net.of[m] + i) + load(along_row.of[m] + i);
      unwhiten(whitening, net, image);
      run.out.set(i, image);
    }
    if (row >= end - layer_rows) EACH_VECTOR(i, count) {
      num net[M], image[M] = {};
      run.carried[0].get(i, net);
      unwhiten(whitening, net, image);
      run.carried[0].set(i, image);
    }
    run.u.write(u + place.flat, size, count), run.out.write(out + place.flat, size, count);
    EACH(a, DIMS - 1) run.carried[a].write(carries[a], apart[a], count);
  }
  if (SUMS) total.report(sums, 0), gap.report(sums, 1);
}
