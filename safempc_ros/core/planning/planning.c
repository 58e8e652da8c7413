/* Values and derivatives of the planning problem. It mirrors linearisation.py and tube.py, and
 * is compiled after posterior.c. Only the solver calls it: the certifier has its own tube. */
#define TINY 1e-20
#define DIFFERENCE 1e-6
#define FOR(i, count) for (int i = 0; i < (count); i++)

/* The signature of CasADi's generated functions. */
typedef int (*PriorFunction)(const double **, double **, long long *, double *, int);

typedef struct { double *path, *path_slope, *closed_loop, *variance, *variance_slope; } Trajectory;
typedef struct { const double *normals, *limits; } Rows;

typedef struct {
  int64_t outputs, states, inputs, safety, performance, shared, free_start, variables;
  int64_t input_rows, state_rows, terminal_rows, with_variance, spills, prior_function;
  const double *prior_matrix, *prior_offset, *curvature, *lateness, *gain, *origin, *features;
  const double *metric, *point_metric, *input_range, *smoothing;
  Rows on_input, on_state, on_terminal;
  const double *start, *noise, *previous_input, *offsets;
  Trajectory tube, ahead;
  double *rows, *row_slope, *locals, *jacobians, *moved, *prior_work;
} Problem;

typedef struct {
  int64_t uses_gradient_covariance, uses_mean_jacobian;
  const double *beta, *constant, *linear, *quadratic, *axes;
} Bound;

/* out (rows x columns) = a (rows x inner) b (inner x columns) */
static inline __attribute__((always_inline)) void multiply(
    const double *a, const double *b, double *restrict out, int rows, int inner, int columns) {
  FOR(i, rows) {
    FOR(j, columns) out[i * columns + j] = 0.0;
    FOR(k, inner) FOR(j, columns) out[i * columns + j] += a[i * inner + k] * b[k * columns + j];
  }
}

/* out (rows x rows) = a shape a' */
static void transform(const double *a, const double *shape, double *out, int rows, int size) {
  FOR(i, rows) {
    double row[size];
    FOR(k, size) {
      double sum = 0.0;
      FOR(l, size) sum += a[i * size + l] * shape[k * size + l];
      row[k] = sum;
    }
    FOR(j, i + 1) {
      double sum = 0.0;
      FOR(k, size) sum += row[k] * a[j * size + k];
      out[i * rows + j] = out[j * rows + i] = sum;
    }
  }
}

static void minkowski_add(double *shape, const double *other, const double *metric, int size) {
  const double a = sqrt(dot(metric, shape, size * size) + TINY);
  const double b = sqrt(dot(metric, other, size * size) + TINY);
  FOR(i, size * size) shape[i] = shape[i] * (1.0 + b / a) + other[i] * (1.0 + a / b);
}

/* sets.eigenvalue_bounds for several forms at once, one in each lane. */
static void eigenvalue_bounds(const Lanes *forms, const double *shape, int d, double *out) {
  Lanes first[d * d], second[d * d], *power = first, *next = second, trace = {0}, last = {0};
  FOR(i, d) FOR(j, d) {
    Lanes sum = {0};
    FOR(k, d) sum += forms[i * d + k] * shape[k * d + j];
    power[i * d + j] = sum;
  }
  FOR(i, d) trace += power[i * d + i];
  FOR(lane, LANES) trace[lane] = fabs(trace[lane]) + TINY;
  const Lanes inverse = 1.0 / trace;
  FOR(i, d * d) power[i] *= inverse;
  FOR(round, 4) {
    FOR(i, d) FOR(j, d) {
      Lanes sum = {0};
      FOR(k, d) sum += power[i * d + k] * power[k * d + j];
      next[i * d + j] = sum;
    }
    Lanes *swap = power;
    power = next, next = swap;
  }
  FOR(i, d) FOR(k, d) last += power[i * d + k] * power[k * d + i];
  FOR(lane, LANES) out[lane] = trace[lane] * sqrt(sqrt(sqrt(sqrt(sqrt(fabs(last[lane]))))));
}

static int local_size(const Posterior *gp) {
  return gp->outputs * (2 + 2 * gp->features + gp->features * gp->features);
}

