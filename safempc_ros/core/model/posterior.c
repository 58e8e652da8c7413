/* The Gaussian process posterior at one point. It mirrors Posterior.local in gp.py. */
enum { BLOCK = 16, GROUP = 5 };

typedef struct {
  int64_t outputs, count; /* count is padded with zeros to a multiple of BLOCK */
  const double *columns, *origin; /* where in z each output's READ features are, and their zero */
  const double *points, *variance, *inverse_scales, *linear, *weights, *ramps, *whitener;
  double *work;
} Posterior;

/* gp.Local, for one output. */
typedef struct {
  double mean, jacobian[READ], variance, variance_gradient[READ], gradient_covariance[READ * READ];
} Local;

/* exp(x) for x <= 0, to rounding error. Unlike libm's it vectorises. NaN stays NaN. */
static inline double decay(double x) {
  const double shift = 0x1.8p52;
  x = x < -700.0 ? -700.0 : x;
  union { double real; uint64_t bits; } power = {x * 1.4426950408889634 + shift};
  const double k = power.real - shift;
  const double r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
  double sum = 1.0, coefficient = 1.0; /* Taylor's series times 13!, whose terms are then exact. */
#pragma GCC unroll 13
  for (int n = 13; n > 0; n--) coefficient *= n, sum = sum * r + coefficient;
  power.bits = (power.bits + 1023) << 52;
  return sum * (1.0 / coefficient) * power.real;
}

/* Over whole blocks. With a single sum, each addition would wait for the one before. */
static inline double block_dot(const double *a, const double *b, int count) {
  Lanes sums[BLOCK / LANES] = {{0}};
  for (int i = 0; i < count; i += BLOCK)
#pragma GCC unroll 8
    for (int k = 0; k < BLOCK / LANES; k++)
      sums[k] += *(const Lanes *)(a + i + k * LANES) * *(const Lanes *)(b + i + k * LANES);
  double sum = 0.0;
#pragma GCC unroll 8
  for (int k = 1; k < BLOCK / LANES; k++) sums[0] += sums[k];
  for (int lane = 0; lane < LANES; lane++) sum += sums[0][lane];
  return sum;
}

/* The Matern part of k(z, points), and its derivative in the squared scaled distance, twice. */
static void matern(const Posterior *gp, int output, const double *z, double *restrict value,
                   double *restrict slope) {
  const int d = READ, count = gp->count;
  const double *inverse = gp->inverse_scales + output * d, variance = gp->variance[output];
  for (int i = 0; i < count; i += BLOCK) {
    Lanes squares[BLOCK / LANES] = {{0}};
    for (int a = 0; a < d; a++)
#pragma GCC unroll 8
      for (int k = 0; k < BLOCK / LANES; k++) {
        const Lanes gap = (z[a] - ((const Lanes *)(gp->points + (output * d + a) * count + i))[k]) * inverse[a];
        squares[k] += gap * gap;
      }
#pragma GCC unroll 8
    for (int k = 0; k < BLOCK / LANES; k++) ((Lanes *)(slope + i))[k] = 5.0 * squares[k];
  }
  /* Short loops, since the processor cannot overlap the rounds of one long chain. */
#pragma omp simd
  for (int i = 0; i < count; i++) slope[i] = sqrt(slope[i]);
#pragma omp simd
  for (int i = 0; i < count; i++) value[i] = decay(-slope[i]);
#pragma omp simd
  for (int i = 0; i < count; i++) {
    const double r = slope[i], e = variance * value[i];
    value[i] = (1.0 + r + r * r * (1.0 / 3.0)) * e;
    slope[i] = -5.0 / 3.0 * (1.0 + r) * e;
  }
}

/* Completes `matern`: row 0 of `cross` to k(z, points), and row 1 + a to its derivative in a. */
static void cross_covariance(const Posterior *gp, int output, const double *z,
                             const double *restrict slope, double *restrict cross) {
  const int d = READ, count = gp->count;
  const double *inverse = gp->inverse_scales + output * d, *linear = gp->linear + output * d;
  for (int a = 0; a < d; a++) {
    const double *restrict column = gp->points + (output * d + a) * count;
    const double at = z[a], scale = inverse[a] * inverse[a], ramp = linear[a];
    double *row = cross + (a + 1) * count;
#pragma omp simd
    for (int i = 0; i < count; i++) {
      cross[i] += ramp * at * column[i];
      row[i] = slope[i] * (at - column[i]) * scale + ramp * column[i];
    }
  }
}

/* Multiplies GROUP rows by the packed triangular whitener, which is read once. */
static void whiten(const double *panel, int count, const double *rows, double *out) {
  for (int block = 0; block < count; block += BLOCK, panel += block * BLOCK) {
    for (int first = block; first < block + BLOCK; first += 2 * LANES) {
      const double *at = panel + first - block;
      Lanes low[GROUP] = {{0}}, high[GROUP] = {{0}};
      for (int k = 0; k < first + 2 * LANES; k++, at += BLOCK) {
        const Lanes a = *(const Lanes *)at, b = *(const Lanes *)(at + LANES);
#pragma GCC unroll 5
        for (int r = 0; r < GROUP; r++) {
          low[r] += a * rows[r * count + k];
          high[r] += b * rows[r * count + k];
        }
      }
#pragma GCC unroll 5
      for (int r = 0; r < GROUP; r++) {
        *(Lanes *)(out + r * count + first) = low[r];
        *(Lanes *)(out + r * count + first + LANES) = high[r];
      }
    }
  }
}

/* Without `spread`, only the mean and its Jacobian. */
static void posterior(const Posterior *gp, const double *point, int spread, Local *locals) {
  const int d = READ, count = gp->count;
  double *cross = gp->work, *white = cross + (d + 1 + GROUP) * count, z[READ];
  FOR(j, gp->outputs) {
    const double *weights = gp->weights + j * count, *linear = gp->linear + j * d;
    const double *ramp = gp->ramps + j * d, *inverse = gp->inverse_scales + j * d;
    double *slope = white, *pull = white + count;
    Local *out = locals + j;
    FOR(a, d) z[a] = point[(int)gp->columns[j * d + a]] - gp->origin[j * d + a];
    matern(gp, j, z, cross, slope);
    FOR(i, count) pull[i] = weights[i] * slope[i];
    const double total = block_dot(weights, slope, count);
    out->mean = block_dot(weights, cross, count) + dot(ramp, z, d);
    FOR(a, d) {
      const double moment = z[a] * total - block_dot(pull, gp->points + (j * d + a) * count, count);
      out->jacobian[a] = moment * inverse[a] * inverse[a] + ramp[a];
    }
    if (!spread) continue;

    cross_covariance(gp, j, z, slope, cross);
    const double *panels = gp->whitener + (size_t)j * count * (count + BLOCK) / 2;
    for (int r = 0; r <= d; r += GROUP) whiten(panels, count, cross + r * count, white + r * count);
    double value = gp->variance[j] - block_dot(white, white, count), *block = out->gradient_covariance;
    FOR(a, d) {
      const double *row = white + (a + 1) * count;
      value += linear[a] * z[a] * z[a];
      out->variance_gradient[a] = 2.0 * (linear[a] * z[a] - block_dot(white, row, count));
      FOR(b, a + 1) block[a * d + b] = block[b * d + a] = -block_dot(row, white + (b + 1) * count, count);
      block[a * d + a] += 5.0 / 3.0 * gp->variance[j] * inverse[a] * inverse[a] + linear[a];
    }
    out->variance = value < 0.0 ? 0.0 : value;
  }
}
