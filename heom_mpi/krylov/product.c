/* Products and triangular sweeps with the matrices of hierarchy/coded.py.
 *
 * Each row of a vector holds one complex number, or a pair of real or complex ones. The two of a
 * pair take different columns of the table, so one pass serves a matrix and its transpose. This
 * file is built twice: for any processor, and for those with AVX2.
 */
#include <stdint.h>

#define INLINED static inline __attribute__((always_inline))

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef enum { REAL_PAIR, COMPLEX_ONE, COMPLEX_PAIR } Kind;

typedef struct {
    int32_t column, code;
} Entry;

/* A row's entries: the columns of earlier own rows, then all others, then those of later ones. */
typedef struct {
    int64_t kind, rows, first;
    const int64_t *starts;
    const int32_t *sides; /* (row, 2): how many entries are earlier, and how many later */
    const Entry *entries;
    const double *table, *diagonal, *metric;
} Matrix;

/* Calls a function with the kind as a constant, so that its branches are compiled away. */
#define BY_KIND(function, ...)                                                                     \
    (m->kind == REAL_PAIR     ? function(REAL_PAIR, __VA_ARGS__)                                   \
     : m->kind == COMPLEX_ONE ? function(COMPLEX_ONE, __VA_ARGS__)                                 \
                              : function(COMPLEX_PAIR, __VA_ARGS__))

