/* Products and Gauss-Seidel sweeps with sparse matrices of dense blocks. blocks.py lays them out.
 *
 * Rows come in groups of LANES, whose numbers are interleaved, so that each instruction serves a whole group.
 * This file includes itself, once for each precision.
 */
#ifndef NUMBER
#include <stdint.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifdef __AVX512F__
#define LANES 16
#elif defined __AVX2__
#define LANES 8
#else
#define LANES 4
#endif
#define BYTES (4 * LANES)
/* In bytes: well over what main memory delivers while it answers a request. */
#define LEAD 16384
#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE _Pragma("GCC unroll 16") for (int lane = LANES - 1; lane >= 0; lane--)
#define EACH(index, count) _Pragma("GCC unroll 9") for (int64_t index = 0; index < (count); index++)
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(first, second, ...) __builtin_shuffle(first, second, (PICKS){__VA_ARGS__})
#endif

const int32_t block_lanes = LANES;

/* Group g has the rows `rows[g]`, and the slots from `offsets[g]` to before `offsets[g + 1]`. In slot s each
 * of them has a block in `columns[s]`, and `values[s][column's entry][row's line][lane]` holds those.
 * What is left over is zero, and a lane that is left over repeats the group's first row.
 * `room` is for three blocks of a vector, in all lanes. */
typedef struct {
    const int64_t *offsets;
    const int32_t (*rows)[LANES], (*columns)[LANES];
    void *room;
    int64_t groups, lines, block;
} layout;

/* Gives each row the least colour that none of its `neighbours` before it has. `taken` starts as zeros. */
void colour_rows(const int64_t *offsets, const int64_t *neighbours, int64_t rows, int64_t *taken, int64_t *colours)
{
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t slot = offsets[row]; slot < offsets[row + 1]; slot++) taken[colours[neighbours[slot]]] = row + 1;
        for (colours[row] = 0; taken[colours[row]] == row + 1;) colours[row]++;
    }
}

/* Adds scaled matrices, each with `width` blocks a side, to a symmetric matrix and to its diagonal. That
 * has a slot for each group, of triangles that make the blocks together with their mirrors.
 * Of two other mirrored blocks, only that of the row with the later of the `places` is stored.
 * `strides` are the numbers between items, and between the lines of one. */
void add_blocks(
    const layout *at, const int64_t *places, double *values, double *diagonal, const double *factors, int64_t items,
    int64_t width, const int64_t *rows, const int64_t *columns, const double *matrices, const int64_t *strides)
{
    const int64_t block = at->block, size = block * block * LANES;
    for (int64_t item = 0; item < items; item++, rows += width, columns += width, matrices += strides[0])
        for (int64_t pair = 0; pair < width * width; pair++) {
            const int64_t row = rows[pair / width], column = columns[pair % width];
            if (places[column] > places[row]) continue;
            const int64_t group = places[row] / LANES, lane = places[row] % LANES;
            double *target = diagonal + group * (size + block * LANES) / 2 + lane;
            if (column != row) {
                int64_t slot = at->offsets[group];
                while (slot < at->offsets[group + 1] && at->columns[slot][lane] != column) slot++;
                if (slot == at->offsets[group + 1]) continue;
                target = values + slot * size + lane;
            }
            const double *source = matrices + (pair / width * strides[1] + pair % width) * block;
            const double *left = factors + row * block, *right = factors + column * block;
            for (int64_t entry = 0; entry < block; entry++)
                for (int64_t line = 0; line < (column == row ? entry + 1 : block); line++, target += LANES) {
                    const double share = column == row && line == entry ? 0.5 : 1.0;
                    *target += share * left[line] * right[entry] * source[line * strides[1] + entry];
                }
        }
}

/* Writes each row, whose slots have `size` numbers, as multiples of a unit that makes its largest fill 16 bits. */
void shorten_rows(
    const int64_t *offsets, int64_t groups, int64_t size, const double (*values)[LANES], int16_t (*shortened)[LANES],
    float (*units)[LANES])
{
    for (int64_t group = 0; group < groups; group++) {
        double largest[LANES] = {0}, factors[LANES];
        for (int64_t entry = offsets[group] * size; entry < offsets[group + 1] * size; entry++) EACH_LANE {
            const double value = __builtin_fabs(values[entry][lane]);
            largest[lane] = largest[lane] > value ? largest[lane] : value;
        }
        EACH_LANE units[group][lane] = largest[lane] / (INT16_MAX - 1) + 1e-30;
        EACH_LANE factors[lane] = 1.0 / units[group][lane];
        for (int64_t entry = offsets[group] * size; entry < offsets[group + 1] * size; entry++) EACH_LANE
            shortened[entry][lane] = (int32_t)(values[entry][lane] * factors[lane] + (INT16_MAX + 0.5)) - INT16_MAX;
    }
}

