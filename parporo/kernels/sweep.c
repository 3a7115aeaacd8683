/* Runs a recorded program on each item of a batch, LANES items at a time. tracing.py writes the programs.
 *
 * A register holds one number of each of those items, so every step is a whole vector operation
 * however small an item's matrices are.
 */
#include <stdint.h>
#include <string.h>
#if defined(__AVX__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define LANES (2 * WIDTH)
/* As in tracing.py. */
#define BUNDLE 4
#define DEPTH 3
/* The sums that the processor's registers hold. A bundle that has more takes its lanes in two halves. */
#define SUMS (WIDTH == 8 ? 24 : 12)
#define EACH(index, count) _Pragma("GCC unroll 4") for (int index = 0; index < count; index++)
#define INLINE static inline __attribute__((always_inline))
/* Else the compiler loads a value anew for each of its products. */
#if defined(__AVX__)
#define IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define IN_REGISTER(value) (void)0
#endif

typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef struct { vector low, high; } __attribute__((may_alias)) lanes;
/* `stride` numbers for each group of items, or 0 if all items share the values. */
typedef struct { const double *values; int64_t stride; } table;

/* In the order of `Step` in tracing.py. */
enum { END, READ, WRITE, ADD, MULTIPLY, CONSTANT, SUM, DIFFERENCE, PRODUCT, QUOTIENT, ROOT, EXPONENTIAL };

_Static_assert(sizeof(void *) == sizeof(int64_t), "addresses and counts are passed alike");

const int32_t lane_count = LANES;

/* Fetches the next group's values while this one's are used, which is in no order that hardware foresees. */
typedef struct { const char *next, *end; const table *source; int64_t step, group; } fetcher;

INLINE void keep_fetching(fetcher *ahead)
{
    while (ahead->next >= ahead->end && ahead->source->values) {
        const table *source = ahead->source++;
        ahead->next = (const char *)(source->values + ahead->group * source->stride);
        ahead->end = ahead->next + 8 * source->stride;
    }
}

/* `count` results for each of `depth` rows of operands, which meet the same values: the number of terms, the
 * results, and then the terms. A term is a register of each row, followed by `count` slots unless the values
 * are shared and so come in order. */
INLINE const int32_t *bundle(
    const int32_t *code, lanes *work, const double **values, fetcher *ahead, int depth, int count)
{
    const int32_t *results = code + 1, *first = results + depth * count;
    const int length = ahead ? depth + count : depth, halves = 2 * depth * count <= SUMS ? 2 : 1;
    const int32_t *end = first + code[0] * length;
    const double *shared = *values;
    for (int start = 0; start < 2; start += halves) {
        vector sums[DEPTH][BUNDLE][2], given[DEPTH][2], *held = (vector *)work + start;
        EACH(row, depth) EACH(column, count) EACH(half, halves) sums[row][column][half] = (vector){0};
        for (code = first, shared = *values; code < end; code += length) {
            EACH(row, depth) EACH(half, halves) given[row][half] = held[2 * (int64_t)code[row] + half];
            EACH(column, count) {
                EACH(half, halves) {
                    vector value;
                    if (ahead) {
                        value = ((const vector *)(*values + code[depth + column]))[start + half];
                        /* A single row's products leave no time for more. */
                        if (depth > 1 || !half) __builtin_prefetch(ahead->next, 0, 2);
                        ahead->next += depth * ahead->step;
                    } else
                        value = *shared - (vector){0};
                    if (depth > 1) IN_REGISTER(value);
                    EACH(row, depth) sums[row][column][half] += value * given[row][half];
                }
                shared += !ahead;
            }
        }
        EACH(row, depth) EACH(column, count) EACH(half, halves)
            held[2 * (int64_t)results[row * count + column] + half] = sums[row][column][half];
    }
    *values = shared;
    return end;
}

/* Bundles, each led by BUNDLE * (depth - 1) + count; a 0 ends them. */
INLINE const int32_t *multiply(const int32_t *code, lanes *work, const double *values, fetcher *ahead)
{
#define CASE(depth, count) \
    case BUNDLE * (depth - 1) + count: code = bundle(code, work, &values, ahead, depth, count); break;
#define CASES(depth) CASE(depth, 1) CASE(depth, 2) CASE(depth, 3) CASE(depth, 4)
    for (;;) {
        if (ahead) keep_fetching(ahead);
        switch (*code++) {
        CASES(1) CASES(2) CASES(3)
        default: return code;
        }
    }
}

