/* descent.py for a quadratic objective, with no allocation. The constants are as there. */
#include <time.h>

enum { CUTS = 4 };
#define PENALTY 1e3
#define SOFT_PENALTY 1e3
#define SMALL_STEP 2e-3
#define TRUSTED_STEP 0.3
#define SMALL_GAIN 1e-3
#define AS_PROMISED 2e-3
#define NEAR 0.03
#define PULL 0.02

typedef struct {
  int64_t rows, hard, soft, iterations, exact;
  const Problem *problem;
  const double *ranges, *margins, *damping, *radius, *on_states, *on_changes, *on_last;
  double *on_inputs, *hessian, *work;
  double *variables, *answer; /* a guess goes in, and the fields of problem.Result come out */
} Program;

typedef struct { double cost; int feasible, near; } Result;

/* What a solve is given, and how far it has got. */
typedef struct {
  const Tube *tube;
  const Start *start;
  const double *targets, *last_target;
  double deadline, allowance;
  int evaluations, needed;
} Task;

static double monotonic(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* Adds value' W value / 2 for `count` values. Only the Hessian's lower triangle is kept. */
INLINE double add_square(const double *weights, int diagonal, const double *value, const double *slope, int count,
                         int v, int used, double *gradient, double *hessian) {
  double cost = 0.0, weighted[count * used];
  int rows[count], kept = 0;
  FOR(i, count) {
    if (weights[diagonal ? i : i * count + i] == 0.0) continue;
    const double pull = diagonal ? weights[i] * value[i] : dot(weights + i * count, value, count);
    double *own = weighted + kept * used;
    cost += pull * value[i] / 2, rows[kept++] = i;
    add_scaled(gradient, pull, slope + i * v, used), CLEAR(own, used);
    if (diagonal) add_scaled(own, weights[i], slope + i * v, used);
    else FOR(k, count) if (weights[i * count + k] != 0.0) add_scaled(own, weights[i * count + k], slope + k * v, used);
  }
  FOR(a, used) FOR(i, kept) {
    const double factor = slope[rows[i] * v + a];
    if (factor != 0.0) add_scaled(hessian + a * v, factor, weighted + i * used, a + 1);
  }
  return cost;
}

/* cost_model.GaussNewton. */
static double quadratic_cost(const Program *o, const Task *task, double *gradient) {
  const Problem *p = o->problem;
  const int v = p->size;
  double cost = 0.0, offset[SIZE], change[INPUTS], change_slope[INPUTS * v];
  CLEAR(gradient, v), CLEAR(o->hessian, (size_t)v * v);
  FOR(t, p->performance) {
    const double *path = p->ahead->path + t * SIZE, *slope = p->ahead->path_slope + (size_t)t * SIZE * v;
    const int used = used_by(p, t);
    FOR(i, SIZE) offset[i] = path[i] - task->targets[t * SIZE + i];
    FOR(u, INPUTS) change[u] = path[STATES + u] - (t ? path[STATES + u - SIZE] : last_input(task->start)[u]);
    COPY(change_slope, slope + STATES * v, INPUTS * v);
    if (t) add_scaled(change_slope, -1.0, slope + (STATES - SIZE) * v, INPUTS * v);
    cost += add_square(o->on_states + t * OUTPUTS, 1, offset, slope, OUTPUTS, v, used, gradient, o->hessian);
    cost += add_square(o->on_inputs + t * INPUTS * INPUTS, 0, offset + STATES, slope + STATES * v, INPUTS, v, used, gradient, o->hessian);
    cost += add_square(o->on_changes + t * INPUTS, 1, change, change_slope, INPUTS, v, used, gradient, o->hessian);
    if (t + 1 < p->performance) continue;
    FOR(i, STATES) offset[i] = path[i] - task->last_target[i];
    cost += add_square(o->on_last, 0, offset, slope, STATES, v, used, gradient, o->hessian);
  }
  return cost;
}

/* The rows of Descent._step. Its variables are the step in shares of the ranges, and both excesses. */
typedef struct {
  const Program *program;
  const double *cut_slopes, *cut_room;
  int cuts;
  double radius;
} Subproblem;

static double worst_row(const void *context, const double *x, double *row) {
  const Subproblem *sub = context;
  const Program *o = sub->program;
  const Problem *p = o->problem;
  const Group *groups = (const Group *)p->groups, *where = 0;
  const int v = p->size;
  double step[v], worst = 0.0;
  int index = 0, cut = -1;
  CLEAR(row, v + 2);
  /* First, or every row would seem broken. */
  if (x[v + 1] < -1e-9) return row[v + 1] = -1.0, -x[v + 1];
  FOR(a, v) step[a] = x[a] * o->ranges[a];
  FOR(g, group_count(p)) {
    const Group *group = groups + g;
    const double excess = x[v + (group->first < o->rows - o->soft)];
    const double swollen = group->swelling ? dot(group->swelling, step, group->used) : 0.0;
    double values[group->count + 1], top = worst;
    FOR(r, group->count) values[r] = p->rows[group->first + r] + o->margins[group->first + r] + p->spreads[group->first + r] * swollen - excess;
    FOR(i, group->width) {
      const double change = dot(group->slope + i * v, step, group->used);
      if (change != 0.0) add_scaled(values, change, group->normals + i * group->count, group->count);
    }
#pragma omp simd reduction(max : top)
    FOR(r, group->count) top = values[r] > top ? values[r] : top;
    if (top > worst) for (worst = top, where = group, index = 0; values[index] != top; index++) continue;
  }
  FOR(c, sub->cuts) {
    const double value = dot(sub->cut_slopes + c * v, step, v) - sub->cut_room[c] - x[v + 1];
    if (value > worst) worst = value, cut = c;
  }
  /* The trust region seldom binds once the rows hold. */
  if (worst <= 1e-9) {
    FOR(a, v) if (fabs(x[a]) > fabs(x[index = a ? index : 0])) index = a;
    return row[index] = copysign(1.0, x[index]), fabs(x[index]) - sub->radius;
  }
  if (cut >= 0) COPY(row, sub->cut_slopes + cut * v, v);
  else slope_of_row(p, where, index, row);
  FOR(a, v) row[a] *= o->ranges[a];
  row[v + (cut >= 0 || where->first < o->rows - o->soft)] = -1.0;
  return worst;
}

static int next_step(const Subproblem *sub, const Task *task, const double *gradient, double *step, double *promised) {
  const Program *o = sub->program;
  const Problem *p = o->problem;
  const int v = p->size, n = v + 2, first = p->shared * INPUTS, last = p->position + FREE;
  double *H = o->work + 2 * n * n, g[n], x[n], curved = 0.0, steep = 0.0, check = 0.0;
  FOR(a, v) {
    curved = larger(o->hessian[a * v + a] * o->ranges[a] * o->ranges[a], curved);
    steep = larger(fabs(gradient[a] * o->ranges[a]), steep), check += gradient[a];
  }
  FOR(r, o->rows) check += p->rows[r];
  if (!isfinite(check + curved)) return 0;
  const double scale = 1.0 / (curved + steep + 1e-12);
  CLEAR(H, n * n), CLEAR(g, n);
  if (FREE && p->safety) {
    const double *held = task->tube->system->backup->held;
    double offset[STATES], slope[STATES * n];
    CLEAR(slope, STATES * n);
    FOR(i, STATES) {
      offset[i] = p->ending[i] - p->ending[STATES + (int)held[i]];
      for (int a = first; a < last; a++) slope[i * n + a] = p->ending_slope[i * v + a] - p->ending_slope[(STATES + (int)held[i]) * v + a];
    }
    add_square(task->tube->system->metric, 0, offset, slope, STATES, n, last, g, H);
  }
  FOR(a, v) {
    FOR(b, a + 1) H[a * n + b] = (PULL * H[a * n + b] + o->hessian[a * v + b] * scale) * o->ranges[a] * o->ranges[b];
    H[a * n + a] += o->damping[a], g[a] = (PULL * g[a] + gradient[a] * scale) * o->ranges[a];
  }
  H[v * n + v] = SOFT_PENALTY, H[n * n - 1] = 1.0, g[v + 1] = PENALTY;
  if (!solve_quadratic(n, H, g, worst_row, sub, x, o->work)) return 0;
  FOR(a, v) step[a] = x[a] * o->ranges[a];
  *promised = x[v + 1];
  return 1;
}

static Result minimise(const Program *o, Task *task, double to_beat) {
  const Problem *p = o->problem;
  const int v = p->size, firm = o->rows - o->soft;
  double x[v], gradient[v], step[v], best_rows[o->hard + 1], cut_slopes[CUTS * v], cut_limits[CUTS], cut_room[CUTS];
  double old_cost = INFINITY, old_violation = INFINITY, best_violation = INFINITY, promised = -1.0, widest = 0.0;
  int converged = 0, cuts = 0;
  Result best = {INFINITY, 0, 1};
  Subproblem sub = {o, cut_slopes, cut_room, 0, *o->radius};
  COPY(x, o->variables, v), CLEAR(step, v);
  for (int left = o->iterations - 1; left >= 0; left--) {
    if (!task->needed && (task->evaluations >= task->allowance || (task->deadline < INFINITY && monotonic() > task->deadline))) break;
    task->evaluations++, task->needed = 0;
    linearise(p, task->tube, task->start, x);
    const double cost = quadratic_cost(o, task, gradient);
    double violation = 0.0, unmet = 0.0;
    int worst = 0, feasible = isfinite(cost), near = 0;
    FOR(r, o->rows) {
      const double aimed = p->rows[r] + o->margins[r];
      if (r < firm && !(aimed <= violation)) violation = aimed, worst = r;
      if (r < o->hard) feasible &= p->rows[r] <= 0.0, near |= r >= p->on_input->count && aimed > -NEAR;
      unmet = larger(aimed, unmet), widest = larger(o->margins[r], widest);
    }
    if (!best.feasible || (feasible && (cost < best.cost || violation < best_violation - AS_PROMISED))) {
      best = (Result){cost, feasible, near}, best_violation = violation;
      COPY(o->variables, x, v), COPY(best_rows, p->rows, o->hard);
      if (p->safety) COPY(o->answer, x + p->position, FREE);
      FOR(t, p->safety) COPY(o->answer + FREE + t * INPUTS, p->tube->path + t * SIZE + STATES, INPUTS);
    }
    if ((converged = o->exact && feasible && violation <= promised + AS_PROMISED && o->hard) || left == 0) break;
    if (left == 1 && best.feasible && !feasible) {
      double share = 1.0;
      FOR(r, o->hard) if (p->rows[r] > 0.0) share = smaller(share, best_rows[r] / (best_rows[r] - p->rows[r] - o->margins[r]));
      FOR(a, v) x[a] = o->variables[a] + share * (x[a] - o->variables[a]);
      continue;
    }
    if (!(cost < old_cost || unmet < old_violation)) {
      sub.radius = 0.0;
      FOR(a, v) step[a] /= 2.0, x[a] -= step[a], sub.radius = larger(fabs(step[a] / o->ranges[a]), sub.radius);
      if (sub.radius < SMALL_STEP) break;
      continue;
    }
    old_cost = cost, old_violation = unmet, sub.cuts = cuts < CUTS ? cuts : CUTS;
    FOR(c, sub.cuts) cut_room[c] = cut_limits[c] - dot(cut_slopes + c * v, x, v);
    if (!next_step(&sub, task, gradient, step, &promised)) break;
    double expected = cost, length = 0.0;
    FOR(a, v) {
      expected += (gradient[a] + dot(o->hessian + a * v, step, a) + o->hessian[a * v + a] * step[a] / 2) * step[a];
      length = larger(fabs(step[a] / o->ranges[a]), length);
    }
    const double target = smaller(best.feasible ? best.cost : INFINITY, to_beat);
    const int trusted = !o->hard && (left == 1 || length < TRUSTED_STEP), settled = feasible && violation <= promised + AS_PROMISED;
    if (trusted || (expected > target - SMALL_GAIN * fabs(cost) - 1e-12 && (settled || (to_beat <= target && target < INFINITY)))) {
      FOR(a, v) o->variables[a] = x[a] + step[a];
      if (trusted) return (Result){expected, 1, 0};
      converged = feasible;
      break;
    }
    if (promised > 0.5 * violation + widest && !best.feasible) break;
    if (violation > NEAR && !o->exact) {
      const Group *group = (const Group *)p->groups;
      double *slope = cut_slopes + cuts % CUTS * v;
      while (group->first + group->count <= worst) group++;
      slope_of_row(p, group, worst - group->first, slope);
      cut_limits[cuts++ % CUTS] = dot(slope, x, v) - violation + NEAR;
    }
    add_scaled(x, 1.0, step, v);
  }
  best.near |= !converged;
  return best;
}
