/* verification/simulation.py in C, with one run in each lane. `equations` is defined before it. */
enum { FIRST_DRAW, JUMP_STEPS, LATENESS, SLIDING, BIAS_SIGN, PUSHED_ROW, PUSH_STEPS, HABITS };
/* The inputs that may still act, newest first. */
enum { SENT = QUEUED + 3 };
#define GRIP 0.7

/* The fields of draws.Runs and simulation.Outcomes, and what the runs share. */
typedef struct {
  int64_t count, rows, sensed, pool, longest_push, rubs, shakes;
  int64_t unaided; /* whether the observer needs no prediction */
  const Backup *backup;
  const Band *band;
  const double *timing; /* period, delay, jitter, substep */
  const double *normals, *limits, *seen, *deviation, *bias, *resolution, *observer_gain, *noise, *pushes, *shaking;
  const double *order; /* the runs by length, so that those in one vector end together */
  const double *parameters, *swapped, *shares; /* as Plants.parameters and Plants.shares have them */
  const double *starts, *observed, *rests, *gains, *grips, *habits, *steps;
  double *peaks, *peak_steps, *finals, *mean_inputs, *swings, *demands;
} Trials;

/* Some runs under way. `at` is the argument of the equations, and `z` the observer's point. */
typedef struct {
  int run[LANES];
  Mask running;
  Lanes at[ARGUMENTS], z[SIZE], sent[SENT * INPUTS], earlier[CONTINUOUS], shares[JOINTS];
  Lanes rest[REST], gain[INPUTS * STATES], own[PARAMETERS], swapped[PARAMETERS], grips[INPUTS];
  Lanes habits[HABITS], steps, draws[OUTPUTS + 1];
  Lanes final[OUTPUTS], mean[INPUTS], swing[JOINTS], demand, *peaks, *peak_steps;
  double curves[LANES][CURVES * KNOTS]; /* the band's mean, with each plant's coupling */
} Group;

/* Writing into single lanes reads the others, which GCC warns of. So they are put together first. */
INLINE Lanes packed(const double values[LANES]) { return *(const Lanes *)values; }

/* Each run's row of `count` numbers, and the reverse. */
INLINE void gather(const Group *group, const double *rows, int count, Lanes *out) {
  FOR(i, count) {
    double column[LANES];
    FOR(lane, LANES) column[lane] = rows[(size_t)group->run[lane] * count + i];
    out[i] = packed(column);
  }
}

INLINE void scatter(const Group *group, const Lanes *values, int count, double *rows) {
  FOR(i, count) FOR(lane, LANES) rows[(size_t)group->run[lane] * count + i] = values[i][lane];
}

/* dynamics.control_points, of the continuous state in `at`, which it moves on. */
static void runge_kutta(Lanes *at, Lanes h, Lanes *way) {
  Lanes x[CONTINUOUS], k[CONTINUOUS], sum[CONTINUOUS];
  equations(at, k);
  FOR(i, CONTINUOUS) x[i] = at[i], sum[i] = k[i], way[i] = x[i] + h * (1 / 3.0) * k[i];
  FOR(i, CONTINUOUS) at[i] = x[i] + h * 0.5 * k[i];
  equations(at, k);
  FOR(i, CONTINUOUS) sum[i] += 2 * k[i], at[i] = x[i] + h * 0.5 * k[i];
  equations(at, k);
  FOR(i, CONTINUOUS) sum[i] += 2 * k[i], at[i] = x[i] + h * k[i];
  equations(at, k);
  FOR(i, CONTINUOUS) {
    way[2 * CONTINUOUS + i] = at[i] = x[i] + h * (1 / 6.0) * (sum[i] + k[i]);
    way[CONTINUOUS + i] = at[i] - h * (1 / 3.0) * k[i];
  }
}

/* Backup.saturate. */
static void saturate(const Backup *backup, Lanes *u) {
  const int count = backup->input_rows;
  Lanes reach = {0};
  FOR(i, INPUTS) u[i] = lanes_clip(u[i], every(backup->input_lower[i]), every(backup->input_upper[i]));
  FOR(r, count) {
    Lanes excess = every(-backup->input_limits[r]);
    double room = backup->input_limits[r];
    FOR(i, INPUTS) {
      excess += backup->input_normals[i * count + r] * u[i];
      room -= backup->input_normals[i * count + r] * backup->centre[i];
    }
    reach = lanes_larger(reach, excess * (1.0 / room));
  }
  const Mask outside = (Mask)(reach > 0.0);
  if (any(outside)) FOR(i, INPUTS)
    u[i] = where(outside, backup->centre[i] + (u[i] - backup->centre[i]) / (1 + reach + 1e-12), u[i]);
}

