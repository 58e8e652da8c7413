/* linearisation.py in C. Rows stay in groups, and their slopes are formed only when needed. */
#define SMOOTHING 0.03
#define SMALL_TERM 0.02
#define ENDING (STATES + REST)

/* Rows on `width` coordinates. Their slope is normals' slope + spreads swelling. */
typedef struct {
  int first, count, width, used; /* used: how many variables the coordinates depend on */
  const double *normals, *slope, *swelling;
} Group;

typedef struct { double *path, *path_slope, *closed_loop, *variance, *variance_slope; } Trajectory;

typedef struct {
  int64_t safety, performance, shared, blocks, position, branch, size, free_start, first_wish, with_variance;
  const Rows *on_input, *on_state, *on_terminal, *on_wish;
  const Trajectory *tube, *ahead;
  const double *durations, *gains, *input_range;
  double *ending, *ending_slope, *rows, *spreads, *row_slope, *swellings, *groups;
  /* State rows have slopes of their own, behind an identity. Terminal ones have two more
   * coordinates per input: the change behind its kick, and its lateness. */
  double *identity, *state_slopes, *terminal_normals, *terminal_slope;
} Problem;

INLINE int group_count(const Problem *p) {
  return (p->safety ? 2 * p->safety + 1 : 0) + 2 * p->performance - p->shared - p->first_wish;
}

INLINE int first_row(const Problem *p, const Group *group) {
  return group == (Group *)p->groups ? 0 : group[-1].first + group[-1].count;
}

