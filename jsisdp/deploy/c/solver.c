/* A dual active-set method, after Goldfarb and Idnani (1983), with two-sided and soft rows.
 *
 *     minimise |w|^2 / 2  with  lower <= free - V w <= upper
 *
 * Each row of V has unit length, or is empty. At the optimum, w is the sum of the rows times their
 * multipliers. Those always have the right signs and stay within their penalties, and every step
 * raises the dual. The held rows are at their bounds, and the Cholesky factor of their Gram matrix
 * is kept. Values are computed afresh at each iteration, so an error in the factor can only slow
 * the method down. If it has, the held rows enter again, which rebuilds it.
 */

/* A row holds if it is within this share of its bound. One that no input moves gets the second. */
static const double ACCURACY = 1e-9, FIXED_ROW_ACCURACY = 1e-7;
/* Relative to the terms that were summed, the round-off in a row's value. */
static const double ROUND_OFF = 1e-14;
/* An optimum must be good to this share of each row's size, with all that round-off may hide. */
static const double TOLERANCE = 1e-6;
/* A row at a bound of zero has no size. It borrows this share of the largest excess at w = 0. */
static const double BORROWED = 1e-3;
/* A row depends on the held rows if they leave it less than this of its squared length. */
static const double DEPENDENT = 1e-12;
/* Beside an entering multiplier's unit step, one below this is round-off, and blocks nothing. */
static const double LEAST_DIRECTION = 1e-13;
/* With a sound factor one Newton step is enough. After this many in a row, it has drifted. */
static const int MOST_REFINEMENTS = 4;

typedef enum { OPTIMAL, CONFLICT, UNFINISHED } outcome;

typedef struct {
    int rows, variables, slots;
    const int *starts; /* row i is V[starts[i]] up to V[starts[i + 1]], and zero after that */
    const double *V, *lower, *upper, *penalties, *free_values;
    double *multipliers;  /* positive at an upper bound, negative at a lower */
    signed char *sides;   /* the bound that a multiplier presses on: 1, -1, or 0 for neither */
    signed char *is_held; /* whether the row is among held_rows */
    int *held_rows, *held_count;
    double *factor; /* lower triangular, row after row */
    double *point;  /* w */
    double *direction;
} program;

/* Four sums in turn, so that the processor need not wait for each addition. */
static inline double dot(const double *a, const double *b, int length)
{
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= length; i += 4)
        for (int k = 0; k < 4; ++k) sums[k] += a[i + k] * b[i + k];
    for (; i < length; ++i) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

static void add_scaled(double *sum, double scale, const double *term, int length)
{
    if (scale != 0)
        for (int i = 0; i < length; ++i) sum[i] += scale * term[i];
}

static void fill(double *array, double value, int length)
{
    for (int i = 0; i < length; ++i) array[i] = value;
}

static void copy(double *to, const double *from, int length)
{
    for (int i = 0; i < length; ++i) to[i] = from[i];
}

static int all_finite(const double *array, int length)
{
    int finite = 1;
    for (int i = 0; i < length; ++i) finite &= isfinite(array[i]) != 0;
    return finite;
}

static double *triangle_row(double *triangle, int i) { return triangle + i * (i + 1) / 2; }

/* x becomes L^-1 x. */
static void forward_substitute(double *L, double *x, int size)
{
    for (int i = 0; i < size; ++i)
        x[i] = (x[i] - dot(triangle_row(L, i), x, i)) / triangle_row(L, i)[i];
}

/* x becomes L^-T x. */
static void back_substitute(double *L, double *x, int size)
{
    for (int i = size - 1; i >= 0; --i) {
        x[i] /= triangle_row(L, i)[i];
        add_scaled(x, -x[i], triangle_row(L, i), i);
    }
}

static int length_of(const program *p, int row) { return p->starts[row + 1] - p->starts[row]; }

static double row_product(const program *p, int a, int b)
{
    int length = length_of(p, a) < length_of(p, b) ? length_of(p, a) : length_of(p, b);
    return dot(p->V + p->starts[a], p->V + p->starts[b], length);
}

static void release_all(const program *p)
{
    for (int row = 0; row < p->rows; ++row) p->is_held[row] = 0;
    *p->held_count = 0;
}

