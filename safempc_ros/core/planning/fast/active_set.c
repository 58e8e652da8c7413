/* A dense quadratic program by the dual active-set method of Goldfarb and Idnani. It asks for one
 * violated row at a time, so the hundreds that never bind are never formed. The Python path uses
 * DAQP, and the two are tested to agree. */

/* Writes the row that `x` breaks most, and returns by how much. */
typedef double (*WorstRow)(const void *context, const double *x, double *row);

static void rotate(double *restrict a, double *restrict b, int count, double c, double s) {
  FOR(i, count) {
    const double first = a[i], second = b[i];
    a[i] = c * first + s * second;
    b[i] = c * second - s * first;
  }
}

/* inverse = L^-1, where L L' = matrix. The matrix is overwritten. Zero if it is not definite. */
static int inverse_factor(double *matrix, double *inverse, int n) {
  if (!cholesky(matrix, n)) return 0;
  CLEAR(inverse, (size_t)n * n);
  FOR(i, n) {
    const double *row = matrix + i * n, pivot = 1.0 / row[i];
    double *out = inverse + i * n;
    FOR(j, i) add_scaled(out, -row[j] * pivot, inverse + j * n, j + 1);
    out[i] = pivot;
  }
  return 1;
}

/* Minimises x' H x / 2 + g' x subject to rows. `work` has 2 n^2 entries. Zero on failure. */
int solve_quadratic(int n, double *H, const double *g, WorstRow worst_row, const void *context,
                    double *x, double *work) {
  /* The first `active` rows of J span the active normals, with the triangular factor R. */
  double *J = work, *R = work + n * n, d[n], r[n], dual[n], row[n];
  int active = 0;
  if (!inverse_factor(H, J, n)) return 0;
  FOR(k, n) x[k] = 0.0;
  FOR(i, n) {
    const double along = dot(J + i * n, g, n);
    FOR(k, n) x[k] -= along * J[i * n + k];
  }
  for (int budget = 10 * n + 100; budget > 0;) {
    double violation = worst_row(context, x, row), entering = 0.0;
    if (violation <= 1e-9) return 1;
    while (budget-- > 0) {
      FOR(i, n) d[i] = -dot(J + i * n, row, n);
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
          if (d[i] == 0.0) continue;
          rotate(J + (i - 1) * n, J + i * n, n, d[i - 1] / size, d[i] / size);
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
