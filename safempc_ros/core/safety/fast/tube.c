/* tube.py and certifier.py in C. The sizes in capitals are defined for each plant. */
#define SIZE (STATES + INPUTS)
#define WIDTH (SIZE + PARAMETERS)
#define PAIR (CONTINUOUS + INPUTS)
#define ARGUMENTS (PAIR + PARAMETERS)
#define QUEUED ((STATES - CONTINUOUS) / INPUTS)
#define REST (OUTPUTS + INPUTS)
#define SQUARE (STATES * STATES)

/* The functions of dynamics.c. */
typedef void (*Rate)(const double *at, double *value, double *slope);
typedef void (*Flow)(double *at, double duration, int substeps);
typedef void (*Step)(const double *pieces, const double *z, const double *p, double *next, double *slope);

/* The typical plant and its backup policy. */
typedef struct {
  int64_t rate, flow, step, input_rows;
  const double *pieces, *middle, *held, *free, *home, *dependent, *gain;
  const double *input_normals, *input_limits, *input_lower, *input_upper;
} Backup;

typedef struct {
  int64_t state_rows, terminal_rows, has_feedback;
  const Backup *backup;
  const double *tube_gain, *origin, *motion, *metric, *point_metric, *to_lateness, *lateness;
  const double *state_normals, *state_limits, *terminal_normals, *terminal_limits;
} System;

typedef struct {
  int64_t rate, step, tilted, uses_gradient_covariance, uses_mean_jacobian;
  const System *system;
  const Posterior *posterior;
  const double *beta, *constant, *linear, *quadratic, *axes, *parameters, *generators;
  const double *effect, *tilts, *slope_errors, *curvature, *late_curvature;
} Tube;

typedef struct {
  double state[STATES], noise[SQUARE], previous_input[INPUTS], observed_noise[SQUARE];
} Start;

typedef struct {
  double motion, following[STATES], jacobian[STATES * SIZE], slope[STATES * WIDTH]; /* slope: the equations' */
  Local local[OUTPUTS];
} Stage;

/* A tube on its way: the ellipsoids of s and of z, and the inputs that may still act late. */
typedef struct {
  double shape[SQUARE], point[SIZE * SIZE], fed_back[SIZE * SIZE];
  double sent[(QUEUED + 2) * INPUTS], off[(QUEUED + 2) * INPUTS];
  double carried, late[INPUTS]; /* sizes, for the solver: of the old error, and per unit of lateness */
} Front;

static int rest_at(const Backup *backup, const double *position, double *rest, double *tangent);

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