static void forget(const program *p)
{
    release_all(p);
    fill(p->multipliers, 0, p->rows);
    for (int row = 0; row < p->rows; ++row) p->sides[row] = 0;
}

/* Take a row out of the factor. Plane rotations make the rows below it triangular again. */
static void release(const program *p, int slot)
{
    int count = --*p->held_count;
    p->is_held[p->held_rows[slot]] = 0;
    for (int j = slot; j < count; ++j) {
        double *next = triangle_row(p->factor, j + 1);
        double norm = sqrt(next[j] * next[j] + next[j + 1] * next[j + 1]);
        double c = next[j] / norm, s = next[j + 1] / norm;
        for (int i = j + 1; i <= count; ++i) {
            double *pair = triangle_row(p->factor, i) + j, first = pair[0];
            pair[0] = c * first + s * pair[1];
            pair[1] = c * pair[1] - s * first;
        }
        copy(triangle_row(p->factor, j), next, j + 1);
        p->held_rows[j] = p->held_rows[j + 1];
    }
}

/* Find w from the multipliers, and return the sum of their sizes. */
static double find_point(const program *p)
{
    double total = 0;
    fill(p->point, 0, p->variables);
    for (int row = 0; row < p->rows; ++row) {
        if (p->sides[row] == 0) continue;
        add_scaled(p->point, p->multipliers[row], p->V + p->starts[row], length_of(p, row));
        total += fabs(p->multipliers[row]);
    }
    return total;
}

/* How far a row is above where its multiplier wants it. Total is what find_point returned. */
static inline double error_of(const program *p, int row, double total)
{
    double value = p->free_values[row], lower = p->lower[row], upper = p->upper[row];
    if (total != 0) value -= dot(p->V + p->starts[row], p->point, length_of(p, row));
    if (p->sides[row] > 0 || (p->sides[row] == 0 && value > upper)) return value - upper;
    return p->sides[row] < 0 || value < lower ? value - lower : 0;
}

/* Whether that error calls for a step. A soft row whose multiplier is at its penalty just pays. */
static int is_off(const program *p, int row, double error, double total)
{
    double lower = fabs(p->lower[row]), upper = fabs(p->upper[row]);
    double share = length_of(p, row) ? ACCURACY : FIXED_ROW_ACCURACY;
    double room = share * (lower < upper ? lower : upper);
    if (!p->is_held[row] && (error > 0 ? 1 : -1) * p->multipliers[row] >= p->penalties[row])
        return 0;
    return !(fabs(error) <= room + ROUND_OFF * (fabs(p->free_values[row]) + total));
}

/* The row to bring to its bound, or -1. One that is part of the way in goes before the worst. */
static int entering_row(const program *p, double total)
{
    /* No row is longer than one, so none is further than this from its free value. */
    double reach = sqrt(dot(p->point, p->point, p->variables)), largest = 0;
    int worst = -1;
    for (int row = 0; row < p->rows; ++row) {
        double value = p->free_values[row], size = fabs(p->multipliers[row]), error;
        int is_clear = value + reach <= p->upper[row] && value - reach >= p->lower[row];
        if (p->sides[row] == 0 ? is_clear : p->is_held[row]) continue;
        error = error_of(p, row, total);
        if (size > 0 && size < p->penalties[row] && is_off(p, row, error, total)) return row;
        if (fabs(error) > largest && is_off(p, row, error, total))
            largest = fabs(error), worst = row;
    }
    return worst;
}

/* Rows that all but conflict need vast multipliers. Those cancel in w, and the round-off that is left
 * would excuse any error. Return whether it is small beside every hard row that w can move.
 */
static int is_resolved(const program *p, double total)
{
    double largest_excess = 0, least_size = INFINITY;
    for (int row = 0; total != 0 && row < p->rows; ++row) {
        double value = p->free_values[row], lower = p->lower[row], upper = p->upper[row];
        double size = fabs(value) + (fabs(lower) < fabs(upper) ? fabs(lower) : fabs(upper));
        double excess = value > upper ? value - upper : lower - value;
        if (length_of(p, row) == 0) continue;
        if (excess > largest_excess) largest_excess = excess;
        if (size < least_size && !isfinite(p->penalties[row])) least_size = size;
    }
    return ROUND_OFF * total <= TOLERANCE * (least_size + BORROWED * largest_excess);
}

