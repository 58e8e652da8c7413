/* estimator.py in C. SENSED is the number of reported entries. */
enum { GAIN_ROUNDS = 3 };
#define LEAST_SHARE 1e-3
#define LOST 2.0
#define PEAK_OVER_MEAN 2.0
#define SENSED_SQUARE (SENSED * SENSED)

typedef struct {
  int64_t filtering, all_direct, acting; /* acting: the column of z that acts at a period's end */
  const double *reported, *seen, *gaussian, *bounded, *gain, *error, *steady_time, *metric;
} Sensors;

typedef struct {
  Start start;
  double observed[STATES], gaussian[SQUARE], bounded[SQUARE], reading[OUTPUTS], transient[SQUARE];
} Estimate;

typedef struct { double norm, correction[OUTPUTS], sensitivity[OUTPUTS * PARAMETERS]; } Review;
typedef struct { Estimate last; double applied[INPUTS], measured[OUTPUTS], age, fresh, trusted; } Tick;
typedef struct { Estimate estimate; Review review; } Outcome;

/* Adds a box, or a segment, of reported entries to sets.zonotope_shape's sums. Returns the length. */
static double add_sensed_box(double *shape, const double *metric, const double *width) {
  double total = 0.0;
  FOR(i, SENSED) {
    const double length = sqrt(width[i] * width[i] * metric[i * (SENSED + 1)] + TINY);
    shape[i * (SENSED + 1)] += width[i] * width[i] / length, total += length;
  }
  return total;
}

static double add_sensed_segment(double *shape, const double *metric, const double *segment) {
  double squared = 0.0;
  FOR(i, SENSED) squared += segment[i] * dot(metric + i * SENSED, segment, SENSED);
  const double length = sqrt(fabs(squared) + TINY);
  FOR(i, SENSED) add_scaled(shape + i * SENSED, segment[i] / length, segment, SENSED);
  return length;
}

/* The image of a diagonal shape under a gain. */
static void through_gain(const double *gain, const double *diagonal, double *out) {
  FOR(i, STATES) {
    double row[SENSED];
    FOR(k, SENSED) row[k] = gain[i * SENSED + k] * diagonal[k];
    FOR(j, i + 1) out[i * STATES + j] = out[j * STATES + i] = dot(row, gain + j * SENSED, SENSED);
  }
}

/* sets.sum_norm. */
static double sum_norm(const double *offset, const double *first, const double *second) {
  static const double splits[] = {0.1, 0.3, 0.5, 0.7, 0.9, 0.98};
  double largest = 0.0, outer[SENSED_SQUARE], x[SENSED];
  FOR(k, 6) {
    FOR(i, SENSED_SQUARE) outer[i] = first[i] / splits[k] + second[i] / (1 - splits[k]);
    FOR(i, SENSED) outer[i * SENSED + i] += TINY / (1 - splits[k]), x[i] = offset[i];
    if (!cholesky(outer, SENSED)) return INFINITY;
    forward(outer, x, SENSED);
    largest = larger(dot(x, x, SENSED), largest);
  }
  return sqrt(largest);
}

/* estimator._forces_at_the_end. */
static Doubt forces_at_the_end(const Band *band, const double *z, const Stage *at, const Doubt *mean) {
  Doubt last;
  double moved[CONTINUOUS];
  FOR(i, CONTINUOUS) moved[i] = at->following[i] - z[i];
  FOR(j, JOINTS) last.own[j] = PEAK_OVER_MEAN * mean->own[j];
  FOR(k, band->count) {
    const int c = band->used[k];
    last.own[c / KINDS] += fabs(at->force.slopes[c] * dot(band->reads + c * SIZE, moved, CONTINUOUS));
  }
  FOR(j, JOINTS) {
    const double explained = mean->whole[j] - mean->own[j];
    last.own[j] = smaller(last.own[j], band->reach[j] + explained);
    last.whole[j] = last.own[j] + explained;
  }
  return last;
}

