/* Products and triangular solves with the matrices of coded.py.
 *
 * Each row of a vector holds one complex number, or a pair of real or complex ones. The two of a
 * pair take different columns of the table, so one pass serves a matrix and its transpose. This
 * file is built twice: for any processor, and for those with AVX2. Sums are over this rank's rows.
 */
#include <stdint.h>
#include <string.h>

#define INLINED static inline __attribute__((always_inline))

typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef enum { REAL_PAIR, COMPLEX_ONE, COMPLEX_PAIR } Kind;

enum { STRIDE = 4 }; /* as in coded.py */

/* From this many rows on a vector leaves the cache, and is fetched this many entries in advance. */
enum { FAR_ROWS = 150000, AHEAD = 224 };

typedef struct {
    uint32_t column, code; /* both times STRIDE */
} Entry;

/* A row's entries: the columns that a forward substitution takes earlier, then its own and those
 * that other ranks take in the same step, and then the later ones. stages.py explains the steps. */
typedef struct {
    int64_t kind, rows, columns;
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

/* Row i of a vector. A narrow row fills the first two places. */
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

/* Exchanges real and imaginary parts, or the two of a real pair. */
INLINED Four swapped(Four a) { return (Four){a[1], a[0], a[3], a[2]}; }

/* The complex products whose terms are a * b and a * swapped(b). */
INLINED Four combined(Four same, Four crossed) {
    const Four first = {same[0], crossed[0], same[2], crossed[2]};
    return first + (Four){same[1], crossed[1], same[3], crossed[3]} * (Four){-1, 1, -1, 1};
}

INLINED Four times(Kind kind, Four a, Four b) {
    if (kind == REAL_PAIR) return a * b;
    return combined(a * b, a * swapped(b));
}

/* The sum of each complex number's two places, as a real number. */
INLINED Four real_sums(Four a) { return (a + swapped(a)) * (Four){1, 0, 1, 0}; }

/* The first of pair a times the second of pair b, in the first place. */
INLINED Four across(Kind kind, Four a, Four b) {
    return times(kind, a, kind == REAL_PAIR ? swapped(b) : (Four){b[2], b[3], b[0], b[1]});
}

/* The sums of a * b and of a * swapped(b). Narrow vectors have their own, which stay in registers. */
typedef struct {
    Four same, crossed;
    Two narrow_same, narrow_crossed;
} Sums;

/* The address of a row of so many bytes, given its number times STRIDE. */
INLINED const void *at(const double *numbers, uint64_t strided, int bytes) {
    return (const char *)numbers + strided * (bytes / STRIDE);
}

INLINED void add(Kind kind, Sums *sums, const Entry *entry, const double *table, const double *x) {
    uint64_t both; /* one load in place of two */
    memcpy(&both, entry, sizeof both);
    const int first_is_low = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
    const uint64_t low = (uint32_t)both, high = both >> 32;
    const uint64_t column = first_is_low ? low : high, code = first_is_low ? high : low;
    if (kind == COMPLEX_PAIR) {
        const Four a = *(const Four *)at(table, code, 32), b = *(const Four *)at(x, column, 32);
        sums->same += a * b;
        sums->crossed += swapped(a) * b;
    } else {
        const Two a = *(const Two *)at(table, code, 16), b = *(const Two *)at(x, column, 16);
        sums->narrow_same += a * b;
        if (kind == COMPLEX_ONE) sums->narrow_crossed += (Two){a[1], a[0]} * b;
    }
}

/* sum_j A_ij x_j over the entries from `begin` to before `end`, fetching x so many `ahead`. */
INLINED Four summed_ahead(Kind kind, int ahead, const Matrix *m, int64_t begin, int64_t end,
                          const double *x) {
    Sums sums[4] = {0}; /* so that one addition need not wait for the last */
    const Entry *entry = m->entries + begin, *last = m->entries + end;
    const int ways = kind == REAL_PAIR ? 4 : 2, bytes = kind == COMPLEX_PAIR ? 32 : 16;
    for (; entry + 3 < last; entry += 4)
        for (int k = 0; k < 4; k++) {
            if (ahead) __builtin_prefetch(at(x, entry[k + ahead].column, bytes));
            add(kind, sums + k % ways, entry + k, m->table, x);
        }
    if (entry + 1 < last)
        for (int k = 0; k < 2; k++) add(kind, sums + k, entry++, m->table, x);
    if (entry < last) add(kind, sums + ways - 1, entry, m->table, x);
    if (kind == COMPLEX_PAIR)
        return combined(sums[0].same + sums[1].same, sums[0].crossed + sums[1].crossed);
    Two same = sums[0].narrow_same + sums[1].narrow_same;
    const Two crossed = sums[0].narrow_crossed + sums[1].narrow_crossed;
    if (kind == COMPLEX_ONE) return (Four){same[0] - same[1], crossed[0] + crossed[1], 0, 0};
    same += sums[2].narrow_same + sums[3].narrow_same;
    return (Four){same[0], same[1], 0, 0};
}

INLINED Four summed(Kind kind, const Matrix *m, int64_t begin, int64_t end, const double *x) {
    return summed_ahead(kind, 0, m, begin, end, x);
}

/* (A x)_i, with the diagonal. */
INLINED Four row_times(Kind kind, const Matrix *m, int64_t i, const double *x) {
    const Four own = times(kind, load_shared(kind, m->diagonal, i), load(kind, x, i));
    const int64_t begin = m->starts[i], end = m->starts[i + 1];
    if (m->columns > FAR_ROWS && end + AHEAD <= m->starts[m->rows])
        return own + summed_ahead(kind, AHEAD, m, begin, end, x);
    return own + summed(kind, m, begin, end, x);
}

INLINED void multiply_as(Kind kind, const Matrix *m, const double *x, double *y) {
    for (int64_t i = 0; i < m->rows; i++) store(kind, y, i, row_times(kind, m, i, x));
}

/* y = A x. Here and below, x and t go on with the ghosts. */
void multiply(const Matrix *given, const double *x, double *y) {
    const Matrix copy = *given, *m = &copy; /* which stays in registers */
    BY_KIND(multiply_as, m, x, y);
}

INLINED void advance_as(Kind kind, const Matrix *m, const double *x, const double *factors,
                        double *y, double *overlap) {
    const Four factor = load(kind, factors, 0);
    Four sum = {0};
    for (int64_t i = 0; i < m->rows; i++) {
        const Four value = row_times(kind, m, i, x) - times(kind, factor, load(kind, y, i));
        store(kind, y, i, value);
        sum += m->metric[i] * across(kind, value, load(kind, x, i));
    }
    store(kind, overlap, 0, sum);
}

/* y = A x - factors y, and the overlap of y's first with x's second. */
void advance(const Matrix *given, const double *x, const double *factors, double *y,
             double *overlap) {
    const Matrix copy = *given, *m = &copy;
    BY_KIND(advance_as, m, x, factors, y, overlap);
}

INLINED void subtract_as(Kind kind, const Matrix *m, const double *x, const double *factors,
                         double *y, double *sums) {
    const Four factor = load(kind, factors, 0);
    Four overlap = {0}, squares = {0};
    for (int64_t i = 0; i < m->rows; i++) {
        const Four value = load(kind, y, i) - times(kind, factor, load(kind, x, i));
        store(kind, y, i, value);
        overlap += m->metric[i] * across(kind, value, value);
        squares += value * value;
    }
    store(kind, sums, 0, overlap);
    store(kind, sums, 1, kind == REAL_PAIR ? squares : real_sums(squares));
}

/* y -= factors x. The sums are the overlap of y's two, and their squared lengths. */
void subtract(const Matrix *m, const double *x, const double *factors, double *y, double *sums) {
    BY_KIND(subtract_as, m, x, factors, y, sums);
}

INLINED void scale_as(Kind kind, const Matrix *m, const double *factors, double *y) {
    const Four factor = load(kind, factors, 0);
    for (int64_t i = 0; i < m->rows; i++) store(kind, y, i, times(kind, factor, load(kind, y, i)));
}

/* y *= factors. */
void scale(const Matrix *m, const double *factors, double *y) { BY_KIND(scale_as, m, factors, y); }

/* For a complex pair, the sums of |rhs - (A + shifts) x|^2. Both have the same right-hand side. */
void square_residuals(const Matrix *given, const double *x, const double *shifts, const double *rhs,
                      double *sums) {
    const Matrix copy = *given, *m = &copy;
    const Kind kind = COMPLEX_PAIR;
    const Four shift = load(kind, shifts, 0);
    Four squares = {0};
    for (int64_t i = 0; i < m->rows; i++) {
        const Four moved = row_times(kind, m, i, x) + times(kind, shift, load(kind, x, i));
        const Four missing = load_shared(kind, rhs, i) - moved;
        squares += missing * missing;
    }
    store(kind, sums, 0, real_sums(squares));
}

/* Copies rows of x for other ranks. Each has 16 bytes, or 32 if they are `wide`. */
void pack(int64_t count, int64_t wide, const int32_t *rows, const double *x, double *packed) {
    if (wide)
        for (int64_t i = 0; i < count; i++) ((Four *)packed)[i] = ((const Four *)x)[rows[i]];
    else
        for (int64_t i = 0; i < count; i++) ((Two *)packed)[i] = ((const Two *)x)[rows[i]];
}

enum { EARLIER, BESIDE, LATER, SIDE_SHIFT = 30 }; /* a column has fewer bits than that */

/* Orders the entries of `count` rows from `first` on as `Matrix` says, and by column. Rows and
 * columns are those of the whole matrix, and not yet in strides. This rank owns those from `start`
 * to before `stop`. Any other column gets bit 1 in `readers` if a row takes it as earlier, and so
 * reads it from the forward substitution. It gets bit 0 if a row reads it from the backward one. */
void arrange(int64_t first, int64_t count, int64_t start, int64_t stop, const uint16_t *steps,
             const int64_t *starts, Entry *entries, int32_t *sides, uint8_t *readers) {
    for (int64_t i = 0; i < count; i++) {
        for (int64_t next = starts[i]; next < starts[i + 1]; next++) {
            Entry entry = entries[next];
            const int64_t row = first + i, column = entry.column;
            const int is_own = start <= column && column < stop;
            const int64_t ahead = is_own ? column - row : steps[column] - steps[row];
            const uint32_t side = BESIDE + (ahead > 0) - (ahead < 0);
            sides[2 * i] += side == EARLIER, sides[2 * i + 1] += side == LATER;
            if (!is_own) readers[column] |= side == EARLIER ? 2 : 1;
            entry.column |= side << SIDE_SHIFT;
            int64_t at = next;
            for (; at > starts[i] && entries[at - 1].column > entry.column; at--)
                entries[at] = entries[at - 1];
            entries[at] = entry;
        }
        for (int64_t at = starts[i]; at < starts[i + 1]; at++) entries[at].column %= 1 << SIDE_SHIFT;
    }
}

/* The functions below take the rows from `first` to before `last`, whose ghosts must be filled. */

/* P_i = D_i - sum_j A_ij A_ji / P_j over earlier rows; the table holds those products, and `pivots`
 * holds D at first. A pivot keeps at least half of Re D_i, since a small one spoils a whole solve. */
void find_pivots(const Matrix *m, double *pivots, double *inverses, int first, int last) {
    const Kind kind = COMPLEX_ONE;
    for (int64_t i = first; i < last; i++) {
        const int64_t begin = m->starts[i];
        const Four own = load(kind, pivots, i);
        Four pivot = own - summed(kind, m, begin, begin + m->sides[2 * i], inverses);
        if (pivot[0] < own[0] / 2) pivot[0] = own[0] / 2;
        if (pivot[0] == 0 && pivot[1] == 0) pivot[0] = 1; /* an empty row, which any pivot serves */
        store(kind, pivots, i, pivot);
        store(kind, inverses, i, pivot * (Four){1, -1} / (pivot[0] * pivot[0] + pivot[1] * pivot[1]));
    }
}

/* A substitution skips half of each row, which misleads the processor's own fetching. */
INLINED void fetch_entries(const Matrix *m, int64_t first) {
    for (int line = 0; line < 3; line++)
        __builtin_prefetch((const void *)((intptr_t)m->entries + 8 * first + 64 * line));
}

INLINED void substitute_backward_as(Kind kind, const Matrix *m, const double *inverses,
                                    const double *y, double *t, int64_t first, int64_t last) {
    for (int64_t i = last; i-- > first;) {
        const int64_t end = m->starts[i + 1];
        fetch_entries(m, end - AHEAD);
        const Four rest = load(kind, y, i) - summed(kind, m, end - m->sides[2 * i + 1], end, t);
        store(kind, t, i, times(kind, load_shared(kind, inverses, i), rest));
    }
}

/* t = (P + U)^-1 y. */
void substitute_backward(const Matrix *given, const double *inverses, double *t, const double *y,
                         int first, int last) {
    const Matrix copy = *given, *m = &copy;
    BY_KIND(substitute_backward_as, m, inverses, y, t, first, last);
}

INLINED void substitute_forward_as(Kind kind, const Matrix *m, const double *pivots,
                                   const double *inverses, const double *shift, const double *y,
                                   const double *t, double *work, double *out, int64_t first,
                                   int64_t last) {
    const Four moved = load_shared(kind, shift, 0);
    for (int64_t i = first; i < last; i++) {
        const int64_t begin = m->starts[i], middle = begin + m->sides[2 * i];
        const int64_t end = m->starts[i + 1] - m->sides[2 * i + 1];
        fetch_entries(m, begin + AHEAD);
        const Four own = load(kind, t, i);
        const Four pivoted = times(kind, load_shared(kind, pivots, i), own);
        Four value = times(kind, load_shared(kind, m->diagonal, i) + moved, own) - pivoted;
        value += load(kind, y, i) - summed(kind, m, begin, middle, work);
        if (middle < end) value += summed(kind, m, middle, end, t);
        store(kind, out, i, value);
        store(kind, work, i, times(kind, load_shared(kind, inverses, i), value - pivoted));
    }
}

/* out = P (P + L)^-1 (A + shift) t, if y = (P + U) t. This needs no pass over U (Eisenstat). */
void substitute_forward(const Matrix *given, const double *pivots, const double *inverses,
                        const double *shift, const double *t, double *work, const double *y,
                        double *out, int first, int last) {
    const Matrix copy = *given, *m = &copy;
    BY_KIND(substitute_forward_as, m, pivots, inverses, shift, y, t, work, out, first, last);
}
