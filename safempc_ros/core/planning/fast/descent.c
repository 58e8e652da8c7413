/* subproblem.py and descent.minimise_quadratic, with no allocation. The constants are as there. */
#include <time.h>

#define PENALTY 1e3
#define YIELDING 60.0
#define PULL 0.02
#define SMOOTH 10.0
#define SOFTNESS 0.3
#define SMALL_STEP 2e-3
#define TRUSTED_STEP 0.3
#define LONGEST_STEP 3.0
#define SMALL_GAIN 1e-3
#define AS_PROMISED 2e-3
#define ASTRAY 0.5
#define STIFFENING 4.0
#define FAR_OUT 0.2
#define DIVERGING 2.0
#define NEAR 0.03
#define ROUGH_STEP 0.1
#define SETTLED 1e-8

typedef struct {
  int64_t rows, hard, soft, iterations;
  const Problem *problem;
  const double *ranges, *margins, *damping, *reserves, *on_states, *on_changes, *on_last;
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
    add_scaled(gradient, pull, slope + i * v, used);
    FOR(a, used) own[a] = 0.0;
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

/* The rows of Subproblem.solve. Its variables are the step in shares of the ranges, how much the
 * rows give, and their excess. */
static double worst_row(const void *context, const double *x, double *row) {
  const Program *o = context;
  const Problem *p = o->problem;
  const Group *groups = (const Group *)p->groups, *where = 0;
  const int v = p->size, firm = o->rows - o->soft;
  double step[v], worst = 1e-9;
  int index = 0;
  CLEAR(row, v + 2);
  /* First, or every row would seem broken. */
  if (x[v + 1] < -1e-9) return row[v + 1] = -1.0, -x[v + 1];
  if (x[v] > 1.0 + 1e-9 && o->hard) return row[v] = 1.0, x[v] - 1.0;
  FOR(a, v) step[a] = x[a] * o->ranges[a];
  FOR(g, group_count(p)) {
    const Group *group = groups + g;
    const int first = group->first;
    const double given = first < firm ? x[v + 1] : SOFTNESS * x[v], kept = 1.0 - x[v];
    const double swollen = group->swelling ? dot(group->swelling, step, group->used) : 0.0;
    double values[group->count + 1], top = worst;
    FOR(r, group->count)
      values[r] = p->rows[first + r] + o->margins[first + r] + o->reserves[first + r] * kept + p->spreads[first + r] * swollen - given;
    FOR(i, group->width) {
      const double change = dot(group->slope + i * v, step, group->used);
      if (change != 0.0) add_scaled(values, change, group->normals + i * group->count, group->count);
    }
#pragma omp simd reduction(max : top)
    FOR(r, group->count) top = values[r] > top ? values[r] : top;
    if (top > worst) for (worst = top, where = group, index = 0; values[index] != top; index++) continue;
  }
  /* The trust region seldom binds once the rows hold. */
  if (!where) {
    FOR(a, v) if (fabs(x[a]) > fabs(x[index])) index = a;
    return row[index] = copysign(1.0, x[index]), fabs(x[index]) - LONGEST_STEP;
  }
  slope_of_row(p, where, index, row);
  FOR(a, v) row[a] *= o->ranges[a];
  if (where->first < firm) row[v] = -o->reserves[where->first + index], row[v + 1] = -1.0;
  else row[v] = -o->reserves[where->first + index] - SOFTNESS;
  return worst;
}

static int next_step(const Program *o, const Task *task, const double *gradient, double stiffness, double *step,
                     double *excess, double *price) {
  const Problem *p = o->problem;
  const int v = p->size, n = v + 2, first = p->shared * INPUTS, last = p->position + FREE;
  double *H = o->work + 2 * n * n, g[n], x[n], curved = 0.0, check = 0.0;
  FOR(a, v) curved = larger(o->hessian[a * v + a] * o->ranges[a] * o->ranges[a], curved), check += gradient[a];
  if (!isfinite(check + curved)) return 0;
  const double scale = 1.0 / (curved + 1e-12);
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
    double weights[INPUTS], moves[INPUTS * n];
    CLEAR(moves, INPUTS * n);
    FOR(u, INPUTS) weights[u] = SMOOTH / (p->input_range[u] * p->input_range[u]);
    for (int at = SIZE + STATES; at < p->safety * SIZE; at += SIZE) {
      FOR(u, INPUTS) {
        offset[u] = p->tube->path[at + u] - p->tube->path[at + u - SIZE];
        for (int a = first; a < last; a++) moves[u * n + a] = p->tube->path_slope[(at + u) * v + a] - p->tube->path_slope[(at + u - SIZE) * v + a];
      }
      add_square(weights, 1, offset, moves, INPUTS, n, last, g, H);
    }
  }
  FOR(a, v) {
    FOR(b, a + 1) H[a * n + b] = (PULL * H[a * n + b] + o->hessian[a * v + b] * scale) * o->ranges[a] * o->ranges[b];
    H[a * n + a] += o->damping[a] + stiffness, g[a] = (PULL * g[a] + gradient[a] * scale) * o->ranges[a];
  }
  H[v * n + v] = YIELDING, H[n * n - 1] = 1.0, g[v + 1] = PENALTY;
  if (!solve_quadratic(n, H, g, worst_row, o, x, o->work)) return 0;
  FOR(a, v) step[a] = x[a] * o->ranges[a];
  *excess = larger(x[v + 1], 0.0), *price = YIELDING * x[v] * x[v] / 2 / scale;
  return 1;
}

