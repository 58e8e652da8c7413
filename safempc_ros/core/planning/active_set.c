/* A dense quadratic program by the dual active-set method of Goldfarb and Idnani. The Python path
 * uses DAQP, whose wheels offer no stable C interface, and the two are tested to agree. */

static void rotate(double *restrict a, double *restrict b, int count, double c, double s) {
  FOR(i, count) {
    const double first = a[i], second = b[i];
    a[i] = c * first + s * second;
    b[i] = c * second - s * first;
  }
}

/* inverse = L^-1, where L L' = matrix. The matrix is overwritten. Zero if it is not definite. */
static int inverse_factor(double *matrix, double *inverse, int n) {
  memset(inverse, 0, (size_t)n * n * sizeof(double));
  FOR(i, n) {
    double *row = matrix + i * n, *out = inverse + i * n;
    FOR(j, i) row[j] = (row[j] - dot(row, matrix + j * n, j)) / matrix[j * n + j];
    const double pivot = row[i] - dot(row, row, i);
    if (!(pivot > 0.0)) return 0;
    row[i] = sqrt(pivot);
    out[i] = 1.0;
    FOR(j, i) FOR(k, j + 1) out[k] -= row[j] * inverse[j * n + k];
    FOR(k, i + 1) out[k] /= row[i];
  }
  return 1;
}

/* Minimises x' H x / 2 + g' x subject to A x <= b. `work` has 2 n^2 entries. Zero on failure. */
int solve_quadratic(int n, int count, double *H, const double *g, const double *A, const double *b,
                    double *x, double *work) {
  /* The first `active` rows of J span the active normals, with the triangular factor R. */
  double *J = work, *R = work + n * n, d[n], r[n], dual[n];
  int active = 0;
  if (!inverse_factor(H, J, n)) return 0;
  FOR(k, n) x[k] = 0.0;
  FOR(i, n) {
    const double along = dot(J + i * n, g, n);
    FOR(k, n) x[k] -= along * J[i * n + k];
  }
  for (int budget = 10 * n + 100; budget > 0;) {
    int worst = -1;
    double violation = 1e-9, entering = 0.0;
    FOR(i, count) {
      const double excess = dot(A + (size_t)i * n, x, n) - b[i];
      if (excess > violation) violation = excess, worst = i;
    }
    if (worst < 0) return 1;
    while (budget-- > 0) {
      FOR(i, n) d[i] = -dot(J + i * n, A + (size_t)worst * n, n);
      const double freedom = dot(d + active, d + active, n - active);
      const double full = freedom > 1e-20 * dot(d, d, n) ? violation / freedom : INFINITY;
      double length = full;
      int leaving = -1;
      for (int i = active - 1; i >= 0; i--) {
        r[i] = (d[i] - dot(R + i * n + i + 1, r + i + 1, active - i - 1)) / R[i * n + i];
        if (r[i] > 0.0 && dual[i] / r[i] < length) length = dual[i] / r[i], leaving = i;
      }
      if (!(length < INFINITY)) return 0;
      if (full < INFINITY) {
        for (int i = active; i < n; i++) FOR(k, n) x[k] += length * d[i] * J[i * n + k];
        violation -= length * freedom;
      }
      FOR(i, active) dual[i] -= length * r[i];
      entering += length;
      if (leaving < 0) {
        for (int i = n - 1; i > active; i--) {
          const double size = sqrt(d[i - 1] * d[i - 1] + d[i] * d[i]);
          if (size > 0.0) rotate(J + (i - 1) * n, J + i * n, n, d[i - 1] / size, d[i] / size);
          d[i - 1] = size;
        }
        FOR(i, active + 1) R[i * n + active] = d[i];
        dual[active++] = entering;
        break;
      }
      active--;
      FOR(i, active + 1) memmove(R + i * n + leaving, R + i * n + leaving + 1, (active - leaving) * sizeof(double));
      for (int i = leaving; i < active; i++) {
        double *upper = R + i * n + i, *lower = upper + n;
        const double size = sqrt(*upper * *upper + *lower * *lower), c = *upper / size, s = *lower / size;
        rotate(upper, lower, active - i, c, s);
        rotate(J + i * n, J + (i + 1) * n, n, c, s);
        dual[i] = dual[i + 1];
      }
    }
  }
  return 0;
}
