/* The sum over k of weight(k) (zeta - H(k))^-1, for several k at once in each vector register.

   H(k) is an n x n matrix, into which m further states are folded; k_grids.py lays out the data.
   Complex numbers outside the registers are pairs of doubles, as in NumPy.
   Gauss-Jordan elimination needs no pivoting here, since Im zeta is positive definite. */

#include <stdint.h>
#include <string.h>

enum { LANES = 4 };
/* One real number, and one complex number, for each of LANES points k. */
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { lanes re, im; } numbers;

/* Replaces the n x n matrix `a` by its inverse. */
static inline __attribute__((always_inline)) void invert(const int64_t n, numbers *a)
{
#pragma GCC unroll 3 /* the compiler does not by itself, and a 3 x 3 matrix takes twice as long */
    for (int64_t p = 0; p < n; p++) {
        numbers *row = a + p * n;
        const lanes scale = 1.0 / (row[p].re * row[p].re + row[p].im * row[p].im);
        const numbers pivot = {row[p].re * scale, -row[p].im * scale};
        for (int64_t j = 0; j < n; j++) {
            const numbers x = row[j];
            row[j].re = x.re * pivot.re - x.im * pivot.im;
            row[j].im = x.re * pivot.im + x.im * pivot.re;
        }
        row[p] = pivot;
#pragma GCC unroll 3
        for (int64_t i = 0; i < n; i++) {
            if (i == p) continue;
            numbers *other = a + i * n;
            const numbers factor = other[p];
            other[p] = (numbers){{0}, {0}};
            for (int64_t j = 0; j < n; j++) {
                other[j].re -= factor.re * row[j].re - factor.im * row[j].im;
                other[j].im -= factor.re * row[j].im + factor.im * row[j].re;
            }
        }
    }
}

/* Subtracts w w† / (energy - level) from the n x n matrix `a`, for each of m folded states.
   `folded` has each state's n hoppings w, and then its level. */
static inline __attribute__((always_inline)) void fold(
    const int64_t n, int64_t m, const numbers *folded, const double *energy, numbers *a)
{
    for (int64_t l = 0; l < m; l++, folded += n + 1) {
        const lanes x = energy[0] - folded[n].re, scale = 1.0 / (x * x + energy[1] * energy[1]);
        const numbers g = {x * scale, -energy[1] * scale}, *w = folded;
        for (int64_t i = 0; i < n; i++) {
            const numbers f = {w[i].re * g.re - w[i].im * g.im, w[i].re * g.im + w[i].im * g.re};
            for (int64_t j = 0; j < n; j++) {
                a[i * n + j].re -= f.re * w[j].re + f.im * w[j].im;
                a[i * n + j].im -= f.im * w[j].re - f.re * w[j].im;
            }
        }
    }
}

/* Adds sum_k weight(k) (zeta - H(k))^-1 to the n x n matrix `sum`, for one zeta and its energy. */
static inline __attribute__((always_inline)) void sum_over_k(
    const int64_t n, int64_t m, int64_t chunks, const numbers *h, const lanes *weights,
    const double *zeta, const double *energy, double *sum)
{
    numbers a[n * n], total[n * n];
    memset(total, 0, sizeof total);
    for (int64_t chunk = 0; chunk < chunks; chunk++, h += n * n + m * (n + 1)) {
        for (int64_t e = 0; e < n * n; e++)
            a[e] = (numbers){zeta[2 * e] - h[e].re, zeta[2 * e + 1] - h[e].im};
        fold(n, m, h + n * n, energy, a);
        invert(n, a);
        for (int64_t e = 0; e < n * n; e++) {
            total[e].re += weights[chunk] * a[e].re;
            total[e].im += weights[chunk] * a[e].im;
        }
    }
    for (int64_t e = 0; e < n * n; e++)
        for (int lane = 0; lane < LANES; lane++) {
            sum[2 * e] += total[e].re[lane];
            sum[2 * e + 1] += total[e].im[lane];
        }
}

/* Adds the sum over k to `sums`, for each of the `points` matrices zeta, and returns 0.
   For each of the `chunks` of LANES points k, `h` has H(k) and then the folded states.
   The usual sizes get loops of a fixed length, which the compiler unrolls. */
int64_t sum_folded_resolvents(
    int64_t n, int64_t m, int64_t chunks, const numbers *h, const lanes *weights, int64_t points,
    const double *zeta, const double *energies, double *sums)
{
    for (int64_t z = 0; z < points; z++, zeta += 2 * n * n, energies += 2, sums += 2 * n * n) {
        if (n == 1) sum_over_k(1, m, chunks, h, weights, zeta, energies, sums);
        else if (n == 2) sum_over_k(2, m, chunks, h, weights, zeta, energies, sums);
        else if (n == 3) sum_over_k(3, m, chunks, h, weights, zeta, energies, sums);
        else sum_over_k(n, m, chunks, h, weights, zeta, energies, sums);
    }
    return 0;
}