/* Compilers do not find these instructions by themselves. */
#ifdef __AVX512F__
#define WIDEN(from) _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)(from))))
#elif defined __AVX2__
#define WIDEN(from) _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(from))))
#else
#define WIDEN(from) (VECTOR){(from)[0], (from)[1], (from)[2], (from)[3]}
#endif

/* Vectors are of NUMBER, and matrices are STORED. An INDEX is as wide as a NUMBER. Doubles wait on memory
 * alone, and are best read in order; other entries go TOGETHER. */
#define NUMBER float
#define INDEX int32_t
#define STORED int16_t
#define TOGETHER 3
#define READ WIDEN
#define NAMED(name) name##_float32
#include __FILE__
#define READ(from) (*(const VECTOR *)(from))
#define NUMBER double
#define INDEX int64_t
#define STORED double
#define TOGETHER 1
#define NAMED(name) name##_float64
#include __FILE__

INLINE void multiply(
    const layout *at, const double *values, const double *diagonal, const double *given, double *sums,
    const double *weights, double *others, int64_t lines, int64_t block)
{
    double *own = at->room, *taken = own + lines * LANES, *line = taken + lines * LANES;
    const char *ahead = (const char *)values + LEAD, *coming = (const char *)diagonal + LEAD;
    for (int64_t group = 0; group < at->groups; group++) {
        fetch_float64(at, group + 1, given ? given : others, weights ? others : given, 0, block);
        if (diagonal) fetch_float64(at, group + 1, given, sums, 1, block);
        __builtin_memset(taken, 0, lines * LANES * sizeof(double));
        if (weights) gather_float64(weights, at->rows[group], lines, own);
        if (diagonal) {
            EACH(entry, lines) {
                const int64_t place = entry * LANES;
                entries_float64(diagonal, own + place, taken, own, line + place, 0, entry + 1, &coming, 1, 1, 1);
                diagonal += place + LANES;
            }
            for (int64_t place = 0; place < lines * LANES; place += LANES / 2)
                *(vector_float64 *)(taken + place) += *(const vector_float64 *)(line + place);
        }
        for (int64_t slot = at->offsets[group]; slot < at->offsets[group + 1]; slot++) {
            if (given) gather_float64(given, at->columns[slot], block, line);
            if (!weights) slot_float64(values, line, taken, 0, 0, lines, block, &ahead, 1, 1);
            else if (!given) slot_float64(values, 0, 0, own, line, lines, block, &ahead, 1, 1);
            else slot_float64(values, line, taken, own, line, lines, block, &ahead, 1, 1);
            if (weights) scatter_float64(line, at->columns[slot], block, others, 1);
            values += lines * block * LANES;
        }
        if (given) scatter_float64(taken, at->rows[group], lines, sums, 1);
    }
}

/* Takes the product with `given` from `sums`, and the transpose's with `weights` from `others`. Either of the two
 * may be null. The product of a `diagonal`, if there is one, is with `weights` and is taken from `sums`. */
void multiply_blocks(
    const layout *at, const double *values, const double *diagonal, const double *given, double *sums,
    const double *weights, double *others)
{
#define SIZED(lines, block) multiply(at, values, diagonal, given, sums, weights, others, lines, block)
    if (at->lines == 9 && at->block == 9) SIZED(9, 9);
    else if (at->lines == 4 && at->block == 9) SIZED(4, 9);
    else if (at->lines == 4 && at->block == 4) SIZED(4, 4);
    else SIZED(at->lines, at->block);
#undef SIZED
}

#else
#define WIDTH ((int)(BYTES / sizeof(NUMBER)))
#define VECTOR NAMED(vector)
typedef NUMBER VECTOR __attribute__((vector_size(BYTES), aligned(4)));
#define EACH_PART _Pragma("GCC unroll 2") for (int part = 0; part < LANES; part += WIDTH)
#define AT(array, index) (*(VECTOR *)((array) + (index) * LANES + part))

#define QUAD NAMED(quad)
#define PICKS NAMED(picks)
typedef INDEX PICKS __attribute__((vector_size(4 * sizeof(NUMBER))));
typedef NUMBER QUAD __attribute__((vector_size(4 * sizeof(NUMBER)), aligned(4)));
#define FOUR _Pragma("GCC unroll 4") for (int item = 3; item >= 0; item--)