/* estimator._at_the_tick, with the shape around its segments in `doubt`. */
static void at_the_tick(const Tube *tube, const Sensors *sensors, const int *seen, const Tick *tick, const double *z,
                        const Stage *at, const Doubt *mean, const double *carry, const double *own, double *values,
                        double *doubt) {
  const double *pieces = tube->system->backup->pieces, *acting = z + sensors->acting, age = tick->age;
  const double *before = sensors->acting > CONTINUOUS ? acting - INPUTS : tick->last.start.previous_input;
  const Products *products = tube->products;
  double given[ARGUMENTS], rate[CONTINUOUS], slope[CONTINUOUS * ARGUMENTS];
  COPY(given, at->following, CONTINUOUS), COPY(given + PAIR, at->parameters, PARAMETERS);
  COPY(given + CONTINUOUS, acting, INPUTS);
  FOR(i, SENSED) given[seen[i]] = values[i];
  ((Rate)tube->rate)(given, rate, slope);
  double signed_rate[CONTINUOUS], bend[CONTINUOUS], part[CONTINUOUS], picked[SENSED];
  FOR(k, CONTINUOUS) signed_rate[k] = -rate[k];
  FOR(i, SENSED) signed_rate[seen[i]] = rate[seen[i]];
  const double share = smaller(larger((age - *sensors->steady_time) / fabs(age), 0.0), 1.0);
  double first_order[CONTINUOUS] = {0}, changes[INPUTS];
  FOR(u, INPUTS) changes[u] = fabs(before[u] - acting[u]) * share;
  FOR(j, CONTINUOUS) {
    double learned = 0.0, unsure = j < OUTPUTS ? tube->constant[j] : 0.0;
    FOR(k, tube->posterior->outputs) {
      learned += tube->effect[k * STATES + j] * at->local[k].mean;
      unsure += fabs(tube->effect[k * STATES + j]) * tube->beta[k] * sqrt(at->local[k].variance + TINY);
    }
    bend[j] = age * dot(slope + j * ARGUMENTS, signed_rate, CONTINUOUS) / 2;
    unsure += fabs(learned);
    part[j] = PEAK_OVER_MEAN * unsure / (pieces[0] + pieces[2]) + fabs(bend[j]);
    FOR(k, CONTINUOUS) part[j] += fabs(slope[j * ARGUMENTS + k]) * sqrt(fabs(sensors->error[k * (STATES + 1)]));
  }
  for (int j = 0; j < OUTPUTS; j += 2) part[j] = (carry[j] == 0.0 ? part[j] : 0.0) + fabs(age) / 2 * part[j + 1];
  FOR(i, SENSED) picked[i] = age * part[seen[i]], values[i] += age * (rate[seen[i]] + bend[seen[i]]);
  double total = add_sensed_box(doubt, own, picked);
  const Doubt forces = forces_at_the_end(tube->band, z, at, mean);
  FOR(p, PARAMETERS + INPUTS + CONTINUOUS) {
    const int u = p - PARAMETERS, k = u - INPUTS;
    if (u < 0) {
      if (!parameter_segment(tube, at, &forces, slope + PAIR, ARGUMENTS, p, part, first_order)) continue;
    } else if (k < 0) {
      FOR(j, CONTINUOUS) part[j] = slope[j * ARGUMENTS + CONTINUOUS + u] * (before[u] - acting[u]) * share;
    } else {
      double length = beyond_first_order(at, products->rate_ratio, products->rate_parameters, k, first_order[k]);
      length += at_motion(products->lateness, at, k, CONTINUOUS, changes, INPUTS);
      FOR(j, CONTINUOUS) part[j] = products->axes[j * CONTINUOUS + k] * length;
    }
    for (int j = 0; j < OUTPUTS; j += 2) part[j] += (carry[j] == 0.0 ? age : -age) / 2 * part[j + 1];
    FOR(i, SENSED) picked[i] = age * part[seen[i]];
    total += add_sensed_segment(doubt, own, picked);
  }
  FOR(i, SENSED_SQUARE) doubt[i] *= total;
}

/* The image of a shape when each coordinate gains a multiple of the next. */
static void shear(double *shape, const double *carry, double sign) {
  FOR(i, STATES - 1) if (carry[i] != 0.0) {
    FOR(k, STATES) shape[i * STATES + k] += sign * carry[i] * shape[(i + 1) * STATES + k];
    FOR(k, STATES) shape[k * STATES + i] += sign * carry[i] * shape[k * STATES + i + 1];
  }
}

/* Adds a correction that was found at the reading's own time. */
static void correct(double *state, const double *gain, const double *missed, const double *carry) {
  double change[STATES];
  FOR(i, STATES) state[i] += change[i] = dot(gain + i * SENSED, missed, SENSED);
  FOR(i, STATES - 1) state[i] += carry[i] * change[i + 1];
}

/* What a correction keeps of an error: I - gain select. */
static void kept_by(const double *gain, const int *seen, double *kept) {
  FOR(i, STATES) {
    FOR(k, STATES) kept[i * STATES + k] = i == k;
    FOR(k, SENSED) kept[i * STATES + seen[k]] -= gain[i * SENSED + k];
  }
}

