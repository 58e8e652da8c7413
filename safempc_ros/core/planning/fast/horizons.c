/* horizons.py and SqpSolver.solve, for a quadratic objective. */
enum { BLOCKS = 4 };
#define FIRST_INPUT_MARGIN 1e-7
#define TIE 1e-6

typedef struct {
  int64_t count, stages, single;
  const double *exhaustive_above;
  const Program *leading; /* or null */
  const double *programs; /* their addresses, shortest first */
  double *given; /* the start, the targets, the warm start, the deadline and the allowance */
  double *found; /* the warm start, the steps or 0, the cost, the evaluations and the answer */
} Solver;

typedef struct { double *safety, *ahead, *position, *cursor; } Warm;

/* Layout.guess if `loading`, else Layout.store. */
static void exchange(const Program *o, Warm warm, int loading) {
  const Problem *p = o->problem;
  const int shared = p->shared * INPUTS, sizes[] = {shared, p->blocks * INPUTS, p->safety ? FREE : 0, p->size - p->branch};
  double *parts[] = {warm.ahead, warm.safety, warm.position, warm.ahead + shared}, *at = o->variables;
  FOR(k, 4) loading ? COPY(at, parts[k], sizes[k]) : COPY(parts[k], at, sizes[k]), at += sizes[k];
}

static int search_horizons(const Solver *solver, Task *task, Warm warm, Result *best) {
  const Program *const *programs = (const Program *const *)solver->programs;
  const int count = solver->count, first = warm.cursor[0];
  int holder = 0, turn = warm.cursor[1];
  FOR(k, count) {
    holder = k <= first ? first - k : k;
    exchange(programs[holder], warm, 1);
    if ((*best = minimise(programs[holder], task, INFINITY, INFINITY)).feasible) break;
  }
  if (!best->feasible) return -1;
  exchange(programs[holder], warm, 0);
  int next = holder;
  const int exhaustive = best->cost > *solver->exhaustive_above;
  if (best->near && best->cost > SETTLED && (holder == first || exhaustive || (turn < 0 && first == count - 1))) {
    const int all = exhaustive || turn < 0, defender = holder, spare = count > 4 ? count - 3 : 1;
    const int chosen = all ? 0 : (holder + count + (turn % 3 == 0 ? 1 : turn % 3 == 1 ? -1 : 2 + turn / 3 % spare)) % count;
    for (int other = count - 1; other >= 0 && best->cost > SETTLED; other--) {
      if (other == defender || !(all || other == chosen)) continue;
      exchange(programs[other], warm, 1);
      const Result result = minimise(programs[other], task, best->cost, INFINITY);
      if (result.feasible && result.cost < (1 - TIE) * best->cost) *best = result, exchange(programs[holder = other], warm, 0);
    }
    next = holder, turn += holder == first, turn = turn < 0 ? 0 : turn;
  } else if (!best->near && best->cost >= 0.0 && best->cost <= SETTLED) {
    next = holder ? holder - 1 : 0, turn = -1;
  }
  warm.cursor[0] = next, warm.cursor[1] = turn, warm.cursor[2] = best->cost > SETTLED;
  return holder;
}

/* SqpSolver._last_rest. */
static void last_rest(const Backup *backup, const double *position, double *rest) {
  if (!rest_at(backup, position, rest, 0)) COPY(rest, backup->home, REST);
}

/* The offset that turns a feedback law around the setpoint into the same around a rest point. */
static double offset_to(const Backup *backup, const double *rest, const double *gain, int u) {
  double moved[STATES];
  FOR(i, STATES) moved[i] = rest[(int)backup->held[i]] - backup->home[(int)backup->held[i]];
  return rest[OUTPUTS + u] - backup->home[OUTPUTS + u] - dot(gain, moved, STATES);
}