INLINE void NAMED(transpose)(QUAD *tile)
{
    const QUAD a = tile[0], b = tile[1], c = tile[2], d = tile[3];
    const QUAD e = SHUFFLE(a, b, 0, 4, 1, 5), f = SHUFFLE(a, b, 2, 6, 3, 7);
    const QUAD g = SHUFFLE(c, d, 0, 4, 1, 5), h = SHUFFLE(c, d, 2, 6, 3, 7);
    tile[0] = SHUFFLE(e, g, 0, 1, 4, 5), tile[1] = SHUFFLE(e, g, 2, 3, 6, 7);
    tile[2] = SHUFFLE(f, h, 0, 1, 4, 5), tile[3] = SHUFFLE(f, h, 2, 3, 6, 7);
}

/* From some rows of a vector to the lanes, in tiles of four by four. */
INLINE void NAMED(gather)(const NUMBER *restrict vector, const int32_t *rows, int64_t block, NUMBER *restrict lanes)
{
    for (int lane = 0; lane < LANES; lane += 4, rows += 4, lanes += 4) {
        const NUMBER *from[4];
        FOUR from[item] = vector + rows[item] * block;
        EACH(four, block / 4) {
            QUAD tile[4];
            FOUR tile[item] = *(const QUAD *)(from[item] + 4 * four);
            NAMED(transpose)(tile);
            FOUR *(QUAD *)(lanes + (4 * four + item) * LANES) = tile[item];
        }
        for (int64_t entry = block / 4 * 4; entry < block; entry++)
            *(QUAD *)(lanes + entry * LANES) = (QUAD){from[0][entry], from[1][entry], from[2][entry], from[3][entry]};
    }
}

/* The way back, to be subtracted or else to replace. The first row goes last, after the lanes that repeat it. */
INLINE void NAMED(scatter)(
    const NUMBER *restrict lanes, const int32_t *rows, int64_t block, NUMBER *restrict vector, int subtracted)
{
    for (int lane = LANES - 4; lane >= 0; lane -= 4) {
        NUMBER *to[4];
        FOUR to[item] = vector + rows[lane + item] * block;
        EACH(four, block / 4) {
            QUAD tile[4];
            FOUR tile[item] = *(const QUAD *)(lanes + (4 * four + item) * LANES + lane);
            NAMED(transpose)(tile);
            FOUR {
                QUAD *target = (QUAD *)(to[item] + 4 * four);
                if (subtracted) *target -= tile[item];
                else *target = tile[item];
            }
        }
        for (int64_t entry = block / 4 * 4; entry < block; entry++) FOUR {
            const NUMBER value = lanes[entry * LANES + lane + item];
            to[item][entry] = subtracted ? to[item][entry] - value : value;
        }
    }
}

/* `slot` for `count` entries, whose sums do not wait for each other. */
INLINE void NAMED(entries)(
    const STORED *restrict values, const NUMBER *given, NUMBER *restrict sums, const NUMBER *restrict weights,
    NUMBER *others, int64_t entry, int64_t lines, const char **ahead, int readings, int64_t way, int count)
{
    const int bytes = count * WIDTH * (int)sizeof(STORED) / readings;
    EACH_PART {
        VECTOR factors[TOGETHER], totals[TOGETHER] = {{0}};
        if (sums) EACH(next, count) factors[next] = AT(given, entry + next);
        EACH(line, lines) {
            EACH(step, (bytes + 63) / 64) __builtin_prefetch(*ahead + 64 * step, 0, 2);
            *ahead += way * bytes;
            EACH(next, count) {
                const VECTOR value = READ(values + ((entry + next) * lines + line) * LANES + part);
                if (sums) AT(sums, line) += value * factors[next];
                if (weights) totals[next] += value * AT(weights, line);
            }
        }
        if (weights) EACH(next, count) AT(others, entry + next) = totals[next];
    }
}

/* Adds the product with `given` to `sums`, and sets `others` to the transpose's with `weights`; either may be null.
 * It asks for the memory `ahead`, and moves that `way` by what it reads over the `readings` that a block gets. */
INLINE void NAMED(slot)(
    const STORED *values, const NUMBER *given, NUMBER *sums, const NUMBER *weights, NUMBER *others, int64_t lines,
    int64_t block, const char **ahead, int readings, int64_t way)
{
    int64_t entry = 0;
    for (; entry + TOGETHER <= block; entry += TOGETHER)
        NAMED(entries)(values, given, sums, weights, others, entry, lines, ahead, readings, way, TOGETHER);
    for (; entry < block; entry++) NAMED(entries)(values, given, sums, weights, others, entry, lines, ahead, readings, way, 1);
}