#if defined(__AVX__)
/* Four numbers of each of four rows, as the four columns. */
INLINE void transpose(__m256d square[4])
{
    const __m256d even_low = _mm256_unpacklo_pd(square[0], square[1]);
    const __m256d odd_low = _mm256_unpackhi_pd(square[0], square[1]);
    const __m256d even_high = _mm256_unpacklo_pd(square[2], square[3]);
    const __m256d odd_high = _mm256_unpackhi_pd(square[2], square[3]);
    square[0] = _mm256_permute2f128_pd(even_low, even_high, 0x20);
    square[1] = _mm256_permute2f128_pd(odd_low, odd_high, 0x20);
    square[2] = _mm256_permute2f128_pd(even_low, even_high, 0x31);
    square[3] = _mm256_permute2f128_pd(odd_low, odd_high, 0x31);
}

/* `move` for four registers of a whole group. */
INLINE void move_four(const int32_t *registers, lanes *work, double *array, const int64_t *starts, int step)
{
#pragma GCC unroll 4
    for (int lane = 0; lane < LANES; lane += 4) {
        double *held[4], *stored[4];
        __m256d square[4];
#pragma GCC unroll 4
        for (int row = 0; row < 4; row++) {
            held[row] = (double *)(work + registers[row]) + lane;
            stored[row] = array + starts[lane + row];
            square[row] = _mm256_loadu_pd(step == READ ? stored[row] : held[row]);
        }
        transpose(square);
#pragma GCC unroll 4
        for (int row = 0; row < 4; row++) {
            if (step == ADD) square[row] = _mm256_add_pd(square[row], _mm256_loadu_pd(stored[row]));
            _mm256_storeu_pd(step == READ ? held[row] : stored[row], square[row]);
        }
    }
}
#endif

/* Between one register and a number of each item. */
INLINE void move(double *held, double *array, const int64_t *starts, int items, int step)
{
#pragma GCC unroll 16
    for (int lane = 0; lane < items; lane++) {
        if (step == READ) held[lane] = array[starts[lane]];
        if (step == WRITE) array[starts[lane]] = held[lane];
        if (step == ADD) array[starts[lane]] += held[lane];
    }
}

/* A group's rows that are still to come, and how far on the next group's stand: 0 to leave those alone. */
typedef struct { const int32_t *rows; int64_t skip; } cursor;

/* Between registers and rows of an array: the array, rows an item, numbers a row, then the registers. */
INLINE const int32_t *transfer(
    const int32_t *code, lanes *work, double *const *arrays, cursor *at, int items, int step)
{
    double *array = arrays[code[0]];
    const int32_t count = code[1], block = code[2];
    code += 3;
    for (int32_t place = 0; place < count; place++, code += block, at->rows += LANES) {
        int64_t starts[LANES];
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++) starts[lane] = (int64_t)at->rows[lane] * block;
        for (int lane = 0; at->skip && block > 4 && lane < LANES; lane++) {
            const double *coming = array + (int64_t)at->rows[at->skip + lane] * block;
            for (int32_t entry = 0; entry < block; entry += 8) __builtin_prefetch(coming + entry, 0, 2);
        }
        int32_t entry = 0;
#if defined(__AVX__)
        for (; items == LANES && entry + 4 <= block; entry += 4)
            move_four(code + entry, work, array + entry, starts, step);
#endif
        for (; entry < block; entry++)
            move((double *)(work + code[entry]), array + entry, starts, items, step);
    }
    return code;
}

typedef uint64_t bits __attribute__((vector_size(8 * WIDTH)));
/* Adding this rounds to a whole number, which then stands in the lowest bits. */
#define ROUNDING 0x1.8p52

