/* certifier.py in C. Each function on rows leaves their excesses in `excess`. */

/* Polytope.excess plus Polytope.spread, which also goes to `spread`. The rows concern `width`
 * coordinates, of which the first `size` have the ellipsoid. */
INLINE void measure_rows(const Rows *on, const double *centre, int width, const double *shape,
                         int size, int stride, double *restrict excess, double *restrict spread) {
  const int count = on->count;
  const double *normals = on->normals;
  FOR(r, count) excess[r] = -on->limits[r];
  FOR(i, width) add_scaled(excess, centre[i], normals + i * count, count);
#pragma omp simd
  FOR(r, count) {
    double sum = 0.0;
    FOR(i, size) {
      double inner = shape[i * stride + i] * normals[i * count + r];
      FOR(k, i) inner += 2.0 * shape[i * stride + k] * normals[k * count + r];
      sum += inner * normals[i * count + r];
    }
    spread[r] = sqrt(larger(sum, 0.0));
    excess[r] += spread[r];
  }
}

/* Adds how far a box of `size` half-widths reaches along each row. */
INLINE void add_box(const Rows *on, const double *widths, int size, double *restrict excess) {
  FOR(i, size) {
    const double *normals = on->normals + i * on->count;
#pragma omp simd
    FOR(r, on->count) excess[r] += fabs(normals[r]) * widths[i];
  }
}

/* Adds how far a step's terms reach along each row. */
INLINE void add_terms(const Rows *on, const Front *front, double *restrict reach) {
  const int count = on->count;
  const double *normals = on->normals;
  add_box(on, front->box, CONTINUOUS, reach);
  FOR(k, front->count) {
    const double *segment = front->segments + k * CONTINUOUS;
#pragma omp simd
    FOR(r, count) {
      double along = 0.0;
      FOR(i, CONTINUOUS) along += segment[i] * normals[i * count + r];
      reach[r] += fabs(along);
    }
  }
}

/* Period.bulges at one point z. */
static void bulges_of(const Tube *tube, const double *z, const double *parameters, const Front *front,
                      double *bulges) {
  const Period *period = tube->system->period;
  double at[ARGUMENTS], way[3 * period->most_substeps * CONTINUOUS];
  int point = 0;
  COPY(at + PAIR, parameters, PARAMETERS);
  FOR(timing, period->cases) {
    int filled = 0;
    COPY(at, z, CONTINUOUS);
    FOR(k, NEXT + 1) {
      const int substeps = period->counts[3 * timing + k];
      COPY(at + CONTINUOUS, front->sent + k * INPUTS, INPUTS);
      ((Flow)tube->flow)(at, period->timings[3 * timing + k], substeps, way + filled * CONTINUOUS);
      filled += 3 * substeps;
    }
    for (int k = 0; k < filled - 1; k++, point++) FOR(i, OUTPUTS) {
      const double chord = z[i] + period->shares[point] * (at[i] - z[i]);
      bulges[point * OUTPUTS + i] = way[k * CONTINUOUS + i] - chord;
    }
  }
}

/* The `doubt` of through_period. */
static void bulge_doubt(const Tube *tube, const Stage *at, const Front *front, double *doubt) {
  const Products *products = tube->products;
  double extent[SIZE + INPUTS], changes[INPUTS];
  FOR(a, SIZE) extent[a] = sqrt(fabs(front->point[a * (SIZE + 1)]));
  COPY(extent + SIZE, front->off, INPUTS);
  FOR(u, INPUTS) changes[u] = largest_change(front, 0, u) + largest_change(front, 1, u);
  FOR(i, OUTPUTS) {
    double learned = 0.0;
    FOR(j, tube->posterior->outputs) learned += tube->effect[j * STATES + i] * at->local[j].mean;
    doubt[i] = (sqrt(fabs(front->error[i * (STATES + 1)])) + fabs(learned)) / 2;
    doubt[i] += products->bulge[i] + at->motion * products->bulge[OUTPUTS + i];
    doubt[i] += at_motion(products->bulge_by_change, at, i, OUTPUTS, changes, INPUTS);
    doubt[i] += at_motion(tube->system->bulge_slope, at, i, OUTPUTS, extent, SIZE + INPUTS);
  }
}

/* The largest of through_period, for the step from `z` that `front` has just made. `worst` gets the
 * point at which each row has it, or -1 for the step's end, and `spread` the spread at that end. */
static void through_period(const Tube *tube, const Rows *on, const double *z, const Stage *at,
                           const Front *front, int number, double *excess, double *spread,
                           int *worst) {
  const Period *period = tube->system->period;
  const int count = on->count;
  double before[count + 1], after[count + 1], between[count + 1], unsure[count + 1];
  double bulges[period->points * OUTPUTS], doubt[OUTPUTS];
  measure_rows(on, z, OUTPUTS, front->point, OUTPUTS, SIZE, before, spread);
  measure_rows(on, at->following, OUTPUTS, front->shape, OUTPUTS, STATES, after, spread);
  FOR(r, count) excess[r] = after[r], worst[r] = -1, unsure[r] = 0.0;
  if (number + NEXT <= QUEUED) return; /* None of the plan's inputs acts yet. */
  bulges_of(tube, z, at->parameters, front, bulges);
  bulge_doubt(tube, at, front, doubt);
  add_box(on, doubt, OUTPUTS, unsure);
  FOR(point, period->points) {
    if (number + period->acting[point] <= QUEUED) continue;
    FOR(r, count) between[r] = before[r] + period->shares[point] * (after[r] - before[r]) + unsure[r];
    FOR(i, OUTPUTS) add_scaled(between, bulges[point * OUTPUTS + i], on->normals + i * count, count);
    FOR(r, count) if (between[r] > excess[r] || isnan(between[r])) {
      excess[r] = between[r];
      worst[r] = point;
    }
  }
}