/* Asks for two vectors at a group's columns, or else at its `rows`, which come in no order that hardware foresees. */
INLINE void NAMED(fetch)(
    const layout *at, int64_t group, const NUMBER *first, const NUMBER *second, int rows, int64_t block)
{
    if (group < 0 || group >= at->groups) return;
    const int32_t *index = rows ? at->rows[group] : at->columns[at->offsets[group]];
    const int32_t *end = rows ? at->rows[group + 1] : at->columns[at->offsets[group + 1]];
    for (; index < end; index++) {
        const int64_t middle = *index * block + block / 2;
        __builtin_prefetch(first + middle, 0, 2), __builtin_prefetch(second + middle, 0, 2);
    }
}

INLINE void NAMED(relax)(
    const layout *at, const STORED *values, const NUMBER *units, const STORED *inverses, const NUMBER *inverse_units,
    const NUMBER *kept, NUMBER *solution, NUMBER *residual, int64_t group, int64_t stop, int64_t block)
{
    const int64_t step = stop > group ? 1 : -1, size = block * block * LANES;
    NUMBER *own = at->room, *left = own + block * LANES, *line = left + block * LANES;
    /* Hardware does not foresee groups that are read backwards, or twice. A tetrahedron's have up to six slots. */
    const int64_t lead = step > 0 ? at->offsets[group] + 3 : at->offsets[group + 1] - 6;
    const char *ahead = (const char *)(values + lead * size) + step * LEAD;
    const char *coming = (const char *)(inverses + group * size) + step * LEAD;
    for (; group != stop; group += step) {
        const int64_t first = at->offsets[group], last = at->offsets[group + 1];
        const int32_t *rows = at->rows[group];
        EACH(part, 2) NAMED(fetch)(at, group + step, solution, residual, part, block);
        __builtin_memset(own, 0, block * LANES * sizeof(NUMBER));
        for (int64_t slot = first; slot < last; slot++) {
            NAMED(gather)(solution, at->columns[slot], block, line);
            NAMED(slot)(values + slot * size, line, own, 0, 0, block, block, &ahead, 2, step);
        }
        NAMED(gather)(residual, rows, block, left);
        EACH(entry, block) EACH_PART AT(left, entry) -= AT(units, group) * AT(own, entry);
        if (!inverses || step < 0) NAMED(gather)(solution, rows, block, own);
        if (inverses) {
            NAMED(slot)(inverses + group * size, 0, 0, left, line, block, block, &coming, 1, step);
            EACH(entry, block) EACH_PART {
                const VECTOR change = AT(inverse_units, group) * AT(line, entry);
                if (step > 0) AT(own, entry) = change;
                else AT(own, entry) = change + AT(kept, group) * AT(own, entry);
                AT(left, entry) *= AT(kept, group);
            }
            NAMED(scatter)(own, rows, block, solution, 0);
        }
        if (step > 0) NAMED(scatter)(left, rows, block, residual, 0);
        EACH(entry, block) EACH_PART AT(own, entry) *= AT(units, group);
        for (int64_t slot = first; slot < last; slot++) {
            NAMED(slot)(values + slot * size, 0, 0, own, line, block, block, &ahead, 2, step);
            NAMED(scatter)(line, at->columns[slot], block, residual, 1);
        }
    }
}

/* Goes from group `start` to before `stop`, up or down, and takes each block's products from the residual.
 * With `inverses` it relaxes: a row's solution is first made to leave only the share `kept` of its residual. They
 * are the diagonal's, times the other share. On the way up, the solution starts from zero. */
void NAMED(relax_rows)(
    const layout *at, const STORED *values, const NUMBER *units, const STORED *inverses, const NUMBER *inverse_units,
    const NUMBER *kept, NUMBER *solution, NUMBER *residual, int64_t start, int64_t stop)
{
    if (start == stop) return;
#define SIZED(block) \
    NAMED(relax)(at, values, units, inverses, inverse_units, kept, solution, residual, start, stop, block)
    /* The smallest blocks need their loops unrolled. */
    if (at->block == 4) SIZED(4);
    else if (at->block == 9) SIZED(9);
    else SIZED(at->block);
#undef SIZED
}
#undef NUMBER
#undef INDEX
#undef STORED
#undef TOGETHER
#undef READ
#undef NAMED
#endif