INLINE vector root(vector x)
{
#if defined(__AVX512F__)
    return _mm512_sqrt_pd(x);
#elif defined(__AVX__)
    return _mm256_sqrt_pd(x);
#else
    return (vector){__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
#endif
}

INLINE vector replace(vector x, bits where, double value)
{
    return (vector)(((bits)x & ~where) | ((bits)(value - (vector){0}) & where));
}

INLINE vector two_to(vector whole) { return (vector)((bits)(whole + (ROUNDING + 1023)) << 52); }

/* 2^n exp(r), with |r| under half of log 2. NaN stays, and 2^n may overflow or underflow. */
INLINE vector exponential(vector x)
{
    x = replace(replace(x, (bits)(x > 800), 800), (bits)(x < -800), -800);
    const vector n = (x * 0x1.71547652b82fep0 + ROUNDING) - ROUNDING, half = (n / 2 + ROUNDING) - ROUNDING;
    /* log 2 in two parts, of which the first has an exact product with n. */
    const vector r = (x - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33;
    double factorial = 6227020800;
    vector series = 1 / factorial - (vector){0};
#pragma GCC unroll 13
    for (int power = 13; power; power--) series = series * r + 1 / (factorial /= power);
    return series * two_to(half) * two_to(n - half);
}

INLINE vector operate(vector first, vector second, int step)
{
    switch (step) {
    case SUM: return first + second;
    case DIFFERENCE: return first - second;
    case PRODUCT: return first * second;
    case QUOTIENT: return first / second;
    case ROOT: return root(first);
    default: return exponential(first);
    }
}

/* A count, then so many (result, first operand, second operand). */
INLINE const int32_t *combine(const int32_t *code, lanes *work, int step)
{
    int32_t count = *code++;
    for (; count; count--, code += 3) {
        const lanes *first = work + code[1], *second = work + code[2];
        const vector low = operate(first->low, second->low, step);
        work[code[0]] = (lanes){low, operate(first->high, second->high, step)};
    }
    return code;
}

/* A register, then the two halves of its number. */
INLINE const int32_t *constant(const int32_t *code, lanes *work)
{
    double value;
    memcpy(&value, code + 1, sizeof value);
    work[code[0]] = (lanes){value - (vector){0}, value - (vector){0}};
    return code + 3;
}

/* `_Program` in sweep.py fills this in. */
typedef struct {
    const int32_t *code;
    /* `width` for each group. The last is padded with its last item's, which are read but not written. */
    const int32_t *rows;
    /* Distinct, and ended by a null one. */
    const table *tables;
    int64_t items, width;
    /* The bytes to fetch ahead for each vector of values used. */
    int64_t pace;
} program;

INLINE void run(const program *batch, lanes *work, double *const *arrays, int distant)
{
    for (int64_t group = 0; group * LANES < batch->items; group++) {
        const int64_t left = batch->items - group * LANES;
        const int32_t *code = batch->code;
        cursor at = {batch->rows + group * batch->width, distant && left > LANES ? batch->width : 0};
        fetcher ahead = {0, 0, batch->tables, batch->pace, group + (left > LANES)};
        for (int32_t step; (step = *code++) != END;) {
            if (step == MULTIPLY) {
                const table *used = batch->tables + *code++;
                code = used->stride ? multiply(code, work, used->values + group * used->stride, &ahead)
                                    : multiply(code, work, used->values, 0);
            }
            if (step == READ) code = transfer(code, work, arrays, &at, LANES, READ);
            if (step == WRITE)
                code = left < LANES ? transfer(code, work, arrays, &at, (int)left, WRITE)
                                    : transfer(code, work, arrays, &at, LANES, WRITE);
            if (step == ADD)
                code = left < LANES ? transfer(code, work, arrays, &at, (int)left, ADD)
                                    : transfer(code, work, arrays, &at, LANES, ADD);
            if (step == SUM) code = combine(code, work, SUM);
            if (step == DIFFERENCE) code = combine(code, work, DIFFERENCE);
            if (step == PRODUCT) code = combine(code, work, PRODUCT);
            if (step == QUOTIENT) code = combine(code, work, QUOTIENT);
            if (step == ROOT) code = combine(code, work, ROOT);
            if (step == EXPONENTIAL) code = combine(code, work, EXPONENTIAL);
            if (step == CONSTANT) code = constant(code, work);
        }
    }
}

/* `batches` end with a null one. If the arrays are `distant`, each group fetches the next one's rows. */
void sweep(const program *const *batches, lanes *work, double *const *arrays, int distant)
{
    for (; *batches; batches++) run(*batches, work, arrays, distant);
}
