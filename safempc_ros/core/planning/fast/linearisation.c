/* linearisation.py in C. Rows stay in groups, and their slopes are formed only when needed. */
#define SMOOTHING 0.03
#define ENDING (STATES + REST)

/* Rows on `width` coordinates. Their slope is normals' slope + spreads swelling. */
typedef struct {
  int first, count, width, used; /* used: how many variables the coordinates depend on */
  const double *normals, *slope, *swelling;
} Group;

typedef struct { double *path, *path_slope, *closed_loop, *variance, *variance_slope; } Trajectory;
typedef struct { int64_t count; const double *normals, *limits; } Rows;

typedef struct {
  int64_t safety, performance, shared, blocks, position, branch, size, free_start, first_wish, with_variance;
  const Rows *on_input, *on_state, *on_terminal, *on_wish;
  const Trajectory *tube, *ahead;
  const double *durations, *gains, *input_range;
  double *ending, *ending_slope, *rows, *spreads, *row_slope, *swellings, *peak_slopes, *groups;
} Problem;

INLINE int group_count(const Problem *p) {
  return (p->safety ? 2 * p->safety + 1 : 0) + 2 * p->performance - p->shared - p->first_wish;
}

/* Appends a group, and returns the next. Without a shape, the rows are those of the centre. */
INLINE Group *add_group(const Problem *p, Group *group, const Rows *on, const double *centre, const double *slope,
                        int width, int used, const double *shape, int size, int stride, const double *swelling) {
  const int first = group == (Group *)p->groups ? 0 : group[-1].first + group[-1].count;
  *group = (Group){first, on->count, width, used, on->normals, slope, swelling};
  measure_rows(on->normals, on->limits, on->count, centre, width, shape, size, stride, p->rows + first, p->spreads + first);
  FOR(r, on->count) p->rows[first + r] += p->spreads[first + r];
  return group + 1;
}

/* The stage's Jacobian and next state, after the input has been held for `steps` steps. */
static void hold(Stage *at, const double *z, int steps) {
  double a[SQUARE], power[SQUARE], total[SQUARE] = {0}, next[SQUARE], change[STATES * SIZE], moved[STATES];
  FOR(i, STATES) FOR(k, STATES) power[i * STATES + k] = a[i * STATES + k] = at->jacobian[i * SIZE + k];
  FOR(i, STATES) total[i * STATES + i] = 1.0;
  /* total = I + A + ... and power = A^count, while count follows the digits of `steps`. */
  for (int bit = 30 - __builtin_clz(steps); bit >= 0; bit--) {
    multiply(power, total, next, STATES, STATES, STATES), add_scaled(total, 1.0, next, SQUARE);
    multiply(power, power, next, STATES, STATES, STATES), COPY(power, next, SQUARE);
    if (!(steps >> bit & 1)) continue;
    add_scaled(total, 1.0, power, SQUARE);
    if (bit) multiply(next, a, power, STATES, STATES, STATES);
  }
  FOR(i, STATES) at->jacobian[i * SIZE + i] -= 1.0, moved[i] = at->following[i] - z[i];
  multiply(total, at->jacobian, change, STATES, STATES, SIZE), COPY(at->jacobian, change, STATES * SIZE);
  FOR(i, STATES) at->jacobian[i * SIZE + i] += 1.0, at->following[i] = z[i] + dot(total + i * STATES, moved, STATES);
}

