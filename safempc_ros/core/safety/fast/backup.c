/* Backup.rests_at in C. */
enum { NEWTON_STEPS = 12, INPUT_STEPS = 3 };
#define BALANCED 1e-8

/* The functions of dynamics.c. */
typedef void (*Rate)(const double *at, double *value, double *slope);
typedef void (*Flow)(double *at, double duration, int substeps, double *path);
typedef void (*Step)(const double *pieces, const double *z, const double *p, double *next, double *slope);

/* The typical plant and its backup policy. Rest points are those of `resting` under `force`. */
typedef struct {
  int64_t rate, flow, step, input_rows;
  const Band *force;
  const double *pieces, *middle, *resting, *driven, *centre, *held,
      *free, *home, *dependent, *gain;
  const double *input_normals, *input_limits, *input_lower, *input_upper;
} Backup;

/* `tangent` is REST x FREE, and may be null. Zero if there is no rest point. */
static int rest_at(const Backup *backup, const double *position, double *rest, double *tangent) {
  double at[ARGUMENTS], value[CONTINUOUS], slope[CONTINUOUS * ARGUMENTS], z[SIZE];
  LocalForce force;
  COPY(rest, backup->home, REST), COPY(at + PAIR, backup->resting, PARAMETERS);
  FOR(i, FREE) rest[(int)backup->free[i]] = position[i];
  if (!FREE) return 1;
  FOR(round, NEWTON_STEPS) {
    double rows[JOINTS * REST] = {0}, scaled[JOINTS * REST], gram[JOINTS * JOINTS], x[JOINTS];
    int pair[PAIR], balanced = 1;
    FOR(i, PAIR) pair[i] = backup->held[i < CONTINUOUS ? i : i + QUEUED * INPUTS], at[i] = rest[pair[i]];
    FOR(i, SIZE) if (round < INPUT_STEPS || backup->held[i] < OUTPUTS) z[i] = rest[(int)backup->held[i]];
    force_at(backup->force, z, 0, 0, &force);
    COPY(at + PAIR + UNKNOWN, force.mean, JOINTS);
    ((Rate)backup->rate)(at, value, slope);
    FOR(j, JOINTS) {
      double *row = rows + j * REST, *own = scaled + j * REST;
      FOR(i, PAIR) row[pair[i]] += slope[(2 * j + 1) * ARGUMENTS + i];
      FOR(k, JOINTS) row[2 * k] += slope[(2 * j + 1) * ARGUMENTS + PAIR + UNKNOWN + k] * force.slopes[k * KINDS + POSITION];
      FOR(i, REST) own[i] = row[i] * backup->dependent[i];
      const double inverse = 1.0 / sqrt(dot(own, own, REST) + TINY);
      FOR(i, REST) row[i] *= inverse, own[i] *= inverse;
      x[j] = value[2 * j + 1] * inverse, balanced &= fabs(x[j]) <= BALANCED;
      FOR(k, j + 1) gram[j * JOINTS + k] = dot(own, scaled + k * REST, REST) + 1e-12 * (j == k);
    }
    if (!cholesky(gram, JOINTS)) return 0;
    if (balanced) {
      if (tangent) FOR(f, FREE) {
        FOR(j, JOINTS) x[j] = rows[j * REST + (int)backup->free[f]];
        solve_factored(gram, x, JOINTS);
        FOR(i, REST) {
          tangent[i * FREE + f] = i == (int)backup->free[f];
          FOR(j, JOINTS) tangent[i * FREE + f] -= backup->dependent[i] * scaled[j * REST + i] * x[j];
        }
      }
      return 1;
    }
    solve_factored(gram, x, JOINTS);
    FOR(i, REST) FOR(j, JOINTS) rest[i] -= backup->dependent[i] * scaled[j * REST + i] * x[j];
  }
  return 0;
}

void rests_at(const Backup *backup, int count, const double *positions, double *rests, double *tangents) {
  for (size_t k = 0; k < (size_t)count; k++)
    if (!rest_at(backup, positions + k * FREE, rests + k * REST, tangents + k * REST * FREE))
      FOR(i, REST) rests[k * REST + i] = NAN;
}
