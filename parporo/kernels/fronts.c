/* Solves with the Cholesky factors of many small chains of dense fronts. fronts.py packs them. */
#include <stdint.h>

#define TILE 8
/* Tiles that are fetched before their use. */
#define AHEAD 64

typedef float tile __attribute__((vector_size(4 * TILE), aligned(4), may_alias));

/* `values` hold the factor by tiles of rows, each column by column as far as the diagonal. */
typedef struct { const tile *values; int64_t first_row, pivots, rows; } front;

static inline int64_t least(int64_t first, int64_t second) { return first < second ? first : second; }

/* Leaves the pivots' part of the half-solved vector in `half`, and passes the rest on within `given`. */
static void forward(
    const front *at, const int32_t *rows, int64_t block, double *given, float *half, float *work)
{
    const int64_t pivots = at->pivots * block, size = at->rows * block;
    const tile *values = at->values;
    for (int64_t row = 0; row < at->pivots; row++)
        for (int64_t entry = 0; entry < block; entry++)
            work[row * block + entry] = given[rows[row] * block + entry];
    for (int64_t start = 0; start < size; start += TILE) {
        const int64_t columns = least(start + TILE, pivots);
        tile sums[4] = {{0}};
        int64_t column = 0;
        for (; column + 4 <= columns; column += 4, values += 4) {
            __builtin_prefetch(values + AHEAD, 0, 2);
            __builtin_prefetch(values + AHEAD + 2, 0, 2);
#pragma GCC unroll 4
            for (int part = 0; part < 4; part++) sums[part] += values[part] * work[column + part];
        }
        for (; column < columns; column++) sums[0] += *values++ * work[column];
        *(tile *)(half + start) = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    for (int64_t row = at->pivots; row < at->rows; row++)
        for (int64_t entry = 0; entry < block; entry++)
            given[rows[row] * block + entry] += half[row * block + entry];
}

/* The transpose. The rows that are no pivots here have been solved for, and by no other chain. */
static void backward(
    const front *at, const int32_t *rows, int64_t block, double *sums, float *half, tile *work)
{
    const int64_t pivots = at->pivots * block, size = at->rows * block;
    const tile *values = at->values;
    for (int64_t row = at->pivots; row < at->rows; row++)
        for (int64_t entry = 0; entry < block; entry++)
            half[row * block + entry] = sums[rows[row] * block + entry];
    for (int64_t start = 0; start < size; start += TILE) {
        const tile known = *(tile *)(half + start);
        const int64_t begun = least(start, pivots), columns = least(start + TILE, pivots);
        int64_t column = 0;
#pragma GCC unroll 4
        for (; column < begun; column++) work[column] += *values++ * known;
        for (; column < columns; column++) work[column] = *values++ * known;
    }
    for (int64_t row = 0; row < at->pivots; row++)
        for (int64_t entry = 0; entry < block; entry++) {
            const tile parts = *work++;
            sums[rows[row] * block + entry] += ((parts[0] + parts[4]) + (parts[2] + parts[6]))
                                               + ((parts[1] + parts[5]) + (parts[3] + parts[7]));
        }
}

/* Chain c has the fronts from `ends[c]` to `ends[c + 1]`, and is finished while they are in cache.
 * `halves` has room for the rows of a chain and TILE more, and `work` for TILE numbers a pivot. */
void solve_chains(
    const front *fronts, const int32_t *rows, const int64_t *ends, int64_t chains, int64_t block,
    float *halves, float *work, double *given, double *sums)
{
    for (int64_t chain = 0; chain < chains; chain++) {
        const front *first = fronts + ends[chain], *last = fronts + ends[chain + 1], *at;
        for (at = first; at < last; at++) {
            float *half = halves + (at->first_row - first->first_row) * block;
            forward(at, rows + at->first_row, block, given, half, work);
        }
        for (at = last; at-- > first;) {
            float *half = halves + (at->first_row - first->first_row) * block;
            backward(at, rows + at->first_row, block, sums, half, (tile *)work);
        }
    }
}