/* Period.overdue from a stage's end, with `step` added to input `u`. */
static void overdue(const Tube *tube, const Stage *last, const double *input, int u, double step,
                    double *end) {
  const Period *period = tube->system->period;
  const int latest = 3 * (period->cases - 1);
  double at[ARGUMENTS], way[3 * period->most_substeps * CONTINUOUS];
  COPY(at, last->following, CONTINUOUS);
  COPY(at + CONTINUOUS, input, INPUTS);
  COPY(at + PAIR, last->parameters, PARAMETERS);
  at[CONTINUOUS + u] += step;
  ((Flow)tube->flow)(at, period->timings[latest], (int)period->counts[latest], way);
  COPY(end, at, CONTINUOUS);
}

/* certifier.kick. `effect` gets its slope in the change of input, as INPUTS x CONTINUOUS. */
static void kick(const Tube *tube, const Stage *at, const Front *front, const double *rest,
                 double *effect, double *moved, double *doubt) {
  const double *assumed = QUEUED ? front->sent + NEXT * INPUTS : rest + OUTPUTS;
  const double *input = front->sent + INPUTS;
  double most[INPUTS], end[CONTINUOUS];
  overdue(tube, at, input, 0, 0.0, end);
  CLEAR(moved, CONTINUOUS);
  CLEAR(doubt, CONTINUOUS);
  FOR(u, INPUTS) {
    const double change = input[u] - assumed[u], step = 1e-4 * (1.0 + fabs(input[u]));
    const double reach = front->off[INPUTS + u] + (QUEUED ? front->off[NEXT * INPUTS + u] : 0.0);
    double *own = effect + u * CONTINUOUS;
    overdue(tube, at, input, u, step, own);
    FOR(i, CONTINUOUS) own[i] = (own[i] - end[i]) / step;
    add_scaled(moved, change, own, CONTINUOUS);
    most[u] = fabs(change) + reach;
    const double rise = force_rise(tube->band, &at->force, tube->system->backup->driven[u], most[u]);
    FOR(i, CONTINUOUS) doubt[i] += fabs(own[i]) * (reach + rise);
  }
  FOR(i, CONTINUOUS) doubt[i] += at_motion(tube->products->kick, at, i, CONTINUOUS, most, INPUTS);
}

/* certifier.at_the_end, for `ending`: the last centre beside the rest point. `kicked` gets how far
 * the kick moves along each row, and `effect` is that of `kick`. */
static void at_the_end(const Tube *tube, const Rows *on, const double *ending, const Stage *at,
                       const Front *front, double *excess, double *spread, double *kicked,
                       double *effect) {
  double moved[CONTINUOUS], doubt[CONTINUOUS], terms[on->count];
  measure_rows(on, ending, STATES + REST, front->carried_shape, STATES, STATES, excess, spread);
  CLEAR(terms, on->count);
  add_terms(on, front, terms);
  FOR(r, on->count) excess[r] += terms[r], spread[r] += terms[r];
  kick(tube, at, front, ending + STATES, effect, moved, doubt);
  CLEAR(kicked, on->count);
  FOR(i, CONTINUOUS) add_scaled(kicked, moved[i], on->normals + i * on->count, on->count);
  FOR(r, on->count) excess[r] += larger(kicked[r], 0.0);
  add_box(on, doubt, CONTINUOUS, excess);
}

INLINE int all_hold(const Rows *on, const double *excess) {
  int holds = 1;
  FOR(r, on->count) holds &= excess[r] <= 0.0 && excess[r] > -INFINITY;
  return holds;
}

/* `given` is the rest point's position, then the inputs. `plan` gets the rest point, and then per
 * step a centre, its shape and the input's shape. Nonzero if the plan is certified. */
int certify(const Tube *tube, const Start *start, const double *given, int steps, double *plan) {
  const System *system = tube->system;
  const int most = system->on_input->count + system->on_state->count + system->on_terminal->count;
  double z[SIZE], ending[STATES + REST], effect[INPUTS * CONTINUOUS], *out = plan + REST;
  double excess[most], spread[most], kicked[most];
  int worst[most];
  Front front;
  Stage at;
  if (steps < 1 || !rest_at(system->backup, given, plan, 0)) return 0;
  begin_tube(system, start, &front);
  COPY(z, start->state, STATES);
  COPY(out, z, STATES);
  COPY(out + STATES, front.shape, SQUARE);
  FOR(t, steps) {
    double *input_shape = out + STATES + SQUARE;
    COPY(z + STATES, given + FREE + t * INPUTS, INPUTS);
    stage(tube, z, 1, 0, &at);
    advance_tube(tube, &at, &front, z + STATES, t == 0);
    FOR(u, INPUTS) COPY(input_shape + u * INPUTS, front.point + (STATES + u) * SIZE + STATES, INPUTS);
    measure_rows(system->on_input, z + STATES, INPUTS, input_shape, INPUTS, INPUTS, excess, spread);
    if (!all_hold(system->on_input, excess)) return 0;
    through_period(tube, system->on_state, z, &at, &front, t, excess, spread, worst);
    if (!all_hold(system->on_state, excess)) return 0;
    out = input_shape + INPUTS * INPUTS;
    COPY(z, at.following, STATES);
    COPY(out, z, STATES);
    COPY(out + STATES, front.shape, SQUARE);
  }
  COPY(ending, z, STATES);
  COPY(ending + STATES, plan, REST);
  at_the_end(tube, system->on_terminal, ending, &at, &front, excess, spread, kicked, effect);
  return all_hold(system->on_terminal, excess);
}
