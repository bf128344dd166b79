// aligned_sweep.cu for a CPU, in one pass.
//
// A layer is a slice of a volume, or a row of an image. Task n goes up from layer `starts`[n] to the next one's, and
// carries each pixel's `reflected` on to the neighbours after it. `carried` is [task, material, pixel of a layer]. It
// ends with what the task's last layer adds to the next task's first, which the caller must add to `out`.
//
// Nothing is stored below the layer `lowest`. The arrays may be slabs of larger ones: `pitches` has the distance
// between the materials of x, step, line, base and out, and then that between the volumes of u.
#include "aligned.cuh"
#include "host_runs.h"

constexpr int RUN = 128;  // pixels

// A run goes through several short loops, as a processor cannot overlap the turns of one long one.
struct Stages {
  Runs<M * DIMS, RUN> wanted;  // the multiplier before it is projected
  Runs<M * DIMS, RUN> taken;   // what `reflected` lacks of twice the new multiplier
  Runs<DIMS, RUN> on;
  Runs<2, RUN> shares;  // first the squares of both parts of `wanted`
  Runs<M, RUN> net, along_row;  // entry i of the second is from the pixel before pixel i
};

INLINE void unwhiten(const real* whitening, const num (&net)[M], num (&image)[M]) {
  EACH(m, M) EACH(k, M) image[k] += whitening[m * M + k] * net[m];
}

KERNEL(i64 height, i64 width, i64 slices, const i64* starts, i64 lowest, const i64* pitches, i64 first, i64 last,
       double sigma, double along, const real* whitening, const real* line, const real* across, const real* x,
       const real* step, const real* base, real* u, real* out, real* carried) {
  const i64 x_pitch = pitches[0], step_pitch = pitches[1], line_pitch = pitches[2], base_pitch = pitches[3];
  const i64 out_pitch = pitches[4], u_pitch = pitches[5];
  const i64 layer_rows = DIMS == 3 ? height : 1, layer_size = layer_rows * width;
  const i64 begin = starts[task.first] * layer_rows, end = starts[task.first + 1] * layer_rows;
  real* from_layer = carried + task.first * M * layer_size;
  real* from_row = (real*)__builtin_alloca(sizeof(real) * M * width);
  real scaled[M * M];
  EACH(n, M * M) scaled[n] = sigma * whitening[n];
  Stages run;
  Sum total, gap;
  for (i64 row = begin; row < end; ++row) for (i64 column = 0; column < width; column += RUN) {
    const int count = width - column < RUN ? width - column : RUN;
    const RunPlace place(slices, height, width, row / height, row % height, column, count, 2 * RUN);
    real* carries[2] = {from_layer + row % layer_rows * width + column, from_row + column};
    const i64 apart[2] = {layer_size, width};
    const bool follows[2] = {row >= begin + layer_rows, row % height > 0}, kept = row >= lowest * layer_rows;
    const real* lines = line + place.flat;
    real* duals = u + place.flat;
    num value = spread(0), residual = spread(0);

    if (AHEAD) place.each_vector([&](auto at) IN_PLACE {
      num edges[DIMS][M];
      place.edges_of(at, step, step_pitch, scaled, edges);
      EACH(a, DIMS) EACH(m, M) store(run.taken.of[m * DIMS + a] + at.i, edges[a][m]);
    });
    place.each_vector([&](auto at) IN_PLACE {
      num edges[DIMS][M];
      place.edges_of(at, x, x_pitch, scaled, edges);
      EACH(a, DIMS) EACH(m, M) store(run.wanted.of[m * DIMS + a] + at.i, edges[a][m]);
    });
    if (SUMS) place.each_vector([&](auto at) IN_PLACE {
      num edges[DIMS][M], direction[M];
      EACH(m, M) direction[m] = at.load(lines + m * line_pitch);
      EACH(a, DIMS) EACH(m, M) edges[a][m] = load(run.wanted.of[m * DIMS + a] + at.i);
      const Parted given(edges, direction);
      value += at.only_live(real(along) * given.length_on + at.load(across + place.flat) * given.length_off);
    });
    place.each_vector([&](auto at) IN_PLACE {
      num wanted[DIMS][M], direction[M];
      EACH(m, M) direction[m] = at.stream(lines + m * line_pitch);
      EACH(a, DIMS) EACH(m, M) {
        const int n = m * DIMS + a;
        num taken = at.stream(duals + n * u_pitch);
        if (AHEAD) taken += load(run.taken.of[n] + at.i);
        wanted[a][m] = taken + load(run.wanted.of[n] + at.i);
        store(run.taken.of[n] + at.i, taken), store(run.wanted.of[n] + at.i, wanted[a][m]);
      }
      const Parted parts(wanted, direction);
      run.on.set(at.i, parts.on), run.shares.set(at.i, {parts.square_on, parts.square_off});
    });
    place.each_vector([&](auto at) IN_PLACE {
      num squares[2];
      run.shares.get(at.i, squares);
      const num share_off = share_within(at.stream(across + place.flat), root(squares[1]));
      run.shares.set(at.i, {share_within(spread(along), root(squares[0])) - share_off, share_off});
    });

    for (int m = 0; m < M; ++m) {
      real* along_row = run.along_row.of[m];
      along_row[0] = column ? along_row[RUN] : 0;
      place.each_vector([&](auto at) IN_PLACE {
        num shares[2], reflected[DIMS];
        run.shares.get(at.i, shares);
        const num towards_line = shares[0] * at.load(lines + m * line_pitch);
        EACH(a, DIMS) {
          const int n = m * DIMS + a;
          const num dual = shares[1] * load(run.wanted.of[n] + at.i) + towards_line * load(run.on.of[a] + at.i);
          const num change = dual - load(run.taken.of[n] + at.i);
          if (kept) at.store(duals + n * u_pitch, dual);
          reflected[a] = dual + change;
          if (SUMS) residual += at.only_live(change * change);
        }
        num net = -at.unless_last_column(reflected[DIMS - 1]);
        store(along_row + at.i + 1, reflected[DIMS - 1]);
        EACH(a, DIMS - 1) {
          if (follows[a]) net += at.load(carries[a] + m * apart[a]);
          if (place.next[a]) net -= reflected[a];
          at.store(carries[a] + m * apart[a], reflected[a]);
        }
        store(run.net.of[m] + at.i, net);
      });
    }
    if (kept) place.each_vector([&](auto at) IN_PLACE {
      num net[M], image[M] = {};
      if (base) EACH(m, M) image[m] = at.stream(base + m * base_pitch + place.flat);
      EACH(m, M) net[m] = load(run.net.of[m] + at.i) + load(run.along_row.of[m] + at.i);
      unwhiten(whitening, net, image);
      EACH(m, M) {
        real* pixels = out + m * out_pitch + place.flat;
        at.ask_ahead(pixels), at.ask_ahead(carries[0] + m * layer_size), at.store(pixels, image[m]);
      }
    });
    if (row >= end - layer_rows) place.each_vector([&](auto at) IN_PLACE {
      num net[M], image[M] = {};
      EACH(m, M) net[m] = at.load(carries[0] + m * layer_size);
      unwhiten(whitening, net, image);
      EACH(m, M) at.store(carries[0] + m * layer_size, image[m]);
    });
    if (SUMS && row >= first && row < last) {
      total.add(one_row(WIDTH), value * real(1 / sigma)), gap.add(one_row(WIDTH), residual * real(1 / sigma));
    }
  }
  if (SUMS) total.report(sums, 0), gap.report(sums, 1);
}