/* descent._secant, towards the rows as they are now. */
static double secant(const Program *o, const double *inside) {
  const double *outside = o->problem->rows;
  double share = INFINITY;
  FOR(r, o->hard) {
    if (!(outside[r] > 0.0)) continue;
    const double level = larger(-o->margins[r] - o->reserves[r], (inside[r] - o->margins[r]) / 2);
    share = smaller(share, (level - inside[r]) / (outside[r] - inside[r]));
  }
  return larger(share, 0.0);
}

static Result minimise(const Program *o, Task *task, double to_beat, double astray) {
  const Problem *p = o->problem;
  const int v = p->size;
  double x[v], gradient[v], step[v], old_cost = INFINITY, old_unmet = astray, promised = -1.0, price = 0.0, stiffness = 0.0, costly = 0.0;
  double best_rows[o->hard + 1], old_violation = INFINITY;
  Result best = {INFINITY, 0, 1};
  COPY(x, o->variables, v), CLEAR(step, v);
  for (int left = o->iterations - 1; left >= 0; left--) {
    if (!task->needed && (task->evaluations >= task->allowance || (task->deadline < INFINITY && monotonic() > task->deadline))) break;
    task->evaluations++, task->needed = 0;
    linearise(p, task->tube, task->start, x);
    const double cost = quadratic_cost(o, task, gradient);
    double violation = 0.0, check = cost;
    int feasible = 1, near = stiffness > 0.0 || (costly > ROUGH_STEP && cost > SETTLED);
    FOR(r, o->hard) {
      const double aimed = p->rows[r] + o->margins[r];
      violation = larger(violation, aimed), check += aimed, feasible &= p->rows[r] <= 0.0;
      near |= r >= p->on_input->count && aimed + o->reserves[r] > -NEAR;
    }
    double unmet = -INFINITY;
    if (!o->hard) FOR(r, o->rows) unmet = larger(unmet, p->rows[r]);
    if (!(isfinite(check) && (o->hard || (cost < 2 * old_cost && unmet < larger(old_unmet, ASTRAY))))) {
      if (left == o->iterations - 1) break;
      FOR(a, v) step[a] /= 2.0, x[a] -= step[a];
      continue;
    }
    best.near |= !feasible;
    if (feasible) {
      best = (Result){cost + price, 1, near}, COPY(o->variables, x, v);
      COPY(best_rows, p->rows, o->hard);
      if (p->safety) COPY(o->answer, x + p->position, FREE);
      FOR(t, p->safety) COPY(o->answer + FREE + t * INPUTS, p->tube->path + t * SIZE + STATES, INPUTS);
    }
    if (o->hard && ((feasible && violation <= promised + AS_PROMISED) || !left)) break;
    if (o->hard && promised >= 0.0 && violation > promised + AS_PROMISED) stiffness = larger(STIFFENING * stiffness, 1.0);
    if (best.feasible && !feasible && (violation > FAR_OUT || left == 1)) {
      const double share = secant(o, best_rows);
      FOR(a, v) x[a] = o->variables[a] + share * (x[a] - o->variables[a]);
      promised = -1.0;
      continue;
    }
    if (old_violation > FAR_OUT && violation > DIVERGING * old_violation) break;
    old_violation = violation;
    if (!next_step(o, task, gradient, stiffness, step, &promised, &price)) break;
    double expected = cost + price, length = 0.0;
    costly = 0.0;
    FOR(a, v) {
      expected += (gradient[a] + dot(o->hessian + a * v, step, a) + o->hessian[a * v + a] * step[a] / 2) * step[a];
      length = larger(length, fabs(step[a] / o->ranges[a]));
      if (o->hessian[a * v + a] > 0.0) costly = larger(costly, fabs(step[a] / o->ranges[a]));
    }
    const int last = !o->hard && (!left || length < TRUSTED_STEP);
    old_cost = cost + 1e-12, old_unmet = unmet, add_scaled(x, last ? smaller(TRUSTED_STEP / (length + 1e-300), 1.0) : 1.0, step, v);
    if (last) return COPY(o->variables, x, v), (Result){expected, 1, 0};
    if (feasible && violation <= promised + AS_PROMISED && costly < SMALL_STEP / 10)
      return COPY(o->variables, x, v), (Result){cost + price, 1, near};
    if (expected > (1 - SMALL_GAIN) * to_beat) return best.feasible = 0, best;
    if (promised > 0.5 * violation + o->margins[o->hard ? o->hard - 1 : 0] && !best.feasible) break;
  }
  return best;
}