static int fuse(const double *metric, const int *seen, const double *random, const double *rounded,
                double *gaussian, double *bounded, double *gain) {
  double sizes[] = {1.0, 1.0, 1.0}, parts[3][SQUARE], predicted[SQUARE], kept[SQUARE], spread[SENSED_SQUARE];
  FOR(round, GAIN_ROUNDS) {
    const double first = 1.0 / sizes[0], second = 1.0 / sizes[1];
    FOR(i, SQUARE) predicted[i] = gaussian[i] * first + bounded[i] * second;
    FOR(i, SENSED) {
      FOR(k, SENSED) spread[i * SENSED + k] = predicted[seen[i] * STATES + seen[k]] + rounded[i * SENSED + k] / sizes[2];
      spread[i * SENSED + i] += random[i] * first;
      spread[i * SENSED + i] += 1e-9 * spread[i * SENSED + i] + TINY;
    }
    if (!cholesky(spread, SENSED)) return 0;
    FOR(i, STATES) {
      FOR(k, SENSED) gain[i * SENSED + k] = predicted[seen[k] * STATES + i];
      solve_factored(spread, gain + i * SENSED, SENSED);
    }
    kept_by(gain, seen, kept);
    image(kept, STATES, gaussian, parts[0], STATES, STATES), through_gain(gain, random, parts[2]);
    FOR(i, SQUARE) parts[0][i] += parts[2][i];
    image(kept, STATES, bounded, parts[1], STATES, STATES), image(gain, SENSED, rounded, parts[2], STATES, SENSED);
    double total = 0.0;
    FOR(k, 3) total += sizes[k] = size_of(parts[k], metric, STATES);
    FOR(k, 3) sizes[k] = sizes[k] / total + LEAST_SHARE;
  }
  COPY(gaussian, parts[0], SQUARE), COPY(bounded, parts[1], SQUARE);
  minkowski_add(bounded, parts[2], metric, STATES);
  return 1;
}

/* Adds the tube's term for the lateness of this step's commands to a shape. */
static void add_lateness(const double *metric, const Front *front, double *shape) {
  double own[SQUARE] = {0}, total = 0.0;
  FOR(u, INPUTS) {
    const double *segment = front->segments + (front->count - INPUTS + u) * CONTINUOUS;
    const double length = length_of(segment, metric);
    FOR(i, CONTINUOUS) add_scaled(own + i * STATES, segment[i] / length, segment, CONTINUOUS);
    total += length;
  }
  FOR(i, SQUARE) own[i] *= total;
  minkowski_add(shape, own, metric, STATES);
}

