/* tube.py in C. */
#define SQUARE (STATES * STATES)
#define MOST_SEGMENTS (OUTPUTS + PARAMETERS + CONTINUOUS + INPUTS)
/* Which of the inputs that were sent is the next one in a period. Without a queue, the oldest is. */
#define NEXT (QUEUED ? 2 : 1)
#define UNEVEN 0.25
#define EARLY (4 / 3.0)

typedef struct {
  int64_t count;
  const double *normals, *limits; /* one column per row, so that rows run in parallel */
} Rows;

/* period.Period: `cases` rows of three timings and counts, and `points` shares. */
typedef struct {
  int64_t cases, points, most_substeps;
  const double *lateness, *timings, *counts, *shares, *acting, *leads;
} Period;

typedef struct {
  int64_t has_feedback;
  const Backup *backup;
  const Period *period;
  const Rows *on_input, *on_state, *on_terminal;
  const double *tube_gain, *calm, *motion, *metric, *point_metric, *to_lateness;
  const double *graded_curvature, *bulge_slope;
} System;

/* products.Products. */
typedef struct {
  int64_t tilted;
  const double *axes, *to_axes, *ratio, *parameters, *rate_ratio, *rate_parameters, *tilts, *main;
  const double *slopes, *lateness, *kick, *bulge, *bulge_by_change;
} Products;

typedef struct {
  int64_t rate, flow, step, uses_gradient_covariance, uses_mean_jacobian;
  const System *system;
  const Posterior *posterior;
  const double *beta, *constant, *linear, *quadratic, *axes, *parameters, *generators;
  const Band *band;
  const Products *products;
  const double *effect, *curvature, *slope_error, *late_curvature;
} Tube;

typedef struct {
  double state[STATES], noise[SQUARE], previous_input[INPUTS], observed_noise[SQUARE];
} Start;

typedef struct {
  double motion, following[STATES], jacobian[STATES * SIZE], slope[STATES * WIDTH]; /* slope: the equations' */
  double parameters[PARAMETERS], away[SIZE]; /* away: from the calm of Domain.motion */
  Local local[OUTPUTS];
  LocalForce force;
} Stage;

/* A tube on its way: the ellipsoids of s and of z, and the inputs that may still act late. */
typedef struct {
  double shape[SQUARE], error[SQUARE], point[SIZE * SIZE], fed_back[SIZE * SIZE];
  /* Step.carried, and Step.terms as a box and `count` segments of continuous states.
     The last INPUTS segments are those of the command jitter. */
  double carried_shape[SQUARE], box[CONTINUOUS], segments[MOST_SEGMENTS * CONTINUOUS];
  int count;
  Doubt doubt;
  double sent[(QUEUED + 2) * INPUTS], off[(QUEUED + 2) * INPUTS];
  double carried; /* the size of the old error, for the solver */
} Front;

INLINE double size_of(const double *shape, const double *metric, int size) {
  return sqrt(fabs(dot(metric, shape, size * size)) + TINY);
}

INLINE void minkowski_add(double *shape, const double *other, const double *metric, int size) {
  const double a = size_of(shape, metric, size), b = size_of(other, metric, size);
  const double first = 1.0 + b / a, second = 1.0 + a / b;
  FOR(i, size * size) shape[i] = shape[i] * first + other[i] * second;
}

INLINE double length_of(const double *segment, const double *metric) {
  double squared = 0.0;
  FOR(i, CONTINUOUS) squared += segment[i] * dot(metric + i * STATES, segment, CONTINUOUS);
  return sqrt(fabs(squared) + TINY);
}

/* Adds a segment to the terms and to sets.zonotope_shape's sums, and returns its length. */
INLINE double add_segment(Front *front, const double *metric, const double *segment) {
  const double length = length_of(segment, metric), inverse = 1.0 / length;
  FOR(i, CONTINUOUS) add_scaled(front->error + i * STATES, segment[i] * inverse, segment, CONTINUOUS);
  COPY(front->segments + front->count * CONTINUOUS, segment, CONTINUOUS);
  front->count++;
  return length;
}

