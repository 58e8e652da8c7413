/* Small dense linear algebra, by rows. Every library begins with this file. Sizes are constants at
 * most call sites, so that the compiler unrolls the loops. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define TINY 1e-20
#define FOR(i, count) for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#define COPY(to, from, count) memcpy(to, from, (count) * sizeof(double))
#define CLEAR(to, count) memset(to, 0, (count) * sizeof(double))

/* Unlike fmax, these are one instruction. A NaN in `a` stays. */
INLINE double larger(double a, double b) { return b > a ? b : a; }
INLINE double smaller(double a, double b) { return b < a ? b : a; }

INLINE double dot(const double *a, const double *b, int count) {
  double sum = 0.0;
#pragma omp simd reduction(+ : sum)
  FOR(i, count) sum += a[i] * b[i];
  return sum;
}

/* y += factor x */
INLINE void add_scaled(double *restrict y, double factor, const double *restrict x, int count) {
#pragma omp simd
  FOR(i, count) y[i] += factor * x[i];
}

/* out (rows x columns) = a (rows x inner) b (inner x columns) */
INLINE void multiply(const double *a, const double *b, double *restrict out, int rows, int inner,
                     int columns) {
  FOR(i, rows) {
    double row[columns];
    FOR(j, columns) row[j] = 0.0;
    FOR(k, inner) add_scaled(row, a[i * inner + k], b + k * columns, columns);
    FOR(j, columns) out[i * columns + j] = row[j];
  }
}

/* out (rows x rows) = a shape a', where a is rows x size and its rows are `stride` apart. */
INLINE void image(const double *a, int stride, const double *shape, double *restrict out, int rows,
                  int size) {
  FOR(i, rows) {
    double row[size];
    FOR(k, size) row[k] = 0.0;
    FOR(k, size) add_scaled(row, a[i * stride + k], shape + k * size, size);
    FOR(j, i + 1) out[i * rows + j] = out[j * rows + i] = dot(row, a + j * stride, size);
  }
}

/* The lower factor of a positive definite matrix, in place. Zero if it has none. */
INLINE int cholesky(double *a, int size) {
  FOR(i, size) {
    double *row = a + i * size;
    FOR(j, i) row[j] = (row[j] - dot(row, a + j * size, j)) / a[j * size + j];
    const double pivot = row[i] - dot(row, row, i);
    if (!(pivot > 0.0)) return 0;
    row[i] = sqrt(pivot);
  }
  return 1;
}

/* x = L^-1 x */
INLINE void forward(const double *factor, double *x, int size) {
  FOR(i, size) x[i] = (x[i] - dot(factor + i * size, x, i)) / factor[i * size + i];
}

/* x = (L L')^-1 x */
INLINE void solve_factored(const double *factor, double *x, int size) {
  forward(factor, x, size);
  for (int i = size - 1; i >= 0; i--) {
    x[i] /= factor[i * size + i];
    FOR(k, i) x[k] -= factor[i * size + k] * x[i];
  }
}