/* The part of estimator.advance that takes the reading. Returns its norm in the tube. */
static double take_reading(const Tube *tube, const Sensors *sensors, const Tick *tick, const double *z,
                           const Stage *at, const Front *front, Estimate *now) {
  const double *metric = tube->system->metric, *random = sensors->gaussian;
  double values[SENSED], own[SENSED_SQUARE], doubt[SENSED_SQUARE] = {0}, rounded[SENSED_SQUARE] = {0}, both[SENSED_SQUARE] = {0};
  double offset[SENSED], missed[SENSED], whole[SQUARE], expected[SENSED_SQUARE], gain[STATES * SENSED];
  double kept[SQUARE], fresh[SQUARE];
  int seen[SENSED];
  FOR(i, SENSED) seen[i] = sensors->seen[i], values[i] = tick->measured[(int)sensors->reported[i]];
  FOR(i, SENSED) FOR(k, SENSED) own[i * SENSED + k] = metric[seen[i] * STATES + seen[k]];
  double carry[STATES];
  FOR(i, STATES) carry[i] = i < OUTPUTS && i % 2 == 0 ? tick->age : 0.0;
  FOR(i, SENSED) if (seen[i] < OUTPUTS && seen[i] % 2) carry[seen[i] - 1] = 0.0;
  if (tick->age != 0.0) at_the_tick(tube, sensors, seen, tick, z, at, &front->doubt, carry, own, values, doubt);
  shear(now->gaussian, carry, -1.0), shear(now->bounded, carry, -1.0);
  const double total = add_sensed_box(rounded, own, sensors->bounded);
  FOR(i, SENSED) rounded[i * (SENSED + 1)] *= total, both[i * (SENSED + 1)] = random[i];
  minkowski_add(rounded, doubt, own, SENSED), minkowski_add(both, rounded, own, SENSED);
  COPY(whole, now->gaussian, SQUARE), minkowski_add(whole, now->bounded, metric, STATES);
  FOR(i, SENSED) {
    FOR(k, SENSED) expected[i * SENSED + k] = whole[seen[i] * STATES + seen[k]];
    offset[i] = values[i] - now->start.state[seen[i]], missed[i] = values[i] - now->observed[seen[i]];
    if (carry[seen[i]] != 0.0) missed[i] += tick->age * (now->observed[seen[i] + 1] - now->start.state[seen[i] + 1]);
  }
  const double norm = sum_norm(offset, expected, both);
  correct(now->observed, sensors->gain, missed, carry);
  COPY(whole, now->transient, SQUARE), shear(whole, carry, -1.0);
  kept_by(sensors->gain, seen, kept), image(kept, STATES, whole, now->transient, STATES, STATES);
  minkowski_add(now->start.observed_noise, now->transient, metric, STATES), shear(now->transient, carry, 1.0);
  COPY(fresh, now->start.observed_noise, SQUARE);
  image(sensors->gain, SENSED, doubt, whole, STATES, SENSED);
  minkowski_add(now->start.observed_noise, whole, metric, STATES), shear(now->start.observed_noise, carry, 1.0);
  COPY(now->reading, now->observed, OUTPUTS);
  FOR(i, SENSED) now->reading[(int)sensors->reported[i]] = values[i];
  const double rival = size_of(now->start.observed_noise, metric, STATES);
  const int lost = size_of(tick->last.start.noise, metric, STATES) > LOST * rival ||
                   (!sensors->all_direct && size_of(front->error, sensors->metric, STATES) > rival);
  if (tick->trusted && norm <= 1 && sensors->filtering && !lost &&
      fuse(metric, seen, random, rounded, now->gaussian, now->bounded, gain)) {
    correct(now->start.state, gain, offset, carry);
    shear(now->gaussian, carry, 1.0), shear(now->bounded, carry, 1.0);
    return norm;
  }
  COPY(now->start.state, now->observed, STATES);
  if (sensors->all_direct) {
    through_gain(sensors->gain, random, now->gaussian), image(sensors->gain, SENSED, rounded, now->bounded, STATES, SENSED);
    FOR(i, STATES) FOR(k, STATES) if (i >= OUTPUTS && k >= OUTPUTS) now->bounded[i * STATES + k] += fresh[i * STATES + k];
  } else {
    CLEAR(now->gaussian, SQUARE), COPY(now->bounded, now->start.observed_noise, SQUARE);
  }
  return norm;
}

void advance(const Tube *tube, const Sensors *sensors, const Tick *tick, Outcome *out) {
  const System *system = tube->system;
  const Estimate *last = &tick->last;
  Estimate *now = &out->estimate;
  double z[SIZE], observed[SIZE], typical[STATES], slope[STATES * WIDTH];
  Front front;
  Stage at;
  COPY(z, last->start.state, STATES), COPY(z + STATES, tick->applied, INPUTS);
  COPY(observed, last->observed, STATES), COPY(observed + STATES, tick->applied, INPUTS);
  stage(tube, z, 1, 0, &at);
  begin_tube(system, &last->start, &front), apply_input(system, &front, tick->applied, 1);
  const double *ahead = tick->fresh ? sensors->metric : system->metric;
  error_shape(tube, &at, &front, ahead);
  const double *through = tube->uses_mean_jacobian ? at.jacobian : at.slope;
  const int stride = tube->uses_mean_jacobian ? SIZE : WIDTH;
  image(through, stride, last->gaussian, now->gaussian, STATES, STATES);
  image(through, stride, last->bounded, now->bounded, STATES, STATES);
  minkowski_add(now->bounded, front.error, ahead, STATES);
  image(through, stride, last->transient, now->transient, STATES, STATES);
  add_lateness(ahead, &front, now->transient);
  ((Step)system->backup->step)(system->backup->pieces, observed, system->backup->middle, typical, slope);
  COPY(now->start.state, at.following, STATES), COPY(now->start.previous_input, z + CONTINUOUS, INPUTS);
  COPY(now->start.observed_noise, sensors->error, SQUARE);
  COPY(now->observed, typical, STATES), COPY(now->reading, typical, OUTPUTS);
  out->review.norm = tick->fresh ? take_reading(tube, sensors, tick, z, &at, &front, now) : NAN;
  COPY(now->start.noise, now->gaussian, SQUARE), minkowski_add(now->start.noise, now->bounded, system->metric, STATES);
  FOR(i, OUTPUTS) {
    out->review.correction[i] = now->observed[i] - typical[i];
    COPY(out->review.sensitivity + i * PARAMETERS, slope + i * WIDTH + SIZE, PARAMETERS);
  }
}
