/* estimator.py in C. SENSED is the number of reported entries. */
enum { GAIN_ROUNDS = 3 };
#define LEAST_SHARE 1e-3
#define LOST 2.0

typedef struct {
  int64_t filtering, all_direct, acting; /* acting: the column of z that acts at a period's end */
  const double *reported, *seen, *gaussian, *bounded, *gain, *error;
} Sensors;

typedef struct {
  Start start;
  double observed[STATES], gaussian[SQUARE], bounded[SQUARE], reading[OUTPUTS];
} Estimate;

typedef struct { double norm, correction[OUTPUTS], sensitivity[OUTPUTS * PARAMETERS]; } Review;
typedef struct { Estimate last; double applied[INPUTS], measured[OUTPUTS], age, fresh, trusted; } Tick;
typedef struct { Estimate estimate; Review review; } Outcome;

/* sets.zonotope_shape of a box, as its diagonal. */
static void box_shape(const double *width, const double *metric, double *shape) {
  double length[SENSED], total = 0.0;
  FOR(i, SENSED) total += length[i] = sqrt(width[i] * width[i] * metric[i] + TINY);
  FOR(i, SENSED) shape[i] = width[i] * width[i] * total / length[i];
}

/* The image of a diagonal shape under a gain. */
static void through_gain(const double *gain, const double *diagonal, double *out) {
  FOR(i, STATES) {
    double row[SENSED];
    FOR(k, SENSED) row[k] = gain[i * SENSED + k] * diagonal[k];
    FOR(j, i + 1) out[i * STATES + j] = out[j * STATES + i] = dot(row, gain + j * SENSED, SENSED);
  }
}

/* sets.sum_norm, where the second shape is diagonal. */
static double sum_norm(const double *offset, const double *first, const double *second) {
  static const double splits[] = {0.1, 0.3, 0.5, 0.7, 0.9, 0.98};
  double largest = 0.0, outer[SENSED * SENSED], x[SENSED];
  FOR(k, 6) {
    FOR(i, SENSED * SENSED) outer[i] = first[i] / splits[k];
    FOR(i, SENSED) outer[i * SENSED + i] += (second[i] + TINY) / (1 - splits[k]), x[i] = offset[i];
    if (!cholesky(outer, SENSED)) return INFINITY;
    forward(outer, x, SENSED);
    largest = larger(dot(x, x, SENSED), largest);
  }
  return sqrt(largest);
}

