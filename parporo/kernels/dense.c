/* Cholesky's elimination of many small dense matrices, one at a time, so that each stays in cache.
 * dense.py lays the arrays out, and gives room for the rows and columns that a tile overruns.
 */
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
/* A tile of products. Its sums fit in any processor's registers. */
#define ROWS 4
#define COLUMNS (2 * WIDTH)
#define EACH(index, count) _Pragma("GCC unroll 4") for (int index = 0; index < count; index++)
#define OVER(index, first, end) for (int64_t index = first; index < (end); index++)
#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(vector *)(address))
/* Else the compiler loads a value anew for each of its products. */
#if defined(__AVX__)
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value) (void)0
#endif

typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
/* One matrix an item. The strides count numbers, and `item` is 0 if all share one. `values` may be null. */
typedef struct { double *values; int64_t item, row, column; } stack;

INLINE double *entry(stack of, int64_t item, int64_t row, int64_t column)
{
    return of.values + item * of.item + row * of.row + column * of.column;
}

/* Sets a tile to leftᵀ right, or takes that from it. Both have `depth` rows, a `step` apart. */
INLINE void tile(
    double *target, int64_t line, const double *left, int64_t left_step, const double *right, int64_t right_step,
    int64_t depth, int subtract)
{
    vector sums[ROWS][2] = {0};
    for (; depth > 0; depth--, left += left_step, right += right_step)
        EACH(half, 2) {
            vector values = AT(right + half * WIDTH);
            IN_REGISTER(values);
            EACH(row, ROWS) sums[row][half] += left[row] * values;
        }
    EACH(row, ROWS) EACH(half, 2) {
        double *place = target + row * line + half * WIDTH;
        if (subtract) AT(place) -= sums[row][half];
        else AT(place) = sums[row][half];
    }
}

/* The rows [A B I] become L⁻¹ times them, where A = L Lᵀ has `inner` rows, and D below B becomes D - Bᵀ A⁻¹ B.
 * Only the upper triangle of the first `size` columns counts. Returns whether A is not definite. */
static int eliminate(double *matrix, int64_t line, int64_t inner, int64_t size)
{
    OVER(row, 0, inner) {
        memset(matrix + row * line + size, 0, (line - size) * sizeof(double));
        matrix[row * line + size + row] = 1.0;
    }
    for (int64_t top = 0; top < size; top += ROWS) {
        const int64_t first = top - top % WIDTH, depth = top < inner ? top : inner;
        const int64_t end = top < inner ? size + top + ROWS : size;
        for (int64_t column = first; depth && column < end; column += COLUMNS) {
            const int64_t zeros = column > size ? column - size : 0; /* L⁻¹ is triangular. */
            const double *above = matrix + zeros * line;
            tile(matrix + top * line + column, line, above + top, line, above + column, line, depth - zeros, 1);
        }
        for (int64_t pivot = top; pivot < top + ROWS && pivot < inner; pivot++) {
            double *own = matrix + pivot * line;
            if (own[pivot] <= 0) return 1;
            const double scale = 1 / __builtin_sqrt(own[pivot]);
            for (int64_t column = first; column < end; column += WIDTH) AT(own + column) *= scale;
            OVER(row, pivot + 1, top + ROWS < size ? top + ROWS : size) {
                const double multiple = own[row];
                for (int64_t column = first; column < end; column += WIDTH)
                    AT(matrix + row * line + column) -= multiple * AT(own + column);
            }
        }
    }
    return 0;
}

/* Clears the part of a row that `eliminate` works on, and returns the row. */
INLINE double *cleared(double *matrix, int64_t line, int64_t row, int64_t size)
{
    const int64_t first = row / ROWS * ROWS / WIDTH * WIDTH;
    memset(matrix + row * line + first, 0, (size + COLUMNS - first) * sizeof(double));
    return matrix + row * line;
}

INLINE void copy_rows(stack target, int64_t item, const double *source, int64_t line, int64_t rows, int64_t length)
{
    OVER(row, 0, rows) memcpy(entry(target, item, row, 0), source + row * line, length * sizeof(double));
}

/* The stacks are the matrices, of which the lower triangles count, and their L⁻¹. */
int invert_factors(const stack *stacks, double *matrix, int64_t line, int64_t items, int64_t size)
{
    OVER(item, 0, items) {
        OVER(row, 0, size) {
            double *own = cleared(matrix, line, row, size);
            OVER(column, row, size) own[column] = *entry(stacks[0], item, column, row);
        }
        if (eliminate(matrix, line, size, size)) return 1;
        copy_rows(stacks[1], item, matrix + size, line, size, size);
    }
    return 0;
}

