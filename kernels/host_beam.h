// The sums over energy of spectral.cuh, in the order that suits a CPU.
//
// One exponential is a long chain of dependent steps, so several energies go through each step
// together. Then each bin adds up only the energies that it has a share of, which are about half.
#pragma once

constexpr int TOGETHER = 4;
constexpr int MOST_ENERGIES = 256, MOST_SHARES = 1024;  // that are listed, on the stack

struct ListedShares {
  bool whole = false;  // otherwise the plain loop must serve
  int energies, first[B + 1];                 // a bin's shares run from its first to the next bin's
  int energy[MOST_SHARES];
  real factors[MOST_SHARES][1 + M];           // the share, and that times each material's attenuation
  real falling[MOST_ENERGIES + TOGETHER][M];  // minus the attenuations, padded with zeros

  INLINE ListedShares(const real* mu, const real* spectra, i64 count) : energies(count) {
    if (PER_PIXEL || count > MOST_ENERGIES) return;
    for (int e = 0; e < energies + TOGETHER; ++e) EACH(m, M) falling[e][m] = e < energies ? -mu[e * M + m] : 0;
    int n = first[0] = 0;
    for (int b = 0; b < B; first[++b] = n) {
      for (int e = 0; e < energies; ++e) {
        const real share = spectra[e * B + b];
        if (share == 0) continue;
        if (n == MOST_SHARES) return;
        energy[n] = e, factors[n][0] = share;
        EACH(m, M) factors[n][1 + m] = share * mu[e * M + m];
        ++n;
      }
    }
    whole = true;
  }

  // Adds to `expected`, and sets `fall`.
  template <class Law>
  INLINE void add_energies(const num (&y)[M], num (&expected)[B], num (&fall)[B][M]) const {
    num value[MOST_ENERGIES + TOGETHER], slope[MOST_ENERGIES + TOGETHER];
    for (int e = 0; e < energies; e += TOGETHER) {
      num t[TOGETHER], passed[TOGETHER];
      EACH(k, TOGETHER) t[k] = dot(falling[e + k], y);
      EACH(k, TOGETHER) passed[k] = Law::exponent(t[k]);
      exponentials(passed);
      EACH(k, TOGETHER) {
        const Law q(t[k], passed[k]);
        value[e + k] = q.value, slope[e + k] = q.slope;
      }
    }
    EACH(b, B) {
      num total = expected[b], falls[M] = {};
      for (int n = first[b]; n < first[b + 1]; ++n) {
        total += factors[n][0] * value[energy[n]];
        EACH(m, M) falls[m] += factors[n][1 + m] * slope[energy[n]];
      }
      expected[b] = total;
      EACH(m, M) fall[b][m] = falls[m];
    }
  }
};