/* One pass of the loop in Linearisation._roll_out. `z` and `slope` hold the state, and are moved on. */
static void roll(const Problem *p, const Tube *tube, const Trajectory *out, int t, const double *variables,
                 int column, int used, const double *gain, int steps, int resting, double *z, double *slope, Stage *at) {
  const Backup *backup = tube->system->backup;
  const int v = p->size, spread = out == p->tube || p->with_variance;
  const double *rest = resting ? p->ending + STATES : backup->home, *moves = p->ending_slope + STATES * v;
  double *path = out->path + t * SIZE, *path_slope = out->path_slope + (size_t)t * SIZE * v;
  FOR(u, INPUTS) {
    double *row = slope + (STATES + u) * v;
    z[STATES + u] = rest[OUTPUTS + u] + variables[column + u];
    CLEAR(row, used), row[column + u] = 1.0;
    if (resting) add_scaled(row, 1.0, moves + (OUTPUTS + u) * v, used);
    FOR(k, STATES) {
      const double factor = gain[u * STATES + k];
      if (factor == 0.0) continue;
      z[STATES + u] += factor * (z[k] - rest[(int)backup->held[k]]);
      add_scaled(row, factor, slope + k * v, used);
      if (resting) add_scaled(row, -factor, moves + (int)backup->held[k] * v, used);
    }
    path[STATES + u] = z[STATES + u], COPY(path_slope + (STATES + u) * v, row, used);
  }
  stage(tube, z, spread, at);
  if (steps > 1) hold(at, z, steps);
  if (spread) FOR(j, tube->posterior->outputs) {
    double *row = out->variance_slope + ((size_t)t * OUTPUTS + j) * v;
    out->variance[t * OUTPUTS + j] = at->local[j].variance, CLEAR(row, used);
    FOR(a, READ) add_scaled(row, at->local[j].variance_gradient[a], slope + (int)tube->posterior->columns[j * READ + a] * v, used);
  }
  if (p->with_variance) FOR(i, STATES) FOR(k, STATES) {
    double sum = at->jacobian[i * SIZE + k];
    FOR(u, INPUTS) sum += at->jacobian[i * SIZE + STATES + u] * gain[u * STATES + k];
    out->closed_loop[(t * STATES + i) * STATES + k] = sum;
  }
  FOR(i, STATES) {
#pragma omp simd
    FOR(a, used) {
      double sum = 0.0;
      FOR(k, SIZE) sum += at->jacobian[i * SIZE + k] * slope[k * v + a];
      path_slope[i * v + a] = sum;
    }
  }
  COPY(slope, path_slope, STATES * v), COPY(z, at->following, STATES), COPY(path, z, STATES);
}

static void begin_roll(const Problem *p, const Start *start, const double *variables, double *z, double *slope) {
  const int first = p->branch - STATES;
  COPY(z, start->state, STATES), CLEAR(slope, SIZE * p->size);
  if (p->free_start) FOR(i, STATES) z[i] += variables[first + i], slope[i * p->size + first + i] = 1.0;
}

INLINE const double *last_input(const Start *start) {
  return QUEUED ? start->state + STATES - INPUTS : start->previous_input;
}

/* Linearisation._at_the_switch. */
static void at_the_switch(const Problem *p, const System *system, const double *before, int t, double *peak, double *slope) {
  const int v = p->size;
  const double *path = p->tube->path + t * SIZE, *path_slope = p->tube->path_slope + (size_t)t * SIZE * v, *pieces = system->backup->pieces;
  const double share = (system->lateness[0] + system->lateness[1]) / (pieces[0] + pieces[2]);
  COPY(peak, path, OUTPUTS), COPY(slope, path_slope, OUTPUTS * v);
  for (int i = 1; i < OUTPUTS && !p->free_start; i += 2) {
    if (!((path[i] - before[i]) * path[i] > 0.0)) continue;
    peak[i] += share * (path[i] - before[i]), add_scaled(slope + i * v, share, path_slope + i * v, v);
    if (t) add_scaled(slope + i * v, -share, path_slope + (i - SIZE) * v, v);
  }
}