/* As `condense_cells` in dense.py names them. */
typedef struct { stack gradient, moduli, alike, rest, work, compliance, condensed, factor, half; } cell_stacks;
typedef struct { int64_t items, dimension, modes, scalars, pressures; } cell_sizes;

/* Adds to the upper triangle the sums of products of two derivatives, which `moduli` weighs. */
static void add_stiffness(
    double *matrix, int64_t line, double *room, const cell_stacks *in, int64_t item, cell_sizes sizes,
    const int64_t *places)
{
    const int64_t axes = sizes.dimension, pairs = axes * axes, modes = sizes.modes, scalars = sizes.scalars;
    const int64_t widest = (scalars / COLUMNS + 2) * COLUMNS - WIDTH, weighed = 3 * ROWS;
    double *slopes = room, *products = slopes + axes * modes * widest, *sums = products + weighed * ROWS * widest;
    double *moduli = sums + weighed * ROWS * widest;
    OVER(mode, 0, axes * modes) OVER(scalar, 0, scalars)
        slopes[mode * widest + scalar] = *entry(in->gradient, item, scalar, mode);
    OVER(pair, 0, pairs) OVER(term, 0, pairs) moduli[term * weighed + pair] = *entry(in->moduli, item, pair, term);
    for (int64_t top = 0; top < scalars; top += ROWS) {
        const int64_t first = top - top % WIDTH, end = top + ROWS < scalars ? top + ROWS : scalars;
        const int64_t span = (scalars - first + COLUMNS - 1) / COLUMNS * COLUMNS, block = ROWS * span;
        for (int64_t column = 0; column < span; column += COLUMNS) OVER(other, 0, axes) OVER(one, 0, axes)
            tile(products + (one * axes + other) * block + column, span, slopes + one * modes * widest + top, widest,
                 slopes + other * modes * widest + first + column, widest, modes, 0);
        for (int64_t column = 0; column < block; column += COLUMNS) for (int64_t pair = 0; pair < pairs; pair += ROWS)
            tile(sums + pair * block + column, block, moduli + pair, weighed, products + column, block, pairs, 0);
        OVER(row, top, end) OVER(one, 0, axes) OVER(other, 0, axes) {
            double *source = sums + (one * axes + other) * block + (row - top) * span - first;
            const int64_t own = places[one * scalars + row], *across = places + other * scalars;
            if (one == other) OVER(column, row, scalars) source[column] += *entry(in->alike, item, row, column);
            OVER(column, row + (other < one), scalars) {
                const int64_t place = across[column];
                matrix[own < place ? own * line + place : place * line + own] += source[column];
            }
        }
    }
}

int condense_cells(
    const cell_stacks *in, double *matrix, int64_t line, double *room, const cell_sizes *given, const int64_t *places)
{
    const cell_sizes sizes = *given;
    const int64_t inner = sizes.dimension * sizes.modes, moving = sizes.dimension * sizes.scalars;
    const int64_t size = moving + sizes.pressures, kept = size - inner;
    OVER(item, 0, sizes.items) {
        OVER(row, 0, size) {
            double *own = cleared(matrix, line, row, size);
            if (row >= moving)
                OVER(column, row, size) own[column] = -*entry(in->compliance, item, row - moving, column - moving);
            else if (in->rest.values)
                OVER(column, row, moving) own[column] = *entry(in->rest, item, row, column);
        }
        OVER(row, 0, moving) OVER(column, 0, sizes.pressures)
            matrix[places[row] * line + moving + column] = -*entry(in->work, item, row, column);
        if (in->gradient.values) add_stiffness(matrix, line, room, in, item, sizes, places);
        if (eliminate(matrix, line, inner, size)) return 1;
        copy_rows(in->factor, item, matrix + size, line, inner, inner);
        copy_rows(in->half, item, matrix + inner, line, inner, kept);
        const double *corner = matrix + inner * line + inner;
        OVER(row, 0, kept) {
            double *target = entry(in->condensed, item, row, 0);
            memcpy(target + row, corner + row * line + row, (kept - row) * sizeof(double));
            OVER(column, 0, row) target[column] = corner[column * line + row];
            if (row >= moving - inner) OVER(column, 0, kept) target[column] = -target[column];
        }
    }
    return 0;
}
