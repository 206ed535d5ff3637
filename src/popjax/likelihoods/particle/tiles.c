/* `pick` and `_placed`, as `tiles.py` defines them. */

typedef uint32_t Eight __attribute__((vector_size(32), aligned(4), may_alias));

/* The operands are the values and the positions to take. */
static void pick(const Row *operands, void *result, int64_t first, int64_t end) {
    const uint32_t *values = operands[0].values, *index = operands[1].values, last = operands[0].length - 1;
    uint32_t *restrict picked = result;
    for (int64_t j = first; j < end;) {
#if defined(__AVX2__) && !defined(__clang__)
        // Parents come in order, so eight in a row mostly lie among sixteen neighbours, and are one shuffle.
        for (; j + 8 <= end && index[j] + 15L <= last; j += 8) {
            typedef float Signs __attribute__((vector_size(32)));
            Eight offsets = *(const Eight *)(index + j) - index[j];
            if (__builtin_ia32_movmskps256((Signs)(offsets > 15))) break;
            const Eight *window = (const Eight *)(values + index[j]);
            *(Eight *)(picked + j) = __builtin_shuffle(window[0], window[1], offsets);
        }
#endif
        for (int64_t stop = j + 8 < end ? j + 8 : end; j < stop; j++)
            picked[j] = values[index[j] < last ? index[j] : last];
    }
}

/* The operands are the whole, whose memory is the result's, the part, and the column where that starts. */
static void place(const Row *operands, void *result, int64_t first, int64_t end) {
    memcpy((float *)result + *(const int32_t *)operands[2].values, operands[1].values, 4 * operands[1].length);
}

EXPORT(pick, COLUMNS)
EXPORT(place, ROWS)
