/* Products and Gauss-Seidel sweeps with a symmetric matrix of dense blocks. blocks.py lays it out.
 *
 * Only the blocks left of the diagonal are stored, and one reading of them serves for their transposes too.
 * This file includes itself, once for each precision.
 */
#ifndef NUMBER
#include <stdint.h>

#define BYTES 32
/* The most lines that are read side by side. Their sums must fit in the processor's registers. */
#define BUNDLE 9
#define INLINE static inline __attribute__((always_inline))

/* Row i has the blocks `columns[offsets[i]]` up to `columns[offsets[i + 1]]`. They stand side by side, as one
 * matrix of `block` lines. `gathered` and `scattered` have room for the longest line, a block and two vectors. */
typedef struct { const int64_t *offsets; const int32_t *columns; int64_t block; void *gathered, *scattered; } layout;

/* Adds scaled matrices, each with `width` blocks a side, to the stored blocks and to those of the diagonal.
 * `strides` are the numbers between items, and between the lines of one. */
void add_blocks(
    const layout *at, double *values, double *diagonal, const double *factors, int64_t items, int64_t width,
    const int64_t *rows, const int64_t *columns, const double *matrices, const int64_t *strides)
{
    const int64_t block = at->block;
    for (int64_t item = 0; item < items; item++, rows += width, columns += width, matrices += strides[0])
        for (int64_t pair = 0; pair < width * width; pair++) {
            const int64_t row = rows[pair / width], column = columns[pair % width];
            if (column > row) continue;
            int64_t first = at->offsets[row], slot = first, length = block;
            double *target = diagonal + row * block * block;
            if (column < row) {
                while (at->columns[slot] != column) slot++;
                length *= at->offsets[row + 1] - first;
                target = values + (first * block + slot - first) * block;
            }
            const double *source = matrices + (pair / width * strides[1] + pair % width) * block;
            const double *left = factors + row * block, *right = factors + column * block;
            for (int64_t line = 0; line < block; line++, target += length, source += strides[1])
                for (int64_t entry = 0; entry < block; entry++)
                    target[entry] += left[line] * right[entry] * source[entry];
        }
}

/* Each line is read twice, and each reading fetches half as much as it reads. */
INLINE void fetch(const char **ahead, int bytes)
{
#pragma GCC unroll 3
    for (int byte = 0; byte < bytes; byte += 64) __builtin_prefetch(*ahead + byte, 0, 2);
    *ahead += bytes;
}

#define NUMBER float
#define NAMED(name) name##_single
#include __FILE__
#undef NUMBER
#undef NAMED
#define NUMBER double
#define NAMED(name) name##_double
#include __FILE__

/* For a matrix that is not square, whose rows have `lines` lines. Takes its product with `given` from `sums`,
 * and its transpose's with `weights` from `others`. Either of the two may be null. */
void wide_rows(
    const layout *at, const double *values, int64_t rows, int64_t lines, const double *given, double *sums,
    const double *weights, double *others)
{
    const int64_t block = at->block;
    double *gathered = at->gathered, *scattered = at->scattered;
    for (int64_t row = 0; row < rows; row++) {
        const int32_t *columns = at->columns + at->offsets[row];
        const int64_t count = at->offsets[row + 1] - at->offsets[row], length = count * block;
        const char *ahead = (const char *)(values + lines * length) + 4096;
        const char *end = ahead + lines * length * sizeof(double);
        if (given) {
            gather_double(given, columns, count, block, gathered);
            apply_double(values, lines, length, gathered, sums + row * lines, &ahead, 0);
        }
        if (weights) {
            apply_double(values, lines, length, weights + row * lines, scattered, &ahead, 1);
            for (int64_t place = 0; place < count; place++)
                subtract_double(scattered + place * block, others + columns[place] * block, block);
        }
        while (ahead < end) fetch(&ahead, 64);
        values += lines * length;
    }
}

#else
#define WIDTH ((int64_t)(BYTES / sizeof(NUMBER)))
#define VECTOR NAMED(vector)
typedef NUMBER VECTOR __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef NUMBER NAMED(piece) __attribute__((vector_size(16)));

INLINE NUMBER NAMED(total)(const VECTOR *whole)
{
    const union { VECTOR whole; NAMED(piece) pieces[BYTES / 16]; } parts = {*whole};
    NAMED(piece) sum = parts.pieces[0] + parts.pieces[1];
    enum { COUNT = 16 / sizeof(NUMBER) };
    return COUNT == 2 ? sum[0] + sum[1] : (sum[0] + sum[COUNT / 2]) + (sum[1] + sum[COUNT - 1]);
}

/* Lines are not padded. What is read past their end meets zeros in `given`, or is never used. */
INLINE void NAMED(dots)(
    const NUMBER *lines, int64_t length, const NUMBER *given, NUMBER *sums, const char **ahead, int count)
{
    VECTOR parts[BUNDLE] = {{0}};
    for (int64_t entry = 0; entry < length; entry += WIDTH) {
#pragma GCC unroll 9
        for (int line = 0; line < count; line++)
            parts[line] += *(const VECTOR *)(lines + line * length + entry) * *(const VECTOR *)(given + entry);
        fetch(ahead, count * BYTES / 2);
    }
#pragma GCC unroll 9
    for (int line = 0; line < count; line++) sums[line] -= NAMED(total)(parts + line);
}