static void begin(const Trials *trials, Group *group) {
  const Band *band = trials->band;
  Lanes start[STATES];
  gather(group, trials->starts, STATES, start);
  gather(group, trials->observed, STATES, group->z);
  gather(group, trials->rests, REST, group->rest);
  gather(group, trials->gains, INPUTS * STATES, group->gain);
  gather(group, trials->parameters, PARAMETERS, group->own);
  gather(group, trials->swapped, PARAMETERS, group->swapped);
  gather(group, trials->grips, INPUTS, group->grips);
  gather(group, trials->habits, HABITS, group->habits);
  gather(group, trials->steps, 1, &group->steps);
  gather(group, trials->peaks, trials->rows, group->peaks);
  gather(group, trials->peak_steps, trials->rows, group->peak_steps);
  FOR(i, CONTINUOUS) group->at[i] = group->earlier[i] = start[i];
  FOR(i, OUTPUTS) group->final[i] = start[i];
  FOR(u, INPUTS) group->at[ARGUMENTS - INPUTS + u] = group->mean[u] = every(0.0);
  FOR(j, JOINTS) group->swing[j] = every(0.0);
  group->demand = every(0.0);
  group->running = (Mask)(group->steps > 0.0);
  /* Before the queue, the oldest input of the start was held. */
  FOR(q, SENT) FOR(u, INPUTS) {
    const Lanes *held = QUEUED ? group->z + STATES - (q < QUEUED ? q + 1 : QUEUED) * INPUTS : group->rest + OUTPUTS;
    group->sent[q * INPUTS + u] = held[u];
  }
  FOR(lane, LANES) FOR(k, band->count) FOR(i, KNOTS) {
    const int knot = (int)band->used[k] * KNOTS + i;
    const double *shares = trials->shares + (size_t)group->run[lane] * PARAMETERS;
    group->curves[lane][knot] = band->mean[knot] + dot(band->coupling + knot * PARAMETERS, shares, UNKNOWN);
  }
}

/* The noise, the plant and the pushes of a step. */
static void draw(const Trials *trials, Group *group, int step) {
  Mask swapped = {0};
  FOR(lane, LANES) {
    const int jumps = group->habits[JUMP_STEPS][lane];
    const int row = ((int)group->habits[FIRST_DRAW][lane] + step) % (int)trials->pool;
    swapped[lane] = -(jumps < 0 ? step < -jumps : step / jumps % 2);
    FOR(i, trials->sensed + 1) group->draws[i][lane] = trials->noise[row * (trials->sensed + 1) + i];
  }
  FOR(p, UNKNOWN) group->at[PAIR + p] = where(swapped, group->swapped[p], group->own[p]);
  FOR(j, JOINTS) group->shares[j] = where(swapped, group->swapped[UNKNOWN + j], group->own[UNKNOWN + j]);
  FOR(lane, LANES) {
    const int left = (int)group->habits[PUSH_STEPS][lane] - step - 1, row = group->habits[PUSHED_ROW][lane];
    if (left >= 0) FOR(j, JOINTS)
      group->shares[j][lane] = trials->pushes[(row * trials->longest_push + left) * JOINTS + j];
  }
}

/* The backup policy's command, and what the outcomes note of it. */
static void command(const Backup *backup, Group *group, int step) {
  Lanes *input = group->z + STATES;
  FOR(u, INPUTS) {
    const double lower = backup->input_lower[u], upper = backup->input_upper[u];
    input[u] = group->rest[OUTPUTS + u];
    FOR(i, STATES) input[u] += group->gain[u * STATES + i] * (group->z[i] - group->rest[(int)backup->held[i]]);
    const Lanes demand = lanes_fabs(2 * input[u] - lower - upper) * (1.0 / (upper - lower));
    group->demand = where(group->running, lanes_larger(group->demand, demand), group->demand);
  }
  saturate(backup, input);
  memmove(group->sent + INPUTS, group->sent, (SENT - 1) * INPUTS * sizeof(Lanes));
  FOR(u, INPUTS) group->sent[u] = input[u];
  const Mask settled = group->running & (Mask)(4.0 * step >= 3 * group->steps);
  FOR(u, INPUTS) group->mean[u] += where(settled, input[u], every(0.0));
  FOR(j, JOINTS)
    group->swing[j] = where(settled, lanes_larger(group->swing[j], lanes_fabs(group->at[2 * j + 1])), group->swing[j]);
}

