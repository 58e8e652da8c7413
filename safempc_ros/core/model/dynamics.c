/* dynamics.py in C. CONTINUOUS, INPUTS, PARAMETERS and QUEUED are defined before it, and so are
 * the plant's own `equations` and `derivatives`, as CasADi generates them. */
#define PAIR (CONTINUOUS + INPUTS)
#define ARGUMENTS (PAIR + PARAMETERS)
#define STATES (CONTINUOUS + QUEUED * INPUTS)
#define SIZE (STATES + INPUTS)
#define WIDTH (SIZE + PARAMETERS)

/* `at` is (x, u, p). `slope` may be null. */
void rate(const double *at, double *value, double *slope) {
  double work[WORK];
  double *results[] = {value, slope};
  if (slope) derivatives(&at, results, 0, work, 0);
  else equations(&at, results, 0, work, 0);
}

void rates(int64_t count, const double *at, double *value, double *slope) {
  for (int64_t k = 0; k < count; k++)
    rate(at + k * ARGUMENTS, value + k * CONTINUOUS, slope + k * CONTINUOUS * ARGUMENTS);
}

/* One Runge-Kutta step of the x in `at`. If they are not null, `slope` gets the rate's slope in its
 * middle, and `path` the three control points of Dynamics.path. */
static inline void runge_kutta(double *at, double h, double *slope, double *path) {
  double x[CONTINUOUS], k[CONTINUOUS], sum[CONTINUOUS];
  FOR(i, CONTINUOUS) x[i] = at[i];
  rate(at, k, 0);
  if (path) FOR(i, CONTINUOUS) path[i] = x[i] + h / 3 * k[i];
  FOR(i, CONTINUOUS) sum[i] = k[i], at[i] = x[i] + h / 2 * k[i];
  rate(at, k, 0);
  FOR(i, CONTINUOUS) sum[i] += 2 * k[i], at[i] = x[i] + h / 2 * k[i];
  rate(at, k, slope);
  FOR(i, CONTINUOUS) sum[i] += 2 * k[i], at[i] = x[i] + h * k[i];
  rate(at, k, 0);
  FOR(i, CONTINUOUS) at[i] = x[i] + h / 6 * (sum[i] + k[i]);
  if (path) FOR(i, CONTINUOUS) {
    path[CONTINUOUS + i] = at[i] - h / 3 * k[i];
    path[2 * CONTINUOUS + i] = at[i];
  }
}

/* Moves the x in `at` on, and writes three control points per substep. */
void flow(double *at, double duration, int substeps, double *path) {
  FOR(k, substeps) runge_kutta(at, duration / substeps, 0, path + 3 * k * CONTINUOUS);
}

void flows(int64_t count, double *at, double duration, int substeps, double *path) {
  for (int64_t k = 0; k < count; k++)
    flow(at + k * ARGUMENTS, duration, substeps, path + k * 3 * substeps * CONTINUOUS);
}

/* Dynamics._carry, for the input that begins at `column`. */
static inline void carry(double *slope, const double *local, int column, double h) {
  double a[CONTINUOUS * CONTINUOUS], held[CONTINUOUS * CONTINUOUS], next[CONTINUOUS * CONTINUOUS];
  double change[CONTINUOUS * WIDTH], added[CONTINUOUS * WIDTH];
  FOR(i, CONTINUOUS) FOR(k, CONTINUOUS) {
    a[i * CONTINUOUS + k] = local[i * ARGUMENTS + k];
    held[i * CONTINUOUS + k] = (i == k) + h / 4 * local[i * ARGUMENTS + k];
  }
  for (int order = 3; order >= 2; order--) {
    multiply(a, held, next, CONTINUOUS, CONTINUOUS, CONTINUOUS);
    FOR(i, CONTINUOUS) FOR(k, CONTINUOUS)
      held[i * CONTINUOUS + k] = (i == k) + h / order * next[i * CONTINUOUS + k];
  }
  multiply(a, slope, change, CONTINUOUS, CONTINUOUS, WIDTH);
  FOR(i, CONTINUOUS) {
    FOR(u, INPUTS) change[i * WIDTH + column + u] += local[i * ARGUMENTS + CONTINUOUS + u];
    FOR(p, PARAMETERS) change[i * WIDTH + SIZE + p] += local[i * ARGUMENTS + PAIR + p];
  }
  multiply(held, change, added, CONTINUOUS, CONTINUOUS, WIDTH);
  FOR(i, CONTINUOUS * WIDTH) slope[i] += h * added[i];
}

/* `pieces` is the duration and the substeps of both pieces. `slope` may be null. */
void step(const double *pieces, const double *z, const double *p, double *next, double *slope) {
  double at[ARGUMENTS], local[CONTINUOUS * ARGUMENTS];
  FOR(i, CONTINUOUS) at[i] = z[i];
  FOR(i, PARAMETERS) at[PAIR + i] = p[i];
  if (slope) {
    memset(slope, 0, STATES * WIDTH * sizeof(double));
    FOR(i, STATES) slope[i * WIDTH + i + (i < CONTINUOUS ? 0 : INPUTS)] = 1.0;
  }
  FOR(piece, QUEUED ? 2 : 1) {
    const int substeps = pieces[2 * piece + 1], column = CONTINUOUS + piece * INPUTS;
    FOR(u, INPUTS) at[CONTINUOUS + u] = z[column + u];
    FOR(k, substeps) {
      runge_kutta(at, pieces[2 * piece] / substeps, slope ? local : 0, 0);
      if (slope) carry(slope, local, column, pieces[2 * piece] / substeps);
    }
  }
  FOR(i, STATES) next[i] = i < CONTINUOUS ? at[i] : z[i + INPUTS];
}

void steps(int64_t count, const double *pieces, const double *z, const double *p, double *next,
           double *slope) {
  for (int64_t k = 0; k < count; k++)
    step(pieces, z + k * SIZE, p + k * PARAMETERS, next + k * STATES,
         slope ? slope + k * STATES * WIDTH : 0);
}