/* Appends a group, and returns the next. Without a shape, the rows are those of the centre. */
INLINE Group *add_group(const Problem *p, Group *group, const Rows *on, const double *centre,
                        const double *slope, int width, int used, const double *shape,
                        const double *swelling) {
  const int first = first_row(p, group);
  *group = (Group){first, on->count, width, used, on->normals, slope, swelling};
  measure_rows(on, centre, width, shape, shape ? width : 0, width, p->rows + first, p->spreads + first);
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
  stage(tube, z, spread, steps > 1, at);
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

/* Adds a multiple of one row of Linearisation._sent_slopes. */
INLINE void add_sent_slope(const Problem *p, int t, int k, int u, double factor, double *out) {
  const int step = t + (k < NEXT ? k : NEXT) - QUEUED - 1;
  if (step < 0) return;
  add_scaled(out, factor, p->tube->path_slope + (size_t)(step * SIZE + STATES + u) * p->size, p->branch);
}

/* linearisation._smooth_sign. */
INLINE double smooth_sign(const Problem *p, int u, double change) {
  const double round = SMOOTHING * p->input_range[u];
  return change / sqrt(change * change + round * round);
}

/* One input's column of Tube.at_motion, for a bound of CONTINUOUS x INPUTS. */
INLINE void column_at_motion(const double *pair, const Stage *at, int u, double *out) {
  FOR(i, CONTINUOUS) out[i] = pair[i * INPUTS + u] + at->motion * pair[(CONTINUOUS + i) * INPUTS + u];
}

/* Linearisation._by_parameters. */
static void by_parameters(const Tube *tube, const Stage *at, const Front *front, double *slope) {
  const double *metric = tube->system->metric;
  const double small = SMALL_TERM * size_of(front->error, metric, STATES);
  double segment[CONTINUOUS], pull[CONTINUOUS], first_order[CONTINUOUS] = {0}, total = TINY;
  double curves[CURVES] = {0};
  const Band *band = tube->band;
  CLEAR(slope, SIZE);
  FOR(p, PARAMETERS) {
    if (!parameter_segment(tube, at, &front->doubt, at->slope + SIZE, WIDTH, p, segment, first_order)) continue;
    FOR(i, CONTINUOUS) pull[i] = dot(metric + i * STATES, segment, CONTINUOUS);
    const double squared = fabs(dot(pull, segment, CONTINUOUS)) + TINY;
    const double factor = 1.0 / sqrt(squared + small * small);
    total += sqrt(squared);
    FOR(i, CONTINUOUS)
      add_scaled(slope, factor * pull[i], tube->products->tilts + (p * CONTINUOUS + i) * SIZE, SIZE);
    FOR(k, band->count) {
      const int c = band->used[k], own = UNKNOWN + c / KINDS;
      if (p >= UNKNOWN && p != own) continue;
      const double change = p == own ? width_slope(band, &at->force, c) : at->force.coupling_slopes[c * PARAMETERS + p];
      FOR(i, CONTINUOUS) curves[c] += factor * pull[i] * at->slope[i * WIDTH + SIZE + own] * change;
    }
  }
  FOR(k, band->count) add_scaled(slope, curves[(int)band->used[k]], band->reads + (int)band->used[k] * SIZE, SIZE);
  const double beyond = dot(tube->products->ratio, first_order, CONTINUOUS) / total;
  FOR(a, SIZE) slope[a] *= 1 + beyond;
}

/* Linearisation._jitter for the newest step, with each segment's share of the tube's size. */
typedef struct {
  double segments[INPUTS * CONTINUOUS], shares[INPUTS], *lateness;
} Jitter;

static void find_jitter(const Problem *p, const System *system, const Stage *at, const Front *front,
                        int t, Jitter *jitter) {
  const double whole = size_of(front->shape, system->metric, STATES);
  CLEAR(jitter->lateness, INPUTS * p->size);
  FOR(u, INPUTS) {
    double *segment = jitter->segments + u * CONTINUOUS;
    mapped_effect(system->to_lateness, at, u, segment);
    jitter->shares[u] = length_of(segment, system->metric) / whole;
    FOR(k, NEXT) {
      const double change = front->sent[(k + 1) * INPUTS + u] - front->sent[k * INPUTS + u];
      const double factor = system->period->lateness[k] * smooth_sign(p, u, change);
      add_sent_slope(p, t, k + 1, u, factor, jitter->lateness + u * p->size);
      add_sent_slope(p, t, k, u, -factor, jitter->lateness + u * p->size);
    }
  }
}

/* Linearisation._stretched, as each row's factor on the slope of one input's lateness. */
INLINE void stretch_factors(const Rows *on, const double *spread, const Jitter *jitter, int u,
                            double *restrict factors) {
  CLEAR(factors, on->count);
  FOR(i, CONTINUOUS)
    add_scaled(factors, jitter->segments[u * CONTINUOUS + i], on->normals + i * on->count, on->count);
#pragma omp simd
  FOR(r, on->count) {
    const double uniform = spread[r] * jitter->shares[u];
    factors[r] = (factors[r] * factors[r] / (uniform + TINY) - uniform) / 2;
  }
}

/* Linearisation._state_rows, for the step from `z`, whose state has the slope `before`. */
static Group *add_state_rows(const Problem *p, Group *group, const Tube *tube, const double *z,
                             const double *before, const Stage *at, const Front *front,
                             const Jitter *jitter, int t) {
  const Period *period = tube->system->period;
  const int v = p->size, count = p->on_state->count, first = first_row(p, group);
  const double *after = p->tube->path_slope + (size_t)t * SIZE * v;
  double *slopes = p->state_slopes + (size_t)t * count * v;
  int worst[count + 1];
  through_period(tube, p->on_state, z, at, front, t, p->rows + first, p->spreads + first, worst);
  CLEAR(slopes, count * v);
  FOR(u, INPUTS) {
    double factors[count + 1];
    stretch_factors(p->on_state, p->spreads + first, jitter, u, factors);
    FOR(r, count) add_scaled(slopes + r * v, factors[r], jitter->lateness + u * v, p->branch);
  }
  FOR(r, count) FOR(i, OUTPUTS) {
    const double normal = p->on_state->normals[i * count + r];
    const double share = worst[r] < 0 ? 1.0 : period->shares[worst[r]];
    if (normal == 0.0) continue;
    add_scaled(slopes + r * v, normal * share, after + i * v, p->branch);
    if (worst[r] < 0) continue;
    add_scaled(slopes + r * v, normal * (1 - share), before + i * v, p->branch);
    FOR(u, INPUTS) {
      double effect = 0.0;
      FOR(q, QUEUED + 1) effect += normal * at->jacobian[i * SIZE + CONTINUOUS + q * INPUTS + u];
      FOR(k, 3) add_sent_slope(p, t, k, u, effect * period->leads[3 * worst[r] + k], slopes + r * v);
    }
  }
  *group = (Group){first, count, count, p->branch, p->identity, slopes, p->swellings + (t + 1) * v};
  return group + 1;
}

/* Linearisation._terminal_rows. */
static Group *add_terminal_rows(const Problem *p, Group *group, const Tube *tube, const Stage *at,
                                const Front *front, const Jitter *jitter) {
  const Rows *on = p->on_terminal;
  const int v = p->size, count = on->count, first = first_row(p, group), t = p->safety - 1;
  double kicked[count], effect[INPUTS * CONTINUOUS];
  at_the_end(tube, on, p->ending, at, front, p->rows + first, p->spreads + first, kicked, effect);
  COPY(p->terminal_slope, p->ending_slope, ENDING * v);
  COPY(p->terminal_slope + (ENDING + INPUTS) * v, jitter->lateness, INPUTS * v);
  FOR(u, INPUTS) {
    double *normals = p->terminal_normals + (ENDING + u) * count;
    double *change = p->terminal_slope + (ENDING + u) * v;
    CLEAR(normals, count);
    FOR(i, CONTINUOUS) add_scaled(normals, effect[u * CONTINUOUS + i], on->normals + i * count, count);
    FOR(r, count) normals[r] = kicked[r] > 0.0 ? normals[r] : 0.0;
    const double assumed = QUEUED ? front->sent[NEXT * INPUTS + u] : p->ending[STATES + OUTPUTS + u];
    const double sign = smooth_sign(p, u, front->sent[INPUTS + u] - assumed);
    double missed[CONTINUOUS];
    column_at_motion(tube->products->kick, at, u, missed);
    FOR(i, CONTINUOUS) missed[i] *= sign;
    add_box(on, missed, CONTINUOUS, normals);
    double *late = normals + INPUTS * count;
    CLEAR(late, count);
    FOR(i, CONTINUOUS) add_scaled(late, jitter->segments[u * CONTINUOUS + i], on->normals + i * count, count);
    FOR(r, count) late[r] = fabs(late[r]) - p->spreads[first + r] * jitter->shares[u];
    CLEAR(change, v);
    add_sent_slope(p, t, 1, u, 1.0, change);
    if (QUEUED) add_sent_slope(p, t, 2, u, -1.0, change);
    else add_scaled(change, -1.0, p->ending_slope + (STATES + OUTPUTS + u) * v, p->branch);
  }
  *group = (Group){first, count, ENDING + 2 * INPUTS, p->branch, p->terminal_normals,
                   p->terminal_slope, p->swellings + p->safety * v};
  return group + 1;
}

static Group *tube_rows(const Problem *p, const Tube *tube, const Start *start, const double *variables, Group *group) {
  const System *system = tube->system;
  const int v = p->size, used = p->branch;
  double z[SIZE], slope[SIZE * v], tangent[REST * FREE + 1], lengths[OUTPUTS], shape[INPUTS * INPUTS];
  double from[STATES], start_slope[STATES * v], lateness[INPUTS * v];
  Jitter jitter = {.lateness = lateness};
  Front front;
  Stage at;
  if (!rest_at(system->backup, variables + p->position, p->ending + STATES, tangent)) FOR(i, REST) p->ending[STATES + i] = NAN;
  FOR(i, REST) COPY(p->ending_slope + (STATES + i) * v + p->position, tangent + i * FREE, FREE);
  FOR(j, tube->posterior->outputs) lengths[j] = length_of(tube->effect + j * STATES, system->metric) * tube->beta[j];
  begin_roll(p, start, variables, z, slope), begin_tube(system, start, &front);
  COPY(start_slope, slope, STATES * v);
  FOR(t, p->safety) {
    const int later = t - p->shared;
    const int column = (later < 0 ? t : p->shared + later * p->blocks / (p->safety - p->shared)) * INPUTS;
    const double *path = p->tube->path + t * SIZE, *path_slope = p->tube->path_slope + (size_t)t * SIZE * v;
    double *before = p->swellings + t * v, *after = before + v;
    COPY(from, z, STATES);
    roll(p, tube, p->tube, t, variables, column, used, system->backup->gain, 1, later >= 0, z, slope, &at);
    advance_tube(tube, &at, &front, path + STATES, t == 0);
    FOR(u, INPUTS) COPY(shape + u * INPUTS, front.point + (STATES + u) * SIZE + STATES, INPUTS);
    group = add_group(p, group, p->on_input, path + STATES, path_slope + STATES * v, INPUTS, used, shape, before);
    const double inverse = 1.0 / size_of(front.shape, system->metric, STATES);
    FOR(a, used) after[a] = front.carried * inverse * before[a];
    FOR(j, tube->posterior->outputs)
      add_scaled(after, inverse * lengths[j] / (2 * sqrt(at.local[j].variance + TINY)), p->tube->variance_slope + ((size_t)t * OUTPUTS + j) * v, used);
    const double *state_slope = t ? path_slope - SIZE * v : start_slope;
    double by_point[SIZE];
    by_parameters(tube, &at, &front, by_point);
    FOR(a, SIZE) add_scaled(after, inverse * by_point[a], (a < STATES ? state_slope : path_slope) + a * v, used);
    find_jitter(p, system, &at, &front, t, &jitter);
    FOR(u, INPUTS) {
      double missed[CONTINUOUS], share = jitter.shares[u];
      column_at_motion(tube->products->lateness, &at, u, missed);
      FOR(k, CONTINUOUS) share += inverse * missed[k];
      add_scaled(after, share, lateness + u * v, used);
    }
    group = add_state_rows(p, group, tube, from, state_slope, &at, &front, &jitter, t);
  }
  COPY(p->ending, z, STATES), COPY(p->ending_slope, slope, STATES * v);
  return add_terminal_rows(p, group, tube, &at, &front, &jitter);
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
    group = add_group(p, group, p->on_input, ahead->path + t * SIZE + STATES, ahead->path_slope + (t * SIZE + STATES) * v, INPUTS, used_by(p, t), 0, 0);
  for (int t = p->first_wish; t < p->performance; t++)
    group = add_group(p, group, p->on_wish, ahead->path + t * SIZE, ahead->path_slope + t * SIZE * v, OUTPUTS, used_by(p, t), 0, 0);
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