/* sets.eigenvalue_bounds, with one product of a form and a shape in each lane. */
static void eigenvalue_bounds(Lanes *power, double *out) {
  Lanes other[READ * READ], *next = other, trace = {0}, last = {0};
  FOR(i, READ) trace += power[i * READ + i];
  FOR(lane, LANES) trace[lane] = fabs(trace[lane]) + TINY;
  const Lanes inverse = 1.0 / trace;
  FOR(i, READ * READ) power[i] *= inverse;
  FOR(round, 4) {
    FOR(i, READ) FOR(j, READ) {
      Lanes sum = {0};
      FOR(k, READ) sum += power[i * READ + k] * power[k * READ + j];
      next[i * READ + j] = sum;
    }
    Lanes *swap = power;
    power = next, next = swap;
  }
  FOR(i, READ) FOR(k, READ) last += power[i * READ + k] * power[k * READ + i];
  FOR(round, 5) FOR(lane, LANES) last[lane] = sqrt(fabs(last[lane]));
  FOR(lane, LANES) out[lane] = trace[lane] * last[lane];
}

/* With `staying`, `out` holds the stage before, which is the `earlier` of Tube.stage. */
static void stage(const Tube *tube, const double *z, int spread, int staying, Stage *out) {
  const Posterior *gp = tube->posterior;
  const Band *band = tube->band;
  force_at(band, z, spread && band->count, staying, &out->force);
  COPY(out->parameters, tube->parameters, PARAMETERS);
  add_scaled(out->parameters + UNKNOWN, 1.0, out->force.mean, JOINTS);
  ((Step)tube->step)(tube->system->backup->pieces, z, out->parameters, out->following, out->slope);
  FOR(k, band->count) FOR(i, CONTINUOUS) {
    const int c = band->used[k];
    const double by_force = out->slope[i * WIDTH + SIZE + UNKNOWN + c / KINDS];
    add_scaled(out->slope + i * WIDTH, by_force * out->force.slopes[c], band->reads + c * SIZE, SIZE);
  }
  posterior(gp, z, spread, out->local);
  out->motion = 0.0;
  FOR(a, SIZE) out->away[a] = fabs(z[a] - tube->system->calm[a]);
  FOR(a, SIZE) out->motion = larger(out->away[a] * tube->system->motion[a], out->motion);
  FOR(i, STATES) COPY(out->jacobian + i * SIZE, out->slope + i * WIDTH, SIZE);
  FOR(j, gp->outputs) FOR(i, OUTPUTS) {
    const double effect = tube->effect[j * STATES + i];
    if (effect == 0.0) continue;
    out->following[i] += effect * out->local[j].mean;
    FOR(a, READ) out->jacobian[i * SIZE + (int)gp->columns[j * READ + a]] += effect * out->local[j].jacobian[a];
  }
}

/* The half-width of each of the posterior's outputs over an ellipsoid of points. */
static void posterior_widths(const Tube *tube, const Stage *at, const double *point, double *width) {
  const int n = tube->posterior->outputs;
  double peaks[2 * OUTPUTS + LANES];
  for (int first = 0; first < 2 * n; first += LANES) {
    Lanes form[READ * READ] = {{0}}, shape[READ * READ] = {{0}}, product[READ * READ] = {{0}};
    for (int f = first; f < first + LANES && f < 2 * n; f++) {
      const int j = f < n ? f : f - n, lane = f - first;
      int read[READ];
      FOR(a, READ) read[a] = tube->posterior->columns[j * READ + a];
      FOR(a, READ) FOR(b, READ) shape[a * READ + b][lane] = point[read[a] * SIZE + read[b]];
      if (f < n && tube->uses_gradient_covariance)
        FOR(i, READ * READ) form[i][lane] = at->local[j].gradient_covariance[i];
      else
        FOR(a, READ) form[a * READ + a][lane] = tube->axes[j * READ + a];
    }
    FOR(a, READ) FOR(k, READ) FOR(b, READ) product[a * READ + b] += form[a * READ + k] * shape[k * READ + b];
    eigenvalue_bounds(product, peaks + first);
  }
  FOR(j, n) width[j] = tube->beta[j] * sqrt(at->local[j].variance + TINY) +
                       tube->linear[j] * sqrt(peaks[j] + TINY) + tube->quadratic[j] * peaks[n + j];
}