int64_t has_avx2(void) {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

INLINED Four load(Kind kind, const double *vector, int64_t i) {
    if (kind == COMPLEX_PAIR) return ((const Four *)vector)[i];
    const Two value = ((const Two *)vector)[i];
    return (Four){value[0], value[1], 0, 0};
}

/* One number for both of a pair. */
INLINED Four load_shared(Kind kind, const double *numbers, int64_t i) {
    if (kind == REAL_PAIR) return (Four){numbers[i], numbers[i], 0, 0};
    const Two value = ((const Two *)numbers)[i];
    return (Four){value[0], value[1], value[0], value[1]};
}

INLINED void store(Kind kind, double *vector, int64_t i, Four value) {
    if (kind == COMPLEX_PAIR) ((Four *)vector)[i] = value;
    else ((Two *)vector)[i] = (Two){value[0], value[1]};
}

INLINED Four turned(Four a) { return (Four){a[1], a[0], a[3], a[2]}; }

/* The complex products whose terms are a * b and a * turned(b). */
INLINED Four combined(Four same, Four crossed) {
    const Four first = {same[0], crossed[0], same[2], crossed[2]};
    return first + (Four){same[1], crossed[1], same[3], crossed[3]} * (Four){-1, 1, -1, 1};
}

INLINED Four times(Kind kind, Four a, Four b) {
    if (kind == REAL_PAIR) return a * b;
    return combined(a * b, a * turned(b));
}

/* The first of pair a times the second of pair b, in the first place. */
INLINED Four across(Kind kind, Four a, Four b) {
    return times(kind, a, kind == REAL_PAIR ? turned(b) : (Four){b[2], b[3], b[0], b[1]});
}

INLINED Four summed(Kind kind, const Matrix *m, int64_t begin, int64_t end, const double *x) {
    Four same = {0}, crossed = {0};
    Two low = {0}, high = {0};
    const double *table = m->table;
    for (const Entry *entry = m->entries + begin; entry < m->entries + end; entry++)
        if (kind == COMPLEX_PAIR) {
            const Four a = load(kind, table, entry->code), b = load(kind, x, entry->column);
            same += a * b;
            crossed += b * turned(a);
        } else {
            const Two a = ((const Two *)table)[entry->code], b = ((const Two *)x)[entry->column];
            low += a * b;
            if (kind == COMPLEX_ONE) high += b * (Two){a[1], a[0]};
        }
    if (kind == COMPLEX_PAIR) return combined(same, crossed);
    if (kind == REAL_PAIR) return (Four){low[0], low[1], 0, 0};
    return (Four){low[0] - low[1], high[0] + high[1], 0, 0};
}

INLINED Four row_times(Kind kind, const Matrix *m, int64_t i, const double *x) {
    const Four own = times(kind, load_shared(kind, m->diagonal, i), load(kind, x, m->first + i));
    return own + summed(kind, m, m->starts[i], m->starts[i + 1], x);
}

INLINED void multiply_as(Kind kind, const Matrix *m, const double *x, double *y) {
    for (int64_t i = 0; i < m->rows; i++) store(kind, y, i, row_times(kind, m, i, x));
}

/* y = A x. Here and below, x and t have the rows of all ranks. */
void multiply(const Matrix *m, const double *x, double *y) { BY_KIND(multiply_as, m, x, y); }

INLINED void advance_as(Kind kind, const Matrix *m, const double *x, const double *factors,
                        double *y, double *overlap) {
    Four sum = {0};
    const Four factor = load(kind, factors, 0);
    for (int64_t i = 0; i < m->rows; i++) {
        const Four value = row_times(kind, m, i, x) - times(kind, factor, load(kind, y, i));
        store(kind, y, i, value);
        sum += m->metric[i] * across(kind, value, load(kind, x, m->first + i));
    }
    store(kind, overlap, 0, sum);
}

/* y = A x - factors y, and the overlap of y's first with x's second. */
void advance(const Matrix *m, const double *x, const double *factors, double *y, double *overlap) {
    BY_KIND(advance_as, m, x, factors, y, overlap);
}

INLINED void subtract_as(Kind kind, const Matrix *m, const double *own, const double *factors,
                         double *y, double *sums) {
    Four overlap = {0}, squares = {0};
    const Four factor = load(kind, factors, 0);
    for (int64_t i = 0; i < m->rows; i++) {
        const Four value = load(kind, y, i) - times(kind, factor, load(kind, own, i));
        store(kind, y, i, value);
        overlap += m->metric[i] * across(kind, value, value);
        squares += value * value;
    }
    store(kind, sums, 0, overlap);
    if (kind != REAL_PAIR) squares = (squares + turned(squares)) * (Four){1, 0, 1, 0};
    store(kind, sums, 1, squares);
}

/* y -= factors own. The sums are the overlap of y's two, and their squared lengths. */
void subtract(const Matrix *m, const double *own, const double *factors, double *y, double *sums) {
    BY_KIND(subtract_as, m, own, factors, y, sums);
}

INLINED void scale_as(Kind kind, const Matrix *m, const double *factors, double *y) {
    const Four factor = load(kind, factors, 0);
    for (int64_t i = 0; i < m->rows; i++) store(kind, y, i, times(kind, factor, load(kind, y, i)));
}

void scale(const Matrix *m, const double *factors, double *y) { BY_KIND(scale_as, m, factors, y); }

/* Orders each row's entries as `Matrix` says. */
void arrange(int64_t rows, int64_t first, const int64_t *starts, Entry *entries, int32_t *sides) {
    for (int64_t i = 0; i < rows; i++) {
        Entry *low = entries + starts[i], *high = entries + starts[i + 1];
        for (Entry *at = low; at < high;) {
            const Entry entry = *at;
            const int64_t row = entry.column - first;
            if (0 <= row && row < i) *at++ = *low, *low++ = entry;
            else if (i < row && row < rows) *at = *--high, *high = entry;
            else at++;
        }
        sides[2 * i] = (int32_t)(low - entries - starts[i]);
        sides[2 * i + 1] = (int32_t)(entries + starts[i + 1] - high);
    }
}

/* P_i = A_ii + shift - sum_j A_ij A_ji / P_j over earlier rows; the table holds those products. */
void find_pivots(const Matrix *m, const double *shift, double *pivots, double *inverses) {
    const Kind kind = COMPLEX_ONE;
    for (int64_t i = 0; i < m->rows; i++) {
        const int64_t begin = m->starts[i];
        const Four pivot = load(kind, m->diagonal, i) + load(kind, shift, 0) -
                           summed(kind, m, begin, begin + m->sides[2 * i], inverses - 2 * m->first);
        store(kind, pivots, i, pivot);
        store(kind, inverses, i, pivot * (Four){1, -1} / (pivot[0] * pivot[0] + pivot[1] * pivot[1]));
    }
}

INLINED void sweep_back_as(Kind kind, const Matrix *m, const double *inverses, const double *y,
                           double *t) {
    for (int64_t i = m->rows; i--;) {
        const int64_t end = m->starts[i + 1];
        const Four rest = load(kind, y, i) - summed(kind, m, end - m->sides[2 * i + 1], end, t);
        store(kind, t, m->first + i, times(kind, load_shared(kind, inverses, i), rest));
    }
}

/* t = (P + U)^-1 y, in this rank's rows. */
void sweep_back(const Matrix *m, const double *inverses, const double *y, double *t) {
    BY_KIND(sweep_back_as, m, inverses, y, t);
}

INLINED void sweep_on_as(Kind kind, const Matrix *m, const double *pivots, const double *inverses,
                         const double *shift, const double *y, const double *t, double *work,
                         double *out) {
    const Four moved = load_shared(kind, shift, 0);
    const double *earlier = work - (kind == COMPLEX_PAIR ? 4 : 2) * m->first;
    for (int64_t i = 0; i < m->rows; i++) {
        const int64_t begin = m->starts[i], middle = begin + m->sides[2 * i];
        const int64_t end = m->starts[i + 1] - m->sides[2 * i + 1];
        const Four own = load(kind, t, m->first + i);
        const Four pivoted = times(kind, load_shared(kind, pivots, i), own);
        Four value = times(kind, load_shared(kind, m->diagonal, i) + moved, own) - pivoted;
        value += load(kind, y, i) - summed(kind, m, begin, middle, earlier);
        if (middle < end) value += summed(kind, m, middle, end, t);
        store(kind, out, i, value);
        store(kind, work, i, times(kind, load_shared(kind, inverses, i), value - pivoted));
    }
}

/* out = P (P + L)^-1 (A + shift) t, if y = (P + U) t. This needs no pass over U (Eisenstat). */
void sweep_on(const Matrix *m, const double *pivots, const double *inverses, const double *shift,
              const double *y, const double *t, double *work, double *out) {
    BY_KIND(sweep_on_as, m, pivots, inverses, shift, y, t, work, out);
}
