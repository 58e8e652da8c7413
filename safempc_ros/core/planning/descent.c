/* descent.py for a quadratic objective, in one call and with no allocation. */
#include <time.h>

typedef struct {
  int64_t rows, iterations, cuts;
  const double *ranges, *margins, *damping, *weights;
  const double *tuning; /* penalty, small step, small gain, cut above */
  const double *target, *limits; /* limits: cost to beat, deadline, evaluations allowed and done */
  double *variables, *best, *answer, *outcome; /* outcome: cost, feasible, bound by a row, evaluations */
  double *hessian, *matrix, *work;
} Descent;

static double monotonic(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* cost_model.GaussNewton. The Hessian's rows are one longer, for the slack. */
static double quadratic_cost(const Problem *p, const Descent *o, double *gradient, double *hessian) {
  const int size = p->states + p->inputs, v = p->variables;
  double cost = 0.0, offset[size], weighted[v];
  memset(gradient, 0, v * sizeof(double));
  memset(hessian, 0, (size_t)v * (v + 1) * sizeof(double));
  FOR(t, p->performance) {
    const double *slope = p->ahead.path_slope + (size_t)t * size * v;
    /* Later variables do not move this step. */
    const int used = (t < p->shared ? t + 1 : p->safety + t + 1 - p->shared) * p->inputs;
    FOR(i, size) offset[i] = p->ahead.path[t * size + i] - o->target[i];
    FOR(i, size) {
      const double *weights = o->weights + (t * size + i) * size, *row = slope + i * v;
      if (weights[i] == 0.0) continue;
      const double pull = dot(weights, offset, size);
      cost += pull * offset[i] / 2.0;
      FOR(a, used) gradient[a] += pull * row[a], weighted[a] = 0.0;
      FOR(k, size) if (weights[k] != 0.0) FOR(a, used) weighted[a] += weights[k] * slope[k * v + a];
      FOR(a, used) FOR(b, used) hessian[a * (v + 1) + b] += row[a] * weighted[b];
    }
  }
  return cost;
}

/* Descent._step. The matrix holds the rows, the cuts, and then the bounds, which never change. */
static int next_step(const Problem *p, const Descent *o, const double *gradient, const double *cut_limits,
                     double radius, double *step, double *slack) {
  const int v = p->variables, n = v + 1, rows = o->rows, count = rows + o->cuts + 2 * v + 1;
  double *H = o->work + 2 * n * n, g[n], limit[count], x[n], scaled[v], curved = 0.0, steep = 0.0;
  FOR(a, v) {
    curved = fmax(curved, o->hessian[a * n + a] * o->ranges[a] * o->ranges[a]);
    steep = fmax(steep, fabs(gradient[a] * o->ranges[a]));
    scaled[a] = o->variables[a] / o->ranges[a];
  }
  const double scale = 1.0 / (curved + steep + 1e-12);
  double check = 0.0;
  FOR(a, v) {
    FOR(b, v) H[a * n + b] = o->hessian[a * n + b] * o->ranges[a] * o->ranges[b] * scale;
    H[a * n + a] += o->damping[a];
    H[v * n + a] = 0.0;
    check += g[a] = gradient[a] * o->ranges[a] * scale;
  }
  H[v * n + v] = 1.0, g[v] = o->tuning[0];
  FOR(r, rows) {
    FOR(a, v) o->matrix[(size_t)r * n + a] = p->row_slope[(size_t)r * v + a] * o->ranges[a];
    check += limit[r] = -p->rows[r] - o->margins[r];
  }
  FOR(c, o->cuts) limit[rows + c] = cut_limits[c] - dot(o->matrix + (size_t)(rows + c) * n, scaled, v);
  FOR(a, 2 * v) limit[rows + o->cuts + a] = radius;
  limit[count - 1] = 0.0;
  if (!isfinite(check) || !solve_quadratic(n, count, H, g, o->matrix, limit, x, o->work)) return 0;
  FOR(a, v) step[a] = x[a] * o->ranges[a];
  *slack = x[v];
  return 1;
}

void minimise(const Problem *p, const Posterior *gp, const Bound *bound, const Descent *o) {
  const int v = p->variables, n = v + 1, rows = o->rows, s = p->states, m = p->inputs;
  const double small_step = o->tuning[1], small_gain = o->tuning[2], cut_above = o->tuning[3];
  const double to_beat = o->limits[0];
  double *x = o->variables, gradient[v], step[v], best_rows[rows], cut_limits[o->cuts];
  double best_cost = INFINITY, old_cost = INFINITY, old_violation = INFINITY, radius = 1.0, slack;
  int found = 0, bound_by_row = 1, converged = 0, cuts = 0, done = o->limits[3];
  memcpy(o->best, x, v * sizeof(double));
  FOR(a, v) step[a] = 0.0;
  FOR(c, o->cuts) cut_limits[c] = 1e30, memset(o->matrix + (size_t)(rows + c) * n, 0, v * sizeof(double));

  for (int left = o->iterations - 1; left >= 0; left--) {
    if (done >= o->limits[2] || (done && monotonic() > o->limits[1])) break;
    done++;
    linearise(p, gp, bound);
    const double cost = quadratic_cost(p, o, gradient, o->hessian);
    int worst = 0, feasible = 1, near = 0;
    FOR(r, rows) {
      if (p->rows[r] + o->margins[r] > p->rows[worst] + o->margins[worst]) worst = r;
      if (o->margins[r] > 0.0 && !(p->rows[r] <= 0.0)) feasible = 0;
      if (o->margins[r] > 0.0 && r >= p->input_rows && p->rows[r] > -cut_above) near = 1;
    }
    const double violation = fmax(p->rows[worst] + o->margins[worst], 0.0);
    if (!found || (feasible && cost < best_cost)) {
      found = feasible, best_cost = cost, bound_by_row = near;
      memcpy(o->best, x, v * sizeof(double));
      memcpy(best_rows, p->rows, rows * sizeof(double));
      FOR(t, p->safety) FOR(u, m) o->answer[t * m + u] = p->tube.path[t * (s + m) + s + u];
    }
    if (left == 0) break;
    if (left == 1 && found && !feasible) {
      double share = 1.0;
      FOR(r, rows) if (o->margins[r] > 0.0 && p->rows[r] > 0.0)
        share = fmin(share, best_rows[r] / (best_rows[r] - p->rows[r] - o->margins[r]));
      FOR(a, v) x[a] = o->best[a] + share * (x[a] - o->best[a]);
      continue;
    }
    if (!(cost < old_cost || violation < old_violation)) {
      radius = 0.0;
      FOR(a, v) step[a] /= 2.0, x[a] -= step[a], radius = fmax(radius, fabs(step[a] / o->ranges[a]));
      if (radius < small_step) break;
      continue;
    }
    old_cost = cost, old_violation = violation;
    if (!next_step(p, o, gradient, cut_limits, radius, step, &slack)) break;
    double expected = cost;
    FOR(a, v) expected += (gradient[a] + dot(o->hessian + a * n, step, v) / 2.0) * step[a];
    const double target = fmin(found ? best_cost : INFINITY, to_beat);
    if (expected > target - small_gain * fabs(cost) - 1e-12 && (feasible || to_beat <= target)) {
      converged = feasible;
      if (!found) FOR(a, v) o->best[a] = x[a] + step[a];
      break;
    }
    if (slack > 0.5 * violation && !found) break;
    if (violation > cut_above) {
      const int c = cuts++ % o->cuts;
      FOR(a, v) o->matrix[(size_t)(rows + c) * n + a] = p->row_slope[(size_t)worst * v + a] * o->ranges[a];
      cut_limits[c] = dot(p->row_slope + (size_t)worst * v, x, v) - violation + cut_above;
    }
    FOR(a, v) x[a] += step[a];
  }
  o->outcome[0] = best_cost, o->outcome[1] = found, o->outcome[2] = bound_by_row || !converged, o->outcome[3] = done;
}