/* Row `i` of Tube.at_motion, for a bound of `rows` x `count`, times a vector. */
INLINE double at_motion(const double *pair, const Stage *at, int i, int rows, const double *vector,
                        int count) {
  return dot(pair + i * count, vector, count) +
         at->motion * dot(pair + (rows + i) * count, vector, count);
}

/* Adds one generator's share to the half-widths of the first order along the products' axes. */
INLINE void add_first_order(const Tube *tube, const double *segment, double *widths) {
  FOR(k, CONTINUOUS) widths[k] += fabs(dot(tube->products->to_axes + k * CONTINUOUS, segment, CONTINUOUS));
}

/* A column of Tube.generators times a slope in the parameters, whose rows are `stride` apart. It adds
 * to Tube.first_order. Zero if there is no such generator. */
INLINE int parameter_segment(const Tube *tube, const Stage *at, const Doubt *doubt, const double *slope,
                             int stride, int p, double *segment, double *first_order) {
  const double *generator = tube->generators + p * PARAMETERS;
  if (generator[p] == 0.0) return 0;
  if (p < UNKNOWN) {
    FOR(i, CONTINUOUS) segment[i] = dot(slope + i * stride, generator, UNKNOWN);
    add_first_order(tube, segment, first_order);
    if (tube->band->count) FOR(j, JOINTS) FOR(i, CONTINUOUS)
      segment[i] += slope[i * stride + UNKNOWN + j] * at->force.coupling[j * PARAMETERS + p];
    return 1;
  }
  const int j = p - UNKNOWN;
  FOR(i, CONTINUOUS) segment[i] = slope[i * stride + p] * (j < JOINTS ? doubt->whole[j] : generator[p]);
  add_first_order(tube, segment, first_order);
  if (j < JOINTS) FOR(i, CONTINUOUS) segment[i] = slope[i * stride + p] * doubt->own[j];
  return 1;
}

/* What the parameters' products add along one axis, from that half-width. */
INLINE double beyond_first_order(const Stage *at, const double *ratio, const double *left, int k,
                                 double first_order) {
  return ratio[k] * first_order + left[k] + at->motion * left[CONTINUOUS + k];
}

/* A map of Prior.input_effect, for one input. */
INLINE void mapped_effect(const double *map, const Stage *at, int u, double *out) {
  double effect[CONTINUOUS] = {0};
  FOR(i, CONTINUOUS) FOR(q, QUEUED + 1)
    effect[i] += at->jacobian[i * SIZE + CONTINUOUS + q * INPUTS + u];
  FOR(i, CONTINUOUS) out[i] = dot(map + i * CONTINUOUS, effect, CONTINUOUS);
}

/* tube.largest_changes, from input `k` of those that may act. */
INLINE double largest_change(const Front *front, int k, int u) {
  const int a = k * INPUTS + u, b = (k ? NEXT : 1) * INPUTS + u;
  return fabs(front->sent[b] - front->sent[a]) + front->off[a] + front->off[b];
}

/* The half-widths of the posterior's outputs that a late input adds. */
static void add_late_widths(const Tube *tube, const Stage *at, const double *late, double *width) {
  const double *pieces = tube->system->backup->pieces, period = pieces[0] + pieces[2];
  FOR(j, tube->posterior->outputs) FOR(a, READ) {
    const int column = (int)tube->posterior->columns[j * READ + a] - CONTINUOUS;
    if (column < 0) continue;
    const double slope = sqrt(fabs(at->local[j].gradient_covariance[a * (READ + 1)]));
    width[j] += 2 * tube->beta[j] * slope * late[column % INPUTS] / period;
  }
}

