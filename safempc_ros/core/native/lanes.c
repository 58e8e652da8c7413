/* Arithmetic on several numbers at once. */

/* One vector register. GCC passes anything wider through memory, which is ten times slower. */
#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
/* What a comparison gives: all bits of a lane, or none. */
typedef int64_t Mask __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

INLINE Lanes every(double value) { return (Lanes){0} + value; }
INLINE Lanes where(Mask mask, Lanes yes, Lanes no) {
  return (Lanes)((mask & (Mask)yes) | (~mask & (Mask)no));
}

INLINE int any(Mask mask) {
  int64_t found = 0;
  FOR(lane, LANES) found |= mask[lane];
  return found != 0;
}

/* As `larger` and `smaller`. */
INLINE Lanes lanes_larger(Lanes a, Lanes b) { return where((Mask)(b > a), b, a); }
INLINE Lanes lanes_smaller(Lanes a, Lanes b) { return where((Mask)(b < a), b, a); }
INLINE Lanes lanes_clip(Lanes x, Lanes low, Lanes high) { return lanes_smaller(lanes_larger(x, low), high); }
INLINE Lanes lanes_fabs(Lanes x) { return (Lanes)((Mask)x & INT64_MAX); }

/* Adding this leaves a number's nearest whole one in the last bits. */
#define TO_WHOLE 0x1.8p52

/* sin(x + quarter pi / 2), to rounding error for angles below 1e6. `quarter` is 0 or 1. */
INLINE Lanes shifted_sine(Lanes x, int quarter) {
  const Lanes nearest = (x * 0.3183098861837907 + 0.5 * quarter) + TO_WHOLE;
  const Lanes turns = (nearest - TO_WHOLE) - 0.5 * quarter;
  const Lanes r = x - turns * 0x1.921fb544p+1 - turns * 0x1.0b4611a626331p-33;
  /* Taylor's series, in groups that do not wait for each other. */
  const Lanes s = r * r, s2 = s * s, s4 = s2 * s2;
  const Lanes low = (-1 / 6.0 + s * (1 / 120.0)) + s2 * (-1 / 5040.0 + s * (1 / 362880.0));
  const Lanes middle = (-1 / 39916800.0 + s * (1 / 6227020800.0)) +
                       s2 * (-1 / 1307674368000.0 + s * (1 / 355687428096000.0));
  const Lanes high = -1 / 121645100408832000.0 + s * (1 / 51090942171709440000.0);
  const Lanes sine = r + r * s * (low + s4 * (middle + s4 * high));
  return where(-((Mask)nearest & 1), -sine, sine);
}

INLINE Lanes lanes_sin(Lanes x) { return shifted_sine(x, 0); }
INLINE Lanes lanes_cos(Lanes x) { return shifted_sine(x, 1); }

/* asinh(x), to rounding error beside 1. */
INLINE Lanes lanes_asinh(Lanes x) {
  Lanes root = 1.0 + x * x;
  FOR(lane, LANES) root[lane] = sqrt(root[lane]);
  /* The logarithm of 2^power m, with m within a factor of sqrt(2) of 1. */
  const Mask bits = (Mask)(lanes_fabs(x) + root), power = (bits - 0x3fe6a09e667f3bcd) >> 52;
  const Lanes m = (Lanes)(bits - (power << 52)), t = (m - 1.0) / (m + 1.0), s = t * t, s2 = s * s;
  Lanes even = {0}, odd = {0};
#pragma GCC unroll 5
  for (int n = 17; n > 0; n -= 4) even = even * s2 + 2.0 / n, odd = odd * s2 + 2.0 / (n + 2);
  const Lanes whole = (Lanes)(power + (Mask)every(TO_WHOLE)) - TO_WHOLE;
  const Lanes logarithm = whole * 0.6931471805599453 + t * (even + s * odd);
  return where((Mask)(x < 0.0), -logarithm, logarithm);
}