/* SqpSolver._lead. It leaves the desired input in `target`, and a guess of the safe one in `first`. */
static double lead(const Solver *solver, Task *task, Warm warm, double *target, double *first) {
  const Program *o = solver->leading;
  const Backup *backup = task->tube->system->backup;
  const double *range = o->problem->input_range;
  double offset[STATES], metric[INPUTS * INPUTS], largest = 0.0;
  exchange(o, warm, 1);
  Result result = minimise(o, task, INFINITY, 2 * ASTRAY);
  if (!result.feasible) {
    /* problem.cold_start, towards the last plan's rest point. */
    double rest[REST];
    last_rest(backup, warm.position, rest);
    FOR(a, o->problem->size) o->variables[a] = offset_to(backup, rest, o->problem->gains + a * STATES, a % INPUTS);
    result = minimise(o, task, INFINITY, INFINITY);
  }
  exchange(o, warm, 0);
  FOR(u, INPUTS) {
    FOR(w, u + 1) {
      metric[u * INPUTS + w] = o->hessian[u * o->problem->size + w];
      metric[w * INPUTS + u] = metric[u * INPUTS + w];
    }
    largest = larger(metric[u * INPUTS + u] * range[u] * range[u], largest);
  }
  FOR(u, INPUTS) FOR(w, INPUTS) {
    const double plain = (u == w) / (range[u] * range[u]);
    metric[u * INPUTS + w] = 2 * (isfinite(largest) ? metric[u * INPUTS + w] / largest : plain) + 1e-4 * plain;
  }
  FOR(k, solver->count) COPY(((const Program *const *)solver->programs)[k]->on_inputs, metric, INPUTS * INPUTS);
  FOR(i, STATES) offset[i] = task->start->state[i] - backup->home[(int)backup->held[i]];
  FOR(u, INPUTS) {
    const double law = backup->home[OUTPUTS + u] + dot(backup->gain + u * STATES, offset, STATES);
    const double inside = 2 * FIRST_INPUT_MARGIN * range[u];
    target[STATES + u] = smaller(larger(law + warm.ahead[u], backup->input_lower[u] + inside), backup->input_upper[u] - inside);
    first[u] = (warm.cursor[2] ? last_input(task->start)[u] : target[STATES + u]) - law;
  }
  return result.cost;
}

void solve(const Solver *solver, const Tube *tube) {
  const int ahead = solver->stages * INPUTS, size = BLOCKS * INPUTS + ahead + FREE + 3;
  const double *targets = solver->given + sizeof(Start) / sizeof(double), *rest = targets + (solver->stages + 1) * SIZE;
  double *out = solver->found, target[SIZE] = {0}, first[INPUTS], cost = NAN;
  Task task = {tube, (const Start *)solver->given, targets, rest - SIZE, rest[size], rest[size + 1], 0, 1};
  Warm warm = {out, out + BLOCKS * INPUTS, out + BLOCKS * INPUTS + ahead, out + size - 3}, searched = warm;
  Result best;
  COPY(out, rest, size);
  if (solver->leading) {
    cost = lead(solver, &task, warm, target, first);
    task.targets = target, task.needed = 1, searched.ahead = first;
  }
  int holder = search_horizons(solver, &task, searched, &best);
  if (holder < 0) {
    const Backup *backup = tube->system->backup;
    double resting[REST];
    last_rest(backup, warm.position, resting), CLEAR(warm.safety, BLOCKS * INPUTS);
    FOR(u, INPUTS) searched.ahead[u] = offset_to(backup, resting, backup->gain + u * STATES, u);
    holder = search_horizons(solver, &task, searched, &best);
  }
  out[size] = 0, out[size + 1] = solver->leading ? cost : best.cost, out[size + 2] = task.evaluations;
  if (holder < 0) return;
  const Program *o = ((const Program *const *)solver->programs)[holder];
  out[size] = o->problem->safety, COPY(out + size + 3, o->answer, FREE + o->problem->safety * INPUTS);
  memmove(warm.ahead, warm.ahead + INPUTS, (solver->single - 1) * INPUTS * sizeof(double));
}