/* Where a multiplier that moves this way must stop: at its penalty, or at zero. */
static double end_of(const program *p, int row, double direction)
{
    int outward = direction * p->sides[row] > 0 || p->lower[row] == p->upper[row];
    return !outward ? 0 : direction > 0 ? p->penalties[row] : -p->penalties[row];
}

static void stop_at_end(const program *p, int row, double direction)
{
    double end = p->multipliers[row] = end_of(p, row, direction);
    p->sides[row] = (signed char)((end > 0) - (end < 0));
}

/* Move the held rows' multipliers along the direction, as far as `length` or until one must stop,
 * which releases its row. Return how far they went.
 */
static double move_held(const program *p, double length, double least_direction)
{
    int count = *p->held_count, blocker = -1;
    for (int slot = 0; slot < count; ++slot) {
        int row = p->held_rows[slot];
        double direction = p->direction[slot], distance;
        if (fabs(direction) <= least_direction) continue;
        distance = fabs((end_of(p, row, direction) - p->multipliers[row]) / direction);
        if (distance < length) length = distance, blocker = slot;
    }
    if (!isfinite(length)) return length;
    for (int slot = 0; slot < count; ++slot)
        p->multipliers[p->held_rows[slot]] += length * p->direction[slot];
    if (blocker >= 0) {
        stop_at_end(p, p->held_rows[blocker], p->direction[blocker]);
        release(p, blocker);
    }
    return length;
}

/* Bring a row towards its bound, with the held rows held. Return 0 if nothing can. */
static int enter(const program *p, int row, double error)
{
    int count = *p->held_count;
    double sign = error > 0 ? 1 : -1, *border = triangle_row(p->factor, count);
    double curvature, to_bound, to_end, length;
    for (int slot = 0; slot < count; ++slot) border[slot] = row_product(p, row, p->held_rows[slot]);
    forward_substitute(p->factor, border, count);
    curvature = row_product(p, row, row) - dot(border, border, count);
    for (int slot = 0; slot < count; ++slot) p->direction[slot] = -sign * border[slot];
    back_substitute(p->factor, p->direction, count);

    if (p->sides[row] == 0) p->sides[row] = (signed char)sign;
    to_bound = curvature > DEPENDENT && count < p->slots ? fabs(error) / curvature : INFINITY;
    to_end = fabs(end_of(p, row, sign) - p->multipliers[row]);
    length = move_held(p, fmin(to_bound, to_end), LEAST_DIRECTION);
    if (!isfinite(length)) return 0;
    p->multipliers[row] += sign * length;
    if (*p->held_count < count) return 1;
    if (to_end < to_bound) {
        stop_at_end(p, row, sign);
        return 1;
    }
    border[count] = sqrt(curvature);
    p->held_rows[(*p->held_count)++] = row;
    p->is_held[row] = 1;
    return 1;
}

/* Solve from the multipliers in p, counting iterations up to `most`. The point is left in p. */
static outcome solve(const program *p, int *iterations, int most)
{
    for (int refinements = 0;; ++*iterations) {
        double total = find_point(p);
        int count = *p->held_count, held_are_off = 0, row = -1;
        if (!isfinite(total)) return CONFLICT;
        for (int slot = 0; slot < count; ++slot) {
            p->direction[slot] = error_of(p, p->held_rows[slot], total);
            held_are_off |= is_off(p, p->held_rows[slot], p->direction[slot], total);
        }
        if (!held_are_off && (row = entering_row(p, total)) < 0)
            return is_resolved(p, total) ? OPTIMAL : CONFLICT;
        if (*iterations >= most) return UNFINISHED;

        if (!held_are_off) {
            if (!enter(p, row, error_of(p, row, total))) return CONFLICT;
        } else if (refinements == MOST_REFINEMENTS) {
            release_all(p);
        } else { /* a Newton step, which puts the held rows back on their bounds */
            forward_substitute(p->factor, p->direction, count);
            back_substitute(p->factor, p->direction, count);
            move_held(p, 1, 0);
        }
        refinements = held_are_off && *p->held_count == count ? refinements + 1 : 0;
    }
}