/* Band.force_of: sets the unknown forces in `at`, for its state and its input. */
static void push(const Band *band, Group *group) {
  Lanes means[JOINTS] = {{0}}, widths[JOINTS];
  FOR(j, JOINTS) widths[j] = every(band->floor[j]);
  FOR(k, band->count) {
    const int c = band->used[k];
    Lanes argument = {0};
    double spans[LANES], near[4][LANES], ends[2][LANES];
    FOR(a, SIZE) if (band->reads[c * SIZE + a] != 0.0)
      argument += band->reads[c * SIZE + a] * group->at[a < CONTINUOUS ? a : CONTINUOUS + (a - CONTINUOUS) % INPUTS];
    const Lanes warped = lanes_asinh((argument - band->centre[c]) * (1.0 / band->scale[c]));
    const Lanes beyond = (warped - band->first[c]) * (1.0 / band->step[c]);
    const Lanes place = lanes_smaller(lanes_larger(every(1.0), beyond), every(KNOTS - 2));
    FOR(lane, LANES) {
      const int span = place[lane] < KNOTS - 3 ? (int)place[lane] : KNOTS - 3;
      spans[lane] = span;
      FOR(i, 4) near[i][lane] = group->curves[lane][c * KNOTS + span - 1 + i];
      FOR(i, 2) ends[i][lane] = band->envelope[(c * KNOTS + span + i) * COLUMNS + WIDTH_COLUMN];
    }
    const Lanes t = place - packed(spans), s = 1.0 - t;
    const Lanes inner = (4 + t * t * (3 * t - 6)) * packed(near[1]) + (4 + s * s * (3 * s - 6)) * packed(near[2]);
    means[c / KINDS] += (s * s * s * packed(near[0]) + inner + t * t * t * packed(near[3])) * (1 / 6.0);
    widths[c / KINDS] += s * packed(ends[0]) + t * packed(ends[1]);
  }
  FOR(j, JOINTS) {
    const Lanes bound = every(band->bound[j]);
    group->at[PAIR + UNKNOWN + j] = lanes_clip(means[j] + group->shares[j] * widths[j], -bound, bound);
  }
}

/* Sets the friction in `at`, for the next `duration`. */
static void rub(const Trials *trials, Group *group, Lanes duration) {
  Lanes rates[CONTINUOUS], *forces = group->at + ARGUMENTS - INPUTS;
  const Lanes span = lanes_larger(duration, every(trials->timing[0] / 4));
  equations(group->at, rates);
  FOR(u, INPUTS) {
    const int v = 2 * (int)trials->backup->driven[u] + 1;
    const Lanes most = group->own[PARAMETERS - INPUTS + u], speed = group->at[v];
    const Mask stuck = (Mask)(lanes_fabs(speed) < span * lanes_fabs(most * group->grips[u]));
    const Lanes limit = where(stuck, most, most * group->habits[SLIDING]);
    const Lanes wanted = forces[u] - GRIP * (speed / span + rates[v]) / group->grips[u];
    forces[u] = where((Mask)(duration > 0.0), lanes_clip(wanted, -limit, limit), forces[u]);
  }
}

/* Notes the peaks of `count` continuous states. */
INLINE void watch(const Trials *trials, Group *group, int step, const Lanes *way, int count) {
  FOR(r, trials->rows) {
    Lanes excess = every(-INFINITY);
    FOR(point, count) {
      Lanes own = every(-trials->limits[r]);
      FOR(i, OUTPUTS) own += trials->normals[r * OUTPUTS + i] * way[point * CONTINUOUS + i];
      excess = where((Mask)(own != own), every(INFINITY), lanes_larger(excess, own));
    }
    const Mask higher = group->running & (Mask)(excess > group->peaks[r]);
    group->peaks[r] = where(higher, excess, group->peaks[r]);
    group->peak_steps[r] = where(higher, every(step + 1), group->peak_steps[r]);
  }
}

/* Moves the runs on by `duration` within a step, and notes their peaks. */
static void flow_and_watch(const Trials *trials, Group *group, int step, Lanes duration) {
  Lanes way[3 * CONTINUOUS], counts = duration / trials->timing[3] - 1e-9;
  FOR(lane, LANES) counts[lane] = ceil(counts[lane]);
  for (int k = 0; any((Mask)(counts > (double)k)); k++) {
    runge_kutta(group->at, where((Mask)(counts > (double)k), duration / counts, every(0.0)), way);
    watch(trials, group, step, way, 3);
  }
}

/* One period of the true plants. An older command acts until the next one has arrived. */
static void move(const Trials *trials, Group *group, int step) {
  const double period = trials->timing[0];
  const Lanes habit = group->habits[LATENESS];
  const Lanes late = trials->timing[1] + trials->timing[2] * where((Mask)(habit < 0.0), group->draws[trials->sensed], habit);
  Lanes whole = late / period + 1e-9;
  FOR(lane, LANES) whole[lane] = floor(whole[lane]);
  const Lanes part = lanes_larger(late - whole * period, every(0.0)), durations[] = {part, period - part};
  if (trials->shakes) watch(trials, group, step, group->at, 1);
  FOR(piece, 2) {
    const Lanes duration = durations[piece];
    Lanes *input = group->at + CONTINUOUS;
    FOR(q, SENT) FOR(u, INPUTS)
      input[u] = where((Mask)(whole + (1.0 - piece) == (double)q), group->sent[q * INPUTS + u], input[u]);
    push(trials->band, group);
    if (trials->rubs) rub(trials, group, duration);
    flow_and_watch(trials, group, step, duration);
  }
}