/* What the equations' curvature adds to state `i`, from the products of a box's half-widths. */
INLINE double curved(const Tube *tube, int i, double motion, const double *squares) {
  const double *at_rest = tube->system->graded_curvature + i * SIZE * SIZE;
  const double *growth = at_rest + CONTINUOUS * SIZE * SIZE, *most = tube->curvature + i * SIZE * SIZE;
  double sum = 0.0;
#pragma omp simd reduction(+ : sum)
  FOR(k, SIZE * SIZE) sum += smaller(at_rest[k] + motion * growth[k], most[k]) * squares[k];
  return sum / 2;
}

/* Tube.force_doubt. */
static void doubt_forces(const Tube *tube, const Stage *at, const double *extent, const double *late,
                         Doubt *doubt) {
  const Backup *backup = tube->system->backup;
  const double *lateness = tube->system->period->lateness, jitter = lateness[0] + lateness[1];
  const double share = smaller(EARLY * jitter / (backup->pieces[0] + backup->pieces[2]), 1.0);
  double added[JOINTS] = {0};
  FOR(u, INPUTS) {
    const int j = backup->driven[u];
    added[j] = share * force_rise(tube->band, &at->force, j, late[u] / jitter);
  }
  force_doubt(tube->band, &at->force, extent, added, doubt);
}

/* Sets Tube.error_terms and Step.error, and leaves the tilts alone in `front->carried_shape`. */
static void error_shape(const Tube *tube, const Stage *at, Front *front, const double *metric) {
  const System *system = tube->system;
  const Products *products = tube->products;
  const double *lateness = system->period->lateness;
  double width[OUTPUTS], extent[SIZE], halfway[SIZE], segment[CONTINUOUS], late[INPUTS];
  double first_order[CONTINUOUS] = {0}, uneven[CONTINUOUS] = {0}, *shape = front->error, total = 0.0;
  CLEAR(shape, SQUARE);
  CLEAR(front->carried_shape, SQUARE);
  front->count = 0;
  FOR(u, INPUTS)
    late[u] = lateness[0] * largest_change(front, 0, u) + lateness[1] * largest_change(front, 1, u);
  FOR(a, SIZE) halfway[a] = extent[a] = sqrt(fabs(front->point[a * SIZE + a]));
  FOR(a, SIZE - CONTINUOUS)
    halfway[CONTINUOUS + a] += late[a % INPUTS] / (2 * (lateness[0] + lateness[1]));

  posterior_widths(tube, at, front->point, width);
  add_late_widths(tube, at, late, width);
  FOR(j, tube->posterior->outputs) {
    FOR(i, CONTINUOUS) segment[i] = tube->effect[j * STATES + i] * width[j];
    total += add_segment(front, metric, segment);
  }
  doubt_forces(tube, at, extent, late, &front->doubt);
  FOR(p, PARAMETERS) {
    if (!parameter_segment(tube, at, &front->doubt, at->slope + SIZE, WIDTH, p, segment, first_order)) continue;
    total += add_segment(front, metric, segment);
    if (p >= UNKNOWN && p < UNKNOWN + JOINTS) FOR(i, CONTINUOUS)
      uneven[i] += UNEVEN * fabs(dot(at->slope + i * WIDTH, segment, CONTINUOUS) - segment[i]);
  }
  FOR(k, CONTINUOUS) {
    double length = beyond_first_order(at, products->ratio, products->parameters, k, first_order[k]);
    length += at_motion(products->slopes, at, k, CONTINUOUS, extent, SIZE);
    length += at_motion(products->lateness, at, k, CONTINUOUS, late, INPUTS);
    FOR(i, CONTINUOUS) segment[i] = products->axes[i * CONTINUOUS + k] * length;
    total += add_segment(front, metric, segment);
  }
  FOR(u, INPUTS) {
    mapped_effect(system->to_lateness, at, u, segment);
    FOR(i, CONTINUOUS) segment[i] *= late[u];
    total += add_segment(front, metric, segment);
  }
  double motion = 0.0, squares[SIZE * SIZE];
  FOR(a, SIZE) motion = larger((at->away[a] + extent[a]) * system->motion[a], motion);
  FOR(a, SIZE) FOR(b, SIZE) squares[a * SIZE + b] = extent[a] * extent[b];
  FOR(i, CONTINUOUS) {
    double box = uneven[i] + (i < OUTPUTS ? tube->constant[i] : 0.0);
    box += at_motion(tube->slope_error, at, i, CONTINUOUS, extent, SIZE);
    box += curved(tube, i, motion, squares);
    FOR(u, INPUTS) box += late[u] * dot(tube->late_curvature + (i * INPUTS + u) * SIZE, halfway, SIZE);
    const double length = sqrt(box * box * metric[i * STATES + i] + TINY);
    shape[i * STATES + i] += box * box / length;
    front->box[i] = box;
    total += length;
  }
  double tilts = 0.0;
  FOR(k, products->tilted) {
    double tilted[CONTINUOUS * CONTINUOUS], squared = 0.0;
    image(products->tilts + (int)products->main[k] * CONTINUOUS * SIZE, SIZE, front->point, tilted, CONTINUOUS, SIZE);
    FOR(i, CONTINUOUS) squared += dot(metric + i * STATES, tilted + i * CONTINUOUS, CONTINUOUS);
    const double length = sqrt(fabs(squared) + TINY);
    FOR(i, CONTINUOUS) add_scaled(front->carried_shape + i * STATES, 1.0 / length, tilted + i * CONTINUOUS, CONTINUOUS);
    tilts += length;
  }
  FOR(i, SQUARE) {
    shape[i] = (shape[i] + front->carried_shape[i]) * (total + tilts);
    front->carried_shape[i] *= tilts;
  }
}