/* Adds a segment of continuous states to sets.zonotope_shape's sums, and returns its length. */
INLINE double add_segment(double *shape, const double *metric, const double *segment) {
  const double length = length_of(segment, metric), inverse = 1.0 / length;
  FOR(i, CONTINUOUS) add_scaled(shape + i * STATES, segment[i] * inverse, segment, CONTINUOUS);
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

static void stage(const Tube *tube, const double *z, int spread, Stage *out) {
  const Posterior *gp = tube->posterior;
  ((Step)tube->step)(tube->system->backup->pieces, z, tube->parameters, out->following, out->slope);
  posterior(gp, z, spread, out->local);
  out->motion = 0.0;
  FOR(a, SIZE) out->motion = larger(fabs((z[a] - tube->system->origin[a]) * tube->system->motion[a]), out->motion);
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

/* Tube.error_shape of Tube.error_terms. */
static void error_shape(const Tube *tube, const Stage *at, Front *front, double *shape) {
  const System *system = tube->system;
  double width[OUTPUTS], extent[SIZE], segment[CONTINUOUS], late[INPUTS] = {0}, total = 0.0;
  CLEAR(shape, SQUARE);
  posterior_widths(tube, at, front->point, width);
  FOR(j, tube->posterior->outputs) {
    FOR(i, CONTINUOUS) segment[i] = tube->effect[j * STATES + i] * width[j];
    total += add_segment(shape, system->metric, segment);
  }
  FOR(a, SIZE) extent[a] = sqrt(fabs(front->point[a * SIZE + a]));
  FOR(u, INPUTS) FOR(k, QUEUED ? 2 : 1) {
    const int a = k * INPUTS + u, b = a + INPUTS;
    late[u] += system->lateness[k] * (fabs(front->sent[b] - front->sent[a]) + front->off[a] + front->off[b]);
  }
  FOR(i, CONTINUOUS) {
    double box = (i < OUTPUTS ? tube->constant[i] : 0.0) + dot(tube->slope_errors + i * SIZE, extent, SIZE) +
                 at->motion * dot(tube->slope_errors + (CONTINUOUS + i) * SIZE, extent, SIZE);
    FOR(a, SIZE) box += extent[a] * dot(tube->curvature + (i * SIZE + a) * SIZE, extent, SIZE) / 2;
    FOR(u, INPUTS) box += late[u] * dot(tube->late_curvature + (i * INPUTS + u) * INPUTS, late, INPUTS);
    const double length = sqrt(box * box * system->metric[i * STATES + i] + TINY);
    shape[i * STATES + i] += box * box / length, total += length;
  }
  FOR(p, PARAMETERS) {
    FOR(i, CONTINUOUS) segment[i] = dot(at->slope + i * WIDTH + SIZE, tube->generators + p * PARAMETERS, PARAMETERS);
    total += add_segment(shape, system->metric, segment);
  }
  FOR(u, INPUTS) {
    double effect[CONTINUOUS] = {0};
    FOR(i, CONTINUOUS) FOR(q, QUEUED + 1) effect[i] += at->jacobian[i * SIZE + CONTINUOUS + q * INPUTS + u];
    FOR(i, CONTINUOUS) segment[i] = dot(system->to_lateness + i * CONTINUOUS, effect, CONTINUOUS);
    front->late[u] = length_of(segment, system->metric);
    FOR(i, CONTINUOUS) segment[i] *= late[u];
    total += add_segment(shape, system->metric, segment);
  }
  FOR(p, tube->tilted) {
    double tilted[CONTINUOUS * CONTINUOUS], squared = 0.0;
    image(tube->tilts + p * CONTINUOUS * SIZE, SIZE, front->point, tilted, CONTINUOUS, SIZE);
    FOR(i, CONTINUOUS) squared += dot(system->metric + i * STATES, tilted + i * CONTINUOUS, CONTINUOUS);
    const double length = sqrt(fabs(squared) + TINY);
    FOR(i, CONTINUOUS) add_scaled(shape + i * STATES, 1.0 / length, tilted + i * CONTINUOUS, CONTINUOUS);
    total += length;
  }
  FOR(i, SQUARE) shape[i] *= total;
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

/* One pass of the loop in Tube.shapes. */
static void advance_tube(const Tube *tube, const Stage *at, Front *front, const double *input, int first) {
  double error[SQUARE];
  apply_input(tube->system, front, input, first);
  error_shape(tube, at, front, error);
  if (tube->uses_mean_jacobian) image(at->jacobian, SIZE, front->point, front->shape, STATES, SIZE);
  else image(at->slope, WIDTH, front->point, front->shape, STATES, SIZE);
  front->carried = size_of(front->shape, tube->system->metric, STATES);
  minkowski_add(front->shape, error, tube->system->metric, STATES);
}

/* Polytope.excess and Polytope.spread. `normals` has one column per row, so that rows run in
 * parallel. They concern `width` coordinates, of which the first `size` have the ellipsoid. */
INLINE void measure_rows(const double *normals, const double *limits, int count, const double *centre,
                         int width, const double *shape, int size, int stride,
                         double *restrict excess, double *restrict spread) {
  FOR(r, count) excess[r] = -limits[r];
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
  }
}

INLINE int inside(const double *normals, const double *limits, int count, const double *centre,
                  int width, const double *shape, int size, int stride) {
  double excess[count], spread[count];
  int holds = 1;
  measure_rows(normals, limits, count, centre, width, shape, size, stride, excess, spread);
  FOR(r, count) holds &= excess[r] + spread[r] <= 0.0 && excess[r] > -INFINITY;
  return holds;
}

/* `given` is the rest point's position, then the inputs. `plan` gets the rest point, and then per
 * step a centre, its shape and the input's shape. Nonzero if the plan is certified. */
int certify(const Tube *tube, const Start *start, const double *given, int steps, double *plan) {
  const System *system = tube->system;
  const Backup *backup = system->backup;
  double z[SIZE], last[STATES + REST], *out = plan + REST;
  Front front;
  Stage at;
  if (!rest_at(backup, given, plan, 0)) return 0;
  begin_tube(system, start, &front);
  COPY(z, start->state, STATES);
  for (int t = 0;; t++, out += STATES + SQUARE + INPUTS * INPUTS) {
    COPY(out, z, STATES), COPY(out + STATES, front.shape, SQUARE);
    if (t == steps) break;
    double *spread = out + STATES + SQUARE;
    COPY(z + STATES, given + FREE + t * INPUTS, INPUTS);
    stage(tube, z, 1, &at);
    advance_tube(tube, &at, &front, z + STATES, t == 0);
    FOR(u, INPUTS) COPY(spread + u * INPUTS, front.point + (STATES + u) * SIZE + STATES, INPUTS);
    if (!inside(backup->input_normals, backup->input_limits, backup->input_rows, z + STATES, INPUTS, spread, INPUTS, INPUTS)) return 0;
    COPY(z, at.following, STATES);
    if (!inside(system->state_normals, system->state_limits, system->state_rows, z, OUTPUTS, front.shape, OUTPUTS, STATES)) return 0;
  }
  COPY(last, z, STATES), COPY(last + STATES, plan, REST);
  return inside(system->terminal_normals, system->terminal_limits, system->terminal_rows, last, STATES + REST, front.shape, STATES, STATES);
}