static void at_the_tick(const Tube *tube, const Sensors *sensors, const int *seen, const double *z,
                        const Stage *at, const double *error, const double *carry, double age, double *values, double *doubt) {
  const double *pieces = tube->system->backup->pieces;
  double given[ARGUMENTS], rate[CONTINUOUS], slope[CONTINUOUS * ARGUMENTS];
  COPY(given, at->following, CONTINUOUS), COPY(given + PAIR, tube->parameters, PARAMETERS);
  COPY(given + CONTINUOUS, z + sensors->acting, INPUTS);
  FOR(i, SENSED) given[seen[i]] = values[i];
  ((Rate)tube->rate)(given, rate, slope);
  double signed_rate[CONTINUOUS];
  FOR(k, CONTINUOUS) signed_rate[k] = -rate[k];
  FOR(i, SENSED) signed_rate[seen[i]] = rate[seen[i]];
  FOR(i, SENSED) {
    const int alone = carry[seen[i]] != 0.0, j = seen[i] + alone;
    const double *row = slope + j * ARGUMENTS, bend = age * dot(slope + seen[i] * ARGUMENTS, signed_rate, CONTINUOUS) / 2;
    double learned = 0.0;
    FOR(k, tube->posterior->outputs) learned += tube->effect[k * STATES + j] * at->local[k].mean;
    doubt[i] = (2 * sqrt(fabs(error[j * (STATES + 1)])) + fabs(learned)) / (pieces[0] + pieces[2]);
    doubt[i] += fabs(age * dot(row, signed_rate, CONTINUOUS) / 2);
    FOR(k, CONTINUOUS) doubt[i] += fabs(row[k]) * sqrt(fabs(sensors->error[k * (STATES + 1)]));
    doubt[i] *= alone ? age * age / 2 : fabs(age), values[i] += age * (rate[seen[i]] + bend);
  }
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

static int fuse(const double *metric, const int *seen, const double *random, const double *rounded,
                double *gaussian, double *bounded, double *gain) {
  double sizes[] = {1.0, 1.0, 1.0}, parts[3][SQUARE], predicted[SQUARE], kept[SQUARE], spread[SENSED * SENSED];
  FOR(round, GAIN_ROUNDS) {
    const double first = 1.0 / sizes[0], second = 1.0 / sizes[1];
    FOR(i, SQUARE) predicted[i] = gaussian[i] * first + bounded[i] * second;
    FOR(i, SENSED) {
      FOR(k, SENSED) spread[i * SENSED + k] = predicted[seen[i] * STATES + seen[k]];
      spread[i * SENSED + i] += random[i] * first + rounded[i] / sizes[2];
      spread[i * SENSED + i] += 1e-9 * spread[i * SENSED + i] + TINY;
    }
    if (!cholesky(spread, SENSED)) return 0;
    FOR(i, STATES) {
      FOR(k, SENSED) gain[i * SENSED + k] = predicted[seen[k] * STATES + i];
      solve_factored(spread, gain + i * SENSED, SENSED);
      FOR(k, STATES) kept[i * STATES + k] = i == k;
      FOR(k, SENSED) kept[i * STATES + seen[k]] -= gain[i * SENSED + k];
    }
    image(kept, STATES, gaussian, parts[0], STATES, STATES), through_gain(gain, random, parts[2]);
    FOR(i, SQUARE) parts[0][i] += parts[2][i];
    image(kept, STATES, bounded, parts[1], STATES, STATES), through_gain(gain, rounded, parts[2]);
    double total = 0.0;
    FOR(k, 3) total += sizes[k] = size_of(parts[k], metric, STATES);
    FOR(k, 3) sizes[k] = sizes[k] / total + LEAST_SHARE;
  }
  COPY(gaussian, parts[0], SQUARE), COPY(bounded, parts[1], SQUARE);
  minkowski_add(bounded, parts[2], metric, STATES);
  return 1;
}

/* The part of estimator.advance that takes the reading. Returns its norm in the tube. */
static double take_reading(const Tube *tube, const Sensors *sensors, const Tick *tick, const double *z,
                           const Stage *at, const double *error, Estimate *now) {
  const double *metric = tube->system->metric, *random = sensors->gaussian;
  double values[SENSED], doubt[SENSED] = {0}, own[SENSED], width[SENSED], rounded[SENSED], both[SENSED];
  double offset[SENSED], missed[SENSED], whole[SQUARE], expected[SENSED * SENSED], gain[STATES * SENSED];
  int seen[SENSED];
  FOR(i, SENSED) {
    seen[i] = sensors->seen[i], own[i] = metric[seen[i] * (STATES + 1)];
    values[i] = tick->measured[(int)sensors->reported[i]];
  }
  double carry[STATES];
  FOR(i, STATES) carry[i] = i < OUTPUTS && i % 2 == 0 ? tick->age : 0.0;
  FOR(i, SENSED) if (seen[i] < OUTPUTS && seen[i] % 2) carry[seen[i] - 1] = 0.0;
  if (tick->age != 0.0) at_the_tick(tube, sensors, seen, z, at, error, carry, tick->age, values, doubt);
  shear(now->gaussian, carry, -1.0), shear(now->bounded, carry, -1.0);
  FOR(i, SENSED) width[i] = sensors->bounded[i] + doubt[i];
  box_shape(width, own, rounded);
  const double a = sqrt(dot(own, random, SENSED) + TINY), b = sqrt(dot(own, rounded, SENSED) + TINY);
  COPY(whole, now->gaussian, SQUARE), minkowski_add(whole, now->bounded, metric, STATES);
  FOR(i, SENSED) {
    FOR(k, SENSED) expected[i * SENSED + k] = whole[seen[i] * STATES + seen[k]];
    both[i] = random[i] * (1 + b / a) + rounded[i] * (1 + a / b);
    offset[i] = values[i] - now->start.state[seen[i]], missed[i] = values[i] - now->observed[seen[i]];
    if (carry[seen[i]] != 0.0) missed[i] += tick->age * (now->observed[seen[i] + 1] - now->start.state[seen[i] + 1]);
  }
  const double norm = sum_norm(offset, expected, both);
  correct(now->observed, sensors->gain, missed, carry);
  box_shape(doubt, own, width), through_gain(sensors->gain, width, whole);
  minkowski_add(now->start.observed_noise, whole, metric, STATES), shear(now->start.observed_noise, carry, 1.0);
  COPY(now->reading, now->observed, OUTPUTS);
  FOR(i, SENSED) now->reading[(int)sensors->reported[i]] = values[i];
  const int lost = size_of(tick->last.start.noise, metric, STATES) > LOST * size_of(now->start.observed_noise, metric, STATES);
  if (tick->trusted && norm <= 1 && sensors->filtering && !lost &&
      fuse(metric, seen, random, rounded, now->gaussian, now->bounded, gain)) {
    correct(now->start.state, gain, offset, carry);
    shear(now->gaussian, carry, 1.0), shear(now->bounded, carry, 1.0);
    return norm;
  }
  COPY(now->start.state, now->observed, STATES);
  if (sensors->all_direct) {
    through_gain(sensors->gain, random, now->gaussian), through_gain(sensors->gain, rounded, now->bounded);
    FOR(i, STATES) FOR(k, STATES) if (i >= OUTPUTS && k >= OUTPUTS) now->bounded[i * STATES + k] += sensors->error[i * STATES + k];
  } else {
    CLEAR(now->gaussian, SQUARE), COPY(now->bounded, now->start.observed_noise, SQUARE);
  }
  return norm;
}

void advance(const Tube *tube, const Sensors *sensors, const Tick *tick, Outcome *out) {
  const System *system = tube->system;
  const Estimate *last = &tick->last;
  Estimate *now = &out->estimate;
  double z[SIZE], observed[SIZE], error[SQUARE], typical[STATES], slope[STATES * WIDTH];
  Front front;
  Stage at;
  COPY(z, last->start.state, STATES), COPY(z + STATES, tick->applied, INPUTS);
  COPY(observed, last->observed, STATES), COPY(observed + STATES, tick->applied, INPUTS);
  stage(tube, z, 1, &at);
  begin_tube(system, &last->start, &front), apply_input(system, &front, tick->applied, 1);
  error_shape(tube, &at, &front, error);
  const double *through = tube->uses_mean_jacobian ? at.jacobian : at.slope;
  const int stride = tube->uses_mean_jacobian ? SIZE : WIDTH;
  image(through, stride, last->gaussian, now->gaussian, STATES, STATES);
  image(through, stride, last->bounded, now->bounded, STATES, STATES);
  minkowski_add(now->bounded, error, system->metric, STATES);
  ((Step)system->backup->step)(system->backup->pieces, observed, system->backup->middle, typical, slope);
  COPY(now->start.state, at.following, STATES), COPY(now->start.previous_input, z + CONTINUOUS, INPUTS);
  COPY(now->start.observed_noise, sensors->error, SQUARE);
  COPY(now->observed, typical, STATES), COPY(now->reading, typical, OUTPUTS);
  if (tick->age != 0.0 && !(size_of(last->start.noise, system->metric, STATES) <= size_of(sensors->error, system->metric, STATES))) {
    Start narrow = last->start;
    COPY(narrow.noise, sensors->error, SQUARE);
    begin_tube(system, &narrow, &front), apply_input(system, &front, tick->applied, 1);
    error_shape(tube, &at, &front, error);
  }
  out->review.norm = tick->fresh ? take_reading(tube, sensors, tick, z, &at, error, now) : NAN;
  COPY(now->start.noise, now->gaussian, SQUARE), minkowski_add(now->start.noise, now->bounded, system->metric, STATES);
  FOR(i, OUTPUTS) {
    out->review.correction[i] = now->observed[i] - typical[i];
    COPY(out->review.sensitivity + i * PARAMETERS, slope + i * WIDTH + SIZE, PARAMETERS);
  }
}
