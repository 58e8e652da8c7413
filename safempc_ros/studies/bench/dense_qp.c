/* Times active_set.c on a program whose rows are all given, as DAQP takes it. */
#include <time.h>

typedef struct { int n, count; const double *rows, *limits; } Dense;

static double worst_dense_row(const void *context, const double *x, double *row) {
  const Dense *p = context;
  double worst = -INFINITY;
  int index = 0;
  /* The excess's bound comes before all other rows, as in descent.c. */
  if (x[p->n - 1] < -1e-9) return CLEAR(row, p->n), row[p->n - 1] = -1.0, -x[p->n - 1];
  FOR(r, p->count) {
    const double excess = dot(p->rows + r * p->n, x, p->n) - p->limits[r];
    if (excess > worst) worst = excess, index = r;
  }
  COPY(row, p->rows + index * p->n, p->n);
  return worst;
}

/* The seconds that it took, or NaN if it failed. The Hessian is overwritten. */
double time_dense(int n, int count, double *hessian, const double *gradient, const double *rows,
                  const double *limits, double *x) {
  const Dense problem = {n, count, rows, limits};
  double work[2 * n * n];
  struct timespec began, ended;
  clock_gettime(CLOCK_MONOTONIC, &began);
  const int solved = solve_quadratic(n, hessian, gradient, worst_dense_row, &problem, x, work);
  clock_gettime(CLOCK_MONOTONIC, &ended);
  return solved ? ended.tv_sec - began.tv_sec + 1e-9 * (ended.tv_nsec - began.tv_nsec) : NAN;
}
