/* sets.largest_eigenvalues by Jacobi's method, with one matrix in each lane. At these sizes LAPACK
 * spends most of its time on getting started. */
enum { SWEEPS = 30 };

static inline Lanes magnitude(Lanes x) {
  FOR(lane, LANES) x[lane] = fabs(x[lane]);
  return x;
}

/* Turns two rows or columns of a matrix. */
static inline void turn(Lanes *first, Lanes *second, int stride, int d, Lanes c, Lanes s) {
  FOR(k, d) {
    const Lanes a = first[k * stride], b = second[k * stride];
    first[k * stride] = c * a - s * b, second[k * stride] = s * a + c * b;
  }
}

/* Writes the eigenvalues of `a`, and turns the columns of `vectors`, if given, along with it. What
 * is left off the diagonal is added to them (Gershgorin), so stopping early cannot make one small. */
static void diagonalise(Lanes *a, int d, Lanes *values, Lanes *vectors) {
  for (int sweep = 0;; sweep++) {
    Lanes on = {0}, off = {0};
    FOR(i, d) {
      Lanes radius = {0};
      FOR(k, d) if (k != i) radius += magnitude(a[i * d + k]);
      values[i] = a[i * d + i] + radius, on += magnitude(a[i * d + i]), off += radius;
    }
    FOR(i, d) values[i] += 0.0 * on; /* Minus infinity must not pass for a small eigenvalue. */
    int again = 0;
    FOR(lane, LANES) again |= off[lane] > 1e-15 * on[lane];
    if (!again || sweep == SWEEPS) return;
    FOR(q, d) FOR(p, q) {
      const Lanes gap = a[q * d + q] - a[p * d + p], twice = a[p * d + q] + a[q * d + p];
      Lanes c, t = gap * gap + twice * twice;
      /* The small term keeps |t| <= 1 where the squares underflow. */
      FOR(lane, LANES) t[lane] = copysign(sqrt(t[lane]) + 1e-150, gap[lane]);
      t = twice / (gap + t);
      FOR(lane, LANES) c[lane] = 1.0 / sqrt(1.0 + t[lane] * t[lane]);
      turn(a + p, a + q, d, d, c, t * c);
      turn(a + p * d, a + q * d, 1, d, c, t * c);
      if (vectors) turn(vectors + p, vectors + q, d, d, c, t * c);
    }
  }
}

void largest_eigenvalues(int count, int d, const double *forms, const double *shape, double *out) {
  const Lanes zero = {0};
  Lanes a[d * d], half[d * d], root[d * d], values[d];
  FOR(i, d) FOR(k, d) a[i * d + k] = zero + shape[i * d + k], root[i * d + k] = zero + (double)(i == k);
  diagonalise(a, d, values, root);
  FOR(k, d) FOR(i, d) root[i * d + k] *= sqrt(values[k][0] < 0.0 ? 0.0 : values[k][0]);

  for (int first = 0; first < count; first += LANES) {
    const int used = count - first < LANES ? count - first : LANES;
    memset(a, 0, sizeof a), memset(half, 0, sizeof half);
    FOR(lane, used) FOR(i, d * d) a[i][lane] = forms[(first + lane) * d * d + i];
    FOR(i, d) FOR(k, d) FOR(j, d) half[i * d + j] += a[i * d + k] * root[k * d + j];
    FOR(i, d) FOR(j, i + 1) {
      Lanes sum = zero;
      FOR(k, d) sum += root[k * d + i] * half[k * d + j];
      a[i * d + j] = a[j * d + i] = sum;
    }
    diagonalise(a, d, values, 0);
    FOR(lane, used) {
      double top = 0.0;
      FOR(i, d) if (values[i][lane] > top || isnan(values[i][lane])) top = values[i][lane];
      out[first + lane] = top;
    }
  }
}
