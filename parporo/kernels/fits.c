/* Between values at points and the first modes of the rows that have those points. fits.py lays it out. */
#include <stdint.h>

#define EACH(index, count) _Pragma("GCC unroll 3") for (int64_t index = 0; index < (count); index++)

static inline __attribute__((always_inline)) void fit(
    const int64_t *offsets, const int32_t *points, const double *restrict fits, int64_t rows, int64_t components,
    int64_t stride, int64_t modes, void *restrict fine, int single, double *restrict coarse, int transposed)
{
    for (int64_t row = 0; row < rows; row++)
        EACH(component, components) {
            const int64_t first = (row * components + component) * stride;
            double values[modes];
            EACH(mode, modes) values[mode] = single ? ((float *)fine)[first + mode] : ((double *)fine)[first + mode];
            for (int64_t entry = offsets[row]; entry < offsets[row + 1]; entry++) {
                double *point = coarse + points[entry] * components + component;
                EACH(mode, modes)
                    if (transposed) *point += fits[entry * modes + mode] * values[mode];
                    else values[mode] += fits[entry * modes + mode] * *point;
            }
            if (transposed) continue;
            EACH(mode, modes)
                if (single) ((float *)fine)[first + mode] = values[mode];
                else ((double *)fine)[first + mode] = values[mode];
        }
}

/* Adds to `fine`, or to `coarse` if `transposed`. A row's entries are from `offsets[row]` to before the next. */
void add_fits(
    const int64_t *offsets, const int32_t *points, const double *fits, int64_t rows, int64_t components,
    int64_t stride, int64_t modes, void *fine, int64_t single, double *coarse, int64_t transposed)
{
#define SIZED(components, modes, way) \
    fit(offsets, points, fits, rows, components, stride, modes, fine, single, coarse, way)
    /* The usual sizes need their loops unrolled. */
    if (components == 3 && modes == 3) transposed ? SIZED(3, 3, 1) : SIZED(3, 3, 0);
    else if (components == 2 && modes == 2) transposed ? SIZED(2, 2, 1) : SIZED(2, 2, 0);
    else SIZED(components, modes, transposed);
}