static Group *tube_rows(const Problem *p, const Tube *tube, const Start *start, const double *variables, Group *group) {
  const System *system = tube->system;
  const int v = p->size, used = p->branch;
  double z[SIZE], slope[SIZE * v], tangent[REST * FREE + 1], lengths[OUTPUTS], shape[INPUTS * INPUTS];
  Front front;
  Stage at;
  if (!rest_at(system->backup, variables + p->position, p->ending + STATES, tangent)) FOR(i, REST) p->ending[STATES + i] = NAN;
  FOR(i, REST) COPY(p->ending_slope + (STATES + i) * v + p->position, tangent + i * FREE, FREE);
  FOR(j, tube->posterior->outputs) lengths[j] = length_of(tube->effect + j * STATES, system->metric) * tube->beta[j];
  begin_roll(p, start, variables, z, slope), begin_tube(system, start, &front);
  FOR(t, p->safety) {
    const int later = t - p->shared;
    const int column = (later < 0 ? t : p->shared + later * p->blocks / (p->safety - p->shared)) * INPUTS;
    const double *path = p->tube->path + t * SIZE, *path_slope = p->tube->path_slope + (size_t)t * SIZE * v;
    double *before = p->swellings + t * v, *after = before + v;
    roll(p, tube, p->tube, t, variables, column, used, system->backup->gain, 1, later >= 0, z, slope, &at);
    advance_tube(tube, &at, &front, path + STATES, t == 0);
    FOR(u, INPUTS) COPY(shape + u * INPUTS, front.point + (STATES + u) * SIZE + STATES, INPUTS);
    group = add_group(p, group, p->on_input, path + STATES, path_slope + STATES * v, INPUTS, used, shape, INPUTS, INPUTS, before);
    const double inverse = 1.0 / size_of(front.shape, system->metric, STATES);
    FOR(a, used) after[a] = front.carried * inverse * before[a];
    FOR(j, tube->posterior->outputs)
      add_scaled(after, inverse * lengths[j] / (2 * sqrt(at.local[j].variance + TINY)), p->tube->variance_slope + ((size_t)t * OUTPUTS + j) * v, used);
    FOR(k, QUEUED ? 2 : 1) FOR(u, INPUTS) {
      const int sent = t + k - QUEUED, index = sent * SIZE + STATES + u; /* the step whose input may be late now */
      if (sent < 0) continue;
      const double change = p->tube->path[index] - (sent ? p->tube->path[index - SIZE] : last_input(start)[u]), round = SMOOTHING * p->input_range[u];
      const double factor = inverse * front.late[u] * system->lateness[k] * change / sqrt(change * change + round * round);
      add_scaled(after, factor, p->tube->path_slope + (size_t)index * v, used);
      if (sent) add_scaled(after, -factor, p->tube->path_slope + (size_t)(index - SIZE) * v, used);
    }
    double peak[OUTPUTS], *peak_slope = p->peak_slopes + (size_t)t * OUTPUTS * v;
    at_the_switch(p, system, t ? path - SIZE : start->state, t, peak, peak_slope);
    group = add_group(p, group, p->on_state, peak, peak_slope, OUTPUTS, used, front.shape, OUTPUTS, STATES, after);
  }
  COPY(p->ending, z, STATES), COPY(p->ending_slope, slope, STATES * v);
  return add_group(p, group, p->on_terminal, p->ending, p->ending_slope, ENDING, used, front.shape, STATES, STATES, p->swellings + p->safety * v);
}

/* How many variables a performance stage depends on. */
INLINE int used_by(const Problem *p, int t) { return p->branch + (t < p->shared ? 0 : (t + 1 - p->shared) * INPUTS); }

static void linearise(const Problem *p, const Tube *tube, const Start *start, const double *variables) {
  const int v = p->size;
  const Trajectory *ahead = p->ahead;
  double z[SIZE], slope[SIZE * v];
  Group *group = p->safety ? tube_rows(p, tube, start, variables, (Group *)p->groups) : (Group *)p->groups;
  Stage at;
  begin_roll(p, start, variables, z, slope);
  if (p->shared == p->performance && !p->with_variance) {
    COPY(ahead->path, p->tube->path, p->shared * SIZE), COPY(ahead->path_slope, p->tube->path_slope, p->shared * SIZE * v);
    return;
  }
  FOR(t, p->performance) {
    const int column = t < p->shared ? t * INPUTS : used_by(p, t) - INPUTS;
    roll(p, tube, ahead, t, variables, column, used_by(p, t), p->gains + t * INPUTS * STATES, p->durations[t], 0, z, slope, &at);
  }
  for (int t = p->shared; t < p->performance; t++)
    group = add_group(p, group, p->on_input, ahead->path + t * SIZE + STATES, ahead->path_slope + (t * SIZE + STATES) * v, INPUTS, used_by(p, t), 0, 0, 0, 0);
  for (int t = p->first_wish; t < p->performance; t++)
    group = add_group(p, group, p->on_wish, ahead->path + t * SIZE, ahead->path_slope + t * SIZE * v, OUTPUTS, used_by(p, t), 0, 0, 0, 0);
}

static void slope_of_row(const Problem *p, const Group *group, int r, double *out) {
  CLEAR(out, p->size);
  FOR(i, group->width) add_scaled(out, group->normals[i * group->count + r], group->slope + i * p->size, group->used);
  if (group->swelling) add_scaled(out, p->spreads[group->first + r], group->swelling, group->used);
}

/* Linearisation.update, for objectives that are evaluated in Python. */
void update(const Problem *p, const Tube *tube, const Start *start, const double *variables) {
  const Group *groups = (const Group *)p->groups;
  linearise(p, tube, start, variables);
  FOR(g, group_count(p)) FOR(r, groups[g].count) slope_of_row(p, groups + g, r, p->row_slope + (size_t)(groups[g].first + r) * p->size);
}
