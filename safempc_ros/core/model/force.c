/* curves.py and force.Band in C. Curve number `c` belongs to joint c / KINDS. */
enum { KNOTS = 48 };
enum { POSITION, SPEED, INPUT, KINDS };
enum { WIDTH_COLUMN, STEEPNESS_COLUMN, CURVATURE_COLUMN, COLUMNS };
#define CURVES (JOINTS * KINDS)

typedef struct {
  int64_t count; /* of the curves in `used`. All others are 0 everywhere. */
  const double *used, *reads, *centre, *scale, *first, *step, *knots;
  const double *mean, *coupling, *envelope, *swing, *excess_gain, *floor, *bound, *reach;
} Band;

/* force.LocalForce. `places` are those of the arguments. */
typedef struct {
  double mean[JOINTS], arguments[CURVES], places[CURVES], slopes[CURVES];
  double coupling[JOINTS * PARAMETERS], coupling_slopes[CURVES * PARAMETERS];
} LocalForce;

/* Grid.place. `rate` may be null, and gets the place's slope in the argument. */
INLINE double place_of(const Band *band, int c, double argument, double *rate) {
  const double offset = (argument - band->centre[c]) / band->scale[c];
  const double root = sqrt(1.0 + offset * offset);
  const double place = (copysign(log(fabs(offset) + root), offset) - band->first[c]) / band->step[c];
  const int inside = place > 1.0 && place < KNOTS - 2;
  if (rate) *rate = inside ? 1.0 / (band->step[c] * band->scale[c] * root) : 0.0;
  if (inside) return place;
  return place > 1.0 ? KNOTS - 2 : 1.0;
}

/* Band.at. Unless `coupled`, the coupling is left out. With `staying`, `out` is the earlier one. */
static void force_at(const Band *band, const double *z, int coupled, int staying, LocalForce *out) {
  CLEAR(out->mean, JOINTS);
  CLEAR(out->slopes, CURVES);
  if (coupled) CLEAR(out->coupling, JOINTS * PARAMETERS);
  FOR(k, band->count) {
    const int c = band->used[k];
    double rate;
    const int stays = staying && c % KINDS == POSITION;
    if (!stays) out->arguments[c] = dot(band->reads + c * SIZE, z, SIZE);
    out->places[c] = place_of(band, c, out->arguments[c], &rate);
    const int span = smaller(floor(out->places[c]), KNOTS - 3), first = c * KNOTS + span - 1;
    const double t = out->places[c] - span, s = 1.0 - t;
    const double weights[] = {s * s * s / 6, (4 + t * t * (3 * t - 6)) / 6,
                              (4 + s * s * (3 * s - 6)) / 6, t * t * t / 6};
    const double slopes[] = {-s * s * rate / 2, t * (3 * t - 4) * rate / 2,
                             s * (4 - 3 * s) * rate / 2, t * t * rate / 2};
    out->mean[c / KINDS] += dot(weights, band->mean + first, 4);
    if (!stays && c % KINDS != INPUT) out->slopes[c] = dot(slopes, band->mean + first, 4);
    if (!coupled) continue;
    CLEAR(out->coupling_slopes + c * PARAMETERS, PARAMETERS);
    FOR(i, 4) {
      const double *row = band->coupling + (first + i) * PARAMETERS;
      add_scaled(out->coupling + c / KINDS * PARAMETERS, weights[i], row, UNKNOWN);
      add_scaled(out->coupling_slopes + c * PARAMETERS, slopes[i], row, UNKNOWN);
    }
  }
}

/* The straight line through one column of a curve's envelope. */
INLINE double envelope_at(const Band *band, int c, double place, int column) {
  const double *left = band->envelope + (c * KNOTS + (int)place) * COLUMNS + column;
  return left[0] + (place - (int)place) * (left[COLUMNS] - left[0]);
}

/* Grid.largest of a curve's envelope, within so much of its argument. */
static inline void envelope_around(const Band *band, const LocalForce *at, int c, double extent, double *most) {
  const double lowest = extent ? place_of(band, c, at->arguments[c] - extent, 0) : at->places[c];
  const double highest = extent ? place_of(band, c, at->arguments[c] + extent, 0) : at->places[c];
  FOR(i, COLUMNS) most[i] = larger(envelope_at(band, c, lowest, i), envelope_at(band, c, highest, i));
  for (int knot = (int)lowest + 1; knot <= highest; knot++)
    FOR(i, COLUMNS) most[i] = larger(most[i], band->envelope[(c * KNOTS + knot) * COLUMNS + i]);
}

/* Band._strays, for one curve. */
INLINE double strays(const Band *band, const LocalForce *at, int c, double extent) {
  double most[COLUMNS];
  envelope_around(band, at, c, extent, most);
  const double bent = smaller(most[CURVATURE_COLUMN] * extent * extent / 2,
                              fabs(at->slopes[c]) * extent + band->swing[c]);
  return most[WIDTH_COLUMN] + most[STEEPNESS_COLUMN] * extent + bent;
}

/* Band.width_slopes, for one curve. */
INLINE double width_slope(const Band *band, const LocalForce *at, int c) {
  const int knot = c * KNOTS + (int)at->places[c];
  const double *left = band->envelope + knot * COLUMNS + WIDTH_COLUMN;
  return (left[COLUMNS] - left[0]) / (band->knots[knot + 1] - band->knots[knot]);
}

/* force.Doubt. */
typedef struct { double own[JOINTS], whole[JOINTS]; } Doubt;

/* Band.doubt, for a box of points with these half-widths. */
INLINE void force_doubt(const Band *band, const LocalForce *at, const double *extent,
                        const double *late, Doubt *out) {
  double explained[JOINTS] = {0};
  FOR(j, JOINTS) out->own[j] = band->floor[j] + late[j];
  FOR(k, band->count) {
    const int c = band->used[k], j = c / KINDS;
    double own = 0.0;
    FOR(a, SIZE) own += fabs(band->reads[c * SIZE + a]) * extent[a];
    out->own[j] += strays(band, at, c, own);
    explained[j] += fabs(at->slopes[c]) * own;
  }
  FOR(j, JOINTS) {
    if (band->count) FOR(p, UNKNOWN) explained[j] += fabs(at->coupling[j * PARAMETERS + p]);
    out->own[j] = smaller(out->own[j], band->bound[j] + fabs(at->mean[j]) + explained[j]);
    out->whole[j] = out->own[j] + explained[j];
  }
}

/* Band.rise, for one joint. */
INLINE double force_rise(const Band *band, const LocalForce *at, int j, double change) {
  const int c = j * KINDS + INPUT;
  double most[COLUMNS];
  if (!band->count || band->bound[j] == 0.0) return 0.0;
  envelope_around(band, at, c, change, most);
  const double wider = most[WIDTH_COLUMN] - envelope_at(band, c, at->places[c], WIDTH_COLUMN);
  return smaller(wider + band->excess_gain[j] * change, 2 * band->bound[j]);
}