INLINE void NAMED(combine)(
    const NUMBER *lines, int64_t length, const NUMBER *given, NUMBER *sums, const char **ahead, int count,
    int first)
{
    NUMBER weights[BUNDLE];
#pragma GCC unroll 9
    for (int line = 0; line < count; line++) weights[line] = given[line];
    for (int64_t entry = 0; entry < length; entry += WIDTH) {
        VECTOR parts[3] = {{0}};
        if (!first) parts[0] = *(VECTOR *)(sums + entry);
#pragma GCC unroll 9
        for (int line = 0; line < count; line++)
            parts[line / 3] += *(const VECTOR *)(lines + line * length + entry) * weights[line];
        if (count > 3) parts[0] += parts[1] + parts[2];
        *(VECTOR *)(sums + entry) = parts[0];
        fetch(ahead, count * BYTES / 2);
    }
}

/* Takes the matrix times `given` from `sums`; or, if `transposed`, sets them to its transpose times `given`. */
INLINE void NAMED(apply)(
    const NUMBER *lines, int64_t block, int64_t length, const NUMBER *given, NUMBER *sums, const char **ahead,
    int transposed)
{
#define BUNDLED(size) \
    for (; line + size <= block; line += size) \
        if (transposed) NAMED(combine)(lines + line * length, length, given + line, sums, ahead, size, !line); \
        else NAMED(dots)(lines + line * length, length, given, sums + line, ahead, size);
    int64_t line = 0;
    BUNDLED(BUNDLE) BUNDLED(4) BUNDLED(3) BUNDLED(1)
#undef BUNDLED
}

INLINE void NAMED(subtract)(const NUMBER *given, NUMBER *sums, int64_t length)
{
    int64_t entry = 0;
    for (; entry + WIDTH <= length; entry += WIDTH) *(VECTOR *)(sums + entry) -= *(const VECTOR *)(given + entry);
    typedef NAMED(piece) piece __attribute__((aligned(4), may_alias));
    for (const int64_t width = 16 / sizeof(NUMBER); entry + width <= length; entry += width)
        *(piece *)(sums + entry) -= *(const piece *)(given + entry);
    for (; entry < length; entry++) sums[entry] -= given[entry];
}

INLINE void NAMED(gather)(const NUMBER *given, const int32_t *columns, int64_t count, int64_t block, NUMBER *line)
{
    for (; count; count--, line += block, columns++)
        for (int64_t entry = 0; entry < block; entry += WIDTH)
            *(VECTOR *)(line + entry) = *(const VECTOR *)(given + *columns * block + entry);
    *(VECTOR *)line = (VECTOR){0};
}

INLINE void NAMED(rows)(
    const layout *at, const NUMBER *values, const NUMBER *diagonal, const NUMBER *kept, NUMBER *solution,
    NUMBER *residual, int64_t row, int64_t stop, int64_t block)
{
    const int64_t step = stop > row ? 1 : -1, square = block * block, bytes = square * sizeof(NUMBER);
    /* Hardware does not foresee lines that are read side by side, or rows that are read backwards. */
    const int64_t lead = step * (4096 + 4 * bytes), rows_lead = step * (2 + 4096 / bytes) * square;
    NUMBER *gathered = at->gathered, *scattered = at->scattered;
    for (; row != stop; row += step) {
        const int32_t *columns = at->columns + at->offsets[row];
        const int64_t count = at->offsets[row + 1] - at->offsets[row], length = count * block;
        const NUMBER *lines = values + at->offsets[row] * square;
        NUMBER *own = solution + row * block, *left = residual + row * block;
        const char *ahead = (const char *)lines + lead;
        NAMED(gather)(solution, columns, count, block, gathered);
        NAMED(apply)(lines, block, length, gathered, left, &ahead, 0);
        if (diagonal) {
            const char *coming = (const char *)(diagonal + row * square + rows_lead);
            NAMED(apply)(diagonal + row * square, block, block, kept ? left : own, scattered, &coming, 1);
            for (; coming < (const char *)(diagonal + (row + 1) * square + rows_lead); coming += 64)
                __builtin_prefetch(coming, 0, 2);
            if (!kept)
                NAMED(subtract)(scattered, left, block);
            else if (kept[row] == 0) {
                __builtin_memcpy(own, scattered, block * sizeof(NUMBER));
                if (step > 0) __builtin_memset(left, 0, block * sizeof(NUMBER));
            } else
                for (int64_t entry = 0; entry < block; entry++) {
                    own[entry] = scattered[entry] + (step > 0 ? 0 : kept[row] * own[entry]);
                    left[entry] *= kept[row];
                }
        }
        NAMED(apply)(lines, block, length, own, scattered, &ahead, 1);
        for (int64_t place = 0; place < count; place++)
            NAMED(subtract)(scattered + place * block, residual + columns[place] * block, block);
    }
}

/* Goes from row `start` to before `stop`, up or down, and takes each block's products from the residual.
 * With `kept` it relaxes: a row's solution is first made to leave only that share of its residual, and
 * `diagonal` holds the inverses times the other share. On the way up, the solution starts from zero. */
void NAMED(block_rows)(
    const layout *at, const NUMBER *values, const NUMBER *diagonal, const NUMBER *kept, NUMBER *solution,
    NUMBER *residual, int64_t start, int64_t stop)
{
#define ROWS(block) NAMED(rows)(at, values, diagonal, kept, solution, residual, start, stop, block)
    /* The smallest blocks need their loops unrolled. */
    if (at->block == 4) ROWS(4);
    else if (at->block == 9) ROWS(9);
    else ROWS(at->block);
#undef ROWS
}
#undef WIDTH
#undef VECTOR
#endif
