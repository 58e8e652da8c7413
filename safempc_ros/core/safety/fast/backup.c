/* Backup.rest_at and verification/simulation.py, in C. */
enum { NEWTON_STEPS = 12, JOINTS = OUTPUTS / 2 };
#define BALANCED 1e-8
#define GRIP 0.7

/* `tangent` is REST x FREE, and may be null. Zero if there is no rest point. */
static int rest_at(const Backup *backup, const double *position, double *rest, double *tangent) {
  double at[ARGUMENTS], value[CONTINUOUS], slope[CONTINUOUS * ARGUMENTS];
  COPY(rest, backup->home, REST), COPY(at + PAIR, backup->middle, PARAMETERS);
  FOR(i, FREE) rest[(int)backup->free[i]] = position[i];
  if (!FREE) return 1;
  FOR(round, NEWTON_STEPS) {
    double rows[JOINTS * REST] = {0}, scaled[JOINTS * REST], gram[JOINTS * JOINTS], x[JOINTS];
    int pair[PAIR], balanced = 1;
    FOR(i, PAIR) pair[i] = backup->held[i < CONTINUOUS ? i : i + QUEUED * INPUTS], at[i] = rest[pair[i]];
    ((Rate)backup->rate)(at, value, slope);
    FOR(j, JOINTS) {
      double *row = rows + j * REST, *own = scaled + j * REST;
      FOR(i, PAIR) row[pair[i]] += slope[(2 * j + 1) * ARGUMENTS + i];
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

static void saturate(const Backup *backup, double *u) {
  const int count = backup->input_rows;
  double reach = 0.0;
  FOR(i, INPUTS) u[i] = smaller(larger(u[i], backup->input_lower[i]), backup->input_upper[i]);
  FOR(r, count) {
    double excess = -backup->input_limits[r], room = backup->input_limits[r];
    FOR(i, INPUTS) {
      excess += backup->input_normals[i * count + r] * u[i];
      room -= backup->input_normals[i * count + r] * backup->home[OUTPUTS + i];
    }
    reach = larger(reach, excess / room);
  }
  if (reach > 0.0) FOR(i, INPUTS) u[i] = backup->home[OUTPUTS + i] + (u[i] - backup->home[OUTPUTS + i]) / (1 + reach + 1e-12);
}

/* The fields of draws.Runs and simulation.Outcomes, and what the runs share. */
typedef struct {
  int64_t count, rows, pool, rubs, unaided; /* unaided: the observer needs no prediction */
  const Backup *backup;
  const double *timing; /* period, delay, jitter, substep */
  const double *normals, *limits, *seen, *deviation, *bias, *resolution, *observer_gain, *driven, *noise;
  const double *starts, *observed, *rests, *gains, *parameters, *swapped, *grips, *habits, *steps;
  double *peaks, *peak_steps, *finals, *mean_inputs, *swings, *demands;
} Trials;

/* Sets the forces in `at` to the friction for the next `duration`. */
static void rub(const Trials *trials, double *at, const double *most, const double *grips,
                double sliding, double duration) {
  double value[CONTINUOUS], *forces = at + ARGUMENTS - INPUTS;
  const double span = larger(duration, trials->timing[0] / 4);
  ((Rate)trials->backup->rate)(at, value, 0);
  FOR(u, INPUTS) {
    const int v = 2 * (int)trials->driven[u] + 1;
    const double limit = most[u] * (fabs(at[v]) < span * fabs(most[u] * grips[u]) ? 1.0 : sliding);
    forces[u] = smaller(larger(forces[u] - GRIP * (at[v] / span + value[v]) / grips[u], -limit), limit);
  }
}

/* Moves a run on by `duration` within a step, and notes its peaks. Returns the largest excess. */
static double flow_and_watch(const Trials *trials, int run, int step, double *at, double duration) {
  const int substeps = (int)ceil(duration / trials->timing[3] - 1e-9);
  double way[3 * CONTINUOUS], *peaks = trials->peaks + run * trials->rows, worst = -INFINITY;
  FOR(k, substeps) {
    ((Flow)trials->backup->flow)(at, duration / substeps, 1, way);
    FOR(r, trials->rows) {
      double excess = -INFINITY;
      FOR(point, 3) {
        const double own = dot(trials->normals + r * OUTPUTS, way + point * CONTINUOUS, OUTPUTS);
        excess = isnan(own) ? INFINITY : larger(excess, own - trials->limits[r]);
      }
      worst = larger(worst, excess);
      if (excess <= peaks[r]) continue;
      peaks[r] = excess;
      trials->peak_steps[run * trials->rows + r] = step + 1;
    }
  }
  return worst;
}

static void one_run(const Trials *trials, int run) {
  const Backup *backup = trials->backup;
  const double period = trials->timing[0], *rest = trials->rests + run * REST, *habit = trials->habits + run * 5;
  const double *gain = trials->gains + (size_t)run * INPUTS * STATES, *own = trials->parameters + run * PARAMETERS;
  double at[ARGUMENTS], z[SIZE], offset[STATES], sent[(QUEUED + 3) * INPUTS], next[STATES], earlier[OUTPUTS];
  double *mean = trials->mean_inputs + run * INPUTS, *swing = trials->swings + run * JOINTS;
  const int steps = trials->steps[run];
  COPY(at, trials->starts + run * STATES, CONTINUOUS), CLEAR(at + ARGUMENTS - INPUTS, INPUTS);
  COPY(z, trials->observed + run * STATES, STATES), COPY(earlier, at, OUTPUTS);
  /* Newest first. Before the queue, the oldest input of the start was held. */
  FOR(q, QUEUED + 2) COPY(sent + q * INPUTS, QUEUED ? z + STATES - (q < QUEUED ? q + 1 : QUEUED) * INPUTS : rest + OUTPUTS, INPUTS);
  FOR(step, steps) {
    const double *draw = trials->noise + ((int)habit[0] + step) % trials->pool * (SENSED + 1);
    const int jumps = (int)habit[1], swapped = jumps < 0 ? step < -jumps : step / jumps % 2;
    const double *now = swapped ? trials->swapped + run * PARAMETERS : own;
    COPY(at + PAIR, now, PARAMETERS - INPUTS);
    FOR(i, STATES) offset[i] = z[i] - rest[(int)backup->held[i]];
    FOR(u, INPUTS) z[STATES + u] = rest[OUTPUTS + u] + dot(gain + u * STATES, offset, STATES);
    FOR(u, INPUTS) {
      const double lower = backup->input_lower[u], upper = backup->input_upper[u];
      const double demand = fabs(2 * z[STATES + u] - lower - upper) / (upper - lower);
      trials->demands[run] = larger(trials->demands[run], demand);
    }
    saturate(backup, z + STATES);
    memmove(sent + INPUTS, sent, (QUEUED + 2) * INPUTS * sizeof(double)), COPY(sent, z + STATES, INPUTS);
    if (4 * step >= 3 * steps) {
      add_scaled(mean, 1.0, sent, INPUTS);
      FOR(j, JOINTS) swing[j] = larger(swing[j], fabs(at[2 * j + 1]));
    }

    const double late = trials->timing[1] + trials->timing[2] * (habit[2] < 0.0 ? draw[SENSED] : habit[2]);
    const int whole = (int)(late / period + 1e-9);
    const double part = larger(late - whole * period, 0.0);
    double worst = -INFINITY;
    FOR(piece, 2) {
      COPY(at + CONTINUOUS, sent + (whole + 1 - piece) * INPUTS, INPUTS);
      const double duration = piece ? period - part : part;
      if (trials->rubs && duration > 0.0)
        rub(trials, at, own + PARAMETERS - INPUTS, trials->grips + run * INPUTS, habit[3], duration);
      worst = larger(worst, flow_and_watch(trials, run, step, at, duration));
    }
    if (worst > 1.0) break; /* It has fallen, and what it does next means nothing. */

    double missed[SENSED];
    if (trials->unaided) COPY(next, z, CONTINUOUS), COPY(next + CONTINUOUS, z + CONTINUOUS + INPUTS, QUEUED * INPUTS);
    else ((Step)backup->step)(backup->pieces, z, backup->middle, next, 0);
    FOR(i, SENSED) {
      const int k = trials->seen[i];
      double reading = at[k] + trials->deviation[i] * draw[i];
      if (trials->bias[i] > 0.0) reading += trials->bias[i] * (habit[4] ? habit[4] : at[k] > earlier[k] ? -1.0 : 1.0);
      if (trials->resolution[i] > 0.0) reading = trials->resolution[i] * rint(reading / trials->resolution[i]);
      missed[i] = reading - next[k];
    }
    FOR(i, STATES) z[i] = next[i] + dot(trials->observer_gain + i * SENSED, missed, SENSED);
    COPY(earlier, at, OUTPUTS);
  }
  COPY(trials->finals + run * OUTPUTS, at, OUTPUTS);
}

void simulate(const Trials *trials) { FOR(run, trials->count) one_run(trials, run); }