static void begin_tube(const System *system, const Start *start, Front *front) {
  double through[INPUTS * INPUTS];
  memset(front, 0, sizeof *front);
  COPY(front->shape, start->noise, SQUARE);
  image(system->tube_gain, STATES, start->observed_noise, through, INPUTS, STATES);
  FOR(i, INPUTS) COPY(front->fed_back + (STATES + i) * SIZE + STATES, through + i * INPUTS, INPUTS);
  COPY(front->sent + INPUTS, start->previous_input, INPUTS);
  COPY(front->sent + 2 * INPUTS, start->state + CONTINUOUS, QUEUED * INPUTS);
}

/* The ellipsoid of points z under the next input, which has feedback unless it is the first. */
static void apply_input(const System *system, Front *front, const double *input, int first) {
  const double *gain = system->tube_gain;
  double *point = front->point, across[INPUTS * STATES];
  FOR(i, STATES) COPY(point + i * SIZE, front->shape + i * STATES, STATES);
  if (!first && system->has_feedback) {
    multiply(gain, front->shape, across, INPUTS, STATES, STATES);
    FOR(u, INPUTS) {
      FOR(i, STATES) point[(STATES + u) * SIZE + i] = point[i * SIZE + STATES + u] = across[u * STATES + i];
      FOR(w, INPUTS) point[(STATES + u) * SIZE + STATES + w] = dot(across + u * STATES, gain + w * STATES, STATES);
    }
    minkowski_add(point, front->fed_back, system->point_metric, SIZE);
  }
  FOR(i, (QUEUED + 1) * INPUTS) front->sent[i] = front->sent[i + INPUTS], front->off[i] = front->off[i + INPUTS];
  FOR(u, INPUTS) {
    front->sent[(QUEUED + 1) * INPUTS + u] = input[u];
    front->off[(QUEUED + 1) * INPUTS + u] = sqrt(fabs(point[(STATES + u) * (SIZE + 1)]));
  }
}

/* One pass of the loop in Tube.steps. */
static void advance_tube(const Tube *tube, const Stage *at, Front *front, const double *input, int first) {
  apply_input(tube->system, front, input, first);
  error_shape(tube, at, front, tube->system->metric);
  if (tube->uses_mean_jacobian) image(at->jacobian, SIZE, front->point, front->shape, STATES, SIZE);
  else image(at->slope, WIDTH, front->point, front->shape, STATES, SIZE);
  front->carried = size_of(front->shape, tube->system->metric, STATES);
  minkowski_add(front->carried_shape, front->shape, tube->system->metric, STATES);
  minkowski_add(front->shape, front->error, tube->system->metric, STATES);
}