/* One trajectory and its sensitivities. The safety one keeps its stages for `spreads`. */
static void roll_out(const Problem *p, const Posterior *gp, int is_safety) {
  const int n = p->outputs, s = p->states, m = p->inputs, size = s + m, d = gp->features;
  const int v = p->variables, spread = is_safety || p->with_variance;
  const Trajectory *out = is_safety ? &p->tube : &p->ahead;
  double z[size], slope[size * v], feature[d];
  memset(slope, 0, sizeof slope);
  FOR(i, s) z[i] = p->start[i];
  if (p->free_start) FOR(i, s) z[i] += p->offsets[v - s + i], slope[i * v + v - s + i] = 1.0;

  FOR(t, is_safety ? p->safety : p->performance) {
    const int column = (is_safety || t < p->shared ? t : p->safety + t - p->shared) * m;
    const int slot = is_safety ? t : p->safety;
    double *local = p->locals + slot * local_size(gp);
    double *prior = p->jacobians + 2 * slot * s * size, *jacobian = prior + s * size;
    double *path = out->path + t * size, *path_slope = out->path_slope + (size_t)t * size * v;
    multiply(p->gain, slope, slope + s * v, m, s, v);
    FOR(i, m) {
      z[s + i] = p->origin[s + i] + p->offsets[column + i];
      FOR(k, s) z[s + i] += p->gain[i * s + k] * (z[k] - p->origin[k]);
      slope[(s + i) * v + column + i] += 1.0;
      path[s + i] = z[s + i];
    }
    if (p->prior_function) {
      const double *arguments[] = {z};
      double *results[] = {path, prior};
      ((PriorFunction)(intptr_t)p->prior_function)(arguments, results, 0, p->prior_work, 0);
    } else {
      memcpy(prior, p->prior_matrix, s * size * sizeof(double));
      FOR(i, s) path[i] = p->prior_offset[i] + dot(prior + i * size, z, size);
    }
    FOR(a, d) feature[a] = z[(int)p->features[a]] - p->origin[(int)p->features[a]];
    if (!is_safety && t < p->shared) local = p->locals + t * local_size(gp);
    else posterior(gp, feature, spread, local);

    memcpy(jacobian, prior, s * size * sizeof(double));
    FOR(j, n) {
      path[j] += local[j];
      FOR(a, d) jacobian[j * size + (int)p->features[a]] += local[n + j * d + a];
    }
    if (spread) {
      const double *variance = local + n + n * d, *gradient = variance + n;
      double *rows = out->variance_slope + (size_t)t * n * v;
      memset(rows, 0, n * v * sizeof(double));
      FOR(j, n) {
        out->variance[t * n + j] = variance[j];
        FOR(a, d) FOR(k, v) rows[j * v + k] += gradient[j * d + a] * slope[(int)p->features[a] * v + k];
      }
      FOR(i, s) FOR(k, s) {
        double sum = jacobian[i * size + k];
        FOR(u, m) sum += jacobian[i * size + s + u] * p->gain[u * s + k];
        out->closed_loop[(t * s + i) * s + k] = sum;
      }
    }
    multiply(jacobian, slope, path_slope, s, size, v);
    memcpy(path_slope + s * v, slope + s * v, m * v * sizeof(double));
    memcpy(slope, path_slope, s * v * sizeof(double));
    memcpy(z, path, s * sizeof(double));
  }
}

static double *reach(Rows on, int count, const double *shape, int size, int stride, double *out) {
  FOR(r, count) {
    const double *normal = on.normals + r * size;
    double sum = 0.0;
    FOR(i, size) FOR(k, size) sum += normal[i] * normal[k] * shape[i * stride + k];
    out[r] = sqrt(sum < 0.0 ? 0.0 : sum);
  }
  return out + count;
}

/* Tube.error_terms, summed, for step t. */
static void half_widths(const Problem *p, const Posterior *gp, const Bound *bound, int t,
                        const double *point, const double *variance, double *width) {
  const int n = p->outputs, s = p->states, m = p->inputs, size = s + m, d = gp->features;
  const double *covariance = p->locals + t * local_size(gp) + 2 * n * (1 + d);
  double shape[d * d], peaks[2 * n + LANES], extent[size];
  Lanes forms[d * d];
  FOR(a, d) FOR(b, d) shape[a * d + b] = point[(int)p->features[a] * size + (int)p->features[b]];
  for (int first = 0; first < 2 * n; first += LANES) {
    memset(forms, 0, sizeof forms);
    for (int f = first; f < first + LANES && f < 2 * n; f++) {
      if (f < n && bound->uses_gradient_covariance)
        FOR(i, d * d) forms[i][f - first] = covariance[f * d * d + i];
      else
        FOR(a, d) forms[a * d + a][f - first] = bound->axes[f % n * d + a];
    }
    eigenvalue_bounds(forms, shape, d, peaks + first);
  }
  FOR(i, size) extent[i] = sqrt(point[i * size + i] + TINY);
  FOR(j, n) {
    width[j] = bound->beta[j] * sqrt(variance[j] + TINY) + bound->constant[j] +
               bound->linear[j] * sqrt(peaks[j] + TINY) + bound->quadratic[j] * peaks[n + j];
    if (p->prior_function)
      FOR(a, size) width[j] += 0.5 * extent[a] * dot(p->curvature + (j * size + a) * size, extent, size);
  }
}

