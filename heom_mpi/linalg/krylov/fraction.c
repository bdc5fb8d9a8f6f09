/* The continued fraction of `Tridiagonal` in tridiagonal.py, at many shifts. */
#include <math.h>
#include <stdint.h>

enum { BLOCK = 64, STEPS_PER_LOGARITHM = 8 }; /* so few factors cannot leave a double's range */

typedef struct {
    double re, im;
} Complex;

static inline Complex product(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* Sets `values` to readout (T + s)^-1 e_1 at each of the `count` shifts s. `bands` has the
 * diagonal, below, above and readout of each step. ln(residual) is added to `logarithms`, unless
 * that is NULL. */
void evaluate(int64_t steps, const Complex (*bands)[4], int64_t count, const Complex *shifts,
              Complex *values, double *logarithms) {
    for (int64_t first = 0; first < count; first += BLOCK) {
        const int size = count - first < BLOCK ? (int)(count - first) : BLOCK;
        double inverse[2][BLOCK] = {{0}}, total[2][BLOCK] = {{0}}, squares[BLOCK];
        for (int j = 0; j < size; j++) squares[j] = 1;
        for (int64_t k = steps; k--;) {
            const Complex diagonal = bands[k][0], below = bands[k][1], above = bands[k][2];
            const Complex readout = bands[k][3];
            for (int j = 0; j < size; j++) {
                const Complex carried = product(below, (Complex){inverse[0][j], inverse[1][j]});
                const Complex taken = product(carried, (Complex){total[0][j], total[1][j]});
                const Complex coupled = product(above, carried);
                const double re = diagonal.re + shifts[first + j].re - coupled.re;
                const double im = diagonal.im + shifts[first + j].im - coupled.im;
                const double scale = 1 / (re * re + im * im);
                total[0][j] = readout.re - taken.re, total[1][j] = readout.im - taken.im;
                inverse[0][j] = re * scale, inverse[1][j] = -im * scale;
                squares[j] *= (below.re * below.re + below.im * below.im) * scale;
            }
            if (k % STEPS_PER_LOGARITHM) continue;
            for (int j = 0; j < size; j++) {
                if (logarithms) logarithms[first + j] += log(squares[j]) / 2;
                squares[j] = 1;
            }
        }
        for (int j = 0; j < size; j++)
            values[first + j] = product((Complex){inverse[0][j], inverse[1][j]},
                                        (Complex){total[0][j], total[1][j]});
    }
}