/* Its draws are from half a pool further on, so that they are independent of the sensors'. */
static void shake(const Trials *trials, Group *group, int step) {
  FOR(j, JOINTS) {
    double draws[LANES];
    FOR(lane, LANES) {
      const int row = ((int)group->habits[FIRST_DRAW][lane] + step + trials->pool / 2) % trials->pool;
      draws[lane] = trials->noise[row * (trials->sensed + 1) + j];
    }
    const Lanes change = trials->shaking[j] * packed(draws);
    group->at[2 * j] += trials->timing[0] / 2 * change;
    group->at[2 * j + 1] += change;
  }
}

/* The typical plant's next continuous state from the observer's point. */
static void predict(const Backup *backup, const Lanes *z, Lanes *next) {
  Lanes at[ARGUMENTS], way[3 * CONTINUOUS];
  FOR(i, CONTINUOUS) at[i] = z[i];
  FOR(p, PARAMETERS) at[PAIR + p] = every(backup->middle[p]);
  FOR(piece, QUEUED ? 2 : 1) {
    const int substeps = backup->pieces[2 * piece + 1];
    FOR(u, INPUTS) at[CONTINUOUS + u] = z[CONTINUOUS + piece * INPUTS + u];
    FOR(k, substeps) runge_kutta(at, every(backup->pieces[2 * piece] / substeps), way);
  }
  FOR(i, CONTINUOUS) next[i] = at[i];
}

static void observe(const Trials *trials, Group *group) {
  Lanes *z = group->z, missed[OUTPUTS];
  if (!trials->unaided) predict(trials->backup, z, z);
  FOR(i, QUEUED * INPUTS) z[CONTINUOUS + i] = z[CONTINUOUS + INPUTS + i];
  FOR(i, trials->sensed) {
    const int k = trials->seen[i];
    const Lanes sign = group->habits[BIAS_SIGN];
    const Lanes lagging = where((Mask)(group->at[k] > group->earlier[k]), every(-1.0), every(1.0));
    Lanes reading = group->at[k] + trials->deviation[i] * group->draws[i];
    reading += trials->bias[i] * where((Mask)(sign == 0.0), lagging, sign);
    if (trials->resolution[i] > 0.0) FOR(lane, LANES)
      reading[lane] = trials->resolution[i] * rint(reading[lane] / trials->resolution[i]);
    missed[i] = reading - z[k];
  }
  FOR(k, CONTINUOUS) FOR(i, trials->sensed) z[k] += trials->observer_gain[k * trials->sensed + i] * missed[i];
  FOR(k, CONTINUOUS) group->earlier[k] = group->at[k];
}

static void finish(const Trials *trials, const Group *group) {
  scatter(group, group->peaks, trials->rows, trials->peaks);
  scatter(group, group->peak_steps, trials->rows, trials->peak_steps);
  scatter(group, group->final, OUTPUTS, trials->finals);
  scatter(group, group->mean, INPUTS, trials->mean_inputs);
  scatter(group, group->swing, JOINTS, trials->swings);
  scatter(group, &group->demand, 1, trials->demands);
}

void simulate(const Trials *trials) {
  Lanes peaks[trials->rows + 1], peak_steps[trials->rows + 1];
  Group group = {.peaks = peaks, .peak_steps = peak_steps};
  for (int first = 0; first < trials->count; first += LANES) {
    /* Lanes that are left over repeat the last run. */
    FOR(lane, LANES) group.run[lane] = trials->order[first + lane < trials->count ? first + lane : trials->count - 1];
    begin(trials, &group);
    for (int step = 0; any(group.running); step++) {
      draw(trials, &group, step);
      command(trials->backup, &group, step);
      move(trials, &group, step);
      if (trials->shakes) shake(trials, &group, step);
      FOR(i, OUTPUTS) group.final[i] = where(group.running, group.at[i], group.final[i]);
      /* One that is this far beyond a limit has fallen, and what it does next means nothing. */
      FOR(r, trials->rows) group.running &= (Mask)(peaks[r] <= 1.0);
      group.running &= (Mask)(group.steps > step + 1.0);
      observe(trials, &group);
    }
    finish(trials, &group);
  }
}