/* sets.zonotope_shape of the box, and of the segment along which each late input acts. */
static void error_shape(const Problem *p, int t, const double *width, const double *change,
                        double *shape) {
  const int n = p->outputs, s = p->states, m = p->inputs, size = s + m;
  const double *jacobian = p->jacobians + (2 * t + 1) * s * size;
  double total = 0.0, segment[n];
  memset(shape, 0, s * s * sizeof(double));
  FOR(j, n) {
    const double length = sqrt(width[j] * width[j] * p->metric[j * s + j] + TINY);
    shape[j * s + j] = width[j] * width[j] / length;
    total += length;
  }
  FOR(u, m) {
    double squared = TINY;
    FOR(j, n) {
      segment[j] = 0.0;
      FOR(k, n) segment[j] += p->lateness[j * n + k] * change[u] *
                              (jacobian[k * size + s + u] + (s > n ? jacobian[k * size + n + u] : 0.0));
    }
    FOR(j, n) FOR(k, n) squared += segment[j] * p->metric[j * s + k] * segment[k];
    const double length = sqrt(squared);
    FOR(j, n) FOR(k, n) shape[j * s + k] += segment[j] * segment[k] / length;
    total += length;
  }
  FOR(i, s * s) shape[i] *= total;
}

/* The tube's reach along every row, after a small step in variable `moved` unless it is -1. */
static void spreads(const Problem *p, const Posterior *gp, const Bound *bound, int moved,
                    double *out) {
  const int n = p->outputs, s = p->states, m = p->inputs, size = s + m, v = p->variables;
  const double h = moved < 0 ? 0.0 : DIFFERENCE;
  double lift[size * s], point[size * size], fed_back[size * size], shape[s * s], box[s * s];
  double through[m * m], before[m], reach_before[m], change[m], variance[n], width[n];
  if (moved < 0) moved = 0;
  memset(lift, 0, sizeof lift), memset(point, 0, sizeof point);
  memset(fed_back, 0, sizeof fed_back);
  FOR(i, s) lift[i * s + i] = 1.0;
  memcpy(lift + s * s, p->gain, m * s * sizeof(double));
  transform(p->gain, p->noise, through, m, s);
  FOR(i, m) FOR(k, m) fed_back[(s + i) * size + s + k] = through[i * m + k];
  FOR(i, s) FOR(k, s) point[i * size + k] = p->noise[i * s + k];
  FOR(u, m) before[u] = p->previous_input[u], reach_before[u] = 0.0;

  FOR(t, p->safety) {
    if (t > 0) {
      transform(lift, shape, point, size, s);
      minkowski_add(point, fed_back, p->point_metric, size);
    }
    FOR(u, m) {
      const int at = t * size + s + u;
      const double input = p->tube.path[at] + h * p->tube.path_slope[at * v + moved];
      const double spread = sqrt(fabs(point[(s + u) * size + s + u])), gap = input - before[u];
      change[u] = p->spills ? p->input_range[u]
                            : sqrt(gap * gap + p->smoothing[u] * p->smoothing[u]) + spread + reach_before[u];
      before[u] = input, reach_before[u] = spread;
    }
    FOR(j, n) variance[j] = fabs(p->tube.variance[t * n + j] +
                                 h * p->tube.variance_slope[(t * n + j) * v + moved]);
    half_widths(p, gp, bound, t, point, variance, width);
    error_shape(p, t, width, change, box);
    transform(p->jacobians + (2 * t + bound->uses_mean_jacobian) * s * size, point, shape, s, size);
    minkowski_add(shape, box, p->metric, s);
    out = reach(p->on_input, p->input_rows, point + s * size + s, m, size, out);
    out = reach(p->on_state, p->state_rows, shape, s, s, out);
  }
  reach(p->on_terminal, p->terminal_rows, shape, s, s, out);
}

/* Appends the rows of a polytope at `size` coordinates of a path, from index `at`. */
static int add_rows(const Problem *p, int row, Rows on, int count, const Trajectory *from, int at,
                    int size) {
  const int v = p->variables;
  FOR(r, count) p->rows[row + r] = dot(on.normals + r * size, from->path + at, size) - on.limits[r];
  multiply(on.normals, from->path_slope + (size_t)at * v, p->row_slope + (size_t)row * v, count, size, v);
  return row + count;
}

void linearise(const Problem *p, const Posterior *gp, const Bound *bound) {
  const int s = p->states, m = p->inputs, size = s + m, v = p->variables;
  int row = 0;
  if (p->safety) {
    roll_out(p, gp, 1);
    FOR(t, p->safety) {
      row = add_rows(p, row, p->on_input, p->input_rows, &p->tube, t * size + s, m);
      row = add_rows(p, row, p->on_state, p->state_rows, &p->tube, t * size, s);
    }
    row = add_rows(p, row, p->on_terminal, p->terminal_rows, &p->tube, (p->safety - 1) * size, s);
    double *base = p->moved + row;
    spreads(p, gp, bound, -1, base);
    FOR(r, row) p->rows[r] += base[r];
    FOR(j, v) {
      if (j >= p->safety * m && !(p->free_start && j >= v - s)) continue;
      spreads(p, gp, bound, j, p->moved);
      FOR(r, row) p->row_slope[r * v + j] += (p->moved[r] - base[r]) / DIFFERENCE;
    }
  }
  roll_out(p, gp, 0);
  for (int t = p->shared; t < p->performance; t++)
    row = add_rows(p, row, p->on_input, p->input_rows, &p->ahead, t * size + s, m);
}
